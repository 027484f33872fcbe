"""Times that are never offered: past, across a break, on another day, or too short for the job."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import casp_keras as casp
from casp_keras.booking.callers import hours
from casp_keras.files.conventions import Conventions

# It is 10:20 on Monday 10 March 2031.
NOW = dt.datetime(2031, 3, 10, 10, 20, tzinfo=dt.UTC).timestamp() / 60
CALLER = {"visit": "follow-up", "age": 54, "interpreter": "no"}


@pytest.fixture(autouse=True)
def now(monkeypatch):
    monkeypatch.setattr(hours, "_now", lambda zone: NOW)


def diary(*days, opens="08:00"):
    return pd.DataFrame({"date": days, "opens": opens})


def many(count, **cells):
    return pd.DataFrame([CALLER | cells] * count)


@pytest.mark.parametrize("last", ["2031-03-20", "2031-03-07", "2031-01-07"])
def test_a_diary_in_use_offers_no_past_day_even_if_its_sessions_have_run_out(plain, last):
    sessions = diary("2031-01-06", last)
    assert "before the first day" in plain.book(CALLER | {"date": "2031-01-06"}, sessions)["why_no_time"].item()
    assert plain.offers(CALLER, sessions)["date"].tolist() == [last] * (last > "2031-03-10")


@pytest.mark.parametrize("earliest", [None, "2031-03-10", "2031-03-01"])
def test_today_is_offered_only_from_now_on(plain, earliest):
    booked = plain.book(CALLER | {"date": "2031-03-10"}, diary("2031-03-10"), earliest=earliest)
    assert booked["appointment"].item() == "10:20"


def test_history_is_replayed_when_the_user_asks_for_it(plain):
    assert plain.book(CALLER, diary("2031-03-07"), earliest="2031-03-01")["appointment"].item() == "08:00"


@pytest.mark.parametrize(
    ("opens", "length", "last"), [("08:00", None, 960), ("22:00", None, 720), ("08:00", 3000, 1440)]
)
def test_a_session_ends_with_its_day_or_its_night_and_before_the_next_opens(plain, opens, length, last):
    sessions = diary("2031-03-11", "2031-03-12", opens=opens)
    booked = plain.book(many(70, visit="new patient"), sessions, costs=casp.Costs(session_length=length))
    first_day = booked["start_offset"][booked["date"] == "2031-03-11"]
    assert last - 45 < first_day.max() < last


@pytest.mark.parametrize(("opens", "earliest"), [("09:00", "2031-03-11 11:55"), ("11:55", None)])
def test_the_first_caller_too_is_not_booked_across_a_break(plain, opens, earliest):
    options = {"breaks": ["12:00-12:30"], "earliest": earliest}
    assert plain.book(CALLER, diary("2031-03-11", opens=opens), **options)["appointment"].item() == "12:30"


def test_no_time_lies_in_the_hour_that_the_clocks_skip(plain):
    callers = Conventions(timezone="Europe/Zurich").attach(many(9, date="2031-03-30"))
    free = plain.schedule(many(9), opens="01:00")["appointment"]
    listed = plain.schedule(callers, opens="01:00")["appointment"]
    assert listed.tolist() == [time if time < "02" else f"0{int(time[:2]) + 1}{time[2:]}" for time in free]
    called = plain.book(callers, opens="01:00")["appointment"]
    assert (called.is_unique, called.str.startswith("02").any(), "03:00" in called.tolist()) == (True, False, True)


def test_an_appointment_with_a_date_must_have_its_sessions_and_new_ones_get_it(plain, tmp_path):
    header = "date,opens,appointment,visit,age,interpreter\n"
    (path := tmp_path / "diary.csv").write_text(header + "2031-03-11,08:00,2031-03-12 08:00,follow-up,50,no\n")
    with pytest.raises(casp.CaspError, match="on the date of their session, but row 2"):
        plain.book(CALLER, path)
    path.write_text(header + "2031-03-11,23:50,2031-03-11 23:50,new patient,50,no\n")
    told = plain.book(many(2), path)["appointment"]
    assert pd.read_csv(path)["appointment"][1:].tolist() == [f"2031-03-12 {time[:5]}" for time in told]
    assert plain.book(CALLER, path)["appointment"].item() > told.max()


@pytest.mark.parametrize("servers", [2, 3])
@pytest.mark.parametrize("slot", [None, 5])
def test_in_a_shared_queue_a_cancelled_place_goes_to_a_like_job_but_not_to_a_long_one(servers, slot):
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"date": np.arange(400) // 10, "visit": rng.choice(["short", "long"], 400)})
    minutes = np.where(log["visit"] == "long", 60, 20) * rng.lognormal(0, 0.12, 400)
    scheduler = casp.Scheduler(session="date", max_epochs=1).fit(log, minutes)
    booked = scheduler.book(pd.DataFrame({"visit": ["short"] * 24}), servers=servers, slot=slot)
    booked["status"] = np.where(booked.index == 7, "cancelled", "")
    short, long = (scheduler.book({"visit": visit}, booked, servers=servers, slot=slot) for visit in ("short", "long"))
    assert short["start_offset"].item() == pytest.approx(booked["start_offset"][7], abs=5)
    assert long["start_offset"].item() >= booked["start_offset"].iloc[-servers - 2]


def test_callers_are_taken_for_booked_only_if_a_cell_says_who_they_are(plain):
    def times(first, second):
        booked = plain.book(CALLER | {"date": "2031-03-11"} | first, opens="08:00")
        return plain.book(CALLER | {"date": "2031-03-11"} | second, booked)["start_offset"].item()

    ann = {"patient": "Ann"}
    assert times({"reason": "cough"}, {"reason": "cough"}) > 0
    for kind in ({"new patient": "no"}, {"new patient": 1}, {"contact": "phone"}, {"driver": "Agency"}):
        assert times(kind, kind) > 0
    assert times(ann, {"patient": "Bob"}) > 0
    assert times(ann, ann | {"visit": "test results"}) > 0
    for same in (ann, {"Patient's name": "Ann"}, {"card": "AB123456"}, {"driver": "Ann Lee"}, {"patient": 1}):
        with pytest.warns(casp.CaspWarning, match="already has"):
            assert times(same, same) == 0


def test_a_list_that_runs_past_its_closing_says_so():
    jobs = pd.DataFrame({"mean": [30] * 5, "std": 0})
    with pytest.warns(casp.CaspWarning, match="row 4 begin after it closes"):
        casp.plan(jobs, mean="mean", std="std", costs=casp.Costs(session_length=100))


def test_a_day_that_a_caller_asks_for_under_another_heading_is_not_passed_over(plain):
    with pytest.raises(casp.CaspError, match="Rename 'dates'"):
        plain.book(CALLER | {"dates": "2031-03-12"}, diary("2031-03-11", "2031-03-12"))


def test_a_diary_whose_dates_lost_their_format_or_that_has_a_total_is_read(plain):
    booked = plain.book(many(2, date="2031-03-11"), opens="08:00")
    expected = plain.book(CALLER | {"date": "2031-03-11"}, booked)["appointment"].item()
    total = pd.DataFrame({"visit": ["Total"], "start_offset": booked["start_offset"].sum()}, index=[2])
    for changed in (booked.assign(date=47918), pd.concat([booked, total])):
        assert plain.book(CALLER | {"date": "2031-03-11"}, changed)["appointment"].item() == expected


@pytest.mark.parametrize(
    ("status", "is_free"),
    [
        ("cancelled - slot free", True),
        ("Cancelled by patient", True),
        ("cancelled, not attending", True),
        ("Rebooked, confirmed", False),
        ("cancelled - now attending", False),
        ("Cancellation: no", False),
        ("declined - SMS reminders", False),
        ("cancel on Friday if not confirmed", False),
    ],
)
def test_only_a_plain_cancellation_frees_a_time(plain, status, is_free):
    booked = many(1, date="2031-03-11", appointment="08:00", status=status)
    assert (plain.book(CALLER, booked)["appointment"].item() == "08:00") == is_free


def test_a_range_is_taken_whole_and_a_day_is_closed_whatever_the_reason(plain):
    booked = many(2, date="2031-03-12").assign(appointment=["08:00-09:00", "09:00 - 10:00"])
    sessions = pd.concat([diary("2031-03-11").assign(status="Closed - bank holiday"), booked], ignore_index=True)
    assert plain.book(CALLER, sessions)[["date", "appointment"]].to_numpy().tolist() == [["2031-03-12", "10:00"]]


@pytest.mark.parametrize(
    ("columns", "remedy"),
    [
        ({"date": ["2031-03-11"], "opens": "08:00", "Time": "08:00"}, "Name that column 'appointment'"),
        ({"Appt date": ["2031-03-11"], "opens": "08:00"}, "Rename 'Appt date'"),
        ({"date": ["9-Mar", "11-Mar"], "opens": "08:00"}, "with their year"),
    ],
)
def test_a_diary_whose_days_or_times_cannot_be_told_is_refused(plain, columns, remedy):
    with pytest.raises(casp.CaspError, match=remedy):
        plain.book(CALLER, pd.DataFrame(columns))


def test_bookings_on_a_second_sheet_are_not_passed_over(plain, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "diary.xlsx") as book:
        plain.book(many(1, date="2031-03-11"), opens="08:00").to_excel(book, sheet_name="Tuesday", index=False)
        many(1, date="2031-03-12", appointment="08:00").to_excel(book, sheet_name="Wednesday", index=False)
    with pytest.raises(casp.CaspError, match="'Tuesday' and 'Wednesday'"):
        plain.book(CALLER | {"date": "2031-03-12"}, path)
