"""Each rival is what it claims to be, and is no straw man."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import mean_pinball_loss

import casp_keras as casp
from casp_keras.policies.validation import validate
from tests.support.reference import serve_all
from tests.support.warned import allows

COSTS = casp.Costs(1, 2)
DURATIONS = np.random.default_rng(0).gamma(4, 3, (1000, 4))
PLAIN = pd.DataFrame({"day": np.arange(4000) // 4})


def fitted(policy):
    return policy.set_params(costs=COSTS, session="day").fit(PLAIN, DURATIONS.ravel())


@pytest.mark.parametrize(("policy", "pattern"), [(casp.EqualSlots(), [1, 1, 1, 0]), (casp.BaileyWelch(), [0, 1, 1, 0])])
def test_no_slot_length_beats_the_one_chosen(policy, pattern):
    costs = [serve_all(length * np.array(pattern), DURATIONS, COSTS)[0].mean() for length in range(5, 30)]
    assert min(costs) * 0.98 < -fitted(policy).score(PLAIN, DURATIONS.ravel()) <= min(costs)


def test_saa_on_many_sessions_is_the_solvers_optimum_and_on_a_new_length_is_near_it():
    policy = fitted(casp.SAA())
    assert -policy.score(PLAIN, DURATIONS.ravel()) == pytest.approx(casp.solve_saa(DURATIONS, COSTS).cost)
    assert_allclose(policy.predict(PLAIN[:2])[0], np.quantile(DURATIONS, 1 / 3), rtol=0.005)


@allows("looks like an identifier")
def test_the_mean_per_category_picks_the_column_that_matters():
    log = casp.generate_clinic_log(50)
    policy = casp.CategoryMean(session="date").fit(log, "minutes")
    assert_allclose(policy.predict(log), log.groupby("visit")["minutes"].transform("mean"))


@pytest.mark.parametrize(
    ("cells", "unit"),
    [
        (["9:00", "9:20", "9:40"], "minutes"),
        (["9:00", "9:40", "9:20"], "minutes"),
        (["23:30", "23:50", "0:10"], "minutes"),
        (["12:30", "12:50", "1:10"], "minutes"),
        ([1200, 1200, 600], "seconds"),
        ([940, 1000, 1020], "minutes"),
    ],
)
def test_booked_times_or_allowances_are_replayed(cells, unit):
    log = pd.DataFrame({"booked": cells})
    policy = casp.BookedTimes(booked="booked", unit=unit).fit(log, [5, 10, 15])
    assert policy.schedule(log)["start_offset"].tolist() == [0, 20, 40]


@pytest.mark.parametrize("cells", [["0:20"] * 3, [540, 560, 580], [0, 20, 40], [5, 10, 15]])
def test_a_booked_column_that_holds_something_else_is_refused(cells):
    with pytest.raises(casp.CaspError, match="'booked'"):
        casp.BookedTimes(booked="booked", jobs_per_session=3).fit(pd.DataFrame({"booked": cells * 9}), [5, 10, 15] * 9)


def test_the_linear_rule_for_two_jobs_is_quantile_regression():
    rng = np.random.default_rng(0)
    jobs = pd.DataFrame({"long": rng.integers(0, 2, 3000)})
    minutes = rng.gamma(4, 2 + 3 * jobs["long"])
    rule = casp.LinearRule(costs=casp.Costs(4, 1), jobs_per_session=2).fit(jobs, minutes)
    quantile = QuantileRegressor(quantile=0.8, alpha=0).fit(jobs[::2], minutes[::2])
    best = 5 * mean_pinball_loss(minutes[::2], quantile.predict(jobs[::2]), alpha=0.8)
    assert best <= -rule.score(jobs, minutes) < 1.005 * best


@pytest.mark.release
@allows("gives the duration away")
def test_the_papers_network_learns_a_rare_category_too():
    jobs = pd.DataFrame({"kind": ["rare" if row % 40 == 3 else "common" for row in range(400)]})
    seo = casp.make_policy("seo", max_epochs=8).fit(jobs, np.where(jobs["kind"] == "rare", 30, 10))
    assert seo.encode(jobs[:4]).shape[-1] == 4
    assert_allclose(seo.predict(jobs[:4]), [10, 10, 10, 30], rtol=0.01)


@pytest.fixture(scope="module")
def generated():
    past, future = (casp.generate_paper_log(sessions, seed=seed) for sessions, seed in ((1000, 0), (300, 1)))
    return past, future, casp.PaperOracle(session="session").fit(past, "duration").score(future, "duration")


@pytest.mark.release
@pytest.mark.parametrize("method", ["ridge-saa", "boosting-saa", "forest-saa", "neighbours-saa", "linear"])
def test_rivals_with_features_come_near_the_oracle(generated, method):
    past, future, oracle = generated
    policy = casp.make_policy(method, session="session").fit(past, "duration")
    assert policy.score(future, "duration") / oracle < 1.03


@pytest.mark.parametrize("method", ["ridge-saa", "boosting-saa", "forest-saa", "neighbours-saa", "linear", "dro"])
def test_rivals_fit_two_jobs_without_features(method):
    jobs = pd.DataFrame(index=range(2))
    assert_allclose(casp.make_policy(method).fit(jobs, [10, 10]).predict(jobs), 10, rtol=0.01)


def test_validating_on_a_session_with_values_of_its_own_draws_no_warning():
    days = np.repeat(np.arange(5), 30)
    minutes = np.random.default_rng(0).gamma(9, 0.2 + days / 10)
    policy = casp.RegressionSAA(session="day", features=["box"])
    log = policy.read_log(pd.DataFrame({"day": days, "box": [f"kind {day}" for day in days]}), minutes)
    with warnings.catch_warnings(action="error"):
        assert validate(policy.fit_log(log), log) is not None
