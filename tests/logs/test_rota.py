import datetime as dt

import numpy as np
import pandas as pd
import pytest

import casp_keras as casp
from casp_keras.core.shifts import CLOSED, NOT_IN_ROTA
from casp_keras.logs.rota.reading import read_rota
from casp_keras.logs.session_names import SessionNames
from tests.support.rotas import HEADINGS, MONDAY, TUESDAY, WEDNESDAY, jobs, rota, table
from tests.support.warned import allows

WEEKLY = "Mon-Fri,,Evans,AM,08:00,12:00,10:30-11:00,"


def hours(source, date=MONDAY, doctor="Evans", part="AM"):
    """Say what the rota gives one session."""
    names = SessionNames.of(jobs(1, date, doctor, part), np.arange(1), ["date", "doctor", "part"])
    shift = read_rota(source).shifts_of(names).of(0)
    return shift.closed or " ".join(
        [f"{shift.opening / 60:g}-{shift.closing / 60:g}", *map(str, sorted(set(shift.breaks)))]
    )


@pytest.mark.parametrize(
    ("other", "expected"),
    [
        (f",{TUESDAY},Evans,AM,09:00,11:00,,", "8-12 10:30-11:00"),
        (f",{MONDAY},Evans,AM,09:00,11:00,,", "9-11"),
        ("Monday,,Evans,AM,09:00,11:00,,", "9-11"),
        ("Mon-Fri,,,,07:00,19:00,,", "8-12 10:30-11:00"),
        (f",{MONDAY},,,,10:00,,", "8-10 10:30-11:00"),
        (f",{MONDAY},,,09:00,09:30,,blocked", "8-12 09:00-09:30 10:30-11:00"),
        (f",{MONDAY},Evans,,,,,on leave", CLOSED),
        (f",{TUESDAY},,AM,,,,closed", "8-12 10:30-11:00"),
        (f",2100-03-01 to {MONDAY},,,,,,closed", CLOSED),
        (f",{TUESDAY} - 2100-04-01,,,,,,closed", "8-12 10:30-11:00"),
        ("Friday,2100-03-01 to 2100-03-31,,,,,,closed", "8-12 10:30-11:00"),
        (WEEKLY, "8-12 10:30-11:00"),
    ],
)
def test_a_dated_or_narrower_row_overrules_in_either_order(other, expected):
    assert hours(rota(WEEKLY, other)) == hours(rota(other, WEEKLY)) == expected


@pytest.mark.parametrize(
    ("other", "saturday"),
    [
        (",2100-03-01 to 2100-03-31,Evans,,09:00,11:00,,", NOT_IN_ROTA),
        (",2100-03-01 to 2100-03-31,,,09:00,11:00,,", NOT_IN_ROTA),
        ("Sat,2100-03-01 to 2100-03-31,Evans,,09:00,11:00,,", "9-11"),
        (",2100-03-13 to 2100-03-14,Evans,,09:00,11:00,,", "9-11"),
        (",2100-03-13,,,09:00,11:00,,", "9-11"),
    ],
)
def test_hours_for_a_range_open_a_day_off_only_if_they_can_mean_nothing_else(other, saturday):
    assert hours(rota(WEEKLY, other), "2100-03-13") == saturday


def test_a_short_day_for_all_opens_nobodys_day_off_and_a_locums_range_opens_its_days():
    others = f",{MONDAY},,,09:00,11:00,,", "Tue,,Chen,AM,08:00,12:00,,", f",{TUESDAY} to 2100-03-20,Locum,,7,9.30,,"
    source = rota(WEEKLY, *others)
    assert (hours(source), hours(source, doctor="Chen")) == ("9-11", NOT_IN_ROTA)
    assert hours(source, WEDNESDAY, "Locum") == "7-9.5"


@pytest.mark.parametrize("row", [f"{MONDAY},,,,closed", f"{MONDAY},Evans,OFF,,", f"{MONDAY},,holiday,holiday,"])
def test_a_day_off_of_few_cells_is_not_taken_for_a_heading(tmp_path, row):
    days = [f"2100-03-{day},Evans,08:00,12:00," for day in range(10, 20)]
    (tmp_path / "rota.csv").write_text("\n".join(["date,doctor,opens,closes,status", *days[:4], row, *days[4:]]))
    assert hours(tmp_path / "rota.csv") == CLOSED


@pytest.mark.parametrize("session", [{"date": "2100-03-13"}, {"doctor": "Chen"}, {"part": "PM"}])
def test_a_session_that_the_rota_lacks_is_closed(session):
    assert hours(rota(WEEKLY), **session) == NOT_IN_ROTA


