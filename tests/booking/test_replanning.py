import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import casp_keras as casp
from tests.support.warned import allows

pytestmark = allows("after (it|the session) closes")
JOBS = pd.DataFrame({"patient": list("abcdefgh")})


def policy_for(minutes, **rules):
    log = pd.DataFrame({"minutes": minutes, "missed": np.arange(len(minutes)) % 5 == 0})
    costs = casp.Costs(overtime=1, session_length=110)
    return casp.SAA(costs=costs, rules=casp.Rules(**rules), features=[]).fit(log, "minutes")


@pytest.fixture(scope="module")
def clockwork():
    """Every job takes 10 minutes, with 2 between."""
    return policy_for(np.full(200, 10.0), turnover=2)


@pytest.fixture(scope="module")
def uniform():
    return policy_for(np.random.default_rng(0).uniform(5, 25, 9000))


def test_a_session_on_time_is_left_alone(clockwork):
    booked = clockwork.schedule(JOBS, opens="9:00")
    replanned = clockwork.replan(booked, now="9:28", finished=2, running=4, notice=0)
    pd.testing.assert_frame_equal(replanned[booked.columns], booked, atol=1e-3)
    assert replanned["expected_start"].tolist() == ["", "", "", "09:36", "09:48", "10:00", "10:12", "10:24"]
    assert (replanned["expected_finish"] == "10:34").all()


@allows("To keep a grid")
def test_a_late_session_moves_only_those_beyond_the_notice(clockwork):
    # The third job began 20 minutes late, at minute 44.
    replanned = clockwork.replan(clockwork.schedule(JOBS), now=47, finished=2, running=3, notice=15)
    assert_allclose(replanned["moved_by"], [0, 0, 0, 0, 0, 0, 20, 20], atol=0.01)
    assert_allclose(replanned["expected_start_offset"][3:], [56, 68, 80, 92, 104], atol=0.01)
    assert_allclose(replanned["expected_wait"][3:], [20, 20, 20, 0, 0], atol=0.01)
    assert_allclose(replanned["allowance"], [12] * 5 + [32, 12, 10], atol=0.01)
    assert (replanned["overtime_chance"] == 1).all()
    again = clockwork.replan(replanned, now=50, finished=2, running=6, notice=15)
    assert_allclose(again["moved_by"], 0, atol=0.01)


def test_an_early_session_calls_people_in_no_sooner_than_the_notice_and_on_the_grid(clockwork):
    booked = JOBS.assign(appointment=[f"{9 + job // 2}:{30 * (job % 2):02d}" for job in range(8)])
    replanned = clockwork.replan(booked, now="9:41", finished=2, notice=16, slot=5)
    assert replanned["appointment"].tolist()[:3] == ["09:00", "09:30", "10:00"]
    assert (replanned["start_offset"] % 5 == 0).all()
    assert replanned["start_offset"].iloc[-1] <= 125


@pytest.mark.parametrize(("running", "left"), [(0, 15), (15, 5), (23, 1)])
def test_the_time_left_is_that_of_jobs_that_ran_so_long(uniform, running, left):
    booked = JOBS[:2].assign(start_offset=0)
    replanned = uniform.replan(booked, now=running, finished=0, running=running)
    assert replanned["expected_start_offset"][1] - running == pytest.approx(left, rel=0.03)


def test_a_job_longer_than_any_before_is_not_taken_to_end_at_once(uniform):
    replanned = uniform.replan(JOBS[:2].assign(start_offset=0), now=90, finished=0, running=90)
    assert 90 < replanned["expected_start_offset"][1] < 100


def test_those_who_were_due_are_here_unless_marked_and_may_finish_out_of_turn():
    policy = policy_for(np.full(200, 10.0), no_show="missed")
    booked = JOBS[:5].assign(start_offset=[0, 5, 10, 15, 20], done=["x", "", "yes", "", ""], missed=[0, 0, 0, 1, 0])
    replanned = policy.replan(booked, now=30, finished="done")
    assert_allclose(replanned["expected_start_offset"], [np.nan, 30, np.nan, np.nan, 40], atol=0.01)


