from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import casp_keras as casp
from tests.support.theatres import ESTIMATES, Suite


@pytest.mark.parametrize(("jobs", "rooms"), [(4, 2), (5, 3)])
def test_a_short_list_is_within_a_percent_of_every_deal_in_every_order(jobs, rooms):
    suite = Suite.random(0, jobs, rooms)
    assert suite.cost(suite.plan(rooms=rooms)) < 1.01 * suite.cost(suite.brute_force(every_order=True))


@pytest.mark.release
@pytest.mark.parametrize("rooms", [3, 4])
def test_eight_jobs_are_within_a_percent_of_every_deal(rooms):
    suite = Suite.random(0, 8, rooms)
    assert suite.cost(suite.plan(rooms=rooms)) < 1.01 * suite.cost(suite.brute_force())


@pytest.mark.parametrize(("jobs", "rooms"), [(12, 3), pytest.param(60, 10, marks=pytest.mark.release)])
def test_a_long_list_costs_no_more_than_dealing_longest_first(jobs, rooms):
    suite = Suite.random(0, jobs, rooms)
    assert suite.cost(suite.plan(rooms=rooms)) <= suite.cost(suite.longest_first())


def test_with_ties_it_is_within_a_percent_of_every_deal_that_keeps_them():
    suite = Suite.random(0, 5, 3)
    suite = replace(suite, cases=suite.cases.assign(allowed=["1", "1", "1;2", "", "3"]))

    def is_allowed(rooms):
        return all(str(room) in (cell or "123") for room, cell in zip(rooms, suite.cases["allowed"], strict=True))

    booked = suite.plan(rooms=3, allowed_rooms="allowed")
    assert is_allowed(booked["room"])
    assert suite.cost(booked) < 1.01 * suite.cost(suite.brute_force(every_order=True, is_allowed=is_allowed))


def test_a_surgeons_jobs_follow_each_other_in_one_room_and_the_rows_keep_their_order():
    suite = Suite.random(1, 12, 3)
    cases = suite.cases.assign(surgeon=[*"abcdabcdab", "", ""]).set_axis(list("zyxwvutsrqpo"))
    booked = replace(suite, cases=cases).plan(rooms=3, together="surgeon")
    pd.testing.assert_frame_equal(booked[cases.columns], cases)
    assert set(booked["room"]) == {1, 2, 3}
    booked["place"] = booked.groupby("room")["start_offset"].rank()
    for _, own in booked[booked["surgeon"] != ""].groupby("surgeon"):
        assert (own["room"].nunique(), np.ptp(own["place"])) == (1, len(own) - 1)


def test_each_day_is_dealt_by_itself_on_the_grid_and_around_the_break():
    cases = Suite.random(2, 12, 2).cases.assign(day=["Mon", "Tue"] * 6)
    rules, costs = casp.Rules(slot=5, breaks="10:00-10:30"), casp.Costs(overtime=2, session_length=300)
    booked = casp.plan(cases, **ESTIMATES, session="day", rooms=2, rules=rules, costs=costs, opens="08:00")
    assert booked.groupby(["day", "room"])["start_offset"].min().tolist() == [0] * 4
    assert not (booked["start_offset"] % 5).any()
    assert not booked["start_offset"].between(120, 149).any()


def test_the_deal_allows_for_where_the_break_falls():
    cases = pd.DataFrame({"mean": [110, 100, 45, 90, 80, 25], "std": [25, 20, 12, 25, 20, 5]})
    costs, rules = casp.Costs(idle=3, overtime=5, session_length=300), casp.Rules(breaks="10:00-10:30", turnover=10)
    booked = casp.plan(cases, **ESTIMATES, rooms=3, opens="08:00", costs=costs, rules=rules, compare_servers=True)
    two, three, four = (record["cost"] for record in booked.attrs["servers"])
    assert two > three > four


def test_sessions_that_may_be_rooms_themselves_draw_a_warning():
    cases = Suite.random(0, 4, 1).cases.assign(day="Mon", theatre=[1, 1, 2, 2])
    with pytest.warns(casp.CaspWarning, match="by 'day' and 'theatre', has all rooms to itself"):
        casp.plan(cases, **ESTIMATES, session=["day", "theatre"], rooms=2)


def test_certain_jobs_are_packed_without_overtime_where_longest_first_fails():
    cases = pd.DataFrame({"mean": [90, 90, 60, 60, 60], "std": 0})
    booked = casp.plan(cases, **ESTIMATES, rooms=2, costs=casp.Costs(overtime=1, session_length=180), expect=True)
    assert_allclose(booked["expected_finish_offset"], 180, atol=0.01)


@pytest.mark.parametrize("rooms", [1, 5])
def test_one_room_or_more_rooms_than_jobs(rooms):
    booked = casp.plan(Suite.random(0, 3, 1).cases, **ESTIMATES, rooms=rooms)
    assert booked["room"].nunique() == (booked["start_offset"] == 0).sum() == min(rooms, 3)


def test_a_column_of_rooms_is_filled_in_only_if_it_is_named_as_the_ties():
    cases = Suite.random(0, 3, 1).cases.assign(room=["2", "", "2"])
    assert casp.plan(cases, **ESTIMATES, rooms=2, allowed_rooms="room")["room"].tolist() == [2, 1, 2]
    with pytest.raises(casp.CaspError, match="--allowed-rooms"):
        casp.plan(cases.rename(columns={"room": "Room"}), **ESTIMATES, rooms=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rooms": 0}, "number of rooms"),
        ({"rooms": 10**9}, "up to 200 rooms"),
        ({"together": "mean"}, "Give --rooms"),
        ({"rooms": 2, "rules": casp.Rules(servers=2)}, "not both"),
        ({"rooms": 2, "reorder": True, "pinned": "mean"}, "none can be pinned"),
        ({"rooms": 2, "together": "surgeon"}, "surgeon"),
    ],
)
def test_what_cannot_be_dealt_is_named(arguments, message):
    with pytest.raises(casp.CaspError, match=message):
        casp.plan(Suite.random(0, 3, 1).cases, **ESTIMATES, **arguments)
