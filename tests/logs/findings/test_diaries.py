"""Each way in which a diary is not one punctual queue raises a doubt, and the finding's remedy settles it."""

import warnings

import numpy as np
import pandas as pd
import pytest

import casp_keras as casp
from casp_keras.logs.finding import FindingError, flag
from tests.support.diaries import Diary, read
from tests.support.warned import allows


def doubt(log):
    (finding,) = [one for one in log.findings if one.is_doubt]
    return finding


def fault(read_log, *arguments):
    with pytest.raises(FindingError) as refusal:
        read_log(*arguments)
    return refusal.value.finding


@pytest.mark.parametrize("seed", range(8))
def test_a_clean_diary_draws_no_warning(seed):
    with warnings.catch_warnings(action="error"):
        assert read(Diary.clean(seed).log()).findings == []


@pytest.mark.parametrize(
    ("diary", "kind", "remedy"),
    [
        (Diary(servers=3, jobs=24), "overlaps", {"servers": 3}),
        (Diary(servers=6, jobs=24), "overlaps", {"servers": 6}),
        (Diary(turnover=12, pace=0.9), "turnover", {"turnover": 12}),
        (Diary(repeated=0.2), "repeats", {"drop_repeats": "visit"}),
        (Diary(no_shows=0.1), "no-shows", {"no_show": "status"}),
    ],
)
@allows(
    "give --break",
    "give --servers",
    "Give --turnover",
    "give --drop-repeats",
    "rows that cannot be used",
    "give --no-show",
)
def test_a_trait_is_named_with_the_flag_that_settles_it(diary, kind, remedy):
    table = diary.log()
    finding = doubt(read(table, skip_bad_rows=True))
    assert (finding.kind, finding.remedy) == (kind, remedy)
    assert flag(*next(iter(remedy.items()))) in finding.message
    assert read(table, **remedy).findings == []


@pytest.mark.parametrize("pace", [0.7, 1, 1.4])
@pytest.mark.parametrize("opens", [8 * 60, 22 * 60])
@allows("give --break")
def test_a_break_is_found_however_the_diary_is_booked(pace, opens):
    table = Diary(lunch=(120, 180), pace=pace, opens=opens).log()
    (window,) = doubt(read(table)).remedy["breaks"]
    begins, ends = (pd.Timedelta(f"{time}:00").total_seconds() / 60 for time in window.split("-"))
    assert abs((begins - opens) % 1440 - 120) <= 15
    assert (ends - opens) % 1440 == 180
    assert read(table, breaks=[window]).findings == []


@allows("give --break")
def test_a_break_is_found_between_slots_of_two_lengths_that_are_as_long():
    table = Diary(mean=55, spread=0.15, jobs=7, new_takes=2, lunch=(120, 180)).log()
    (window,) = doubt(read(table)).remedy["breaks"]
    assert "09:45" <= window[:5] <= "10:20"
    assert window.endswith("-11:00")


@pytest.mark.parametrize(("servers", "lunch"), [(3, (165, 210)), (4, (170, 215))])
@allows("give --break")
def test_the_longest_job_of_a_wave_does_not_hide_a_break(servers, lunch):
    diary = Diary(mean=48, spread=0.45, servers=servers, jobs=7 * servers, waves=True, lunch=lunch)
    (window,) = doubt(read(diary.log(), servers=servers)).remedy["breaks"]
    assert window.endswith(f"-11:{lunch[1] - 180}")


@allows("give --break")
def test_a_backlog_that_outlasts_a_break_does_not_move_its_beginning():
    diary = Diary.busy(1096)
    log = read(diary.log(), turnover=diary.turnover)
    (window,) = doubt(log).remedy["breaks"]
    assert (diary.opens + diary.lunch[0], diary.habits.stops_for_breaks) == (23 * 60 + 15, False)
    assert "23:00" <= window[:5] <= "23:30"


@pytest.mark.parametrize("slots", [{"dome": 0.3}, {"new_takes": 2}])
def test_waves_whose_slots_differ_have_no_break(slots):
    assert read(Diary(mean=48, servers=3, jobs=21, waves=True, **slots).log(), servers=3).findings == []


@allows("replay misses")
def test_arrivals_that_are_not_given_make_the_replay_differ():
    finding = doubt(read(Diary(lateness=15).log().drop(columns="arrived")))
    assert (finding.kind, "--arrived" in finding.message) == ("replay-differs", True)


@allows("give --session")
def test_doors_with_lists_of_their_own_belong_in_the_session():
    table = pd.concat([Diary(seed=door).log().assign(door=door) for door in range(3)], ignore_index=True)
    assert doubt(read(table)).remedy == {"session": ["date", "door"]}


@allows("give --servers")
def test_without_starts_several_servers_show_in_the_load():
    table = Diary(servers=3, jobs=24).log()
    minutes = casp.durations_between(table["start"], table["end"])
    assert doubt(casp.SAA(session="date", booked="appt", features=[]).read_log(table, minutes)).kind == "overload"


@pytest.mark.parametrize(
    ("diary", "remedy"),
    [(Diary(cancelled=0.2), {"drop": {"status": ["cancelled"]}}), (Diary(no_shows=0.1), {"no_show": "status"})],
)
def test_rows_that_did_not_take_place_are_not_fitted_as_jobs(diary, remedy):
    table = diary.log()
    table = table.assign(minutes=casp.durations_between(table["start"], table["end"], errors="coerce").fillna(0))
    assert fault(casp.SAA(session="date", features=[]).read_log, table, "minutes").remedy == remedy


