"""Booking, expecting and replanning where a session is more than one punctual queue."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import casp_keras as casp
from tests.support.diaries import Diary
from tests.support.warned import allows

JOBS = pd.DataFrame({"patient": list("abcdef")})
COLUMNS = {"session": "date", "booked": "appt", "start": "start", "end": "end", "features": []}


def clockwork(minutes, **rules):
    return casp.SAA(rules=casp.Rules(**rules), features=[]).fit(pd.DataFrame({"minutes": [minutes] * 100}), "minutes")


@allows("it has no clock")
def test_a_list_goes_round_the_models_break_or_another():
    policy = clockwork(30, breaks=["12:00-13:30"])
    booked = policy.schedule(JOBS, opens="11:00", expect=True)
    assert booked["appointment"].tolist() == ["11:00", "11:30", "13:30", "14:00", "14:30", "15:00"]
    assert_allclose(booked["allowance"], 30, atol=0.01)
    assert (booked["expected_finish"] == "15:30").all()
    assert policy.schedule(JOBS, opens="11:00", breaks=["11:30-11:45"])["appointment"][1] == "11:45"
    with pytest.raises(casp.CaspError, match="--opens"):
        policy.schedule(JOBS)


@allows("it has no clock")
def test_replanning_moves_nobody_into_a_break_and_lets_it_absorb_a_delay():
    policy = clockwork(30, breaks=["12:00-13:30"])
    booked = policy.schedule(JOBS, opens="10:30")
    replanned = policy.replan(booked, now="10:55", finished=0, running=5, notice=10)
    assert replanned["appointment"].tolist()[:2] == ["10:30", "11:00"]
    assert not replanned["appointment"].between("12:00", "13:29").any()
    assert "13:30" in replanned["appointment"].tolist()


def test_a_list_that_runs_for_days_shows_them_and_can_be_replanned():
    policy = clockwork(31 * 60)
    booked = policy.schedule(JOBS[:4], opens="08:00")
    assert booked["appointment"].tolist() == ["08:00", "15:00 +1", "22:00 +2", "05:00 +4"]
    replanned = policy.replan(booked[["patient", "appointment"]], now="17:00 +1", finished=1, running=0)
    assert replanned["appointment"].tolist()[2:] == ["00:00 +3", "07:00 +4"]


def test_three_servers_begin_three_jobs_at_the_opening():
    booked = clockwork(30, servers=3).schedule(JOBS, expect=True)
    assert_allclose(booked["start_offset"], [0, 0, 0, 30, 30, 30], atol=0.01)
    assert_allclose(booked["expected_wait"], 0, atol=0.01)


def test_a_stored_model_expects_the_waits_that_late_arrivals_and_openings_cause(tmp_path):
    diary = Diary(sessions=400, lateness=12, late_opening=10, turnover=4)
    log, rules = diary.log(), casp.Rules(turnover=4)
    casp.SAA(arrived="arrived", rules=rules, **COLUMNS).fit(log).save(tmp_path)
    policy = casp.load(tmp_path)
    expected, replayed = policy.schedule(log[:12], expect=True), policy.simulate(log, None)
    as_planned = casp.SAA(session="date", features=[], rules=rules).fit(
        log, casp.durations_between(log["start"], log["end"])
    )
    assert expected["expected_wait"].mean() == pytest.approx(replayed.waiting.mean(), rel=0.08)
    assert expected["expected_finish_offset"][0] == pytest.approx(replayed.finish.mean(), rel=0.01)
    assert as_planned.schedule(log[:12], expect=True)["expected_wait"].mean() < 0.6 * replayed.waiting.mean()


def test_the_best_equal_slots_are_the_best_around_a_break():
    log, rules = Diary(lunch=(110, 170)).log(), casp.Rules(breaks=["09:50-10:50"])
    scores = [
        casp.EqualSlots(length=length, rules=rules, **COLUMNS).fit(log).score(log, None)
        for length in ("best", *np.arange(16.0, 30.0))
    ]
    assert scores[0] >= max(scores[1:]) * 1.001


@pytest.mark.parametrize("own", [[], ["13:00-14:00"]])
@allows("it has no clock")
def test_replanning_moves_nobody_into_the_break_that_a_list_was_booked_around(own):
    policy = clockwork(30, breaks=own)
    booked = policy.schedule(JOBS, opens="11:00", breaks=["12:00-13:00"])
    with pytest.raises(casp.CaspError, match="other breaks"):
        policy.replan(booked, now="11:00", finished=0)
    moved = policy.replan(booked, now="11:00", finished=0, breaks=["12:00-13:00"])["moved_by"]
    np.testing.assert_allclose(moved, 0, atol=0.01)
