"""A session's rules in the policies: no-shows, wait costs, turnover, the grid, expectations and the order."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal

import casp_keras as casp
from casp_keras.datasets.clinic import no_show_chance, true_quantiles
from casp_keras.forecast.draws import LEVELS
from casp_keras.policies.methods import METHODS, make_with_what_applies
from tests.support.clinic_oracle import ClinicOracle
from tests.support.events import run_session
from tests.support.warned import allows
from tests.test_released import RELEASED

pytestmark = allows("begin after it closes")
COSTS = casp.Costs(1, 2, overtime=3, session_length=200)
RULES = casp.Rules(no_show="missed", wait_cost="wait_cost", turnover=2)
FEATURES = ["visit", "age", "interpreter", "days_ahead", "reminded"]
SETTINGS = {"costs": COSTS, "rules": RULES, "session": "date", "features": FEATURES}
PAST, FUTURE = (casp.generate_clinic_log(size, seed=seed, no_shows=True) for size, seed in ((600, 0), (40, 1)))
DAYS = FUTURE[FUTURE["date"] <= "2025-01-08"]


@pytest.fixture(scope="module")
def learned():
    return casp.Scheduler(**SETTINGS).fit(PAST, "minutes")


@pytest.fixture(scope="module")
def regression():
    return casp.RegressionSAA(**SETTINGS).fit(PAST, "minutes")


def true_outcomes(booked, draws=1000):
    rng = np.random.default_rng(0)
    for _, day in booked.groupby("date"):
        durations = rng.permuted(true_quantiles(day, LEVELS), axis=1)[:, :draws].T
        rules = replace(RULES, no_show=rng.random(durations.shape) < no_show_chance(day), wait_cost=day["wait_cost"])
        yield day, ~rules.no_show, casp.simulate(day["start_offset"], durations, COSTS, rules=rules)


def true_cost(booked):
    return np.mean([outcome.cost.mean() for *_, outcome in true_outcomes(booked)])


def test_the_learned_schedule_is_within_three_percent_of_the_oracle(learned, regression):
    best = true_cost(ClinicOracle(**SETTINGS).fit(PAST, "minutes").schedule(FUTURE))
    assert best < true_cost(learned.schedule(FUTURE)) < 1.03 * best
    assert best < true_cost(regression.schedule(FUTURE)) < 1.03 * best


def test_it_books_tighter_after_a_likely_no_show_and_looser_before_a_dear_wait(learned):
    plain = {
        "visit": "test results",
        "age": 50,
        "interpreter": "no",
        "days_ahead": 0,
        "reminded": "yes",
        "wait_cost": 1,
    }
    jobs = pd.DataFrame([plain] * 12)
    unreliable, frail = jobs.copy(), jobs.copy()
    unreliable.loc[0, ["days_ahead", "reminded"]], frail.loc[6, "wait_cost"] = (60, "no"), 4
    assert learned.predict(unreliable)[0] < 0.5 * learned.predict(jobs)[0]
    assert learned.predict(frail)[5] > 1.1 * learned.predict(jobs)[5]
    assert (learned.predict(jobs.assign(wait_cost=50)) > learned.predict(jobs.assign(wait_cost=4)))[:-1].all()


def test_a_dense_network_warns_of_wait_costs_that_its_log_never_had():
    log = casp.generate_clinic_log(20, no_shows=True).dropna(subset="minutes")
    settings = {"session": "date", "features": ["visit"], "loss": "squared", "max_epochs": 1}
    dense = casp.Scheduler(rules=casp.Rules(wait_cost="wait_cost"), **settings).fit(log, "minutes")
    with pytest.warns(casp.CaspWarning, match="run from 1 to 4, but in 'wait_cost', row 0 has '50'"):
        dense.predict(log.head(5).assign(wait_cost=50).reset_index(drop=True))


@pytest.mark.release
def test_it_double_books_after_those_whom_the_oracle_books_tightly():
    def of_two_kinds(sessions, seed):
        log = casp.generate_clinic_log(sessions, seed=seed, no_shows=True)
        log = log[(no_show_chance(log) < 0.04) | (no_show_chance(log) > 0.6)].reset_index(drop=True)
        return log.assign(date=log.index // 12)

    past, future = of_two_kinds(4000, 0), of_two_kinds(250, 1)
    settings = SETTINGS | {"costs": casp.Costs(1, 5)}
    best = ClinicOracle(**settings).fit(past, "minutes").predict(future)
    doubled = casp.Scheduler(**settings).fit(past, "minutes").predict(future) == 0
    assert doubled.sum() >= 0.25 * (best < 1e-6).sum() > 0
    assert best[doubled].mean() < 0.1 * best.mean()


def test_a_long_last_job_lengthens_no_other():
    log = casp.generate_paper_log(300, 11).query("index % 11 < 5 + session % 7")
    is_last = ~log["session"].duplicated(keep="last")
    minutes = np.random.default_rng(0).gamma(100, np.where(is_last, 0.2, 0.1))
    policy = casp.RegressionSAA(session="session", features=[]).fit(log, minutes)
    estimates = policy.booker().outlook(log, policy.booker().reader.sessions(log)).estimates[:, 0]
    assert_allclose(np.exp(estimates), np.where(is_last, 20, 10), rtol=0.03)


def test_expectations_match_the_true_laws(learned):
    booked = learned.schedule(FUTURE, slot=5, expect=True, opens="8:00")
    assert np.abs(booked["no_show_chance"] - no_show_chance(FUTURE)).mean() < 0.025
    covered, pairs = [], []
    for day, came, outcome in true_outcomes(booked):
        covered.append((outcome.waiting <= day["p90_wait"].to_numpy())[:, 1:][came[:, 1:]].mean())
        true = (
            (outcome.waiting.sum(axis=0) / came.sum(axis=0)).mean(),
            outcome.finish.mean(),
            np.mean(outcome.overtime > 0),
        )
        pairs.append([true, day[["expected_wait", "expected_finish_offset", "overtime_chance"]].mean()])
    assert np.mean(covered) == pytest.approx(0.9, abs=0.02)
    assert_allclose(*np.mean(pairs, axis=0), rtol=0.08)
    clock = pd.Timestamp("08:00") + pd.to_timedelta(booked["expected_finish_offset"], unit="min")
    assert booked["expected_finish"].tolist() == clock.dt.round("min").dt.strftime("%H:%M").tolist()


def test_slow_days_widen_the_expected_waits():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"day": np.repeat(np.arange(1200), 12)})
    log["minutes"] = 15 * np.exp(0.2 * rng.normal(size=1200).repeat(12) + 0.2 * rng.normal(size=len(log)))
    policy, future = casp.EqualSlots(session="day").fit(log[:9600], "minutes"), log[9600:]
    waits = policy.simulate(future, "minutes").waiting.ravel()
    assert policy.forecast_.correlation == pytest.approx(0.5, abs=0.05)
    assert np.mean(waits <= policy.schedule(future, expect=True)["p90_wait"]) == pytest.approx(0.91, abs=0.025)


def test_the_grid_is_kept_and_beats_rounding(learned):
    free, on_grid = learned.schedule(FUTURE), learned.schedule(FUTURE, slot=10)
    assert (on_grid["start_offset"] % 10 == 0).all()
    assert (on_grid["start_offset"] - free["start_offset"]).abs().max() < 10
    assert true_cost(on_grid) < 0.99 * true_cost(free.assign(start_offset=free["start_offset"].round(-1)))
    assert learned.rules.slot is None


def test_reordering_keeps_each_sessions_rows_and_pins_and_lowers_the_cost(learned):
    jobs = DAYS.sample(frac=1, random_state=0).assign(stays=lambda jobs: np.where(jobs["age"] < 40, "x", None))
    booked = learned.schedule(jobs, reorder=True, pinned="stays")
    pd.testing.assert_frame_equal(booked.loc[jobs.index, jobs.columns], jobs)
    assert_array_equal(booked["date"], jobs["date"])
    assert (booked.index == jobs.index)[jobs["stays"] == "x"].all()
    assert_allclose(booked["allowance"], learned.predict(booked[jobs.columns]))
    assert true_cost(booked) < 0.95 * true_cost(learned.schedule(jobs))


def test_identical_jobs_keep_their_order():
    jobs = pd.DataFrame({"patient": list("abcdefghij")})
    assert casp.SAA(features=[]).fit(PAST.dropna(), "minutes").schedule(jobs, reorder=True).index.tolist() == [
        *range(10)
    ]


@pytest.mark.release
def test_the_exported_model_takes_wait_costs_and_says_that_it_has_no_grid(learned, tmp_path):
    with pytest.warns(casp.CaspWarning, match="free start times"):
        copy.copy(learned).set_params(rules__slot=5).export(tmp_path)
    day = FUTURE.head(9).assign(wait_cost=[1, 4, np.nan] * 3)
    inputs = {
        name: tf.constant([day[name].tolist()], "string" if day[name].dtype == "str" else "float32")
        for name in [*FEATURES, "wait_cost"]
    }
    served = tf.saved_model.load(tmp_path).signatures["serving_default"](**inputs)
    assert_allclose(served["allowances"][0], learned.predict(day), rtol=1e-3, atol=1e-3)


IGNORED = {
    "seo": "no-shows or each job's wait cost or overtime",
    "category-mean": "no-shows or each job's wait cost or overtime",
    "mean-slots": "no-shows or each job's wait cost or overtime",
    "paper-ieo": "each job's wait cost",
    "dro": "no-shows",
}


@pytest.mark.release
@pytest.mark.parametrize(
    "method", [name for name in METHODS if name not in ("booked", "ieo-no-images", "ieo-no-features")]
)
@pytest.mark.filterwarnings("always")
def test_every_method_books_on_the_grid_is_scored_as_simpy_scores_it_and_says_what_it_ignores(
    method, tmp_path, recwarn
):
    policy = make_with_what_applies(method, max_epochs=2, **SETTINGS | {"rules": replace(RULES, slot=5)})
    policy.fit(PAST[:480], "minutes")
    said = [str(one.message).partition("no account of ")[2] for one in recwarn if "no account" in str(one.message)]
    assert said == ([f"{IGNORED[method]}."] if method in IGNORED else [])

    booked = policy.schedule(DAYS, expect=True)
    assert (booked["start_offset"] % 5 == 0).all()
    columns = [
        [day[name].to_numpy() for name in ("start_offset", "minutes", "missed", "wait_cost")]
        for _, day in booked.groupby("date")
    ]
    costs = [
        run_session(starts, minutes, missed == "yes", waits, 2, COSTS)[0] for starts, minutes, missed, waits in columns
    ]
    assert policy.score(DAYS, "minutes") == pytest.approx(-np.mean(costs))
    if policy.can_be_saved:
        policy.save(tmp_path)
        unknown = DAYS.drop(columns=["missed", "minutes"])
        pd.testing.assert_frame_equal(
            casp.load(tmp_path).schedule(unknown, expect=True), booked.drop(columns=["missed", "minutes"])
        )


@pytest.mark.release
@pytest.mark.parametrize("method", ["linear", "saa", "dro", "best-slots", "bailey-welch", "neighbours-saa"])
def test_a_method_that_honours_a_rule_moves_its_times_for_it(method):
    def length(costs=casp.Costs(), **rules):  # noqa: B008
        log = PAST[:1200].assign(wait_cost=4) if "no_show" in rules else PAST[:1200].dropna().assign(wait_cost=4)
        policy = make_with_what_applies(method, **SETTINGS | {"costs": costs, "rules": casp.Rules(**rules)})
        return policy.fit(log, "minutes").predict(FUTURE[:10].assign(wait_cost=4))[:-1].sum()

    plain = length()
    assert length(turnover=5) > plain + 30
    assert length(wait_cost="wait_cost") > 1.03 * plain
    assert length(casp.Costs(overtime=10, session_length=150)) < 0.97 * plain
    assert method == "dro" or length(no_show="missed") < 0.97 * plain


@allows("no-shows come first")
def test_saa_on_a_thousand_sessions_uses_their_own_no_shows():
    log = pd.DataFrame({"minutes": 10.0, "missed": [True, False, False] * 1000}).reset_index()
    policy = casp.SAA(rules=casp.Rules(no_show="missed"), jobs_per_session=3, order="index", features=[]).fit(
        log, "minutes"
    )
    assert_allclose(policy.predict(log[:3]), [0, 10, 10], atol=1e-6)


def test_booked_times_are_never_moved():
    log = PAST[:200].assign(slot=17)
    policy = casp.BookedTimes(booked="slot", **SETTINGS).fit(log, "minutes")
    with pytest.warns(casp.CaspWarning, match="left as they are"):
        assert (policy.schedule(log, slot=5)["allowance"] == 17).all()
    with pytest.raises(casp.CaspError, match="booked times hold none"):
        policy.schedule(log, expect=True)


def test_what_a_no_shows_row_holds_changes_nothing():
    def fit(log):
        return casp.RegressionSAA(order="began", **SETTINGS).fit(log, "minutes").predict(DAYS)

    log = PAST[:600].assign(began=np.arange(600.0))
    words = log["missed"].map({"yes": "No-Show", "no": "attended"})
    gaps = log.assign(began=log["began"].where(log["missed"] == "no"), missed=words)
    assert_allclose(fit(gaps), fit(log.fillna({"minutes": 999})))


def test_a_model_from_before_forecasts_asks_to_be_fitted_again():
    jobs = pd.read_csv(RELEASED / "format-2" / "allowances.csv")
    with pytest.raises(casp.CaspError, match="Fit it again"):
        casp.load(RELEASED / "format-2" / "linear").schedule(jobs, slot=5)


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({"missed": "cancelled"}, {}, "row 0 has 'cancelled'"),
        ({"missed": PAST["missed"] == "no", "minutes": PAST["minutes"].fillna(0)}, {}, "marks those who came"),
        ({"missed": "no"}, {}, "a duration in every row"),
        ({"wait_cost": "urgent"}, {}, "cost of a minute's waiting"),
        ({"wait_cost": -1}, {}, "0 or more"),
        ({}, {"features": ["missed"]}, "mark of a no-show"),
        ({}, {"rules": casp.Rules(no_show=[True])}, "a column's name"),
        ({}, {"rules": {"slot": 5}}, "must be a Rules"),
    ],
)
def test_bad_rules_and_columns_are_named(changes, settings, message):
    with pytest.raises(casp.CaspError, match=message):
        casp.EqualSlots(**SETTINGS | settings).fit(PAST[:100].assign(**changes), "minutes")


def test_a_feature_that_gives_away_who_came_is_warned_of():
    with pytest.warns(casp.CaspWarning, match="give away who did not come"):
        casp.RegressionSAA(**SETTINGS | {"features": ["paid"]}).fit(PAST.assign(paid=PAST["minutes"] > 0), "minutes")


@pytest.mark.release
@allows("times are a guess")
def test_on_held_out_sessions_of_a_real_clinic_the_grid_is_cheap_and_the_waits_are_foreseen(public_data):
    """Cross-validated, since on one fifth of the sessions, chance alone moves the grid's cost by a point or two."""
    log = pd.read_csv(public_data / "clinic" / "consultations.csv").eval("minutes = ServTime / 60")
    features = ["DayOfWeek", "WorkingDay", "AM_PM", "Visit.No", "Gender", "M.Cancer", "S.Cancer", "Address"]
    free, on_grid, covered = 0, 0, 0
    for _, held in log.groupby(log["Session"] % 5):
        scheduler = casp.Scheduler(session="Session", features=features).fit(log.drop(held.index), "minutes")
        free += scheduler.simulate(held, "minutes").cost.sum()
        outcome = scheduler.set_params(rules=casp.Rules(slot=5)).simulate(held, "minutes")
        on_grid += outcome.cost.sum()
        waits = scheduler.booker().reader.sessions(held).unpad(outcome.waiting)
        covered += np.sum(waits <= scheduler.schedule(held, expect=True)["p90_wait"])
    assert on_grid <= 1.03 * free
    assert 0.86 <= covered / len(log) <= 0.94
