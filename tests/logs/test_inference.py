import numpy as np
import pandas as pd
import pytest

import casp_keras as casp
from casp_keras.core.queue import QUEUES, Habits
from casp_keras.logs.inference import Agreement, turnovers_shown
from tests.support.diaries import Diary, read
from tests.support.warned import allows


@pytest.mark.parametrize("starts_early", [False, True])
@pytest.mark.parametrize("queue", QUEUES)
def test_the_servers_habits_are_found_and_give_the_logs_waits_back(queue, starts_early):
    habits = Habits(queue=queue, starts_early=starts_early)
    log = read(Diary(lateness=15, late_opening=6, habits=habits).log())
    agreement = Agreement.of(log)
    assert log.run.habits == habits
    assert agreement.replayed_wait == pytest.approx(agreement.recorded_wait, rel=0.01)


@pytest.mark.parametrize("stops", [False, True])
def test_whether_a_backlog_shortens_the_break_is_found(stops):
    table = Diary(lunch=(120, 180), pace=0.8, habits=Habits(stops_for_breaks=stops)).log()
    log = read(table, breaks=["10:00-11:00"])
    agreement = Agreement.of(log)
    assert log.run.habits.stops_for_breaks == stops
    assert agreement.replayed_wait == pytest.approx(agreement.recorded_wait, rel=0.01)


def test_a_break_that_overtook_no_job_is_taken_to_be_kept():
    table = Diary(lunch=(120, 180), spread=0.05, habits=Habits(stops_for_breaks=True)).log()
    log = read(table, breaks=["10:00-11:00"])
    assert not ((log.timeline.booked < 600) & (log.timeline.start > 600)).any()
    assert log.run.habits.stops_for_breaks


@pytest.mark.parametrize(("pace", "servers"), [(0.8, 1), (1.1, 1), (1, 3)])
@allows("Give --turnover")
def test_turnover_is_told_from_idle_time(pace, servers):
    table = Diary(turnover=6, pace=pace, servers=servers, jobs=12 * servers).log()
    shown = turnovers_shown(read(table, servers=servers), seed=0)
    assert (shown.mean, shown.deviation) == pytest.approx((6, 2), abs=0.5)


@pytest.mark.parametrize("seed", range(4))
@allows("Give --turnover")
def test_a_few_jobs_that_waited_show_the_turnover_of_a_loosely_booked_diary(seed):
    log = read(Diary(seed=seed, turnover=6, spread=0.2, pace=1.4, sessions=90).log())
    assert (log.timeline.start > log.timeline.booked).sum() < 10
    assert turnovers_shown(log, seed=0).mean == pytest.approx(6, rel=0.5)


@pytest.mark.parametrize("listed_by", ["start", "arrived"])
def test_the_order_within_a_wave_does_not_tell_who_came_first(listed_by):
    table = Diary(servers=3, jobs=15, waves=True, lateness=12, habits=Habits(queue="present")).log()
    log = read(table.sort_values(["date", "appt", listed_by], ignore_index=True), servers=3)
    lateness_by_place = log.sessions.pad(log.run.lateness).reshape(-1, 3).mean(axis=0)
    assert np.ptp(lateness_by_place) < 3
    assert (np.diff(log.sessions.pad(log.timeline.booked)) >= 0).all()


def test_waves_in_their_booked_order_keep_it():
    log = read(Diary(servers=3, jobs=15, waves=True, lateness=12, no_shows=0.1).log(), servers=3, no_show="status")
    assert (np.diff(log.sessions.jobs) == 1).all()


def test_servers_that_begin_together_and_then_take_turns_leave_no_slot_empty():
    clock = pd.Timestamp("08:00") + pd.to_timedelta([0, 0, 0, *range(45, 270, 15)], "min")
    table = pd.DataFrame({"date": np.arange(40).repeat(18), "appt": np.tile(clock.strftime("%H:%M"), 40)})
    policy = casp.SAA(session="date", booked="appt", features=[], rules=casp.Rules(servers=3))
    log = policy.read_log(table, np.random.default_rng(0).gamma(9, 5, len(table)))
    assert log.run.holes is None
    assert log.findings == []


def test_cancelled_slots_that_stood_empty_are_found():
    table = Diary(cancelled=0.15).log()
    log = read(table, drop={"status": "cancelled"})
    is_empty = (table["status"] == "cancelled")[::-1]
    before_the_last_job = (is_empty & (~is_empty).groupby(table["date"]).cummax()).sum()
    slot = pd.to_timedelta(table["appt"][:12]).diff().mean().total_seconds() / 60
    assert log.run.holes.sum() == pytest.approx(before_the_last_job * slot, rel=0.05)


@pytest.mark.parametrize("servers", [2, 3, 6])
def test_an_empty_slot_among_several_at_one_time_is_found(servers):
    table = Diary(cancelled=0.15, servers=servers, jobs=8 * servers, waves=True).log()
    log = read(table[table["status"] != "cancelled"], servers=servers)
    times = pd.to_timedelta(table["appt"]).dt.total_seconds() / 60
    empty = ((table["status"] == "cancelled") & (times < times.max())).sum()
    assert log.run.holes.sum() == pytest.approx(empty * np.ptp(times) / 7 / servers, rel=0.05)


def test_a_time_that_always_has_fewer_jobs_has_no_empty_slot():
    table = Diary(servers=2, jobs=16, waves=True, pace=2).log()
    assert read(table[table.index % 4 < 3], servers=2).run.holes is None


def test_bookings_that_share_a_time_by_chance_leave_no_empty_slot_in_other_sessions():
    table = Diary(servers=3, jobs=24, pace=1.5).log()
    extra = table.sample(frac=0.2, random_state=0)
    table = pd.concat([table, extra]).sort_index().reset_index(drop=True)
    policy = casp.SAA(session="date", booked="appt", features=[], rules=casp.Rules(servers=3))
    log = policy.read_log(table[["date", "appt"]], np.random.default_rng(0).gamma(9, 2, len(table)))
    assert log.run.holes is None or log.run.cancelled.sum() < 0.03 * len(table)


def test_longer_slots_for_longer_jobs_are_not_taken_for_empty_ones():
    table = Diary(cancelled=0.25).log()
    is_long = (table["status"].shift(-1) == "cancelled") & (table["status"] != "cancelled")
    is_single = ~((table["status"] == "cancelled") & (table["status"].shift(1) == "cancelled"))
    table = table.assign(kind=np.where(is_long, "new", "return"))[is_single.groupby(table["date"]).transform("all")]
    assert read(table[table["status"] != "cancelled"]).run.holes is None
