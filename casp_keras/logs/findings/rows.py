"""Rows that are not the jobs they seem to be: cancelled, repeated, never measured, or of other days."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.errors import CaspError, withholding_warnings
from casp_keras.files.cells.columns import distinct_labels, get_column, list_rows, to_labels, uniquely_named
from casp_keras.files.cells.marks import meanings
from casp_keras.files.cells.numbers import to_numbers
from casp_keras.files.cells.text import as_text, matches
from casp_keras.files.cells.times import format_clock, kind_of_times
from casp_keras.logs.column_names import is_named
from casp_keras.logs.finding import Finding, choice_flag, flag
from casp_keras.logs.guessing import Guesser, are_slot_lengths
from casp_keras.logs.log import UNUSABLE, Log, names_in
from casp_keras.logs.walk_ins import are_called_walk_ins, lacks_appointment, walk_ins_finding

_MOST_STATUSES = 30
_WORKING_DAY = 480


def row_findings(log: Log, session: Sequence[Hashable]) -> list[Finding]:
    days = [*_hours_for_minutes(log), *_many_days(log, session), *_split_nights(log)] if session else []
    return [
        *_statuses(log),
        *_repeats(log),
        *_default_ends(log),
        *_slot_lengths(log),
        *days,
        *(_walk_ins(log) if session else ()),
    ]


def columns_of_statuses(table: pd.DataFrame) -> Iterator[tuple[pd.Series, pd.Series]]:
    """Yield each column in which some job is missed or cancelled, and its `meanings`."""
    for _, cells in table.items():
        if not pd.api.types.is_numeric_dtype(cells) and as_text(cells.head(2000)).nunique() <= _MOST_STATUSES:
            said = meanings(cells)
            if said.isin(("missed", "cancelled")).any():
                yield cells, said


def repeated_rows(log: Log, column: Hashable) -> Bools:
    """Mark the rows that have the session, duration, times and value in `column` of an earlier row."""
    labels = to_labels(get_column(log.table, column)).to_numpy()
    return _visits(log).assign(key=labels, minutes=log.durations).duplicated().to_numpy() & (labels != "")


def _are_many(rows: Bools) -> bool:
    """Tell whether over 1% of the rows are marked. Fewer move a verdict too little to withhold it."""
    return bool(rows.mean() > 0.01)


def _visits(log: Log) -> pd.DataFrame:
    return pd.DataFrame({"session": log.sessions.labels, **log.timeline.known})


def _statuses(log: Log) -> Iterator[Finding]:
    """Report cancellations and no-shows that a column shows and the settings do not allow for.

    A feature may hold such words too, about an earlier visit. Then those jobs take time as others do.
    """
    everything = log.whole_table
    is_job = np.r_[log.served, np.full(len(everything) - len(log.table), False)]
    minutes = np.r_[log.durations, np.zeros(len(everything) - len(log.table))]
    for cells, said in columns_of_statuses(everything):
        missed = (said == "missed").to_numpy()
        cancelled = (said == "cancelled").to_numpy() & is_job
        is_status = "status" in str(cells.name).lower() and said.isin(("over", "present", "booked")).any()
        is_status &= cells.name not in log.features and not is_named(cells.name, "foreseen")
        if not is_status and (minutes[missed | cancelled] > 0).sum() > (missed | cancelled).sum() / 2:
            continue
        if cancelled.any():
            values = as_text(cells[cancelled]).unique().tolist()
            message = (
                f"Column {cells.name!r} says that {cancelled.sum():,} of the jobs were cancelled. "
                f"Leave them out with {choice_flag('drop', cells.name, values)}."
            )
            are_many = _are_many(cancelled)
            yield Finding("cancellations", message, are_many, {"drop": {cells.name: values}}, is_fault=are_many)
        if missed.any() and log.served.all():
            fate = "count as jobs" if is_job[missed].any() else "were left out, as if it were known who would come"
            message = (
                f"Column {cells.name!r} shows {missed.sum():,} no-shows, which {fate}. "
                f"Keep their rows, and give {flag('no_show', cells.name)}."
            )
            yield Finding("no-shows", message, _are_many(missed), {"no_show": cells.name}, _are_many(missed & is_job))


def _walk_ins(log: Log) -> Iterator[Finding]:
    """Report walk-ins that were skipped as bad rows, or that count as booked since the diary gave them a time."""
    if log.timeline.booked is None or log.run.walk_ins is not None:
        return
    if log.left_out is not None and log.duration_source is not None and log.reasons[UNUSABLE]:
        booked = get_column(log.left_out, log.timeline.columns["booked"])
        skipped = np.full(len(booked), False)
        with withholding_warnings(), suppress(CaspError):  # Rows that were left out need not be readable.
            skipped = lacks_appointment(booked) & (log.duration_source.minutes(log.left_out, "coerce").to_numpy() > 0)
        if skipped.any():
            sign = f"were left out, with no time in {booked.name!r}"
            yield walk_ins_finding(sign, booked.index[skipped], is_doubt=skipped.sum() > 0.01 * len(log.table))
            return
    if 0 < (called := are_called_walk_ins(log.table) & log.served).mean() < 0.5:
        yield walk_ins_finding("are called walk-ins, but count as booked", log.table.index[called])


def _repeats(log: Log) -> Iterator[Finding]:
    """Report rows that agree in a name or their times, and then in duration far more often than chance allows."""
    served = log.served
    visits = _visits(log)
    chance = float((pd.Series(log.durations[served]).value_counts(normalize=True) ** 2).sum())
    times = [log.timeline.columns[role] for role in log.timeline.known]
    for column in [*_names_of_jobs(log.table), *times[:1]]:
        codes, labels = distinct_labels(log.table[column])
        is_filled = (labels != "").to_numpy()[codes]
        if np.bincount(codes[is_filled]).max(initial=0) < 2:
            continue
        alike = int((visits.assign(key=codes).duplicated() & served & is_filled).sum())
        repeated = repeated_rows(log, column) if alike else np.full(len(served), False)
        same = int((repeated & served).sum())
        if same <= alike * (1 + chance) / 2 or chance**same >= 1e-3:
            continue
        # A column that is worked out from the duration agrees with it in other sessions too.
        pairs = pd.DataFrame({"key": codes, "minutes": log.durations})
        if column in times or pairs[served].duplicated().sum() < 1.5 * same:
            message = (
                f"{repeated.sum():,} rows repeat an earlier row's {column!r} and duration, as a join of two tables "
                f"does: {list_rows(log.table.index[repeated], 5)}. To count each job once, give "
                f"{flag('drop_repeats', column)}."
            )
            yield Finding("repeats", message, _are_many(repeated), {"drop_repeats": column})
            return


def _names_of_jobs(table: pd.DataFrame) -> list[Hashable]:
    """List the columns of text or whole numbers in which few rows are alike, the most varied first."""
    shares = {}
    for name, cells in uniquely_named(table.head(2000)).items():
        if (share := as_text(cells).nunique() / len(cells)) > 0.3 and kind_of_times(cells) is None:
            numbers = to_numbers(cells, decimal=".").values
            # A short log's ages and minutes are seldom alike either.
            if np.isnan(numbers).all() or (not (numbers % 1 > 0).any() and np.nanmax(numbers) >= len(cells) / 2):
                shares[name] = share
    return sorted(shares, key=shares.__getitem__, reverse=True)


def _default_ends(log: Log) -> Iterator[Finding]:
    """Report long jobs that end at one time of day, as when a system closes forgotten visits. Real ends vary."""
    if (start := log.timeline.start) is None:
        return
    low, middle, high = np.quantile(log.durations[log.served], [0.25, 0.5, 0.7])
    ends = np.floor(start + log.durations + 1e-6) % MINUTES_PER_DAY
    is_long = (log.durations > max(3 * middle, high + 3 * (high - low))) & np.isfinite(ends)
    for minute in pd.Series(ends[is_long]).value_counts().index[:3]:
        rows = is_long & (ends == minute)
        is_midnight = minute in (0, MINUTES_PER_DAY - 1)
        share = rows.sum() / is_long.sum()
        stands_out = share >= 0.1 if is_midnight else share >= 0.25 and len(np.unique(start[rows])) >= 3
        if stands_out and rows.sum() >= (ends == minute).sum() / 2:
            stamp = format_clock(np.array([minute]))[0]
            column = log.timeline.columns.get("end")
            advice = "Correct them" + ("" if column is None else f", or give {choice_flag('drop', column, [stamp])}")
            message = (
                f"The jobs that end at {stamp} take some {np.median(log.durations[rows]):,.0f} minutes, where most "
                f"take {middle:,.0f}: {list_rows(log.table.index[rows], 5)}. That looks like a default for visits "
                f"that nobody closed. {advice}."
            )
            remedy = {} if column is None else {"drop": {column: [stamp]}}
            yield Finding("default-ends", message, True, remedy, is_fault=is_midnight and bool(remedy))


def _slot_lengths(log: Log) -> Iterator[Finding]:
    """Report durations that are the booked slots. Real ones may be round too, but do not end as the next is due."""
    if log.timeline.planned is None or not are_slot_lengths(log.durations[log.served]):
        return
    steps = np.diff(log.sessions.pad(log.timeline.planned, np.nan), axis=1)
    if (steps == log.sessions.pad(log.durations)[:, :-1])[steps > 0].sum() > 0.7 * (steps > 0).sum():
        message = (
            "The durations are round, and end just as the next job begins, so they look like the slots as booked. "
            "Name the columns of what really happened, with --duration or with --start and --end."
        )
        yield Finding("slot-lengths", message, is_doubt=True)


def _hours_for_minutes(log: Log) -> Iterator[Finding]:
    """Find durations such as 3:45 that would fill more than a day if they were hours and minutes."""
    source = log.duration_source
    work = np.median(log.sessions.pad(log.durations, 0).sum(axis=1)) / log.run.servers
    if source is None or source.duration is None or source.unit != "minutes" or work < MINUTES_PER_DAY:
        return
    if matches(as_text(get_column(log.table, source.duration)), r"\d+:\d\d(?::00)?").mean() > 0.5:
        message = (
            f"Read as hours and minutes, {source.duration!r} gives a session {work / 60:,.0f} hours of work. "
            "Give --unit hours if that is so, or --unit seconds for minutes and seconds."
        )
        yield Finding("hours-for-minutes", message, is_fault=True)


def _split_nights(log: Log) -> Iterator[Finding]:
    """Report night shifts that midnight splits: work rests by day, and some sessions have one side of the night."""
    if log.timeline.planned is None:
        return
    clock = log.sessions.pad(log.timeline.planned % MINUTES_PER_DAY, np.nan)
    early = (clock < 60).any(axis=1)
    late = (clock >= MINUTES_PER_DAY - 60).any(axis=1)
    evening = (clock >= MINUTES_PER_DAY / 2).any(axis=1)
    morning = (clock < MINUTES_PER_DAY / 2).any(axis=1)
    if min(early.mean(), late.mean()) < 0.3 or not ((early & ~evening).any() and (late & ~morning).any()):
        return
    if np.diff(np.unique(clock[np.isfinite(clock)])).max() >= _WORKING_DAY:
        message = (
            "Work goes on through midnight, where the date changes, so each night is split between two sessions. "
            "If the times are in UTC, give --timezone. If not, give --session a column that names the night."
        )
        yield Finding("split-nights", message, is_doubt=True)


def _many_days(log: Log, session: Sequence[Hashable]) -> Iterator[Finding]:
    """Report sessions that last for days. A ship does stay for days, but many short jobs have nights between them."""
    sessions = log.sessions
    times = log.timeline.planned
    jobs = np.median(sessions.lengths)
    if times is not None and np.nanmax(times) > 2 * MINUTES_PER_DAY:
        padded = sessions.pad(times, np.nan)
        days = np.nanmedian(np.fmax.reduce(padded, axis=1) - np.fmin.reduce(padded, axis=1)) / MINUTES_PER_DAY
        holds = "spans"
        is_wrong = days > 1.5 and np.median(log.durations[log.served]) < 240
    else:
        days = np.median(sessions.pad(log.durations, 0).sum(axis=1)) / MINUTES_PER_DAY / log.run.servers
        # With clock times, the work of a few days may be that of a few servers, which their overlaps will show.
        holds = "holds the work of"
        is_wrong = days > (1.5 if times is None else 10) and jobs > 50
    if not is_wrong:
        return
    shown = f"A session {holds} about {days:,.0f} days, with {jobs:,.0f} jobs and no night between them."
    day = Guesser(log.table).day()
    if not set(day) <= set(names_in(log.table, session)):
        names = list(dict.fromkeys([*day, *session]))
        advice = f"Add the date, with {flag('session', ','.join(map(str, names)))}."
        is_sure = _are_days(get_column(log.table, day[-1]))
        yield Finding("many-days", f"{shown} {advice}", is_doubt=True, remedy={"session": names}, is_fault=is_sure)
    elif day:
        advice = "Check --unit. If several servers work at once, add their column to --session, or give --servers."
        yield Finding("many-days", f"{shown} {advice}", is_doubt=True)
    else:
        count = max(round(_WORKING_DAY * log.run.servers / log.work.mean()), 2)
        advice = f"Add a column with the date to --session, or give --jobs-per-session {count} in its place."
        remedy = {"session": None, "jobs_per_session": count}
        yield Finding("many-days", f"{shown} {advice}", is_doubt=True, remedy=remedy)


def _are_days(cells: pd.Series) -> bool:
    """Tell whether a column holds the jobs' days. A bare number that changes with most rows may be any feature."""
    return kind_of_times(cells) is not None or bool((cells != cells.shift()).mean() < 0.5)