def test_a_feature_about_the_last_visit_is_no_status():
    table = Diary().log()
    table["last visit"] = np.resize(["attended", "no-show", "cancelled"], len(table))
    assert read(table).findings == []


@pytest.mark.parametrize("closed_at", ["23:59:00", "18:00:00"])
@allows("nobody closed", "far above the rest")
def test_visits_that_the_system_closed_are_named(closed_at):
    table = Diary(opens=12 * 60 + 30, jobs=8).log()
    table.loc[::37, "end"] = closed_at
    finding = fault(read, table) if closed_at == "23:59:00" else doubt(read(table))
    assert finding.remedy == {"drop": {"end": [closed_at[:5]]}}
    assert read(table, **finding.remedy).durations.max() < 90


@allows("no night between them")
def test_a_numbered_day_refuses_a_long_session_only_if_the_rows_follow_it():
    log = casp.generate_paper_log(4, 500)
    read_log = casp.SAA(session="session").read_log
    assert doubt(read_log(log, "duration")).kind == "many-days"
    assert fault(read_log, log.sort_values(["session", "day"]), "duration").remedy == {"session": ["day", "session"]}


@allows("no night between them")
def test_a_room_is_no_session():
    table = Diary(sessions=100).log().assign(room="A")
    minutes = casp.durations_between(table["start"], table["end"])
    policy = casp.SAA(session="room", features=[])
    assert fault(policy.read_log, table, minutes).remedy == {"session": ["date", "room"]}
    assert "--jobs-per-session" in doubt(policy.read_log(table[["room"]], minutes)).message


@allows("time zones")
def test_times_in_another_zone_are_not_taken_for_a_late_opening():
    table = Diary(spelling="%Y-%m-%d %H:%M:%S").log()
    later = {name: pd.to_datetime(table[name]) + pd.Timedelta(hours=1) for name in ("start", "end")}
    assert doubt(read(table.assign(**later))).kind == "other-clock"


@pytest.mark.parametrize("second", [Diary(seed=1, spread=0.08, opens=10 * 60, jobs=6), Diary(seed=1, sessions=30)])
@allows("give --session", "part of the day")
def test_a_second_room_that_works_part_time_is_no_idle_server(second):
    table = pd.concat([Diary(spread=0.08).log().assign(room="A"), second.log().assign(room="B")], ignore_index=True)
    assert doubt(read(table)).remedy == {"session": ["date", "room"]}
    assert doubt(read(table.drop(columns="room"), servers=2)).kind == "part-time-servers"


def test_doors_that_fill_one_after_another_are_not_part_time():
    days, places = np.divmod(np.arange(240), 12)
    start = pd.Timestamp("2025-03-03 08:00") + pd.to_timedelta(1440 * days + 10 * places, "min")
    end = start + pd.to_timedelta(np.random.default_rng(0).integers(48, 60, 240), "min")
    check = casp.check_log(pd.DataFrame({"date": start.date, "booked": start, "start": start, "end": end}))
    assert (len(check.findings), check.settings["rules"].servers) == (0, 6)


def test_a_check_in_is_not_taken_for_the_start_of_several_servers():
    table = Diary(lateness=25).log().drop(columns="start").rename(columns={"arrived": "Check In"})
    check = casp.check_log(table)
    assert ([finding.kind for finding in check.findings], "rules" in check.settings) == (["start-is-arrival"], False)


@allows("slots as booked")
def test_the_slots_as_booked_are_no_durations():
    table = Diary(spelling="%H:%M").log().rename(columns={"start": "seen", "end": "left"})
    begins = pd.Timestamp("08:00") + pd.to_timedelta(20 * table.groupby("date").cumcount(), "min")
    table["appt"] = table["start"] = begins.dt.strftime("%H:%M")
    table["end"] = (begins + pd.Timedelta(minutes=20)).dt.strftime("%H:%M")
    assert doubt(read(table)).kind == "slot-lengths"
    for columns in (table, table.drop(columns="appt")):
        assert casp.check_log(columns).durations.names == ["seen", "left"]


@pytest.mark.parametrize("spelling", ["%H:%M", "%Y-%m-%d %H:%M"])
@allows("through midnight")
def test_nights_that_their_calendar_dates_split_are_named(spelling):
    table = Diary(opens=22 * 60, spelling=spelling).log()
    assert read(table).findings == []
    table["date"] = pd.to_datetime(table["date"]) + pd.to_timedelta(1 * (table["appt"].str[-5:] < "12"), "D")
    assert doubt(read(table)).kind == "split-nights"


def test_a_short_break_that_moves_from_day_to_day_stays_empty():
    table = Diary(mean=30, spread=0.1).log()
    times, days = table.groupby("date").cumcount(), table.groupby("date").ngroup()
    for name in ("appt", "start", "end"):
        later = pd.to_timedelta(table[name]) + pd.to_timedelta(15 * (times > 2 + days % 6), "min")
        table[name] = (pd.Timestamp(0) + later).dt.strftime("%H:%M:%S")
    assert read(table).run.holes.sum() == pytest.approx(15 * 60, rel=0.05)


def test_a_room_of_long_cases_beside_one_of_short_cases_shows_no_break():
    rng, rows = np.random.default_rng(0), []
    for day in range(40):
        for room, minutes, cases in [(1, 35, 7), (2, 105, 4)]:
            for place in range(cases):
                booked = 480 + place * (minutes + 10)
                rows.append((day, room, f"{booked // 60}:{booked % 60:02d}", minutes * rng.lognormal(0, 0.15)))
    log = pd.DataFrame(rows, columns=["day", "room", "appt", "minutes"])
    assert not casp.EqualSlots(session=["day", "room"], booked="appt").read_log(log, "minutes").findings
