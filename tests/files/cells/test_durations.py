import numpy as np
import pandas as pd
import pytest

from casp_keras import CaspError
from casp_keras.files.cells.durations import durations_between, read_durations
from casp_keras.files.conventions import Conventions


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
        (["480"], ["495"], "times in one spelling"),
    ],
)
def test_times_that_give_no_sure_duration_are_refused(start, end, message):
    with pytest.raises(CaspError, match=message):
        between(start, end)


@pytest.mark.parametrize(
    "span", ["1d 2h 3m", "1 day, 2 hours, 3 minutes", "P1DT2H3M", "PT26H3M", "1.02:03:00", "1d 02:03"]
)
def test_a_duration_may_have_days(span):
    assert read_durations(pd.Series([span, "2d"])).tolist() == [1563, 2880]


@pytest.mark.parametrize(
    "placeholder", ["9999-12-31 23:59", "0001-01-01 00:00", "1753-01-01 00:00", "4712-12-31 00:00"]
)
@pytest.mark.parametrize("kind", [object, "datetime64[us]"])
def test_a_placeholder_for_never_is_no_time(placeholder, kind):
    times = pd.Series(np.array(["2025-01-06 09:00", "2025-01-06 09:20", placeholder], kind))
    times = Conventions(timezone="Europe/Zurich").attach(times)
    minutes = durations_between(times[[0, 0, 2]], times[[1, 2, 1]], errors="coerce")
    np.testing.assert_equal(minutes.tolist(), [20, np.nan, np.nan])
