import pandas as pd
import pytest

from casp_keras import CaspError
from casp_keras.data.durations import durations_between, read_durations


def between(start, end):
    return durations_between(pd.Series(start, name="in"), pd.Series(end, name="out")).tolist()


def test_units_and_time_spans_become_minutes():
    assert read_durations(pd.Series(["90", "30"]), "seconds").tolist() == [1.5, 0.5]
    assert read_durations(pd.Series([0.5]), "hours").tolist() == [30]
    assert read_durations(pd.Series(pd.to_timedelta(["90s"]))).tolist() == [1.5]


@pytest.mark.parametrize(
    ("start", "end", "minutes"),
    [
        (["9:05", "23:50"], ["10:00:30", "0:10"], [55.5, 20]),
        (["11:50 AM"], ["12:10 PM"], [20]),
        (["1/3/22 7:05"], ["1/3/22 9:17"], [132]),
        (["13/1/2022 23:00", "1/2/2022 23:00"], ["14/1/2022 1:00", "2/2/2022 0:30"], [120, 90]),
        (["2025-03-30T01:50+01:00"], ["2025-03-30T03:10+02:00"], [20]),
        (pd.to_datetime(["2025-01-01 23:50"]), pd.to_datetime(["2025-01-02 00:05"]), [15]),
    ],
)
def test_a_start_and_an_end_give_the_minutes_between(start, end, minutes):
    assert between(start, end) == minutes


@pytest.mark.parametrize(
    ("start", "end", "message"),
    [
        (["9:00", "10:00"], ["9:30", "9:55"], "'out'.*no earlier.*row 1"),
        (["2025-01-01 9:00", "soon"], ["2025-01-01 9:30"] * 2, "'in'.*row 1 has 'soon'"),
        (["1/2/22 23:00"], ["2/2/22 1:00"], "day and month"),
        (["13/1/2025 9:00"], ["1/13/2025 9:30"], "the same way"),
        (["900"], ["930"], "times in one spelling"),
    ],
)
def test_times_that_give_no_sure_duration_are_refused(start, end, message):
    with pytest.raises(CaspError, match=message):
        between(start, end)
