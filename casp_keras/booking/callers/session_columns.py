"""One session column of a diary and of its callers, which need not be spelt alike."""

import datetime as dt
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.files.cells.columns import find_column, is_blank, is_gap, refuse_cells, without_dittos
from casp_keras.files.cells.dates import refuse_swapped_dates
from casp_keras.files.cells.text import as_text, contains, distinct_cells, matches
from casp_keras.files.cells.times import Times, only_reading
from casp_keras.files.conventions import Conventions
from casp_keras.logs.column_names import is_named
from casp_keras.logs.sessions import name_key

NONE = -1
EPOCH = dt.date(1970, 1, 1)
# A date cell that has lost its format shows the days since this date. `_SERIAL` matches those of 2009 to 2118.
_DAY_ZERO = dt.date(1899, 12, 30)
_SERIAL = r"[4-7]\d{4}(?:\.0)?"


@dataclass(frozen=True, eq=False)
class SessionColumn:
    """One session column. Each array has the values of the diary's rows, followed by those of the callers'.

    Attributes:
        keys: Equal for the rows of one session, and `NONE` for a row that names none.
        days: Each row's date, as days since 1970; None if the column holds no dates.
        orders: The date orders that fit its cells.
    """

    name: Hashable
    cells: np.ndarray
    keys: Ints
    days: Floats | None
    orders: Sequence[str] = ()

    @classmethod
    def of(cls, name: Hashable, diary: pd.DataFrame, callers: pd.DataFrame) -> "SessionColumn":
        booked, asked = (_Distinct.of(table, name) for table in (diary, callers))
        cells = np.r_[booked.cells.to_numpy(object), asked.cells.to_numpy(object)]
        # If only one table were read as dates, a session of the other could be opened again, and its times given twice.
        if booked.holds_dates or asked.holds_dates:
            asked.refuse_others_than_dates()
            days = np.r_[booked.days(), asked.days(like=booked)]
            shown = asked if booked.text.empty else booked
            return cls(name, cells, pd.factorize(days)[0], days, list(shown.times.days))
        booked.refuse_dates_without_year()
        text = as_text([*booked.text, *asked.text])
        of_booked, of_asked = np.split(np.where(is_blank(text), NONE, name_key(text)), [len(booked.text)])
        return cls(name, cells, np.r_[booked.each(of_booked, NONE), asked.each(of_asked, NONE)], None)


@dataclass(frozen=True, eq=False)
class _Distinct:
    """A table's column, the `text` of its distinct cells, and each row's place among those."""

    cells: pd.Series
    text: pd.Series
    codes: Ints

    @classmethod
    def of(cls, table: pd.DataFrame, name: Hashable) -> "_Distinct":
        own = find_column(table, name)
        cells = pd.Series(None, table.index, object, name) if own is None else without_dittos(table, [own])[own]
        refuse_swapped_dates(cells)
        codes, distinct = distinct_cells(cells)
        values, firsts = np.unique(codes, return_index=True)
        text = as_text(distinct).rename(name).set_axis(table.index[firsts[values != NONE]])
        if is_named(name, "day") and (is_serial := matches(text, _SERIAL)).any():
            text[is_serial] = [str(_DAY_ZERO + dt.timedelta(float(days))) for days in text[is_serial]]
        return cls(cells, Conventions.of(table).attach(text), codes)

    def each(self, values: np.ndarray, gap: float) -> np.ndarray:
        return np.r_[values, gap][self.codes]

    @cached_property
    def times(self) -> Times:
        """The cells read as times. A date order stated for the other table is not forced on one that shows its own."""
        stated = Times.of(self.text)
        conventions = Conventions.of(self.text)
        if stated.dated.all() or conventions.date_order is None:
            return stated
        own = Times.of(replace(conventions, date_order=None).attach(self.text))
        return own if own.dated.sum() > stated.dated.sum() else stated

    @cached_property
    def is_other(self) -> Bools:
        """Whether each distinct cell is neither a date nor a gap."""
        is_dated = self.times.dated
        return ~is_dated if is_dated.all() else ~is_dated & ~is_gap(self.text)

    @property
    def holds_dates(self) -> bool:
        return not self.text.empty and self.times.dated.sum() >= max(self.is_other.sum(), 1)

    def refuse_others_than_dates(self) -> None:
        if not self.text.empty:
            is_other = self.each(self.is_other, False)
            refuse_cells(self.cells, is_other, "a date with its year, or nothing for the first session with room")

    def refuse_dates_without_year(self) -> None:
        if not self.text.empty and is_named(self.cells.name, "day"):
            in_leap_year = Times.of(self.text + " 2028").dated & contains(self.text, r"\d[ ./-]+\w|[a-z] ?\d")
            refuse_cells(self.cells, self.each(in_leap_year, False), "dates with their year, to tell what is past")

    def days(self, like: "_Distinct | None" = None) -> Floats:
        """Return each row's days since 1970. Where day and month are ambiguous, use the order that `like` shows."""
        if self.text.empty:
            return np.full(len(self.codes), np.nan)
        readings = self.times.days
        shared = [] if like is None or like.text.empty else [order for order in readings if order in like.times.days]
        return self.each(only_reading([readings[order] for order in shared or readings], self.text), np.nan)
