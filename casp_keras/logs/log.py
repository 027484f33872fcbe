"""A validated log: past jobs, their durations and their sessions."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.booked_lists import BookedLists
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, warn
from casp_keras.core.layout import lay_out
from casp_keras.core.replay import Replayed, replay
from casp_keras.core.rules import NO_RULES, Rules, Workload
from casp_keras.files.cells.columns import get_column, list_rows, plain_name
from casp_keras.files.cells.durations import durations_between, read_durations
from casp_keras.files.conventions import Conventions
from casp_keras.files.reading import read_table
from casp_keras.logs.finding import Finding
from casp_keras.logs.run import Run
from casp_keras.logs.sessions import Sessions, lacks_session, order_readings
from casp_keras.logs.timeline import Timeline

UNUSABLE = "that cannot be used"
Columns = Hashable | Sequence[Hashable] | None


@dataclass(frozen=True, eq=False)
class Log:
    """Past jobs with their durations, sessions and rules.

    `durations` and the arrays of `rules` have a value for each row of `table`. `sessions` may cover only some rows.
    Durations are minutes, and 0 for a no-show. The `rules` have no breaks, which are in the `run`.

    Attributes:
        text: The features that are read by their words too.
        duration_column: The name of the durations. `duration_source` says how they were read, if from the table.
        left_out: The rows of the user's table that are neither here nor repeats. `reasons` counts all by why they went.
        sorted_by: The column that orders the jobs, if the rows ran against it.
    """

    table: pd.DataFrame
    durations: Floats
    sessions: Sessions
    features: Sequence[Hashable] = ()
    categories: Sequence[Hashable] = ()
    text: Sequence[Hashable] = ()
    rules: Rules = NO_RULES
    timeline: Timeline = field(default_factory=Timeline)
    run: Run = field(default_factory=Run)
    findings: Sequence[Finding] = ()
    left_out: pd.DataFrame | None = None
    reasons: Counter[str] = field(default_factory=Counter)
    sorted_by: Hashable | None = None
    duration_column: Hashable | None = None
    duration_source: "DurationColumns | None" = None

    @property
    def served(self) -> Bools:
        """Whether each row's job took place: false for a no-show."""
        return np.full(len(self.table), True) if self.rules.no_show is None else ~self.rules.no_show

    @property
    def mean_duration(self) -> float:
        """The mean duration of the jobs that took place."""
        return float(self.durations[self.served].mean())

    @property
    def targets(self) -> Floats:
        """Each row's stacked `y_true`."""
        return self.rules.stack(self.durations)[0]

    @property
    def whole_table(self) -> pd.DataFrame:
        """The table, and under it the rows that were left out."""
        return self.table if self.left_out is None else pd.concat([self.table, self.left_out])

    @property
    def work(self) -> Floats:
        """Each row's duration, and what the rules add to it."""
        return self.durations + self.rules.extra_work * self.served

    @classmethod
    def joined(cls, logs: Sequence["Log"]) -> "Log":
        """Join several logs into one. The rows of each must be in the order of its jobs, as `part` leaves them."""
        first = logs[0]
        table = pd.concat([log.table for log in logs])
        table.attrs = first.table.attrs
        per_job: dict[str, Any] = {
            name: np.concatenate([log.rules.per_job[name] for log in logs]) for name in first.rules.per_job
        }
        sessions = Sessions.from_lengths(np.concatenate([log.sessions.lengths for log in logs]))
        durations = np.concatenate([log.durations for log in logs])
        timeline = Timeline.joined([log.timeline for log in logs])
        rules = replace(first.rules, **per_job)
        log = cls(table, durations, sessions, rules=rules, timeline=timeline)
        return replace(log, duration_column=logs[-1].duration_column, duration_source=first.duration_source)

    def part(self, which: Bools) -> "Log":
        """Return the marked sessions as a log of their own, with its rows in the order of the jobs."""
        return self._of_jobs(self.sessions.real & which[:, None])

    def has_closing(self, costs: Costs) -> bool:
        """Tell whether sessions can run into overtime."""
        return costs.session_length is not None or self.run.shifts is not None

    def workload(self, costs: Costs) -> Workload:
        return Workload.of(self.sessions.pad(self.durations), costs, self.rules.at(self.sessions.rows))

    def start_times(self, allowances: Floats) -> Floats:
        """Turn one allowance per row into start times.

        A cancelled booking takes the allowance of the job before it, and stays empty.
        """
        lists = BookedLists.of(self.sessions.rows, self.run.holes, self.run.cancelled)
        padded = Sessions(lists.rows).pad(allowances, 0)
        breaks = self.run.breaks_of(self.sessions)
        servers = self.run.servers_of(self.sessions)
        starts = lay_out(padded, servers=servers, breaks=breaks, slot=self.rules.slot, holes=lists.closed)
        return lists.of_those_that_stood(starts)

    def without_holes(self, allowances: Floats) -> Floats:
        """Return each row's allowance, minus the unused time after it. `allowances` has the shape (sessions, jobs)."""
        return np.maximum(self.sessions.unpad(allowances) - (0.0 if self.run.holes is None else self.run.holes), 0.0)

    def outcome(self, allowances: Floats, costs: Costs) -> Replayed:
        """Replay the log with one allowance for each row of the table."""
        return self.replay(self.start_times(allowances), costs)

    def replay(self, starts: Floats, costs: Costs) -> Replayed:
        """Replay the log with these (sessions, jobs) start times."""
        durations = self.sessions.pad(self.durations)
        rules = self.rules.at(self.sessions.rows)
        return replay(starts, durations, costs, rules, self.run.conditions(self.sessions))

    def only(self, kept: Bools) -> "Log":
        """Return the `kept` rows as a log of their own, in the order of the jobs."""
        return self._of_jobs(self.sessions.pad(kept, False))

    def _of_jobs(self, kept: Bools) -> "Log":
        rows = self.sessions.rows[kept]
        sessions = Sessions.from_labels(pd.factorize(np.nonzero(kept)[0])[0])
        per_row: dict[str, Any] = {name: getattr(self, name).at(rows) for name in ("rules", "timeline", "run")}
        return replace(self, table=self.table.iloc[rows], durations=self.durations[rows], sessions=sessions, **per_row)


