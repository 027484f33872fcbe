"""Clock times and timestamps, as people write them."""

import datetime as dt
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.errors import CaspError
from casp_keras.files.cells.clocks import are_clock_numbers
from casp_keras.files.cells.columns import is_gap, refuse_cells
from casp_keras.files.cells.dates import read_date
from casp_keras.files.cells.numbers import to_numbers
from casp_keras.files.cells.text import (
    as_text,
    as_timestamps,
    contains,
    distinct_texts,
    may_have_words,
    once_per_column,
    rewritten,
)
from casp_keras.files.cells.timestamps import take_apart
from casp_keras.files.cells.zones import offsets_at
from casp_keras.files.conventions import DATE_ORDERS, Conventions

TIMES = "times in one spelling, such as 9:05 or 2025-03-31 09:05"

_TIME = r"\d{1,2}[:h][0-5]\d"
_RANGE = (
    rf"(?i)^(?P<begins>(?:.*\s)?{_TIME}(?P<half>\s*[ap]m)?)\s*(?:[-\u2013\u2014]|to)\s*"
    rf"(?P<ends>{_TIME}(?(half)\s*[ap]m))\s*$"
)
# A time on a later day, as `format_clock` writes it.
_LATER_DAY = rf"^\s*(?P<clock>{_TIME}[\d:.]*) \+(?P<days>[1-9][0-9]{{0,3}})\s*$"
_SPAN_OF_DAYS = (r"^(\d) days?, (\d+:.*)", r"\2 +\1")
# Spreadsheets count days from the end of 1899. These are the years 1954 to 2119.
_FIRST_SERIAL = 20_000
_LAST_SERIAL = 80_000
_SERIAL_OF_1970 = 25_569
# Databases write "never" as the first or last day that they can hold: up to 1 January 1753, or from the year 2999.
_DAWN = -79_257
_NEVER = 375_835
# Other databases write day 0 of their own count: 1899-12-30, 1900-01-01 or 1970-01-01.
_ORIGINS = (-25_569, -25_567, 0)
_LONG_AFTER = 7000
_SAMPLE = 200


@dataclass(frozen=True, eq=False)
class Times:
    """A column's cells split into date, time and offset. A missing part is NaN, as are all if the cell is no time.

    Attributes:
        days: Days since 1970, under each date order that reads the most cells.
        clock: Minutes after midnight.
        offset: Minutes ahead of UTC.
    """

    days: dict[str, Floats]
    clock: Floats
    offset: Floats

    @staticmethod
    @once_per_column
    def of(cells: pd.Series) -> "Times":
        """Read a column's times. If the table has a time zone, times with a UTC offset are converted to that zone."""
        conventions = Conventions.of(cells)
        times = _of_timestamps(cells) if cells.dtype.kind == "M" else _of_text(cells, conventions.date_order)
        is_placeholder = (times.first_days >= _NEVER) | ((times.first_days <= _DAWN) & ~(times.clock > 0))
        latest = np.nanmax(times.first_days[~is_placeholder], initial=_DAWN)
        is_placeholder |= np.isin(times.first_days, _ORIGINS) & (times.first_days < latest - _LONG_AFTER)
        if is_placeholder.any():
            days = {order: np.where(is_placeholder, np.nan, days) for order, days in times.days.items()}
            times = Times(days, np.where(is_placeholder, np.nan, times.clock), times.offset)
        # UTC is the zone to give for "ignore clock changes".
        return times if conventions.timezone in (None, "UTC") else times.in_zone(conventions.timezone)

    @staticmethod
    @once_per_column
    def required(cells: pd.Series) -> "Times":
        """Read a column that has to hold times, which allows more spellings than `of` does.

        Here 45747.375 can only be a spreadsheet's own count of days, 1147 is 11:47, 09:00-09:30 is a slot that
        begins at 09:00, and the `clock` of "03:27 +1" is a day more than that of 03:27.
        """
        if cells.dtype.kind == "M" or as_timestamps(cells) is not None:
            return Times.of(cells)
        serial = to_numbers(cells.head(_SAMPLE)).values
        if ((serial > _FIRST_SERIAL) & (serial < _LAST_SERIAL) & (serial % 1 > 0)).sum() > len(serial) / 2:
            return _of_serials(to_numbers(cells).values)
        if are_clock_numbers(cells):
            digits = as_text(cells).str.extract(r"^\s*(\d{1,4})(?:\.0)?\s*$")[0].str.zfill(4)
            cells = _with_cells(cells, digits.str[:2] + ":" + digits.str[2:])
        cells, later_days = _split_later_days(_without_ends_of_slots(cells))
        times = Times.of(cells)
        return times if later_days is None else replace(times, clock=times.clock + MINUTES_PER_DAY * later_days)

    def in_zone(self, zone: str) -> "Times":
        rows = np.isfinite(self.offset + self.clock)
        if not (rows & self.dated).any():
            return self
        days = dict(self.days)
        clock = self.clock
        offset = self.offset
        for order in reversed(days):
            utc = days[order] * MINUTES_PER_DAY + self.clock - self.offset
            offset = np.where(np.isnan(utc), self.offset, offsets_at(utc, zone))
            later, clock = np.divmod(self.clock + np.nan_to_num(offset - self.offset), MINUTES_PER_DAY)
            days[order] = days[order] + np.where(rows, later, 0)
        return Times(days, np.where(rows, clock, self.clock), offset)

    @property
    def first_days(self) -> Floats:
        """The `days` under the first date order, for when the order does not matter. `first_wall` is alike."""
        return next(iter(self.days.values()))

    @property
    def first_wall(self) -> Floats:
        return next(iter(self.wall.values()))

    @property
    def dated(self) -> Bools:
        return np.isfinite(self.first_days)

    @property
    def is_clock(self) -> bool:
        """Whether the column holds times of day with no date."""
        return bool((np.isfinite(self.clock) & ~self.dated).sum() > self.dated.sum())

    @property
    def wall(self) -> dict[str, Floats]:
        """Minutes on a common axis as a local clock shows them, under each date order."""
        if self.is_clock:
            return dict.fromkeys(DATE_ORDERS, np.where(self.dated, np.nan, self.clock))
        return {order: days * MINUTES_PER_DAY + np.nan_to_num(self.clock) for order, days in self.days.items()}

    @property
    def absolute(self) -> list[Floats]:
        """The `wall` minutes under each date order, less any UTC offsets."""
        return [minutes - np.nan_to_num(self.offset) for minutes in self.wall.values()]


