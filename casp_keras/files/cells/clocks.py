"""Times of day that lack a colon, AM and PM, or the date that would put them in order."""

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.files.cells.numbers import to_numbers
from casp_keras.files.cells.text import as_text, matches

_HALF_DAY = MINUTES_PER_DAY / 2
# Nobody works through a pause of these many minutes, on a 12-hour clock and on a 24-hour one.
_TWELVE_HOUR_NIGHT = 120
NIGHT = 360


def are_clock_numbers(cells: pd.Series) -> bool:
    """Tell whether a column's numbers could be times without their colon.

    >>> are_clock_numbers(pd.Series(["0930", 1147, None])), are_clock_numbers(pd.Series([480, 510]))
    (True, False)
    """
    if not matches(as_text(cells), r"\s*\d{1,4}(?:\.0*)?\s*").any():  # Far quicker than reading timestamps as numbers.
        return False
    numbers = pd.Series(to_numbers(cells, decimal=".").values).dropna()
    is_time = (numbers % 1 == 0) & (numbers % 100 < 60) & numbers.between(0, 2400)
    return bool(is_time.mean() > 0.95 and numbers.median() >= 100)


def unwrap_clock(clock: Floats, sessions: Ints) -> Floats:
    """Count each time in minutes from the midnight before its session opens. `sessions` labels the rows; NaN stays.

    A session goes through midnight if its times are much closer together that way round.

    >>> unwrap_clock(np.array([1410.0, 30, 1380, 540]), np.array([0, 0, 0, 1])).tolist()
    [1410.0, 1470.0, 1380.0, 540.0]
    """
    times = pd.Series(on_24_hours(clock))
    ordered = times.sort_values(kind="stable")
    pause = ordered.groupby(sessions[ordered.index]).diff().sort_index()
    longest = pause.groupby(sessions).transform("max")
    earliest, latest = (times.groupby(sessions).transform(end) for end in ("min", "max"))
    over_midnight = earliest + MINUTES_PER_DAY - latest
    opening = times.where((pause == longest) & (longest >= np.maximum(NIGHT, 3 * over_midnight)))
    return (times + MINUTES_PER_DAY * (times < opening.groupby(sessions).transform("max"))).to_numpy()


def on_24_hours(clock: Floats) -> Floats:
    """Add 12 hours to the afternoon of times that go from 12:50 to 1:10, and never to 13:10."""
    distinct = np.unique(clock[np.isfinite(clock)])
    if len(distinct) < 2 or distinct[0] < 60 or distinct[-1] >= _HALF_DAY + 60:
        return clock
    pauses = np.diff(distinct)
    if pauses.max() <= max(_TWELVE_HOUR_NIGHT, _HALF_DAY - np.ptp(distinct)):
        return clock
    return np.where(clock <= distinct[pauses.argmax()], clock + _HALF_DAY, clock)
