import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from casp_keras import CaspError, CaspWarning, Costs, ScheduleModel, Scheduler
from casp_keras.policies.rivals.rules_of_thumb import best_slot_length
from tests.support.warned import allows


def equal_slots_cost(scheduler, past, future, duration, length=None):
    length = length or best_slot_length(scheduler.read_log(past, duration), scheduler.costs)
    log = scheduler.read_log(future, duration)
    return log.outcome(np.full(len(future), length), scheduler.costs).cost.mean()


def test_sixty_sessions_are_enough_to_beat_the_best_equal_slots(fitted, clinic):
    assert -fitted.score(clinic[1], "minutes") < 0.65 * equal_slots_cost(fitted, *clinic, "minutes")


def test_it_validates_on_whole_sessions_and_stops_early(fitted):
    assert len(fitted.validation_.learned.cost) == 9
    assert len(fitted.history_["val_cost"]) < fitted.max_epochs


def test_a_clone_with_the_same_seed_gives_the_same_schedule(fitted, clinic):
    again = clone(fitted).fit(clinic[0].drop(columns="minutes"), clinic[0]["minutes"].to_numpy())
    assert_array_equal(again.predict(clinic[1]), fitted.predict(clinic[1]))


@pytest.mark.release
@allows("far above the rest")
def test_a_freak_duration_does_little_harm(fitted, clinic):
    past = clinic[0].assign(minutes=np.r_[1e6, clinic[0]["minutes"][1:]])
    assert clone(fitted).fit(past, "minutes").score(clinic[1], "minutes") > 1.04 * fitted.score(clinic[1], "minutes")


def test_a_schedule_keeps_the_table_and_adds_up_in_each_session(fitted, clinic):
    jobs = clinic[1].head(40).sample(frac=1, random_state=0).set_axis([7] * 40)
    booked = fitted.schedule(jobs, opens="8:30")
    pd.testing.assert_frame_equal(booked[jobs.columns], jobs)
    for _, session in booked.groupby("date"):
        assert_allclose(session["start_offset"], session["allowance"].cumsum() - session["allowance"], atol=1e-9)
        assert_allclose(fitted.predict(session.drop(columns="date")), session["allowance"], rtol=1e-5)
    clock = pd.Timestamp("08:30") + pd.to_timedelta(booked["start_offset"], unit="min")
    assert booked["appointment"].tolist() == clock.dt.round("min").dt.strftime("%H:%M").tolist()


def test_the_last_allowance_is_the_expected_duration(fitted, clinic):
    means = fitted.predict_quantiles(clinic[1], (np.arange(500) + 0.5) / 500).mean(axis=1)
    last = fitted.schedule(clinic[1]).groupby("date").tail(1)
    assert_allclose(last["allowance"], means[last.index], rtol=0.01)
    by_visit = last.groupby("visit")[["allowance", "minutes"]].mean()
    assert_allclose(by_visit["allowance"], by_visit["minutes"], rtol=0.1)


@allows("never seen in the log")
def test_unseen_categories_and_gaps_get_ordinary_allowances(fitted):
    jobs = pd.DataFrame({"visit": ["new", None, "x"], "age": [None, 1e30, 5], "interpreter": None, "Room no.": 7})
    assert_allclose(fitted.predict(jobs), 17, rtol=0.15)


def test_the_keras_model_is_reachable_and_the_estimator_pickles(fitted, clinic):
    jobs = clinic[1].head(5)
    assert isinstance(fitted.model_, ScheduleModel)
    assert_allclose(fitted.model_(fitted.encode(jobs))[0], fitted.predict(jobs))
    assert_allclose(pickle.loads(pickle.dumps(fitted)).predict(jobs), fitted.predict(jobs))


def test_a_pipeline_can_hand_it_a_sparse_matrix_without_sessions(clinic):
    pipeline = make_pipeline(OneHotEncoder(), Scheduler(jobs_per_session=10, max_epochs=2))
    pipeline.fit(clinic[0][["visit"]], clinic[0]["minutes"])
    short, long, _ = pipeline.predict(pd.DataFrame({"visit": ["test results", "minor procedure", "follow-up"]}))
    assert long > 2 * short
    assert pipeline.predict(clinic[1][["visit"]]).shape == (len(clinic[1]),)