def _of_serials(serial: Floats) -> Times:
    serial = np.where((serial > 0) & (serial - _SERIAL_OF_1970 < _NEVER), serial, np.nan)
    days, clock = np.divmod(np.round((serial - _SERIAL_OF_1970) * MINUTES_PER_DAY * 60) / 60, MINUTES_PER_DAY)
    return Times(dict.fromkeys(DATE_ORDERS, days), clock, np.full(len(serial), np.nan))


def _of_text(cells: pd.Series, declared: str | None) -> Times:
    if (stamps := as_timestamps(cells)) is not None:
        whole_days, seconds = np.divmod(stamps.cast("int64").to_numpy(), 60 * MINUTES_PER_DAY)
        by_order = dict.fromkeys([declared] if declared else DATE_ORDERS, whole_days.astype(np.float64))
        # Summed as `take_apart` does, so that a timestamp equals its text to the last bit.
        clock = seconds // 3600 * 60 + (seconds // 60 % 60 + seconds % 60 / 60)
        return Times(by_order, clock, np.full(len(cells), np.nan))
    # Where few cells repeat, only their dates and their times are worth making distinct, which `take_apart` does.
    are_varied = isinstance(cells.dtype, pd.StringDtype) and cells.head(_SAMPLE).nunique() > _SAMPLE / 2
    codes, text = (np.arange(len(cells)), as_text(cells)) if are_varied else distinct_texts(cells)
    parts = take_apart(text)
    days = np.array([read_date(date, declared) for date in parts.dates])[parts.date_codes]
    days[parts.timed & np.isnan(parts.clock)] = np.nan
    unread = np.isnan(days) & np.array([date != "" for date in parts.dates])[parts.date_codes, None]
    clock = np.where(unread.all(axis=1), np.nan, parts.clock)

    misses = {order: unread[codes, index].sum() for index, order in enumerate(DATE_ORDERS)}
    orders = [declared] if declared else [order for order in misses if misses[order] == min(misses.values())]
    return Times({order: days[codes, DATE_ORDERS.index(order)] for order in orders}, clock[codes], parts.offset[codes])


def _of_timestamps(cells: pd.Series) -> Times:
    if isinstance(cells.dtype, pd.ArrowDtype):
        cells = pyarrow.array(cells.array).to_pandas(date_as_object=False)
    offset = np.full(len(cells), np.nan)
    zone = cells.dt.tz
    stamps = (cells if zone is None else cells.dt.tz_convert(None)).to_numpy()
    # In the column's own unit, since the year 9999 has too many nanoseconds.
    wall: Floats = (stamps - np.zeros((), stamps.dtype)) / np.timedelta64(1, "m")
    if zone is not None:
        offset = offsets_at(wall, zone)
        # A database's placeholder is at midnight in UTC.
        wall = wall + np.where(wall <= _DAWN * MINUTES_PER_DAY, 0, offset)
    days, clock = np.divmod(wall, MINUTES_PER_DAY)
    return Times(dict.fromkeys(DATE_ORDERS, days), clock, offset)


