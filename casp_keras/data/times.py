"""Clock times and timestamps, as people write them."""

import datetime as dt
import warnings

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats
from casp_keras.core.errors import CaspError
from casp_keras.data.cells import refuse_cells

MINUTES_PER_DAY = 24 * 60

_CLOCK = r"(\d{1,2}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*(?:([ap])\.?m\.?)?"
_TIME_AFTER_DATE = r"(?i)^(.*\d.*\d),?[ T]+\d{1,2}:\d\d.*$"
_YEAR_LAST = r"\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}\b"


def clock_minutes(cells: pd.Series) -> Floats:
    """Minutes after midnight; NaN where a cell is no clock time.

    >>> clock_minutes(pd.Series(["9:05", "1:30:30 PM", "25:00"]))
    array([545. , 810.5,   nan])
    """
    parts = cells.astype("str").str.strip().str.lower().str.extract(f"^{_CLOCK}$")
    hours, minutes, seconds = (pd.to_numeric(parts[part]).to_numpy(dtype=np.float64) for part in range(3))
    twelve_hour = parts[3].isin(["a", "p"]).to_numpy()
    valid = hours <= np.where(twelve_hour, 12, 23)
    hours = np.where(twelve_hour, hours % 12 + 12 * parts[3].isin(["p"]).to_numpy(), hours)
    return np.where(valid, 60 * hours + minutes + np.nan_to_num(seconds) / 60, np.nan)


def opening_minutes(opens: str | dt.time) -> float:
    """Minutes after midnight of one clock time."""
    minutes = clock_minutes(pd.Series([str(opens)]))[0]
    if np.isnan(minutes):
        raise CaspError(f"The opening time must be a clock time such as 08:00, but is {opens!r}.")
    return float(minutes)


def format_clock(minutes: Floats) -> list[str]:
    """Minutes after midnight as HH:MM, to the nearest minute."""
    whole = np.floor(minutes + 0.5).astype(int) % MINUTES_PER_DAY
    return [f"{minute // 60:02d}:{minute % 60:02d}" for minute in whole]


def is_clock(cells: pd.Series) -> bool:
    """Whether a column holds times of day with no date."""
    return bool(np.isfinite(clock_minutes(cells.head(200))).mean() > 0.5)


def without_time_of_day(cells: pd.Series) -> pd.Series:
    """Timestamps cut to their date. Other cells stay as they are."""
    if pd.api.types.is_numeric_dtype(cells):
        return cells
    return cells.astype("str").str.replace(_TIME_AFTER_DATE, r"\1", regex=True)


def time_readings(cells: pd.Series) -> dict[bool, Floats]:
    """Minutes on a common axis, keyed by whether the day comes before the month.

    A key is left out if some cell cannot be read that way. With both there, the caller
    decides whether the difference matters.
    """
    if is_clock(cells):
        readings = dict.fromkeys((False, True), clock_minutes(cells))
    elif pd.api.types.is_datetime64_any_dtype(cells):
        readings = dict.fromkeys((False, True), _epoch_minutes(pd.to_datetime(cells, utc=True)))
    else:
        readings = {day_first: _read_timestamps(cells, day_first) for day_first in (False, True)}
    unread = min((np.isnan(minutes) for minutes in readings.values()), key=np.count_nonzero)
    refuse_cells(cells, unread, "times in one spelling, such as 9:05 or 2025-03-31 09:05")
    return {day_first: minutes for day_first, minutes in readings.items() if not np.isnan(minutes).any()}


def only_reading(results: list[np.ndarray], cells: pd.Series) -> np.ndarray:
    """The one result that all readings of a column's dates lead to."""
    differs = ~np.isclose(results[0], results[-1], rtol=0, atol=1e-3)
    if differs.any():
        raise CaspError(
            f"Column {cells.name!r} has dates whose day and month cannot be told apart, and it matters at "
            f"row {cells.index[differs][0]} ({cells[differs].iloc[0]!r}). Write the dates as 2025-03-31."
        )
    return results[0]


def _read_timestamps(cells: pd.Series, day_first: bool) -> Floats:
    text = cells.astype("str").str.strip()
    # A bare number or a time of day would be given a date that the file does not hold.
    text = text.where(text.str.contains(r"\d[-/. ]+\w+[-/., ]+\d|^[A-Za-z]{3,}\.? \d"))
    year_last = text.str.match(_YEAR_LAST)
    stamps = pd.to_datetime(text.where(~year_last), format="ISO8601", errors="coerce", utc=True)
    minutes = _epoch_minutes(stamps)

    rest = np.isnan(minutes) & text.notna().to_numpy()
    # pandas swaps day and month where they do not fit, so put the year first and leave it no choice.
    order = r"\3-\2-\1" if day_first else r"\3-\1-\2"
    spelled = text[rest].str.replace(r"^(\d{1,2}[-/.]\d{1,2}[-/.])(\d\d)\b", r"\g<1>20\2", regex=True)
    spelled = spelled.str.replace(r"^(\d{1,2})[-/.](\d{1,2})[-/.](\d{4})\b", order, regex=True)
    spelled = spelled.where(~spelled.str.match(r"\d{4}-(1[3-9]|[2-9]\d)-"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        minutes[rest] = _epoch_minutes(pd.to_datetime(spelled, format="mixed", errors="coerce", utc=True))
    return minutes


def _epoch_minutes(stamps: pd.Series) -> Floats:
    elapsed = (stamps - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(minutes=1)
    return np.array(elapsed, dtype=np.float64)