@pytest.mark.release
def test_grid_search_over_whole_sessions_finds_the_useful_feature(clinic):
    log = clinic[0]
    grid = {"features": [[], ["visit"]]}
    search = GridSearchCV(Scheduler(session="date", max_epochs=1), grid, cv=GroupKFold(2), error_score="raise")
    search.fit(log, log["minutes"], groups=log["date"])
    assert search.best_params_ == {"features": ["visit"]}


@pytest.mark.release
def test_an_overtime_cost_tightens_the_schedule(fitted, clinic):
    costs = Costs(1, 2, overtime=10, session_length=200)
    tight = Scheduler(**fitted.get_params(deep=False) | {"costs": costs}).fit(clinic[0], "minutes")
    log = tight.read_log(clinic[1], "minutes")
    assert -tight.score(clinic[1], "minutes") < 0.97 * log.outcome(fitted.predict(clinic[1]), costs).cost.mean()


def test_durations_given_apart_are_no_feature_in_any_unit(clinic):
    log = clinic[0].assign(seconds=clinic[0]["minutes"] * 60)
    features = Scheduler(session="date").read_log(log, log["minutes"].to_numpy()).features
    assert features == ["visit", "age", "interpreter", "Room no."]


@pytest.mark.release
def test_quicker_jobs_in_busy_sessions_are_learned_unless_turned_off():
    sizes = np.tile([4, 12], 40)
    log = pd.DataFrame({"day": np.repeat(np.arange(80), sizes)})
    minutes = np.random.default_rng(0).gamma(50, np.repeat(np.where(sizes == 4, 20, 10), sizes) / 50)
    learned, ignored = (
        Scheduler(session="day", session_effects=on, max_epochs=2).fit(log, minutes) for on in (True, False)
    )
    assert_allclose(learned.predict(log)[[3, 15]], [20, 10], rtol=0.05)
    assert_allclose(ignored.predict(log)[[3, 15]], minutes.mean(), rtol=0.01)
    with pytest.warns(CaspWarning, match="30 jobs, and the log's longest had 12"):
        learned.predict(pd.DataFrame({"day": [0] * 30}))


def test_one_session_of_constant_durations_is_booked_exactly():
    jobs = pd.DataFrame({"empty": [None] * 6, "same": 1.0})
    scheduler = Scheduler().fit(jobs, [15] * 6)
    assert scheduler.validation_ is None
    assert_allclose(scheduler.predict(jobs), 15, rtol=0.01)


def test_use_before_fit_names_the_call_to_make(clinic):
    with pytest.raises(NotFittedError, match="Call fit"):
        Scheduler().schedule(clinic[1].head())


@pytest.mark.parametrize(
    ("settings", "durations", "message"),
    [
        ({}, [1, 2], "one duration"),
        ({}, [1, -2, 3], "row 1 has '-2'"),
        ({}, [1, None, 3], "row 1 is empty"),
        ({"session": "id"}, "m", "every session has one job"),
        ({"features": ["m"]}, "m", "'m' is the duration"),
        ({"costs": (1, 2)}, "m", "must be a Costs"),
        ({"costs": Costs(0, 0)}, "m", "both are 0"),
        ({"session": "id", "jobs_per_session": 3}, "m", "both were given"),
        ({"max_epochs": 0}, "m", "max_epochs"),
    ],
)
def test_bad_input_is_named(settings, durations, message):
    with pytest.raises(CaspError, match=message):
        Scheduler(**settings).fit(pd.DataFrame({"id": list("abc"), "m": [1, 2, 3]}), durations)


@pytest.mark.release
def test_later_sessions_of_a_real_clinic_cost_less_than_with_equal_slots(public_data):
    log = pd.read_csv(public_data / "clinic" / "consultations.csv")
    log["minutes"] = log["ServTime"] / 60
    past, future = log[log["Session"] <= 244], log[log["Session"] > 244]
    features = ["DayOfWeek", "WorkingDay", "AM_PM", "Visit.No", "Gender", "M.Cancer", "S.Cancer", "Address"]
    scheduler = Scheduler(session="Session", features=features).fit(past, "minutes")
    cost = -scheduler.score(future, "minutes")
    assert cost <= 0.59 * equal_slots_cost(scheduler, past, future, "minutes", past["minutes"].mean())
    assert cost <= 0.89 * equal_slots_cost(scheduler, past, future, "minutes")
