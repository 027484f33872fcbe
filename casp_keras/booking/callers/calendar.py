"""The sessions of a diary: which there are, which of them a caller may have, and which comes first."""

import datetime as dt
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.errors import CaspError, withholding_warnings
from casp_keras.files.cells.columns import find_column
from casp_keras.files.cells.text import as_text, distinct_cells
from casp_keras.files.cells.times import Times, kind_of_times, only_reading
from casp_keras.files.conventions import Conventions
from casp_keras.logs.sessions import lacks_session, session_key

NONE = -1
_EPOCH = dt.date(1970, 1, 1)


@dataclass(frozen=True, eq=False)
class _Column:
    """A session column of the diary and the callers together. It is parsed by its distinct `cells`."""

    name: Hashable
    cells: np.ndarray
    text: pd.Series
    codes: Ints
    keys: Ints

    @classmethod
    def of(cls, name: Hashable, tables: Sequence[pd.DataFrame], conventions: Conventions) -> "_Column":
        found = [table[own] for table in tables if (own := find_column(table, name)) is not None]
        column = pd.concat([cells.astype(object) for cells in found])
        own_codes, distinct = distinct_cells(column)
        # A gap, and a table without the column, have the code -1.
        is_there = np.concatenate([np.full(len(table), find_column(table, name) is not None) for table in tables])
        codes = np.full(len(is_there), NONE)
        codes[is_there] = own_codes
        values, firsts = np.unique(own_codes, return_index=True)
        text = conventions.attach(as_text(distinct).rename(name).set_axis(column.index[firsts[values != NONE]]))
        with withholding_warnings():  # Among distinct cells, each session would seem to have one job.
            keys = np.where(lacks_session(text), NONE, session_key(text)) if len(text) else np.empty(0, np.intp)
        return cls(name, distinct.to_numpy(object), text, codes, np.r_[keys, NONE][codes])


@dataclass(frozen=True, eq=False)
class Calendar:
    """Its rows are the diary's and then the callers'. Sessions are numbered as they first appear.

    Attributes:
        labels: Each row's session; `NONE` if it leaves a session column empty.
        firsts: Each session's first row.
    """

    columns: list[_Column]
    labels: Ints
    firsts: Ints

    @classmethod
    def of(cls, diary: pd.DataFrame, callers: pd.DataFrame, names: Sequence[Hashable]) -> "Calendar":
        """By those of the session columns that either table has. Without any, there is one session."""
        ours, theirs = Conventions.of(diary), Conventions.of(callers)
        shared = Conventions(date_order=ours.date_order or theirs.date_order, timezone=ours.timezone or theirs.timezone)
        present = [name for name in names if any(find_column(table, name) is not None for table in (diary, callers))]
        columns = [_Column.of(name, (diary, callers), shared) for name in present]
        labels = np.zeros(len(diary) + len(callers), np.intp)
        is_named = np.all([labels == 0, *(column.keys != NONE for column in columns)], axis=0)
        for column in columns:
            labels[is_named] = pd.factorize((labels * len(column.cells) + column.keys)[is_named])[0]
        firsts = np.flatnonzero(is_named)[np.unique(labels[is_named], return_index=True)[1]]
        return cls(columns, np.where(is_named, labels, NONE), firsts)

    def __len__(self) -> int:
        return len(self.firsts)

    @cached_property
    def days(self) -> Floats | None:
        """Each session's date, as days since 1970; None if no session column holds dates."""
        for column in self.columns:
            if kind_of_times(column.text) == "date":
                own = column.codes[self.firsts]
                return only_reading([days[own] for days in Times.of(column.text).days.values()], column.text.iloc[own])
        return None

    def on_offer(self, row: int, openings: Floats, *, skips_the_past: bool) -> Ints:
        """The sessions of earlier rows that agree with this row's session cells, the earliest first."""
        is_known = self.firsts < row
        stated = [column.keys for column in self.columns if column.keys[row] != NONE]
        matches = np.all([is_known, *(keys[self.firsts] == keys[row] for keys in stated)], axis=0)
        if self.days is None:
            return np.flatnonzero(matches)
        # A diary that lies wholly in the past is a trial, and not one in use.
        today = (dt.date.today() - _EPOCH).days
        is_in_use = skips_the_past and (self.days[is_known] >= today).any()
        sessions = np.flatnonzero(matches & (self.days > (today if is_in_use else -np.inf)))
        return sessions[np.lexsort((np.nan_to_num(openings[sessions]), self.days[sessions]))]

    def minutes_until(self, moment: str | dt.date, openings: Floats) -> Floats:
        """From each session's opening to a date, or a date and time. Infinite for the sessions of earlier days."""
        if self.days is None:
            raise CaspError(f"Booking from {moment} needs a session column of dates. Leave out --from (earliest).")
        cell = Conventions.of(self.columns[0].text).attach(pd.Series([str(moment)], [1], name="--from"))
        if not (times := Times.required(cell)).dated.all():
            raise CaspError(f"--from (earliest) is a date such as 2025-03-31 or 2025-03-31 10:30, not {moment!r}.")
        (day,), minute = only_reading(list(times.days.values()), cell), np.nan_to_num(times.clock[0])
        if minute and np.isnan(openings[self.days == day]).any():
            raise CaspError(f"Booking from {moment} needs the clock. Give the opening time with --opens (opens).")
        return np.select([self.days < day, self.days == day], [np.inf, np.fmax(minute - openings, 0.0)], 0.0)

    def filled_in(self, table: pd.DataFrame, rows: Ints, sessions: Ints) -> pd.DataFrame:
        """The `table` of these `rows`, with each empty session cell as its session has it, unless that is `NONE`."""
        table = table.copy(deep=False)
        for column in self.columns:
            takes = (column.keys[rows] == NONE) & (sessions != NONE)
            name = find_column(table, column.name)
            if takes.any() or name is None:
                cells = np.full(len(table), None) if name is None else table[name].to_numpy(object, copy=True)
                cells[takes] = column.cells[column.codes[self.firsts[sessions[takes]]]]
                table[column.name if name is None else name] = pd.Series(cells, table.index).infer_objects()
        return table