def test_one_status_column_says_who_is_over_and_those_keep_their_times(clockwork):
    status = ["Seen", "Arrived", "DNA", "Cancelled", "Cancelled", "Booked", "Checked Out", ""]
    booked = clockwork.schedule(JOBS).assign(status=status)
    replanned = clockwork.replan(booked, now=12, finished="status", running=0, notice=0)
    assert_allclose(replanned["start_offset"], [0, 12, 24, 36, 48, 24, 72, 36], atol=0.01)
    assert_allclose(replanned["allowance"], [12] * 7 + [10], atol=0.01)
    again = clockwork.replan(replanned, now=14, finished="status", running=2, notice=0)
    assert_allclose(again["moved_by"], 0, atol=0.01)


@pytest.mark.parametrize("first", ["08:45", "09:10"])
@pytest.mark.parametrize("finished", [0, 1])
def test_a_first_time_changed_by_hand_moves_neither_opening_nor_closing(uniform, first, finished):
    booked = uniform.schedule(JOBS, opens="9:00")
    edited = booked.assign(appointment=[first, *booked["appointment"][1:]])
    plain, replanned = (uniform.replan(one, now="9:12", finished=finished) for one in (booked, edited))
    pd.testing.assert_frame_equal(replanned[1:], plain[1:])
    assert uniform.replan(replanned, now="9:12", finished=finished)["appointment"][0] == first


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({}, {"now": "2:10"}, "hours after the last appointment"),
        ({}, {"now": 910}, "hours after the last appointment"),
        ({"appointment": [f"13:{7 * job:02d}" for job in range(8)]}, {}, "disagree in most rows"),
        ({}, {"now": "14:07", "notice": 0}, "were 5-minute steps"),
    ],
)
def test_what_is_likely_a_mistake_gets_a_warning(uniform, changes, arguments, message):
    booked = uniform.schedule(JOBS, opens="13:00", slot=5)
    with pytest.warns(casp.CaspWarning, match=message):
        uniform.replan(booked.assign(**changes), **{"now": "13:30", "finished": 2} | arguments)


@pytest.mark.filterwarnings("error::casp_keras.CaspWarning")
@pytest.mark.parametrize("slot", [None, 7.5])
def test_a_very_late_session_gets_no_warning(uniform, slot):
    booked = uniform.schedule(JOBS, opens="23:00", slot=slot)
    assert uniform.replan(booked, now="2:07", finished=2, slot=slot)["expected_wait"][2] > 120


def test_replanning_a_late_session_lowers_its_cost_on_fresh_draws(uniform):
    booked, minutes = uniform.schedule(JOBS), np.random.default_rng(1).uniform(5, 25, (5000, 8))
    minutes[:, 0] = 45
    replanned = uniform.replan(booked, now=45, finished=1, running=0, notice=10)
    before, after = (
        casp.simulate(one["start_offset"], minutes, uniform.costs).cost.mean() for one in (booked, replanned)
    )
    assert after < 0.8 * before


@pytest.mark.parametrize(
    ("columns", "arguments", "message"),
    [
        ({}, {}, "no start_offset or appointment"),
        ({"start_offset": range(8)}, {"now": "9:00"}, "no clock times"),
        ({"appointment": "9:00"}, {"now": "soon"}, "present time"),
        ({"start_offset": [0, 1, 2, 3] * 2}, {}, "one session, in order"),
        ({"start_offset": "x"}, {}, "minutes after the opening"),
        ({"start_offset": 0}, {"finished": 9}, "At most"),
        ({"start_offset": 0}, {"finished": 8}, "still to be done"),
        ({"start_offset": 0}, {"running": -1}, "running"),
        ({"start_offset": 0}, {"running": 30}, "began before"),
        ({"appointment": "13:00"}, {"now": "9:10"}, "opens in 230 minutes"),
        ({"start_offset": 0}, {"notice": -1}, "notice"),
    ],
)
def test_bad_input_is_named(clockwork, columns, arguments, message):
    with pytest.raises(casp.CaspError, match=message):
        clockwork.replan(JOBS.assign(**columns), **{"now": 5, "finished": 1} | arguments)


def test_of_a_rooms_two_jobs_at_one_time_the_one_with_no_allowance_is_first(clockwork):
    times = {"room": [1, 2, 1, 1], "start_offset": [12, 0, 0, 0], "allowance": [10, 10, 12, 0]}
    assert clockwork.replan(JOBS.head(4).assign(**times), room=1, now=0, finished=0)["patient"].tolist() == list("dca")
