"""A list of jobs that are still to be booked: its table, its sessions and its own rules."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.errors import CaspError, warn
from casp_keras.core.rules import AMOUNTS, Rules
from casp_keras.core.terms import Terms
from casp_keras.files.cells.columns import find_column, get_column, nearest_column
from casp_keras.files.cells.marks import read_amounts
from casp_keras.files.cells.times import Times, kind_of_times
from casp_keras.files.conventions import Conventions
from casp_keras.logs.column_names import is_named
from casp_keras.logs.guessing import Guesser
from casp_keras.logs.log import as_names, as_table
from casp_keras.logs.sessions import Sessions, group_by_columns


@dataclass(frozen=True, kw_only=True)
class ListReader:
    """Reads a list of jobs by the columns that it should have. All of `columns` help to find its table in a file."""

    columns: Sequence[Hashable]
    session: Sequence[Hashable] = ()
    features: Sequence[Hashable] = ()
    image: Hashable | None = None
    timezone: str | None = None

    def table(self, jobs: Any) -> pd.DataFrame:
        """Read the jobs, in the `timezone` unless they have their own."""
        table = as_table(jobs, self.columns)
        conventions = Conventions.of(table)
        if conventions.timezone is not None or self.timezone is None:
            return table
        return replace(conventions, timezone=self.timezone).attach(table)

    def sessions(self, table: pd.DataFrame, *, but: str | None = None) -> Sessions:
        """Group the rows by the session columns that the table has, except `but`, which is still to be filled in."""
        self._refuse_merged_sessions(table, but)
        self.warn_of_misnamed(table)
        return group_by_columns(table, self.session_columns(table, but), None)

    def session_columns(self, table: pd.DataFrame, but: str | None) -> list[Hashable]:
        return [name for name in as_names(self.session, but=but) if find_column(table, name) is not None]

    def misnamed(self, table: pd.DataFrame) -> dict[Hashable, Hashable]:
        """Find a column with a like name for each session column that the table lacks."""
        others = pd.DataFrame(columns=[name for name in table if name not in self.columns])
        missing = [name for name in self.session if find_column(table, name) is None]
        nearest = {name: nearest_column(others, name, 0.7) for name in missing}
        return {name: near for name, near in nearest.items() if near is not None}

    def warn_of_misnamed(self, table: pd.DataFrame) -> None:
        for name, near in self.misnamed(table).items():
            warn(f"The jobs have no session column {name!r}, so it is left out. If that is {near!r}, rename it.")

    def _refuse_merged_sessions(self, table: pd.DataFrame, but: str | None) -> None:
        """Refuse a list whose sessions are told apart by a column with another name: they would be booked as one."""
        names = as_names(self.session, but=but)
        misnamed = self.misnamed(table)
        if names and not self.session_columns(table, but):
            known = [find_column(table, name) for name in self.columns]
            if day := Guesser(table.loc[:, ~table.columns.isin(known)]).day():
                misnamed[names[0]] = day[-1]
        for name, near in misnamed.items():
            # When rooms are still to be assigned, a column such as "theatres" ties jobs to rooms.
            if but is not None and is_named(name, "room"):
                continue
            cells = get_column(table, near)
            sessions = pd.Series(Times.of(cells).first_days if kind_of_times(cells) == "date" else cells).nunique()
            if 1 < sessions <= 0.75 * len(table):
                raise CaspError(
                    f"The jobs have no session column {name!r}, so the {sessions:,} values of {near!r} would be booked "
                    f"as one session. If that is the column, rename it. If not, add a column {name!r}."
                )


def read_rules(table: pd.DataFrame, terms: Terms, no_show: Bools | Floats | None = None) -> Rules:
    """Return the rules without breaks, with one value per row in place of each column's name."""
    amounts: dict[str, Any] = {
        name: read_amounts(get_column(table, column), AMOUNTS[name].meaning, AMOUNTS[name].blank(terms.costs))
        for name, column in terms.rules.amounts.items()
    }
    return replace(terms.rules.without_breaks(), no_show=no_show, **amounts)
