"""What every policy promises."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import HuberRegressor

import casp_keras as casp
from casp_keras.policies.methods import METHODS, make_with_what_applies
from tests.support.reference import serve
from tests.support.warned import allows

pytestmark = allows("begin after it closes", "take no account of overtime")

COSTS = casp.Costs(2, 1, overtime=1, session_length=200)
SETTINGS = {"costs": COSTS, "session": "date", "features": ["visit", "age"]}
LOG = casp.generate_clinic_log(46, seed=2).assign(slot=18)
PAST, FUTURE = LOG[LOG["date"] < "2025-03-03"], LOG[LOG["date"] >= "2025-03-03"]


@pytest.fixture(scope="module", params=[*(name for name in METHODS if name != "ieo-no-images"), "own regressor"])
def policy(request):
    """Without an image column, "ieo-no-images" is "ieo"."""
    if request.param in METHODS:
        unfitted = make_with_what_applies(request.param, booked="slot", max_epochs=3, **SETTINGS)
    else:
        unfitted = casp.RegressionSAA(regressor=HuberRegressor(alpha=10, max_iter=1000), **SETTINGS)
    return clone(unfitted).fit(PAST, PAST["minutes"])


def test_a_schedule_does_not_change_when_the_held_out_durations_do(policy):
    changed = FUTURE.assign(minutes=FUTURE["minutes"].to_numpy()[::-1] * 3)
    assert_array_equal(policy.predict(changed), policy.predict(FUTURE))
    assert_array_equal(policy.predict(FUTURE.drop(columns="minutes")), policy.predict(FUTURE))


def test_its_score_is_the_cost_of_the_schedule_that_it_gives(policy):
    booked = policy.schedule(FUTURE)
    pd.testing.assert_frame_equal(booked[FUTURE.columns], FUTURE)
    costs = [serve(day["allowance"], day["minutes"], COSTS)[0] for _, day in booked.groupby("date")]
    assert policy.score(FUTURE, FUTURE["minutes"]) == pytest.approx(-np.mean(costs))


def test_other_sessions_change_nothing(policy):
    one = FUTURE["date"] == FUTURE["date"].iloc[-1]
    assert_allclose(policy.predict(FUTURE[one]), policy.predict(FUTURE)[one], rtol=1e-5)


@pytest.mark.parametrize("jobs", [1, 2, 25])
@allows("never seen in the log", "times are a guess")
def test_any_length_with_unseen_values_and_gaps_gets_sound_allowances(policy, jobs):
    allowances = policy.predict(pd.DataFrame({"visit": ["unheard of"] * jobs, "age": np.nan, "slot": 18}))
    assert ((allowances >= 0) & (allowances < 60)).all()
    by_visit = PAST.groupby("visit")["minutes"].mean()
    assert by_visit.min() < allowances[-1] < by_visit.max()


def test_it_is_saved_whole_or_says_why_not(policy, tmp_path):
    if policy.can_be_saved:
        policy.save(tmp_path)
        assert_allclose(casp.load(tmp_path).predict(FUTURE), policy.predict(FUTURE), rtol=1e-9)
    else:
        with pytest.raises(casp.CaspError, match="only data"):
            policy.save(tmp_path)


def test_a_clone_is_unfitted(policy):
    with pytest.raises(casp.CaspError, match="Call fit"):
        clone(policy).predict(FUTURE)
