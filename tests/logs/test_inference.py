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


@pytest.mark.parametrize(("pace", "servers"), [(0.8, 1), (1.1, 1), (1, 3)])
@allows("Give --turnover")
def test_turnover_is_told_from_idle_time(pace, servers):
    table = Diary(turnover=6, pace=pace, servers=servers, jobs=12 * servers).log()
    shown = turnovers_shown(read(table, servers=servers), seed=0)
    assert (shown.mean, shown.deviation) == pytest.approx((6, 2), abs=0.5)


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
