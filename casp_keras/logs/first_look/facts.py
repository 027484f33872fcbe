"""What a log shows, a line for each topic."""

from collections.abc import Iterator

import numpy as np

from casp_keras.core.arrays import Floats
from casp_keras.files.cells.columns import in_words, to_labels
from casp_keras.files.cells.times import format_clock
from casp_keras.logs.assumptions import describe_habits, describe_walk_ins, usual_opening
from casp_keras.logs.findings.rows import columns_of_statuses
from casp_keras.logs.first_look.usefulness import Usefulness
from casp_keras.logs.handovers import Handovers, jobs_at_once
from casp_keras.logs.inference import Agreement
from casp_keras.logs.log import Log
from casp_keras.logs.selection import describe_left_out
from casp_keras.logs.turnovers import turnovers_shown

Facts = Iterator[tuple[str, str]]


def facts(log: Log, columns: Usefulness, seed: int) -> dict[str, str]:
    """Return what the log shows, as text by topic. Topics on which it shows nothing are left out."""
    topics = [*_jobs(log), *_punctuality(log), *_between_jobs(log, seed), *_waits(log), *_columns(columns)]
    return {topic: text for topic, text in topics if text}


def _jobs(log: Log) -> Facts:
    lengths = log.sessions.lengths
    minutes = log.durations[log.served]
    opening = usual_opening(log)
    sizes = f"{lengths.min():,}" if np.ptp(lengths) == 0 else f"{lengths.min():,} to {lengths.max():,}"
    opens = "" if opening is None else f", opening at about {format_clock(np.array([5 * round(opening / 5)]))[0]}"
    yield "Sessions", f"{len(lengths):,}, of {sizes} jobs{opens}. In all, {len(log.table):,} jobs."
    yield "Order", "" if log.sorted_by is None else f"The rows run against {log.sorted_by!r}, so jobs follow that."
    yield "Rows", describe_left_out(log.reasons)
    for cells, _ in columns_of_statuses(log.whole_table):
        counts = to_labels(cells).value_counts()
        yield "Statuses", f"In {cells.name!r}: {', '.join(f'{rows:,} {value!r}' for value, rows in counts.items())}."
        break
    yield "No-shows", "" if log.served.all() else f"{(~log.served).sum():,}, or {(~log.served).mean():.0%} of the jobs."
    yield "Durations", f"{minutes.mean():,.1f} minutes on average; {_usual_range(minutes)}."
    if (walk_ins := log.run.walk_ins) is not None:
        count = walk_ins.count(log.sessions)
        each = f"{count / len(lengths):,.1f} a session, of {np.nanmean(walk_ins.durations):,.1f} minutes on average"
        yield "Walk-ins", f"{count:,} besides the jobs: {each}. {describe_walk_ins(log)}"


def _punctuality(log: Log) -> Facts:
    if log.run.lateness is not None:
        late = log.run.lateness[log.served]
        yield "Arrivals", f"{_late_or_early(late)}; {(late > 5).mean():.0%} are over 5 minutes late."
        if log.timeline.start is not None:
            yield "Server", f"It {describe_habits(log)}."
    if log.timeline.booked is not None and log.timeline.start is not None:
        delays = log.run.late_opening
        yield "Opening", "On time." if delays is None else f"{_late_or_early(delays[log.sessions.rows[:, 0]])}."


def _between_jobs(log: Log, seed: int) -> Facts:
    run = log.run
    kept = "Those due before one wait until after it" if run.habits.stops_for_breaks else "A backlog shortens them"
    breaks = [*run.breaks, *["those of the rota"] * bool(run.shifts and run.breaks_of(log.sessions))]
    yield "Breaks", f"{in_words(breaks).capitalize()}. {kept}." if breaks else ""
    if run.holes is not None:
        yield "Empty slots", f"{run.holes.sum() / len(log.sessions):,.1f} minutes a session, between appointments."
    if log.timeline.start is None or not np.isfinite(log.timeline.start).any():
        return
    over = (jobs_at_once(log.timeline.start, log.durations, log.sessions.labels) > run.servers).sum()
    servers = "the server is" if run.servers == 1 else f"all {run.servers} servers are"
    yield "Overlaps", f"{over:,} jobs begin while {servers} busy." if over else f"No job begins while {servers} busy."
    if (shown := turnovers_shown(log, seed)) is not None:
        minutes = f"{shown.mean:,.1f} minutes, give or take {shown.deviation:,.1f}."
        yield "Turnover", minutes if shown.median > 0 else "None: a job that is waiting begins at once."
    between = Handovers.of(log)
    turnovers = log.rules.turnover if run.turnovers is None else run.turnovers[between.earlier]
    idle = np.maximum(between.gaps - turnovers, 0).sum() / len(log.sessions)
    yield "Idle time", f"{idle:,.1f} minutes a session, between jobs."


def _waits(log: Log) -> Facts:
    times = log.timeline
    if times.start is None or times.due is None or not (known := np.isfinite(times.start - times.due)).any():
        yield "Waits", "Not recorded: that takes appointment or arrival times, and starts."
        return
    waits = np.maximum(times.start - times.due, 0)[known]
    since = "arrival" if times.booked is None else "appointment"
    if times.booked is not None and times.arrived is not None:
        since = "appointment or the arrival, whichever was later"
    yield "Waits", f"{waits.mean():,.1f} minutes on average from the {since}; {_usual_range(waits)}."
    if (agreement := Agreement.of(log)) is not None:
        how = "as recorded" if agreement.agrees else "and are not true to the log"
        yield "Replay", f"The booked times replay to a mean wait of {agreement.replayed_wait:,.1f} minutes, {how}."


def _columns(columns: Usefulness) -> Facts:
    useful = [f"{name!r} ({share:.0%})" if share >= 0.01 else repr(name) for name, share in columns.useful.items()]
    yield "Look useful", f"{', '.join(useful)}. In brackets: the variation that each explains." if useful else "None."
    afterwards = [f"{name!r} ({reason})" for name, reason in columns.afterwards.items()]
    yield "Known afterwards", f"{', '.join(afterwards)}." if afterwards else ""
    for topic, names in (("Identifiers", columns.identifiers), ("No clear use", columns.others)):
        yield topic, f"{', '.join(map(repr, names))}." if names else ""


def _usual_range(minutes: Floats) -> str:
    low, high = np.quantile(minutes, [0.1, 0.9])
    return f"eight in ten are from {low:,.1f} to {high:,.1f}"


def _late_or_early(minutes: Floats) -> str:
    side = "late" if minutes.mean() >= 0 else "early"
    return f"{abs(minutes.mean()):,.1f} minutes {side} on average, give or take {minutes.std():,.1f}"
