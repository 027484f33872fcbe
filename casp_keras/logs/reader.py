"""How a policy reads its log: the settings that name columns, and the checks that the log must pass."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools
from casp_keras.core.costs import Costs, check_costs, check_trade_off
from casp_keras.core.errors import CaspError, check_count, check_seed, warn, withholding_warnings
from casp_keras.core.rules import NO_RULES, Rules, check_rules
from casp_keras.core.scale import DurationScale
from casp_keras.core.terms import Terms
from casp_keras.files.cells.columns import get_column, is_blank, list_rows
from casp_keras.files.cells.durations import is_copy_of_durations, read_durations, refuse_copy_of_durations
from casp_keras.files.cells.marks import read_no_shows
from casp_keras.files.cells.times import kind_of_times
from casp_keras.logs.finding import Finding, FindingError
from casp_keras.logs.findings.queue import queue_findings
from casp_keras.logs.findings.rows import repeated_rows, row_findings
from casp_keras.logs.findings.suspicions import suspicions
from casp_keras.logs.handovers import ENOUGH_HANDOVERS
from casp_keras.logs.inference import with_run
from casp_keras.logs.lists import read_rules
from casp_keras.logs.log import (
    UNUSABLE,
    Columns,
    DurationColumns,
    Log,
    as_duration_cells,
    as_names,
    as_table,
    names_in,
    usable_rows,
)
from casp_keras.logs.rota.reading import read_rota
from casp_keras.logs.run import Run
from casp_keras.logs.selection import (
    Choice,
    check_choice_of_rows,
    choose_rows,
    describe_left_out,
    warn_of_misspelt_values,
)
from casp_keras.logs.session_names import SessionNames
from casp_keras.logs.sessions import Sessions, group_by_columns, group_by_count
from casp_keras.logs.timeline import ROLES, Timeline
from casp_keras.logs.walk_ins import (
    LoggedWalkIns,
    are_called_walk_ins,
    lacks_appointment,
    refuse_walk_ins,
    with_days_of_walk_ins,
)

DEFAULT_JOBS_PER_SESSION = 10
_INVERT = "If it marks those who came, call it 'attended', or give a column that says the opposite."


@dataclass(frozen=True, kw_only=True, eq=False)
class Reader:
    """The settings by which a log is read. `Scheduler` explains them.

    Attributes:
        turnover_: The mean that was learned earlier, for a log that shows none.
    """

    costs: Costs = field(default=Costs())
    rules: Rules = field(default=NO_RULES)
    session: Columns = None
    jobs_per_session: int | None = None
    order: Hashable | None = None
    features: Columns = None
    seed: int = 0
    categories: Columns = None
    text: Columns = None
    skip_bad_rows: bool = False
    keep: Choice = None
    drop: Choice = None
    drop_repeats: Hashable | None = None
    booked: Hashable | None = None
    arrived: Hashable | None = None
    start: Hashable | None = None
    end: Hashable | None = None
    history: Columns = None
    date: Hashable | None = None
    lead: int = 1
    walk_ins: bool = False
    rota: Any = None
    image: Hashable | None = None
    label: Hashable | None = None
    turnover_: float | None = None

    def read_log(self, jobs: Any, durations: Any = None) -> Log:
        """Check the settings and the log as `fit` does, without fitting."""
        self.check_settings()
        return self.check_jobs(self.read_jobs(jobs, durations))

    def columns_to_schedule(self) -> list[Hashable]:
        """Return the columns that a list of jobs is expected to have, by which its table is found in a file."""
        features = [*as_names(self.features), *as_names(self.text)]
        amounts = self._checked_rules().amounts.values()
        others = [*as_names(self.session), *as_names(self.history), *self._columns_with_a_role().values()]
        return [*features, *others, *amounts]

    def columns_of_log(self) -> list[Hashable]:
        """Return the columns that a log is expected to have, other than its durations."""
        return [
            *self.columns_to_schedule(),
            *as_names(self.order),
            *as_names(self.booked),
            *as_names(self.date),
            *self._columns_of_the_past(),
        ]

    def with_own_columns(self, log: Log) -> Log:
        """Give a log from another reader this reader's features, categories and text, where it names any."""
        text = log.text if self.text is None else names_in(log.table, self.text)
        features = (
            names_in(log.table, [*log.features, *text]) if self.features is None else self._feature_names(log, None)
        )
        categories = log.categories if self.categories is None else names_in(log.table, self.categories)
        return replace(log, features=features, categories=categories, text=[name for name in text if name in features])

    def check_settings(self) -> None:
        check_seed(self.seed)
        check_trade_off(check_costs(self.costs))

    def check_jobs(self, log: Log) -> Log:
        """Check that there is something to learn from a log, and return it with its features, run and findings."""
        log = self._with_features(log)
        _check_who_came(log, self.rules.no_show)
        DurationScale.of(log.durations[log.served])
        if log.sessions.lengths.max() < 2:
            raise CaspError(
                "Learning needs a session of two jobs or more, but every session has one job. "
                "Check that the session columns name a day or a room, not a job."
            )
        log = self.with_run(log)
        if self.rules.learns_turnover and log.run.turnovers is None:
            raise CaspError(
                f"A turnover is learned from {ENOUGH_HANDOVERS} gaps or more in which the next job was due, but the "
                "log shows none. That takes --start (start), and lists that are not all booked loosely. Otherwise "
                "give --turnover as minutes."
            )
        findings = row_findings(log, as_names(self.session))
        if not any(finding.is_doubt for finding in findings):  # Such rows would show overlaps and gaps of their own.
            findings += queue_findings(log, as_names(self.session), self.seed)
        findings += [*self._unused_arguments(log), *suspicions(log, self.order)]
        for finding in findings:
            if finding.is_fault:
                raise FindingError(finding)
        for finding in findings:
            warn(finding.message)
        return replace(log, findings=findings)

    def with_run(self, log: Log) -> Log:
        """Return the log with how it ran, in the hours of any rota."""
        if (rota := read_rota(self.rota, log.table)) is None:
            return with_run(log, self.rules, self.seed)
        names = SessionNames.of(log.table, log.sessions.rows[:, 0], as_names(self.session))
        shifts = rota.shifts_of(names)
        if len(lacking := np.flatnonzero(np.isnan(shifts.values("opening")))):
            warn(
                f"By the rota, {len(lacking):,} of the log's {len(names):,} sessions did not take place: "
                f"{names.in_words(lacking)}. They are replayed without its hours and breaks."
            )
        return with_run(log, self.rules, self.seed, shifts)

    def _unused_arguments(self, log: Log) -> Iterator[Finding]:
        if self.rules.breaks and not log.run.breaks:
            message = "The log is replayed without its breaks, since it has no clock. Give --booked times, or --start."
            yield Finding("no-clock", message)
        if self.walk_ins and log.run.walk_ins is None:
            message = f"Everybody who came has a time in {self.booked!r}, so --walk-ins (walk_ins) has no effect."
            yield Finding("no-walk-ins", message)
        if self.rules.learns_turnover and log.timeline.due is None:
            message = "Without --booked times, every gap between two jobs is learned as turnover, idle time included."
            yield Finding("no-appointments", message)
        if self.arrived is not None and log.run.lateness is None:
            message = "Arrivals count from appointment times, so all are taken as punctual. Give those with --booked."
            yield Finding("no-appointments", message)
        if self.order is not None and log.sorted_by is not None:
            message = f"With arrivals, jobs follow {log.sorted_by!r}, not {self.order!r}. Leave out --order."
            yield Finding("booked-order", message, remedy={"order": None})

    def _checked_rules(self) -> Rules:
        for rule, name in check_rules(self.rules).per_job.items():
            if not isinstance(name, str | int) or isinstance(name, bool):
                raise CaspError(f"For a policy, the rule {rule} is a column's name, but is {name!r:.60}. Name one.")
        return self.rules

    def read_jobs(self, jobs: Any, durations: Any) -> Log:
        """Read the jobs as a log, still without its features and its run."""
        source = self._source_of(durations)
        whole = as_table(jobs, [*self.columns_of_log(), *(source.names if source else ())])
        used, reasons = self._chosen_rows(whole)
        table = whole if used.all() else whole[used]
        cells = as_duration_cells(whole, durations)[used] if source is None else get_column(table, source.names[-1])

        def minutes_of(rows: Bools, errors: str) -> pd.Series:
            return read_durations(cells[rows], errors=errors) if source is None else source.minutes(table[rows], errors)

        missed = None if self.rules.no_show is None else _no_shows(get_column(table, self.rules.no_show), minutes_of)
        served = np.full(len(table), True) if missed is None else ~missed
        minutes = np.zeros(len(table))
        if served.any():
            minutes[served] = minutes_of(served, "coerce" if self.skip_bad_rows else "raise")
        unbooked = self._walk_in_rows(table, served & ~np.isnan(minutes))
        table = with_days_of_walk_ins(table, unbooked, as_names(self.session), self._times)
        if missed is not None and self.order is not None:
            table = self._with_no_shows_placed(table, missed)
        if self.skip_bad_rows:
            kept = usable_rows(table, minutes, as_names(self.session), self.booked, self.order, unbooked)
            if missed is not None and (missed & ~kept).sum() > max(missed.sum() / 2, 0.01 * len(table)):
                raise CaspError(
                    f"Most no-shows lack a session or a booked time: {list_rows(table.index[missed & ~kept], 5)}. "
                    "Without them too few would be expected. Fill those cells in, or leave the rows out with --drop."
                )
            table = table[kept]
            minutes = minutes[kept]
            unbooked = unbooked[kept]
            missed = None if missed is None else missed[kept]
            used[used] = kept
            reasons[UNUSABLE] = int((~kept).sum())
        walk_ins = None
        if unbooked.any():
            walk_ins = LoggedWalkIns.read(table, minutes, unbooked, as_names(self.session), self._times, self.seed)
            table = table[~unbooked]
            minutes = minutes[~unbooked]
            missed = None if missed is None else missed[~unbooked]

        rules = self.rules.with_turnover(self.turnover_ or 0.0)
        log = self._with_timeline(
            Log(
                table,
                minutes,
                self.sessions_of_log(table),
                rules=read_rules(table, Terms(costs=self.costs, rules=rules), missed),
                run=Run(walk_ins=walk_ins),
            )
        )
        if self.drop_repeats is not None:
            repeated = repeated_rows(log, self.drop_repeats)
            log = log.only(~repeated)
            reasons["repeated"] = int(repeated.sum())
        reasons = +reasons  # Drop the reasons that no row had.
        log = replace(log, duration_column=cells.name, duration_source=source)
        return replace(log, left_out=None if used.all() else whole[~used], reasons=reasons)

    def _source_of(self, durations: Any) -> DurationColumns | None:
        """Return the columns that hold the durations, or None if the durations are given as values."""
        if durations is None and (self.start is None or self.end is None):
            raise CaspError("Say how long the jobs took: give the durations, or the columns start and end.")
        if durations is None or isinstance(durations, str):
            return DurationColumns(duration=durations, start=self.start, end=self.end)
        return durations if isinstance(durations, DurationColumns) else None

    def _chosen_rows(self, table: pd.DataFrame) -> tuple[Bools, Counter[str]]:
        warn_of_misspelt_values(table, self.keep, self.drop)
        chosen, reasons = choose_rows(table, self.keep, self.drop)
        if not chosen.any():
            raise CaspError(f"A log needs rows, but --keep and --drop leave none. {describe_left_out(reasons)}")
        return chosen, reasons

    @property
    def _times(self) -> dict[str, Hashable]:
        return {role: name for role in (*ROLES, "end") if (name := getattr(self, role)) is not None}

    def _walk_in_rows(self, table: pd.DataFrame, came: Bools) -> Bools:
        if not self.walk_ins:
            if self.booked is not None and as_names(self.session) and not self.skip_bad_rows:
                refuse_walk_ins(get_column(table, self.booked), came)
            return np.full(len(table), False)
        if self.booked is None or not as_names(self.session):
            raise CaspError("Walk-ins are the jobs of a session that have no appointment. Give --booked and --session.")
        return came & (lacks_appointment(get_column(table, self.booked)) | are_called_walk_ins(table))

    def _with_timeline(self, log: Log) -> Log:
        columns = self._times
        # Rows that are cut into sessions by count come from any days, so their clock times say nothing of each other.
        is_cut = not as_names(self.session) and self.booked is None
        if is_cut and "start" in columns and kind_of_times(get_column(log.table, self.start)) == "clock":
            return log
        timeline = Timeline.read(log.table, log.sessions, log.served, columns)
        sessions, column = timeline.in_order(log.sessions, is_given=self.order is not None)
        return replace(log, timeline=timeline, sessions=sessions, sorted_by=column)

    def _with_no_shows_placed(self, table: pd.DataFrame, missed: Bools) -> pd.DataFrame:
        """Give a no-show with an empty `order` cell, such as a start time, that of the row above it in its session."""
        cells = get_column(table, self.order)
        blank = is_blank(cells)
        if not (missed & blank).any() or blank.all():
            return table
        keys = [get_column(table, name).to_numpy() for name in as_names(self.session)]
        own = pd.Series(np.arange(len(table)))
        known = own.where(~blank)
        within = known.groupby(keys or np.zeros(len(table)), dropna=False)
        source = within.ffill().fillna(within.bfill()).fillna(known.ffill()).fillna(known.bfill())
        placed = table.copy()
        placed[cells.name] = cells.array.take(source.where(missed, own).to_numpy(np.intp))
        return placed

    def _with_features(self, log: Log) -> Log:
        features = self._feature_names(log, log.duration_column)
        categories = names_in(log.table, self.categories)
        text = names_in(log.table, self.text)
        has_features = bool(features if self.features is None else as_names(self.features))
        if has_features and (others := [name for name in categories if name not in features]):
            raise CaspError(f"Only a feature can be a category, but {others[0]!r} is none. Add it to the features.")
        return replace(log, features=features, categories=categories, text=text)

    def _feature_names(self, log: Log, answer: Hashable | None) -> list[Hashable]:
        """Return the features' names, and refuse any that has another role. `answer` is the column of the durations."""
        table = log.table
        served = log.served
        minutes = log.durations[log.served]
        roles = {get_column(table, name).name: role for role, name in self._columns_with_a_role().items()}
        if answer is not None:
            roles[answer] = "the duration"
        names = names_in(table, [*as_names(self.features), *as_names(self.text)])
        if late := [name for name in names_in(table, self.history) if name in roles]:
            raise CaspError(f"History is kept by what is known at booking, but {late[0]!r} is {roles[late[0]]}.")
        for name in names:
            if name in roles:
                raise CaspError(
                    f"A feature must be a fact known at booking, but {name!r} is {roles[name]}. Leave it out."
                )
            refuse_copy_of_durations(table[name][served], minutes)
        if self.features is None:
            named = [*as_names(self.session), *as_names(self.order), *self._columns_of_the_past()]
            named += [*as_names(self.history), *as_names(self.date)]
            taken = [*roles, *(get_column(table, name).name for name in named)]
            others = [name for name in table.columns if name not in taken]
            usable = [name for name in others if not is_copy_of_durations(get_column(table, name)[served], minutes)]
            return list(dict.fromkeys([*usable, *names]))
        return names

    def _columns_with_a_role(self) -> dict[str, Hashable]:
        """Return the columns that the policy reads in a way of its own, and never as features."""
        if self.label is not None and self.image is None:
            raise CaspError(f"A label describes an image, but {self.label!r} came without one. Name the image column.")
        roles = {
            "the mark of a no-show": self.rules.no_show,
            "the image": self.image,
            "the label, which is for training only": self.label,
        }
        return {role: name for role, name in roles.items() if name is not None}

    def _columns_of_the_past(self) -> list[Hashable]:
        """Return the columns that choose a log's rows or say how they ran. They are features only if named as such."""
        chosen_by = [*check_choice_of_rows("keep", self.keep), *check_choice_of_rows("drop", self.drop)]
        return [
            *chosen_by,
            *(name for name in (self.drop_repeats, self.arrived, self.start, self.end) if name is not None),
        ]

    def sessions_of_log(self, table: pd.DataFrame) -> Sessions:
        if not as_names(self.session):
            count = DEFAULT_JOBS_PER_SESSION if self.jobs_per_session is None else self.jobs_per_session
            return group_by_count(table, check_count("jobs_per_session", count, least=2), self.order)
        if self.jobs_per_session is not None:
            raise CaspError("Sessions come from session columns or from jobs_per_session, but both were given.")
        return group_by_columns(table, as_names(self.session), self.order)


def _no_shows(cells: pd.Series, minutes_of: Callable[[Bools, str], pd.Series]) -> Bools:
    """Read the marks of no-shows, and refuse them if the durations show that they are the wrong way round."""
    took_time = np.full(len(cells), False)
    with withholding_warnings(), suppress(CaspError):  # Reading the durations of those who came will report these.
        took_time = minutes_of(~took_time, "coerce").to_numpy() > 0
    missed = read_no_shows(cells, took_time)
    if missed.any() and not missed.all() and took_time[missed].mean() > 0.5 > took_time[~missed].mean():
        raise CaspError(f"The jobs that {cells.name!r} marks as no-shows took time, and the others did not. {_INVERT}")
    return missed


def _check_who_came(log: Log, column: Hashable) -> None:
    if not log.served.any():
        raise CaspError(f"Some job must have come, but {column!r} marks every one as a no-show. {_INVERT}")
    if log.served.mean() < 0.5:
        warn(f"Column {column!r} marks {(~log.served).sum():,} of {len(log.table):,} jobs as no-shows. {_INVERT}")
