import datetime as dt

import numpy as np
import pandas as pd
import pytest

from casp_keras import CaspError, pad_sessions
from casp_keras.logs.log import DurationColumns, as_duration_cells
from casp_keras.logs.reader import Reader
from casp_keras.logs.sessions import group_by_columns, group_by_count, in_time_order


def test_interleaved_rows_are_grouped_and_come_back_in_table_order():
    sessions = group_by_columns(pd.DataFrame({"day": list("abAba"), "room": [1, 1, 1, 2, 1]}), ["day", "room"], None)
    assert sessions.rows.tolist() == [[0, 2, 4], [1, -1, -1], [3, -1, -1]]
    assert sessions.positions.tolist() == [1, 1, 2, 1, 3]
    assert sessions.sizes.tolist() == [3, 1, 3, 1, 3]
    assert sessions.unpad(sessions.pad(np.arange(5.0))).tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("convert", [list, pd.to_datetime])
def test_a_timestamp_names_a_session_by_its_date_and_orders_by_its_time(convert):
    table = pd.DataFrame({"at": convert(["2025-01-02 10:00", "2025-01-03 08:00", "2025-01-02 9:05"])})
    assert group_by_columns(table, ["at"], "at").rows.tolist() == [[2, 0], [1, -1]]


@pytest.mark.parametrize("order", [["10", "9", "11"], ["10:00", "9:05", "1:00 PM"]])
def test_order_goes_by_value_and_not_by_spelling(order):
    assert group_by_count(pd.DataFrame({"o": order}), 2, "o").rows.tolist() == [[1, 0], [2, -1]]


@pytest.mark.parametrize(
    "days",
    [[20240110, 20240109, 20240111], ["2025-02-01", "2025-01-30", "2025-03-01"], ["2/1/22", "1/30/22", "2/2/22"]],
)
def test_sessions_are_put_in_time_order(days):
    table = pd.DataFrame({"room": [1, 2, 1], "day": days})
    assert in_time_order(group_by_columns(table, ["room", "day"], None), table, ["room", "day"]).jobs.tolist() == [
        1,
        0,
        2,
    ]


def test_a_year_and_a_month_come_before_the_day_of_the_month():
    table = pd.DataFrame({"DayofMonth": [1, 31, 2, 30], "Month": [1, 12, 2, 1], "Year": [2026, 2025, 2026, 2026]})
    assert in_time_order(group_by_columns(table, list(table), None), table, list(table)).jobs.tolist() == [1, 0, 3, 2]


def test_a_row_without_a_session_is_named():
    with pytest.raises(CaspError, match=r"'day'.*row 1 is empty"):
        group_by_columns(pd.DataFrame({"day": ["a", None]}), ["day"], None)


def test_one_huge_session_points_to_the_session_columns():
    with pytest.raises(CaspError, match=r"50,000.*session columns"):
        group_by_columns(pd.DataFrame({"day": np.ones(50_000)}), ["day"], None)


def test_pad_sessions_refuses_durations_of_another_length():
    with pytest.raises(CaspError, match="one duration per job"):
        pad_sessions([np.ones((2, 3))], [np.ones(3)])


@pytest.mark.parametrize(
    ("features", "durations"),
    [
        (pd.DataFrame({"visit": ["new"], "age": [3]}), [5]),
        (pd.DataFrame({"day": pd.to_datetime(["2025-01-01"])}), [5]),
        (pd.DataFrame({"age": [pd.NA], "size": [1]}), [5]),
        ([[1, 2], [3]], [5, 5]),
        ([[1]], pd.to_timedelta([5], "min")),
        ([[1]], ["0:05"]),
    ],
)
def test_pad_sessions_refuses_what_are_no_plain_numbers(features, durations):
    with pytest.raises(CaspError, match="SessionEncoder takes a table"):
        pad_sessions([features], [durations])


@pytest.mark.parametrize("spelling", ["Today, {}:00 AM", "2. Juni 2025 um {}:00", "17488548{}0", "{}:00"])
@pytest.mark.parametrize("readable", [0, 40])
def test_timestamps_that_are_not_read_make_no_sessions(spelling, readable):
    cells = ["2025-06-01 09:00"] * readable + [spelling.format(hour) for hour in (10, 11)]
    with pytest.raises(CaspError, match="dates such as 2025-03-31"):
        group_by_columns(pd.DataFrame({"when": cells}), ["when"], None)


@pytest.mark.parametrize("cells", [["a", "NULL"], ["a", "\\N"], ["2025-06-01", "-"], ["2025-06-01", "0000-00-00"]])
def test_a_gap_names_no_session(cells):
    with pytest.raises(CaspError, match="a session in every row"):
        group_by_columns(pd.DataFrame({"day": cells}), ["day"], None)


def test_dates_that_a_spreadsheet_has_half_swapped_are_refused_but_a_true_mix_is_read():
    typed = ["13/03/2031", "16/03/2031"]
    swapped = pd.DataFrame({"day": [dt.datetime(2031, 10, 3), dt.datetime(2031, 12, 3), *typed]})
    with pytest.raises(CaspError, match="day and month swapped, such as 03 October 2031"):
        group_by_columns(swapped, ["day"], None)
    mixed = pd.DataFrame({"day": [dt.datetime(2031, 3, 10), dt.datetime(2031, 3, 12), *typed]})
    assert len(group_by_columns(mixed, ["day"], None)) == 4


def test_a_mistyped_date_is_no_session_of_its_own():
    with pytest.raises(CaspError, match="row 20 has '2025-06-31'"):
        group_by_columns(pd.DataFrame({"day": ["2025-06-30"] * 20 + ["2025-06-31"]}), ["day"], None)


def test_durations_with_the_jobs_index_in_another_order_are_refused():
    jobs, minutes = pd.DataFrame({"age": [50, 30, 40]}), pd.Series([5, 3, 4])
    with pytest.raises(CaspError, match="another order"):
        as_duration_cells(jobs.sort_values("age"), minutes)
    assert as_duration_cells(jobs.set_axis([2, 3, 4]), minutes).tolist() == [5, 3, 4]


@pytest.mark.parametrize("spelling", ["3:{}", "3:{}:00"])
def test_short_spans_that_would_fill_days_as_hours_need_their_unit(spelling):
    log = pd.DataFrame({"date": np.arange(24) // 12, "took": [spelling.format(30 + row % 7) for row in range(24)]})
    with pytest.raises(CaspError, match="--unit seconds for minutes and seconds"):
        Reader(session="date").read_log(log, "took")
    assert Reader(session="date").read_log(log, DurationColumns(duration="took", unit="seconds")).durations[0] == 3.5