@once_per_column
def kind_of_times(cells: pd.Series) -> str | None:
    """Return "date" if nearly all filled cells are dates, with or without times; "clock" if clock times; else None."""
    if pd.api.types.is_numeric_dtype(cells):
        return None
    # A short column is parsed as it is, so that the next reader finds it parsed.
    sample = cells if len(cells) < 10 * _SAMPLE else cells.iloc[:: len(cells) // (5 * _SAMPLE)]
    times = Times.of(sample)
    is_filled = ~is_gap(sample)
    if not is_filled.any() or np.isfinite(times.first_wall[is_filled]).mean() < 0.9:
        return None
    return "clock" if times.is_clock else "date"


def time_readings(cells: pd.Series) -> list[Floats]:
    """Return minutes on a common axis under each date order that fits. The caller decides if a difference matters."""
    readings = Times.required(cells).absolute
    refuse_cells(cells, np.isnan(readings[0]), TIMES)
    return readings


def only_reading(results: list[np.ndarray], cells: pd.Series) -> np.ndarray:
    """Return the result that all readings of a column's dates lead to, or raise an error if they differ."""
    differs = ~np.isclose(results, results[0], rtol=0, atol=1e-3, equal_nan=True).all(axis=0)
    if differs.any():
        raise CaspError(
            f"Column {cells.name!r} has dates whose day and month cannot be told apart, and it matters at "
            f"row {cells.index[differs][0]} ({str(cells[differs].iloc[0])!r}). Say which comes first with "
            "--date-order dmy or mdy (read_table's date_order), or write the dates as 2025-03-31."
        )
    return results[0]


def clock_minutes(time: str | dt.time, name: str = "The opening time") -> float:
    """Read one clock time as minutes after midnight.

    >>> clock_minutes("9:05"), clock_minutes("1:30:30 PM"), clock_minutes("00:10 +1")
    (545.0, 810.5, 1450.0)
    """
    if (minutes := _clock_of(str(time))) is None:
        raise CaspError(f"{name} must be a clock time such as 08:00, but is {time!r}.")
    return minutes


@lru_cache
def _clock_of(text: str) -> float | None:
    times = Times.required(pd.Series([text]))
    return float(times.clock[0]) if times.is_clock else None


def format_clock(minutes: Floats) -> list[str]:
    """Spell minutes after midnight as HH:MM, to the nearest minute and with any later day. NaN gives empty text.

    >>> format_clock(np.array([545.4, 1439.6, 3000, np.nan]))
    ['09:05', '00:00 +1', '02:00 +2', '']
    """

    def spell(whole: float) -> str:
        day, minute = divmod(int(whole), MINUTES_PER_DAY)
        return f"{minute // 60:02d}:{minute % 60:02d}" + (f" +{day}" if day > 0 else "")

    codes, distinct = pd.factorize(np.floor(minutes + 0.5))
    return np.array([*map(spell, distinct), ""], dtype=object)[codes].tolist()


def format_span(minutes: float) -> str:
    """Spell a length of time, to the nearest minute.

    >>> format_span(1), format_span(44.6), format_span(185)
    ('1 minute', '45 minutes', '3 h 05 min')
    """
    hours, rest = divmod(round(minutes), 60)
    return f"{hours:,} h {rest:02d} min" if hours else f"{rest} minute{'' if rest == 1 else 's'}"


def format_shift(minutes: float) -> str:
    """Say how much later or earlier something is.

    >>> format_shift(75), format_shift(-3)
    ('1 h 15 min later', '3 minutes earlier')
    """
    return f"{format_span(abs(minutes))} {'later' if minutes > 0 else 'earlier'}"


def _without_ends_of_slots(cells: pd.Series) -> pd.Series:
    """Cut slots such as 09:00-09:30 down to their starts.

    The end is spelt like a UTC offset. But ends follow their starts, whereas offsets hardly vary.
    """
    if not as_text(cells.iloc[:: max(len(cells) // _SAMPLE, 1)]).str.extract(_RANGE)["ends"].notna().any():
        return cells
    parts = as_text(cells).str.extract(_RANGE)
    begins, ends = (Times.of(parts[name].dropna()) for name in ("begins", "ends"))
    follow = (ends.clock - begins.clock) % MINUTES_PER_DAY <= MINUTES_PER_DAY / 2
    may_be_offsets = begins.dated.any() and np.ptp(ends.clock) <= 60 and ends.clock.max() <= MINUTES_PER_DAY / 2
    return cells if follow.mean() < 0.9 or may_be_offsets else _with_cells(cells, parts["begins"])


def _split_later_days(cells: pd.Series) -> tuple[pd.Series, Floats | None]:
    text = as_text(cells)
    if may_have_words(text):
        text = rewritten(text, [_SPAN_OF_DAYS])
    if not contains(text, r" \+\d{1,4}\s*$").any():
        return cells, None
    parts = text.str.extract(_LATER_DAY)
    return _with_cells(cells, parts["clock"]), parts["days"].astype(np.float64).fillna(0).to_numpy()


def _with_cells(cells: pd.Series, others: pd.Series) -> pd.Series:
    """Return the column with its cells replaced by the `others`, wherever those are given."""
    return cells.astype(object).where(others.isna().to_numpy(), others.to_numpy(object))
