"""The times that callers get, in sessions that never fill."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import casp_keras as casp
from benchmarks.policies import CLINIC_FEATURES
from casp_keras.booking.past import book_as_callers
from tests.support.callers import above_the_oracle, as_callers, never_full
from tests.support.warned import allows


def random_case(seed, scheduler):
    """Callers for three days, of whom some name none, and options that fill those days."""
    rng = np.random.default_rng(seed)
    callers = as_callers(casp.generate_clinic_log(3, seed=seed, no_shows=True)).sample(24, random_state=seed)
    callers["date"] = callers["date"].where((rng.random(24) < 0.6) | (np.arange(24) < 2))
    costs = casp.Costs(*rng.uniform(0.5, 4, 2), overtime=rng.choice([0, 3]), session_length=rng.uniform(70, 150))
    options = {"costs": costs, "opens": "08:00", "breaks": ["08:50-09:10"] * (seed % 2)}
    if seed % 4 == 3:
        options |= {"target_wait": 8, "target_share": 0.9}
    return callers, options if scheduler.rules.slot else options | {"slot": [None, None, 10][seed % 3]}


@pytest.mark.parametrize("model", ["plain", "with_rules"])
@pytest.mark.parametrize("seed", range(4))
@allows("replay of history")
def test_callers_booked_singly_or_as_one_file_get_the_same_times(model, seed, request, tmp_path):
    scheduler = request.getfixturevalue(model)
    callers, options = random_case(seed, scheduler)
    together, singly = scheduler.book(callers, **options), []
    for row in range(len(callers)):
        diary = tmp_path / "diary.csv" if seed < 2 else pd.concat(singly or [pd.DataFrame()])
        singly.append(scheduler.book(callers.iloc[[row]], diary, **options))
    for name in ("start_offset", "appointment", "why_no_time"):
        assert_array_equal(pd.concat(singly)[name], together[name])
    assert pd.concat(singly)["date"].fillna("").tolist() == together["date"].fillna("").tolist()
    assert together["start_offset"].nunique() > 5


@pytest.mark.parametrize("model", ["plain", "with_rules"])
@pytest.mark.parametrize("seed", range(4, 8))
def test_removing_later_callers_changes_no_earlier_time(model, seed, request):
    scheduler = request.getfixturevalue(model)
    callers, options = random_case(seed, scheduler)
    times = scheduler.book(callers, **options)["start_offset"]
    for count in (1, 7, 16):
        assert_array_equal(scheduler.book(callers[:count], **options)["start_offset"], times[:count])


def test_times_keep_to_the_grid_and_to_the_order_of_the_calls_and_clear_of_a_break(with_rules):
    callers = as_callers(casp.generate_clinic_log(40, seed=2, no_shows=True))
    booked = with_rules.book(callers, opens="08:00", breaks=["09:00-09:32"], costs=casp.Costs(1, 4))
    starts = booked["start_offset"]
    assert (starts % 5 == 0).all()
    assert not starts.between(60, 92).any()
    assert (starts.groupby(booked["date"]).first() == 0).all()
    assert (starts.groupby(booked["date"]).diff().dropna() >= 0).all()


def test_each_rule_moves_the_next_time_its_own_way(with_rules):
    usual = {"visit": "new patient", "age": 50, "interpreter": "no", "days_ahead": 5, "reminded": "yes", "wait_cost": 1}

    def second(first=(), own=(), scheduler=with_rules):
        callers = pd.DataFrame([usual | dict(first), usual | dict(own)])
        return scheduler.book(callers, slot=0.25)["start_offset"][1]

    assert second(first={"days_ahead": 60, "reminded": "no"}) < second() - 2 < second(own={"wait_cost": 8}) - 5
    assert second(scheduler=copy.copy(with_rules).set_params(rules__turnover=12)) == pytest.approx(second() + 10, abs=1)


def test_several_servers_each_get_a_caller_at_the_opening(plain):
    callers = as_callers(casp.generate_clinic_log(1, seed=3))
    one, three = (copy.copy(plain).set_params(rules__servers=n).book(callers)["start_offset"] for n in (1, 3))
    assert three[:3].tolist() == [0, 0, 0]
    assert 0 < three[3] < three.max() < one.max() / 2.5


def test_a_session_far_longer_than_the_logs_is_booked_at_a_steady_pace(plain):
    caller = {"visit": "follow-up", "age": 50, "interpreter": "no"}
    steps = plain.book(pd.DataFrame([caller] * 150))["start_offset"].diff()[20:]
    assert steps.between(11.5, 16).all()


def test_a_comparison_scores_the_times_that_book_gives(with_rules):
    future = casp.generate_clinic_log(20, seed=5, no_shows=True)
    scheduler = copy.copy(with_rules).set_params(costs=casp.Costs(1, 2, overtime=2, session_length=200))
    log = scheduler.read_log(future, "minutes")
    booked = scheduler.book(as_callers(future), **never_full(scheduler.costs))
    assert_allclose(
        log.sessions.unpad(book_as_callers(log, scheduler.forecaster(), scheduler.terms())), booked["start_offset"]
    )


@pytest.mark.release
@pytest.mark.parametrize("model", ["plain", "with_rules"])
@pytest.mark.parametrize("costs", [casp.Costs(1, 5), casp.Costs(5, 1), casp.Costs(overtime=3, session_length=200)])
def test_it_is_within_five_percent_of_the_oracle_that_sees_whole_lists(model, costs, request):
    scheduler = request.getfixturevalue(model)
    future = casp.generate_clinic_log(400, seed=1, no_shows=model == "with_rules")
    assert above_the_oracle(scheduler, future, costs) < 0.05


@pytest.mark.release
@allows("never seen")
def test_on_later_sessions_of_the_real_clinic_it_costs_at_most_92_percent_of_equal_slots(public_data):
    log = pd.read_csv(public_data / "clinic" / "consultations.csv").eval("minutes = ServTime / 60")
    past, future = log[log["Session"] <= 244], log[log["Session"] > 244]
    scheduler = casp.Scheduler(session="Session", features=CLINIC_FEATURES).fit(past, "minutes")
    replayed = scheduler.read_log(future, "minutes")
    for costs in (casp.Costs(1, 1), casp.Costs(1, 5), casp.Costs(5, 1)):
        starts = scheduler.book(future[["Session", *CLINIC_FEATURES]], costs=costs)["start_offset"].to_numpy()
        equal = casp.EqualSlots(costs=costs, session="Session", features=[]).fit(past, "minutes")
        cost = replayed.replay(replayed.sessions.pad(starts, 0), costs).cost.mean()
        assert cost <= 0.92 * -equal.score(future, "minutes")
