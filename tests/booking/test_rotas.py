"""Lists, callers, templates and rooms keep to each session's own hours."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import casp_keras as casp
from tests.support.rotas import MONDAY, TUESDAY, WEDNESDAY, jobs, minutes_of, rota, table
from tests.support.warned import allows

DIARY = "date,doctor,part,opens,closes,status,visit,appointment"
DAYS = {"Monday": MONDAY, "Tuesday": TUESDAY, "Wednesday": WEDNESDAY}
ANYONE = {"visit": "review", "doctor": "Quick"}


def clock(minutes):
    return f"{minutes // 60:02d}:{minutes % 60:02d}"


def random_week(rng):
    """Return a rota, and worked out beside it, the minutes of the day in which each session takes jobs."""
    lines, minutes = [], {}
    for weekday, date in DAYS.items():
        for doctor in ("Quick", "Slow"):
            for part, earliest in (("AM", 450), ("PM", 780)):
                own = set()
                for when in (f"{weekday},", f",{date}"):
                    if rng.random() < (0.85 if weekday in when else 0.25):
                        opens = earliest + 5 * int(rng.integers(20))
                        closes = opens + 5 * int(rng.integers(12, 36))
                        pause = opens + int(rng.integers(10, 35))
                        pause = range(pause, pause + int(rng.choice([0, 10, 25])))
                        written = f"{clock(pause.start)}-{clock(pause.stop)}" if pause else ""
                        lines.append(f"{when},{doctor},{part},{clock(opens)},{clock(closes)},{written},")
                        own = set(range(opens, closes)) - set(pause)
                minutes[date, doctor, part] = own
    day_off, meeting = rng.permutation(list(DAYS.values()))[:2]
    lines += [f",{day_off} to {day_off},Slow,,,,,holiday", f",{meeting},,,09:20,09:50,,blocked"]
    for (date, doctor, _), own in minutes.items():
        own -= set(range(1440)) if (date, doctor) == (day_off, "Slow") else set()
        own -= set(range(560, 590)) if date == meeting else set()
    return rota(*rng.permutation(lines)), minutes


def times_and_messages(model, way, asked, options):
    """Book one session. Return the times that were given, as minutes of the day, and all that was said."""
    options = options | {"promise": {"target_wait": 2}, "rooms": {"rooms": 2}}.get(way, {})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", casp.CaspWarning)
        try:
            if way == "template":
                given = asked.iloc[0].drop("visit").to_dict()
                booked = model.template({"visit": {"review": len(asked)}}, given=given, **options).slots
            else:
                booked = (model.book if way == "callers" else model.schedule)(asked, **options)
        except casp.CaspError as error:
            return [], str(error)
    times = booked["appointment"][booked["start_offset"].notna()]
    reasons = [reason for reason in booked.get("why_no_time", []) if reason]
    assert len(times) + len(reasons) == len(asked)
    return list(map(minutes_of, times)), " ".join([*reasons, *(str(one.message) for one in caught)])


@pytest.mark.parametrize("way", ["list", "promise", "rooms", "callers", "template"])
@pytest.mark.parametrize("seed", range(6))
def test_no_time_is_outside_the_hours_in_a_break_or_on_a_closed_day_without_a_message(pooled, way, seed):
    rng = np.random.default_rng(seed)
    source, minutes = random_week(rng)
    options = {"rota": source, "slot": [None, 5, 10][seed % 3]}
    sessions = [list(minutes)[place] for place in rng.permutation(12)[: 3 if way in ("rooms", "template") else 12]]
    sessions.append(max(set(minutes) - set(sessions) or minutes, key=lambda one: (len(minutes[one]), one)))
    timed = 0
    for session in dict.fromkeys(sessions):
        own = minutes[session]
        times, said = times_and_messages(pooled, way, jobs(int(rng.integers(2, 10)), *session), options)
        assert times or (not own and re.search("closed|no such session|no open session", said))
        for time in times:
            assert time in own or (way != "callers" and time > max(own) and "after" in said), (session, time, said)
        timed += len(times)
    assert timed


def test_a_week_is_booked_in_one_call_and_closed_sessions_keep_their_rows(pooled):
    week = pd.concat([jobs(3), jobs(2, TUESDAY), jobs(3, part="PM"), jobs(1, WEDNESDAY)], ignore_index=True)
    source = rota("Mon-Tue,,,AM,08:00,12:00,,", "Mon,,,PM,13:30,17:00,,", f",{TUESDAY},,,,,,closed")
    with pytest.warns(casp.CaspWarning, match="rows 3, 4 and 8 get no time"):
        booked = pooled.schedule(week, rota=source)
    pd.testing.assert_frame_equal(booked[week.columns], week)
    assert booked["appointment"][[0, 5]].tolist() == ["08:00", "13:30"]
    assert booked["why_no_time"][[0, 3, 8]].tolist() == ["", "The session is closed.", "The rota has no such session."]
    assert booked["start_offset"].isna().sum() == 3


def test_a_lists_own_hours_overrule_the_rota_and_the_flag(pooled):
    week = pd.concat([jobs(2), jobs(2, part="PM"), jobs(2, TUESDAY)]).assign(opens=["", "", "", "13:30", "9:15", ""])
    assert pooled.schedule(week, opens="07:00")["appointment"].tolist()[::2] == ["07:00", "13:30", "09:15"]
    booked = pooled.schedule(week, rota=rota("Mon-Fri,,,,08:00,18:00,,"))
    assert booked["appointment"].tolist()[::2] == ["08:00", "13:30", "09:15"]


def test_a_session_by_the_rota_is_booked_as_by_the_same_flags(pooled):
    costs = casp.Costs(overtime=4, session_length=120)
    by_flags = pooled.schedule(jobs(14), opens="09:00", breaks="09:30-09:45", servers=2, costs=costs, expect=True)
    source = table("weekday,opens,closes,breaks,servers", "Monday,09:00,11:00,09:30-09:45,2")
    by_rota = pooled.schedule(jobs(14), rota=source, costs=casp.Costs(overtime=4, session_length=999), expect=True)
    pd.testing.assert_frame_equal(by_rota.drop(columns="opens"), by_flags)


@pytest.mark.parametrize("status", ["closed", "cancelled", "Holiday", "unavailable", "on leave", "closed - holiday"])
@pytest.mark.parametrize("row", [f"{MONDAY},Quick,AM", f"{MONDAY},,", f"2100-03-01 - {MONDAY},Quick,"])
def test_a_diarys_day_off_takes_no_callers(pooled, status, row):
    opened = [f"{MONDAY},Quick,AM,09:00"] if not row.endswith("AM") else []
    diary = table(DIARY, *opened, f"{TUESDAY},Quick,AM,09:00", f"{row},,,{status}")
    assert pooled.book(ANYONE, diary)["date"].item() == TUESDAY


def test_a_diarys_blocked_hours_and_own_closing_are_kept(pooled):
    diary = table(DIARY, f"{MONDAY},Quick,AM,09:00,12:00", f"{MONDAY},Quick,AM,,,blocked,,09:00-11:00")
    times = pooled.book(jobs(12), diary).query("why_no_time == ''")["appointment"]
    assert (times.min(), times.max() < "12:00", 4 < len(times) < 9) == ("11:00", True, True)


def test_an_afternoon_never_takes_the_mornings_opening(pooled):
    diary = table(DIARY, f"{MONDAY},Quick,AM,08:00")
    with pytest.raises(casp.CaspError, match="Nothing says when"):
        pooled.book(jobs(1, part="PM"), diary)
    source = rota("Mon,,,AM,08:00,12:00,,", "Mon,,,PM,14:00,17:00,,")
    assert pooled.book(jobs(1, part="PM"), diary, rota=source)["appointment"].item() == "14:00"


def test_bookings_that_the_rota_rules_out_stand_and_are_named(pooled):
    source = rota("Mon-Tue,,,AM,08:00,12:00,10:00-10:30,", f",{TUESDAY},,,,,,closed")
    times = [(MONDAY, "08:00"), (MONDAY, "10:10"), (MONDAY, "12:20"), (TUESDAY, "08:00")]
    diary = table(DIARY, *(f"{day},Quick,AM,,,,review,{time}" for day, time in times))
    with pytest.warns(casp.CaspWarning, match="outside their session's hours, in rows 1, 2 and 3"):
        pooled.book(jobs(1), diary, rota=source)


def test_a_caller_for_any_day_gets_the_rotas_first_open_session(pooled):
    source = rota("Mon-Fri,,Quick,PM,14:00,17:00,,", f",{MONDAY} to {TUESDAY},,,,,,closed")
    booked = pooled.book(ANYONE, rota=source, earliest=MONDAY)
    assert booked[["date", "part", "appointment"]].to_numpy().tolist() == [[WEDNESDAY, "PM", "14:00"]]


@pytest.mark.parametrize(("doctor", "minutes"), [("Quick", 8), ("Slow", 16)])
def test_a_template_given_a_doctor_is_that_doctors_own_list(pooled, doctor, minutes):
    slots = pooled.template({"visit": {"review": 8}}, given={"doctor": doctor}).slots["start_offset"]
    assert slots.iloc[-1] == pytest.approx(pooled.schedule(jobs(8, doctor=doctor))["start_offset"].iloc[-1], rel=0.04)
    assert 1 < slots.iloc[-1] / 7 / minutes < 1.25


@pytest.mark.parametrize(("given", "message"), [({"doctor": "Quikc"}, "'Quikc'"), ({"colour": "red"}, "'colour'")])
def test_a_template_for_what_the_model_does_not_know_is_refused(pooled, given, message):
    with pytest.raises(casp.CaspError, match=message):
        pooled.template({"visit": {"review": 3}}, given=given)


@allows("To keep a grid")
def test_an_add_on_goes_into_the_gap_and_moves_nobody(pooled):
    booked = jobs(5).assign(patient=list("abcde"), appointment=["08:00", "08:10", "08:50", "09:00", None])
    replanned = pooled.replan(booked, now="08:12", finished=1, running=2, notice=60)
    assert replanned["patient"].tolist() == list("abecd")
    assert replanned["appointment"].drop(4).tolist() == ["08:00", "08:10", "08:50", "09:00"]
    assert "08:15" < replanned["appointment"][4] < "08:42"


def test_add_ons_to_a_full_list_follow_it_and_keep_out_of_the_break(pooled):
    source = rota("Mon,,,,08:00,12:00,08:35-09:00,")
    booked = pd.concat([pooled.schedule(jobs(4), rota=source), jobs(2, date=None, part="")], ignore_index=True)
    replanned = pooled.replan(booked, now="08:02", finished=0, running=2, rota=source)
    assert replanned["appointment"][:4].tolist() == booked["appointment"][:4].tolist()
    assert replanned["appointment"][4:].between("09:00", "09:12").all()
    assert replanned["appointment"].is_unique
