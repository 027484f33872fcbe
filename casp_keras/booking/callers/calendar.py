"""The sessions of a diary: which there are, which of them a caller may have, and which comes first."""

import datetime as dt
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from casp_keras.booking.callers.session_columns import EPOCH, NONE, SessionColumn
from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.files.cells.columns import find_column
from casp_keras.logs.session_names import SessionNames


@dataclass(frozen=True, eq=False)
class Calendar:
    """The sessions of the diary's rows, followed by the callers' rows. Sessions are numbered as they first appear.

    Attributes:
        labels: Each row's session; `NONE` if it leaves a session column empty.
        firsts: Each session's first row.
        lacking: The session columns that neither table has.
    """

    columns: list[SessionColumn]
    labels: Ints
    firsts: Ints
    lacking: list[Hashable]

    @classmethod
    def of(cls, diary: pd.DataFrame, callers: pd.DataFrame, names: Sequence[Hashable]) -> "Calendar":
        """Group the rows by the session columns that either table has. Without any, there is one session."""
        present = [name for name in names if any(find_column(table, name) is not None for table in (diary, callers))]
        columns = [SessionColumn.of(name, diary, callers) for name in present]
        labels = np.zeros(len(diary) + len(callers), np.intp)
        is_named = np.all([labels == 0, *(column.keys != NONE for column in columns)], axis=0)
        for column in columns:
            labels[is_named] = pd.factorize((labels * len(column.cells) + column.keys)[is_named])[0]
        firsts = np.flatnonzero(is_named)[np.unique(labels[is_named], return_index=True)[1]]
        return cls(columns, np.where(is_named, labels, NONE), firsts, [name for name in names if name not in present])

    def __len__(self) -> int:
        return len(self.firsts)

    @cached_property
    def days(self) -> Floats | None:
        """Each session's date, as days since 1970; None if no session column holds dates."""
        return next((column.days[self.firsts] for column in self.columns if column.days is not None), None)

    @cached_property
    def names(self) -> SessionNames:
        dated = next((column for column in self.columns if column.days is not None), None)
        cells = {column.name: column.cells[self.firsts] for column in self.columns if column is not dated}
        names = SessionNames(pd.DataFrame(cells, pd.RangeIndex(len(self))), {}, lacking=self.lacking)
        return (
            names
            if dated is None
            else replace(
                names,
                days=dict.fromkeys(dated.orders, np.asarray(self.days)),
                dates=pd.Series(dated.cells[self.firsts], name=dated.name),
            )
        )

    def agreeing_with(self, row: int) -> Bools:
        """Mark the sessions that match every session cell that this row fills."""
        stated = [column.keys for column in self.columns if column.keys[row] != NONE]
        return np.all([self.firsts >= 0, *(keys[self.firsts] == keys[row] for keys in stated)], axis=0)

    def on_offer(self, row: int, openings: Floats, is_for_anyone: Bools) -> Ints:
        """List the sessions of earlier rows that the caller of this row may be given, the earliest first."""
        sessions = np.flatnonzero(self.agreeing_with(row) & (self.firsts < row) & is_for_anyone)
        if self.days is None:
            return sessions
        return sessions[np.lexsort((np.nan_to_num(openings[sessions]), self.days[sessions]))]

    def filled_in(self, table: pd.DataFrame, rows: Ints, sessions: Ints) -> pd.DataFrame:
        """Return the `table` of these `rows`, with empty session cells filled from `sessions` other than `NONE`."""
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
        """Return callers' rows with each session spelt as in the diary. A new date is stored as a date, not as text."""
        table = table.copy(deep=False)
        firsts = self.firsts[sessions]
        for column in self.columns:
            cells = column.cells[firsts]
            if column.days is not None:
                is_new = firsts >= diary_rows
                cells[is_new] = [EPOCH + dt.timedelta(days) for days in column.days[firsts[is_new]]]
            table[find_column(table, column.name)] = pd.Series(cells, table.index, object)
        return table
