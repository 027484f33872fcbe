"""The sessions of a diary: which there are, which of them a caller may have, and which comes first."""

import datetime as dt
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from casp_keras.booking.callers.session_columns import EPOCH, NONE, SessionColumn
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.errors import CaspError
from casp_keras.files.cells.columns import find_column
from casp_keras.files.cells.times import Times
from casp_keras.files.conventions import Conventions

# A session may run on for so long into the next day.
_LONGEST_NIGHT = 12 * 60


@dataclass(frozen=True, eq=False)
class Calendar:
    """Its rows are the diary's and then the callers'. Sessions are numbered as they first appear.

    Attributes:
        labels: Each row's session; `NONE` if it leaves a session column empty.
        firsts: Each session's first row.
    """

    columns: list[SessionColumn]
    labels: Ints
    firsts: Ints

    @classmethod
    def of(cls, diary: pd.DataFrame, callers: pd.DataFrame, names: Sequence[Hashable]) -> "Calendar":
        """By those of the session columns that either table has. Without any, there is one session."""
        present = [name for name in names if any(find_column(table, name) is not None for table in (diary, callers))]
        columns = [SessionColumn.of(name, diary, callers) for name in present]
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
        return next((column.days[self.firsts] for column in self.columns if column.days is not None), None)

    def on_offer(self, row: int, openings: Floats, *, skips_the_past: bool) -> Ints:
        """The sessions of earlier rows that agree with this row's session cells, the earliest first."""
        is_known = self.firsts < row
        stated = [column.keys for column in self.columns if column.keys[row] != NONE]
        matches = np.all([is_known, *(keys[self.firsts] == keys[row] for keys in stated)], axis=0)
        if self.days is None:
            return np.flatnonzero(matches)
        # A diary that lies wholly in the past is a trial, and not one in use.
        today = (dt.date.today() - EPOCH).days
        is_in_use = skips_the_past and (self.days[is_known] >= today).any()
        sessions = np.flatnonzero(matches & (self.days > (today if is_in_use else -np.inf)))
        return sessions[np.lexsort((np.nan_to_num(openings[sessions]), self.days[sessions]))]

    def minutes_until(self, moment: str | dt.date, openings: Floats, conventions: Conventions) -> Floats:
        """From each session's opening to a date, or a date and time. Infinite for the sessions of earlier days."""
        if self.days is None:
            raise CaspError(f"Booking from {moment} needs a session column of dates. Leave out --from (earliest).")
        cell = conventions.attach(pd.Series([str(moment)]))
        times = Times.required(cell)
        if len(days := np.unique([*times.days.values()])) > 1 or np.isnan(days[0]):
            raise CaspError(f"--from (earliest) is a date such as 2025-03-31 or 2025-03-31 10:30, not {moment!r}.")
        minute = np.nan_to_num(times.clock[0])
        if not minute:
            return np.where(self.days < days[0], np.inf, 0.0)
        if np.isnan(openings[self.days == days[0]]).any():
            raise CaspError(f"Booking from {moment} needs the clock. Give the opening time with --opens (opens).")
        minutes = (days[0] - self.days) * MINUTES_PER_DAY + minute - openings
        return np.where((self.days < days[0]) & ~(minutes < _LONGEST_NIGHT), np.inf, np.fmax(minutes, 0.0))

    def filled_in(self, table: pd.DataFrame, rows: Ints, sessions: Ints) -> pd.DataFrame:
        """The `table` of these `rows`, with each empty session cell as its session has it, unless that is `NONE`."""
        table = table.copy(deep=False)
        for column in self.columns:
            takes = (column.keys[rows] == NONE) & (sessions != NONE)
            name = find_column(table, column.name)
            if takes.any() or name is None:
                cells = np.full(len(table), None) if name is None else table[name].to_numpy(object, copy=True)
                cells[takes] = column.cells[self.firsts[sessions[takes]]]
                table[column.name if name is None else name] = pd.Series(cells, table.index).infer_objects()
        return table

    def as_in_diary(self, table: pd.DataFrame, sessions: Ints, diary_rows: int) -> pd.DataFrame:
        """Callers' rows, with each session spelt as the diary has it. A new date is one that nobody can misread."""
        table, firsts = table.copy(deep=False), self.firsts[sessions]
        for column in self.columns:
            cells = column.cells[firsts]
            if column.days is not None:
                is_new = firsts >= diary_rows
                cells[is_new] = [EPOCH + dt.timedelta(days) for days in column.days[firsts[is_new]]]
            table[find_column(table, column.name)] = pd.Series(cells, table.index, object)
        return table
