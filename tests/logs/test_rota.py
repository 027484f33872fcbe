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
        (table("weekday,GP,opens,closes", "Monday,Evans,08:00,12:00"), "Rename 'GP'"),
        (table("weekday,opens,closes,servers", "Monday,08:00,12:00,0"), "whole numbers of 1 or more"),
    ],
)
def test_a_bad_rota_is_refused_with_its_cause(source, message):
    with pytest.raises(casp.CaspError, match=message):
        hours(source)
