"""The parts of a date or a time of day that serve as features. The date itself is of no use, as it never recurs."""

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats
from casp_keras.core.errors import warn
from casp_keras.files.cells.columns import describe_cells, is_blank, is_gap
from casp_keras.files.cells.durations import read_spans
from casp_keras.files.cells.times import Times, only_reading

# In a shorter log, a month's effect could not be told from a passing change.
_DAYS_FOR_SEASONS = 300


def holds_spans(cells: pd.Series) -> bool:
    """Tell whether a column's cells are typed as lengths of time, as they can be in Parquet and workbooks."""
    if cells.dtype != object:
        return cells.dtype.kind == "m" and bool(cells.notna().any())
    sample = cells.head(1000)
    return pd.api.types.infer_dtype(sample[~is_blank(sample)]) == "timedelta"


def useful_parts(cells: pd.Series) -> tuple[list[str], str | None]:
    """Return the useful ones of "weekday", "month", "year" and "hour", and the column's date order if it shows one."""
    times = Times.of(cells)
    if times.is_clock:
        return ["hour"], None
    days = only_reading(list(times.days.values()), cells)
    seasons = ["month", "year"] if np.nanmax(days) - np.nanmin(days) >= _DAYS_FOR_SEASONS else []
    hour = ["hour"] if len(np.unique(times.clock[np.isfinite(times.clock)])) > 1 else []
    return ["weekday", *seasons, *hour], next(iter(times.days)) if len(times.days) == 1 else None


def read_part(cells: pd.Series, part: str, usual_order: str | None) -> Floats:
    """Read each cell's weekday (Monday is 1), month from 1, year, hours after midnight, or span in minutes."""
    if part == "minutes":
        values = read_spans(cells)
    elif part == "hour":
        values = Times.of(cells).clock / 60
    else:
        times = Times.of(cells)
        readings = [times.days[usual_order]] if usual_order in times.days else list(times.days.values())
        dates = pd.DatetimeIndex(only_reading(readings, cells).astype("datetime64[D]"))
        values = np.asarray(dates.day_of_week + 1 if part == "weekday" else getattr(dates, part), dtype=np.float64)
    unread = np.isnan(values)
    unread[unread] = ~is_gap(cells[unread])
    if unread.any():
        what = {"hour": "a time of day", "minutes": "a span such as 0:35"}.get(part, "a date")
        warn(f"Column {cells.name!r} should give {what}, but {describe_cells(cells, unread)}: taken as unknown.")
    return values
