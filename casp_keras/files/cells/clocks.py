"""Times of day without a date, put in the order in which they came."""

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY

_HALF_DAY = MINUTES_PER_DAY / 2
# Nobody works through a pause of these many minutes, on a 12-hour clock and on a 24-hour one.
_TWELVE_HOUR_NIGHT, NIGHT = 120, 360


def unwrap_clock(clock: Floats, sessions: Ints) -> Floats:
    """Minutes after the midnight before each row's session opens. `sessions` labels the rows, and NaN stays.

    A session goes through midnight if its times are much closer together that way round.

    >>> unwrap_clock(np.array([1410.0, 30, 1380, 540]), np.array([0, 0, 0, 1])).tolist()
    [1410.0, 1470.0, 1380.0, 540.0]
    """
    times = pd.Series(_on_24_hours(clock))
    ordered = times.sort_values(kind="stable")
    pause = ordered.groupby(sessions[ordered.index]).diff().sort_index()
    longest = pause.groupby(sessions).transform("max")
    earliest, latest = (times.groupby(sessions).transform(end) for end in ("min", "max"))
    over_midnight = earliest + MINUTES_PER_DAY - latest
    opening = times.where((pause == longest) & (longest >= np.maximum(NIGHT, 3 * over_midnight)))
    return (times + MINUTES_PER_DAY * (times < opening.groupby(sessions).transform("max"))).to_numpy()


def _on_24_hours(clock: Floats) -> Floats:
    """A column that goes from 12:50 to 1:10, and never to 13:10, is on a 12-hour clock."""
    distinct = np.unique(clock[np.isfinite(clock)])
    if len(distinct) < 2 or distinct[0] < 60 or distinct[-1] >= _HALF_DAY + 60:
        return clock
    pauses = np.diff(distinct)
    if pauses.max() <= max(_TWELVE_HOUR_NIGHT, _HALF_DAY - np.ptp(distinct)):
        return clock
    return np.where(clock <= distinct[pauses.argmax()], clock + _HALF_DAY, clock)
