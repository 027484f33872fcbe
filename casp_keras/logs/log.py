"""A validated log: past jobs, their durations and their sessions."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, warn
from casp_keras.core.replay import simulate
from casp_keras.core.rules import NO_RULES, Rules, Workload
from casp_keras.core.simulation import Outcome, to_start_times
from casp_keras.data.cells import get_column, is_blank, list_rows
from casp_keras.data.reading import read_table
from casp_keras.data.sessions import Sessions, order_readings

Columns = Hashable | Sequence[Hashable] | None


@dataclass(frozen=True, eq=False)
class Log:
    """`durations` and the arrays of `rules` have a value for each row of `table`. `sessions` may cover only some.

    Durations are minutes, and 0 for a no-show.
    """

    table: pd.DataFrame
    durations: Floats
    sessions: Sessions
    features: Sequence[Hashable] = ()
    categories: Sequence[Hashable] = ()
    rules: Rules = NO_RULES

    @property
    def served(self) -> Bools:
        """For each row, false if it is a no-show."""
        return np.full(len(self.table), True) if self.rules.no_show is None else ~self.rules.no_show

    @property
    def targets(self) -> Floats:
        """Each row's stacked `y_true`."""
        return self.rules.stack(self.durations)[0]

    @classmethod
    def joined(cls, logs: Sequence["Log"]) -> "Log":
        """One log of several whose rows are in the order of their jobs, as `part` leaves them."""
        first, table = logs[0], pd.concat([log.table for log in logs])
        table.attrs = first.table.attrs
        per_job: dict[str, Any] = {
            name: np.concatenate([log.rules.per_job[name] for log in logs]) for name in first.rules.per_job
        }
        sessions = Sessions.from_lengths(np.concatenate([log.sessions.lengths for log in logs]))
        return cls(
            table, np.concatenate([log.durations for log in logs]), sessions, rules=replace(first.rules, **per_job)
        )

    def part(self, which: Bools) -> "Log":
        """These sessions as a log of their own, with its rows in the order of the jobs."""
        return self._of_jobs(self.sessions.real & which[:, None])

    def without_no_shows(self) -> "Log":
        return self._of_jobs(self.sessions.pad(self.served, False))

    def workload(self, costs: Costs) -> Workload:
        return Workload.of(self.sessions.pad(self.durations), costs, self.rules.at(self.sessions.rows))

    def outcome(self, allowances: Floats, costs: Costs) -> Outcome:
        """What would have happened with one allowance for each row of the table."""
        starts = to_start_times(self.sessions.pad(allowances, 0))
        return simulate(starts, self.sessions.pad(self.durations), costs, rules=self.rules.at(self.sessions.rows))

    def _of_jobs(self, kept: Bools) -> "Log":
        rows, sessions = self.sessions.rows[kept], Sessions.from_labels(pd.factorize(np.nonzero(kept)[0])[0])
        table, durations, rules = self.table.iloc[rows], self.durations[rows], self.rules.at(rows)
        return replace(self, table=table, durations=durations, sessions=sessions, rules=rules)


def as_table(jobs: Any, columns: Iterable[Hashable] = ()) -> pd.DataFrame:
    """A DataFrame as it is; a file that has these `columns`; an array, as from a Pipeline, with columns x0, x1, ..."""
    if isinstance(jobs, str | PathLike):
        return read_table(jobs, columns=columns)
    if not isinstance(jobs, pd.DataFrame):
        try:
            table = pd.DataFrame(jobs.toarray() if sparse.issparse(jobs) else jobs)
        except (TypeError, ValueError) as error:
            raise CaspError(f"The jobs must be a table with one row per job, but are not: {error}") from error
        jobs = table.add_prefix("x") if isinstance(table.columns, pd.RangeIndex) else table
    if len(jobs) == 0:
        raise CaspError("The table must have at least one job, but has no rows.")
    return jobs


def as_duration_cells(table: pd.DataFrame, durations: Any) -> pd.Series:
    """The durations as a column beside `table`, from a column's name or one value per row."""
    if isinstance(durations, str):
        return get_column(table, durations)
    if isinstance(durations, pd.DataFrame) and durations.shape[1] == 1:
        durations = durations.iloc[:, 0]
    if np.shape(durations) not in ((len(table),), (len(table), 1)):
        raise CaspError(
            f"Each of the {len(table):,} jobs needs one duration, but they have shape {np.shape(durations)}."
        )
    name = getattr(durations, "name", None)
    return pd.Series(np.ravel(durations), index=table.index, name="durations" if name is None else name)


def usable_rows(table: pd.DataFrame, minutes: Floats, sessions: Sequence[Hashable], order: Hashable | None) -> Bools:
    """The rows with a duration, a session and any order. Warns of the others."""
    bad = np.any([np.isnan(minutes), *(is_blank(get_column(table, name)) for name in sessions)], axis=0)
    if order is not None:
        bad |= np.isnan(order_readings(get_column(table, order))[0])
    if bad.all():
        raise CaspError("A row needs a duration, a session and any order, but none has all. Check the columns.")
    if bad.any():
        warn(f"Skipped {bad.sum():,} of {len(bad):,} rows that cannot be used: {list_rows(table.index[bad])}.")
    return ~bad


def as_names(columns: Columns) -> list[Hashable]:
    """No column, one or several, as a list."""
    if columns is None:
        return []
    return list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