def as_table(jobs: Any, columns: Iterable[Hashable] = ()) -> pd.DataFrame:
    """Return the jobs as a DataFrame. `columns` help to read a file; a Pipeline's array gets columns x0, x1, ..."""
    if isinstance(jobs, str | PathLike):
        return read_table(jobs, columns=columns)
    if hasattr(jobs, "to_pandas"):  # Arrow and Polars tables, whose names and types NumPy would lose.
        jobs = jobs.to_pandas()
    if not isinstance(jobs, pd.DataFrame):
        try:
            table = pd.DataFrame(jobs.toarray() if sparse.issparse(jobs) else jobs)
        except (TypeError, ValueError) as error:
            raise CaspError(f"The jobs must be a table with one row per job, but are not: {error}") from error
        jobs = table.add_prefix("x") if isinstance(table.columns, pd.RangeIndex) else table
    if len(jobs) == 0:
        raise CaspError("The table must have at least one job, but has no rows.")
    return jobs


@dataclass(frozen=True, kw_only=True)
class DurationColumns:
    """Where a table has its durations: in one column, as numbers of a `unit` or with their own, or between two."""

    duration: Hashable | None = None
    unit: str = "minutes"
    start: Hashable | None = None
    end: Hashable | None = None

    @property
    def names(self) -> list[Hashable]:
        return [self.start, self.end] if self.duration is None else [self.duration]

    def minutes(self, table: pd.DataFrame, errors: str = "raise") -> pd.Series:
        cells = [get_column(table, name) for name in self.names]
        if self.duration is None:
            return durations_between(cells[0], cells[1], errors=errors)
        return read_durations(cells[0], self.unit, errors=errors)


def as_duration_cells(table: pd.DataFrame, durations: Any) -> pd.Series:
    """Turn one duration per row into a column with the index of `table`."""
    if isinstance(durations, pd.DataFrame) and durations.shape[1] == 1:
        durations = durations.iloc[:, 0]
    if np.shape(durations) not in ((len(table),), (len(table), 1)):
        raise CaspError(
            f"Each of the {len(table):,} jobs needs one duration, but they have shape {np.shape(durations)}."
        )
    labels = durations.index if isinstance(durations, pd.Series) else table.index
    if not labels.equals(table.index) and labels.isin(table.index).all():
        raise CaspError(
            "The durations have the jobs' index in another order, so it is unclear which is whose. To pair them by "
            "index, give durations.loc[jobs.index], or by position, durations.to_numpy()."
        )
    name = getattr(durations, "name", None)
    values = durations.array if isinstance(durations, pd.Series) else np.ravel(durations)
    cells = pd.Series(values, index=table.index, name="durations" if name is None else name)
    return Conventions.of(durations if getattr(durations, "attrs", None) else table).attach(cells)


def usable_rows(
    table: pd.DataFrame,
    minutes: Floats,
    session: Sequence[Hashable],
    booked: Hashable | None,
    order: Hashable | None,
    is_walk_in: Bools,
) -> Bools:
    """Mark the rows with a duration, a session, and any time and order that a booked job needs. Warn of others."""
    bad = np.any([np.isnan(minutes), *(lacks_session(get_column(table, name)) for name in session)], axis=0)
    if booked is not None:
        bad |= lacks_session(get_column(table, booked)) & ~is_walk_in
    if order is not None:
        bad |= np.isnan(order_readings(get_column(table, order))[0]) & ~is_walk_in
    if bad.all():
        raise CaspError("A row needs a duration, a session and any order, but none has all. Check the columns.")
    if bad.any():
        warn(f"Skipped {bad.sum():,} of {len(bad):,} rows that cannot be used: {list_rows(table.index[bad])}.")
    return ~bad


def as_names(columns: Columns, *, but: str | None = None) -> list[Hashable]:
    """Return no column, one or several as a list, without any spelling of the name `but`."""
    if columns is None:
        return []
    names = columns if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    return [name for name in names if but is None or plain_name(name) != but]


def names_in(table: pd.DataFrame, columns: Columns) -> list[Hashable]:
    """Return the table's own names for these columns, each once."""
    return list(dict.fromkeys(get_column(table, name).name for name in as_names(columns)))