@pytest.mark.parametrize(
    "row",
    [
        "monday,, evans ,am,8:00,12:00,10:30 - 11:00,open",
        '"Mon, Thu",,Evans,AM,8am,12pm,10:30\u201311:00,',
        "MON,,Evans,,08:00:00,12:00:00,10.30-11.00,",
        "Monday to Friday,,all,AM,0800,1200,10:30 to 11:00,",
        ",8 March 2100,Evans,AM,8:00 AM,12:00 PM,10:30am-11:00am,",
        f"Monday,{MONDAY},Evans,AM,08:00,12:00,10:30-11:00,",
        "Monday,,Evans,AM,8.00,12 noon,10:30-11:00,",
        "Monday,,Evans,AM,8,12,10:30-11:00,",
    ],
)
def test_a_row_is_read_as_people_type_it(row):
    assert hours(rota(row)) == "8-12 10:30-11:00"


@allows("as the header")
def test_a_workbook_with_a_title_and_real_dates_and_times_is_read(tmp_path):
    row = [dt.datetime(2100, 3, 8), "Evans", dt.time(8), dt.time(12)]
    rows = [["March", *[None] * 3], [None] * 4, ["Date", "Doctor", "Opens", "Closes"], row]
    pd.DataFrame(rows).to_excel(tmp_path / "rota.xlsx", header=False, index=False)
    assert hours(tmp_path / "rota.xlsx") == "8-12"


def test_rows_that_contradict_each_other_are_both_named(tmp_path):
    (tmp_path / "rota.csv").write_text(
        "\n".join([HEADINGS, WEEKLY, "Sat,,,,08:00,10:00,,", WEEKLY.replace("08", "09")])
    )
    with pytest.raises(casp.CaspError, match=r"Rows 2 and 4 of the rota give the session .* different hours"):
        hours(tmp_path / "rota.csv")


def test_a_day_that_is_both_opened_and_closed_takes_nobody():
    with pytest.warns(casp.CaspWarning, match="Row 1 of the rota closes .* and row 0 opens it"):
        assert hours(rota(f",{MONDAY},Evans,AM,08:00,12:00,,", f",{MONDAY},Evans,AM,,,,closed")) == CLOSED


@pytest.mark.parametrize(
    ("row", "message", "expected"),
    [
        (f",{MONDAY},Evens,,,,,closed", "'Evens'.* names no session", "8-12 10:30-11:00"),
        (f",{MONDAY},Evans,,,,,tbc?", "taken as closed", CLOSED),
    ],
)
def test_a_doubtful_day_off_is_reported(row, message, expected):
    with pytest.warns(casp.CaspWarning, match=message):
        assert hours(rota(WEEKLY, row)) == expected


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (rota("Someday,,Evans,AM,08:00,12:00,,"), "'Someday'"),
        (rota(f"Monday,{WEDNESDAY},Evans,AM,08:00,12:00,,"), "the weekday of the row's date"),
        (rota(f",{TUESDAY} to {MONDAY},,,,,,closed"), TUESDAY),
        (rota("Monday,,Evans,AM,09:00,5:00,,"), "24-hour clock"),
        (rota("Monday,,Evans,AM,09:00,17:00,1:00-2:00,"), "24-hour clock"),
        (rota("Monday,,Evans,AM,09:00,17:00,lunch,"), "'lunch'"),
        (rota("Monday,,Evans,AM,,,,"), "write closed under status"),
        (table("weekday,opens", "Monday,08:00"), "no column 'closes'"),
        (table("weekday,opens,closes,break", "Monday,08:00,12:00,10:00-10:30"), "Call it 'breaks'"),
        (table("weekday,opens,closes,Lunch", "Monday,08:00,14:00,12:00-12:30"), "under 'breaks'"),
        (table("weekday,opens,closes,closed", "Monday,08:00,14:00,yes"), "under 'status'"),
        (table("weekday,opens,closes,week", "Monday,08:00,14:00,A"), "ranges of dates"),
        (table("weekday,GP,opens,closes", "Monday,Evans,08:00,12:00"), "Rename 'GP'"),
        (table("weekday,opens,closes,servers", "Monday,08:00,12:00,0"), "whole numbers of 1 or more"),
    ],
)
def test_a_bad_rota_is_refused_with_its_cause(source, message):
    with pytest.raises(casp.CaspError, match=message):
        hours(source)
