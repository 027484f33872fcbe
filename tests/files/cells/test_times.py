"""Seeded round trips: what the standard library writes, we read back."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from casp_keras import CaspError, durations_between, read_durations
from casp_keras.files.cells.columns import is_gap
from casp_keras.files.cells.numbers import to_numbers
from casp_keras.files.cells.times import Times, kind_of_times, time_readings
from casp_keras.files.conventions import Conventions
from casp_keras.forecast.date_parts import read_part, useful_parts
from casp_keras.logs.sessions import group_by_columns

DATES = ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%d-%m-%Y", "%d-%b-%y", "%B %d, %Y"]
DATES += ["%A, %d %B %Y", "%a %d/%m/%Y", "%d%b%Y", "%Y年%m月%d日"]
CLOCKS = [" %H:%M", " %H:%M:%S", "T%H:%M:%S.000", " %I:%M %p", ", %I:%M:%S%p", " %Hh%M"]
ZURICH = ZoneInfo("Europe/Zurich")


def column(values, **conventions):
    return Conventions(**conventions).attach(pd.DataFrame({"at": list(values)}))["at"]


@pytest.mark.parametrize("seed", range(len(DATES) * len(CLOCKS)))
def test_a_timestamp_is_read_back_in_any_usual_spelling(seed):
    minutes = np.random.default_rng(seed).integers(0, 40_000_000, 60)
    stamps = [dt.datetime(1970, 1, 1) + dt.timedelta(minutes=int(minute)) for minute in minutes]
    text = column(stamp.strftime(DATES[seed % len(DATES)] + CLOCKS[seed % len(CLOCKS)]) for stamp in stamps)
    for cells in (
        text,
        text.str.replace(r"(?<![\d:h.T])0(\d)", r"\1", regex=True) if "%y" not in DATES[seed % len(DATES)] else text,
    ):
        for reading in time_readings(cells):
            assert_allclose(reading, minutes, rtol=0, atol=1e-6)
    assert read_part(text, "weekday", None).tolist() == [stamp.isoweekday() for stamp in stamps]


SPANS = [
    lambda span: str(span),
    lambda span: pd.Timedelta(span),
    lambda span: str(pd.Timedelta(span)),
    lambda span: "{:02.0f}:{:02.0f}:{:02.0f}".format(*divmod(span.total_seconds() // 60, 60), span.seconds % 60),
    lambda span: f"{span.total_seconds() // 3600:.0f}h {span.seconds // 60 % 60}min {span.seconds % 60}s",
    lambda span: f"{span.total_seconds():.0f} sec",
    lambda span: dt.datetime(1899, 12, 31) + span,
]


@pytest.mark.parametrize("seed", range(3 * len(SPANS)))
def test_a_duration_is_read_back_in_any_usual_spelling(seed):
    seconds = np.random.default_rng(seed).lognormal(7.5, 1.8, 200).astype(int) % 400_000
    cells = column(SPANS[seed % len(SPANS)](dt.timedelta(seconds=int(count))) for count in seconds)
    assert_allclose(read_durations(cells, "hours"), seconds / 60)


@pytest.mark.parametrize("seed", range(24))
def test_a_number_is_read_back_with_any_separators(seed):
    thousands, decimal = [(",", "."), (".", ","), (" ", ","), ("'", "."), ("\u00a0", ","), ("", ",")][seed % 6]
    rng = np.random.default_rng(seed)
    values = (rng.lognormal(6, 4, 100) * rng.choice([-1, 1], 100)).round(seed % 4)
    marks = str.maketrans({",": thousands, ".": decimal})
    assert_allclose(to_numbers(column(f"{value:,.{seed % 4}f}".translate(marks) for value in values))[0], values)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("offsets", [True, False])
def test_durations_are_true_across_midnight_and_both_clock_changes(seed, offsets):
    rng = np.random.default_rng(seed)
    night = dt.datetime(2025, *[(3, 29), (10, 25)][seed % 2], 21, tzinfo=dt.UTC)
    began = [night + dt.timedelta(minutes=int(minute)) for minute in rng.integers(0, 420, 100)]
    minutes = rng.integers(0, 60, 100)
    ended = [start + dt.timedelta(minutes=int(count)) for start, count in zip(began, minutes, strict=True)]
    spelling, zone = ("%Y-%m-%d %H:%M%z", None) if offsets else ("%Y-%m-%d %H:%M", "Europe/Zurich")
    cells = [
        column((one.astimezone(ZURICH).strftime(spelling) for one in times), timezone=zone) for times in (began, ended)
    ]
    assert_allclose(durations_between(*cells), minutes)


@pytest.mark.parametrize("cells", [["27:23", "8:15"], ["27:23:00", "8:15:00"], ["1 day, 3:23:00", "8:15:00"]])
def test_spans_that_may_be_minutes_and_seconds_need_their_unit(cells):
    with pytest.raises(CaspError, match="--unit hours for H:MM, or --unit seconds"):
        read_durations(column(cells))
    assert read_durations(column(cells), "hours").tolist() == [1643, 495]
    assert_allclose(read_durations(column(cells), "seconds"), [27 + 23 / 60, 8.25])


def test_a_span_with_its_seconds_keeps_its_hours_whatever_the_unit():
    assert read_durations(column(["0:05:00", "3:30", "90"]), "seconds").tolist() == [5, 3.5, 1.5]


@pytest.mark.parametrize("cell", ["-0:05", "1:75", "soon", "2025-01-01 0:10", "1,2,3", "h", "yes"])
def test_what_is_no_duration_is_refused_or_coerced(cell):
    with pytest.raises(CaspError, match="row 1"):
        read_durations(column(["5", cell]))
    assert np.isnan(read_durations(column(["5", cell]), errors="coerce")[1])


@pytest.mark.parametrize(
    "cell", ["1.5", "10-20", "May", "March 2025", "3 pm clinic", "1.2.3", "A-12-2025", "31/2/2025"]
)
def test_what_only_resembles_a_date_is_none(cell):
    assert kind_of_times(column([cell])) is None


def test_a_date_gives_the_parts_that_the_log_can_teach():
    assert useful_parts(column(["2025-01-06", "2025-02-01"])) == (["weekday"], None)
    assert useful_parts(column(["13/1/2024 9:05", "1/2/2025 10:00"])) == (["weekday", "month", "year", "hour"], "dmy")
    assert read_part(column(["9:30", "10:00", ""]), "hour", None)[:2].tolist() == [9.5, 10]


@pytest.mark.parametrize(
    "night", ["2025-03-02", "2025-03-23", "2025-04-13", "2025-10-12", "2025-11-09", "2025-11-30", "2024-03-24"]
)
@pytest.mark.filterwarnings("error::casp_keras.CaspWarning")
def test_a_sunday_night_on_which_no_clock_changed_gets_no_warning(night):
    assert durations_between(column([f"{night} 0:30"]), column([f"{night} 4:30"])).tolist() == [240]


@pytest.mark.parametrize("night", ["2025-03-09", "2025-03-30", "2025-10-26", "2025-11-02", "2025-04-06"])
def test_a_job_through_a_real_clock_change_needs_the_time_zone(night):
    began, ended = (column([f"{night} {time}", f"2025-06-02 {time}"]) for time in ("0:30", "4:30"))
    with pytest.raises(CaspError, match="--timezone"):
        durations_between(began, ended)
    assert durations_between(began, ended, errors="coerce").fillna(-1).tolist() == [-1, 240]


@pytest.mark.filterwarnings("error::casp_keras.CaspWarning")
def test_a_time_in_the_skipped_hour_shows_that_clocks_did_not_change():
    began, ended = (column(f"2025-03-09 {time}" for time in times) for times in (["1:10", "2:20"], ["3:15", "3:40"]))
    assert durations_between(began, ended).tolist() == [125, 80]


@pytest.mark.parametrize(
    "spelling", ["{}-{}", "{} - {}", "{}\u2013{}", "{} to {}", "2025-05-01 {}-{}", "{} AM - {} AM"]
)
def test_a_slot_written_as_a_range_begins_at_its_first_time(spelling):
    slots = [("09:00", "09:30"), ("09:30", "10:15"), ("10:15", "11:00")]
    minutes = time_readings(column(spelling.format(*slot) for slot in slots))[0]
    assert (minutes % 1440).tolist() == [540, 570, 615]


def test_a_utc_offset_is_no_end_of_a_slot():
    minutes = time_readings(column(["2025-11-02 01:30-04:00", "2025-11-02 01:10-05:00"]))[0]
    assert np.diff(minutes).tolist() == [40]


@pytest.mark.parametrize(
    "stamp",
    [
        "2025-06-13 21:05:00 EDT",
        "13 Jun 2025 9:05 PM CEST",
        "Fri Jun 13 21:05:00 BST 2025",
        "20250613T210500",
        "2025-06-13T21:05:00+00:00[Europe/London]",
        "2025-06-13 21:05:00 +0000 UTC",
        "13-JUN-25 09.05.00.000000 PM",
        "2025-06-13-21.05.00.000000",
        "13.6.2025 21.05",
        "13.06.2025, 21:05 Uhr",
        "Jun 13 2025  9:05PM",
    ],
)
def test_the_timestamps_of_databases_and_calendars_are_read(stamp):
    minutes = (dt.datetime(2025, 6, 13, 21, 5) - dt.datetime(1970, 1, 1)).total_seconds() / 60
    assert time_readings(column([stamp]))[0].tolist() == [minutes]


@pytest.mark.parametrize(
    "spelt",
    [
        ["오전 11:47:00", "오후 12:05:00", "오후 1:30:00"],
        ["2025. 3. 3. 오전 11:47:00", "2025. 3. 3. 오후 12:05:00", "2025. 3. 3. 오후 1:30:00"],
        ["2025년 3월 3일 오전 11시 47분", "2025년 3월 3일 오후 12시 05분", "2025년 3월 3일 오후 1시 30분"],
        ["2025/3/3 上午11:47", "2025/3/3 下午12:05", "2025/3/3 下午1:30"],
        ["午前11:47", "午後0:05", "午後1:30"],
        ["11:47 πμ", "12:05 μμ", "1:30 μ.μ."],
        ["11:47:00 SA", "12:05:00 CH", "1:30:00 CH"],
        ["AM 11:47", "PM 12:05", "PM 01:30"],
        ["1147", "1205", "1330"],
        [1147, 1205, 1330],
        [1147.0, 1205.0, 1330.0],
        ["1147", "1205", "13:30"],
        ["1147h", "1205 hrs", "1330h"],
        ["2025-03-03 1147", "2025-03-03 1205", "2025-03-03 1330"],
    ],
    ids=str,
)
def test_times_are_read_with_any_word_for_am_and_pm_and_without_a_colon(spelt):
    times = Times.required(pd.Series(spelt))
    assert times.clock.tolist() == [707, 725, 810]
    assert np.isfinite(times.first_wall).all()


def test_a_time_without_a_colon_may_lack_its_zeros_but_minutes_since_midnight_are_none():
    assert Times.required(pd.Series([5, 930, 2359])).clock.tolist() == [5, 570, 1439]
    assert np.isnan(Times.required(pd.Series([480, 510, 570])).clock).all()


@pytest.mark.parametrize("empty", ["1900-01-01 00:00:00.000", "1899-12-30", "1970-01-01T00:00:00Z", "1/1/1900 0:00"])
def test_day_zero_of_a_database_is_missing_among_real_dates(empty):
    cells = pd.Series(["2025-03-03 09:00", empty])
    assert np.isnan(Times.required(cells).first_wall).tolist() == is_gap(cells).tolist() == [False, True]


def test_clock_times_that_all_have_day_zero_are_read():
    assert Times.required(pd.Series(["1900-01-01 23:30", "1900-01-01 00:00"])).clock.tolist() == [1410, 0]


@pytest.mark.parametrize("day", ["", "2025-05-01 "])
def test_an_export_that_lost_its_am_and_pm_keeps_its_order_and_its_durations(day):
    table = pd.DataFrame({"start": ["01:00", "10:45", "12:30"], "end": ["01:20", "11:30", "01:00"]}).radd(day)
    assert group_by_columns(table, [], "start").rows.tolist() == [[1, 2, 0]]
    assert durations_between(table["start"], table["end"]).tolist() == [20, 45, 30]
