"""Signs that a log had other servers than the rules say: more of them, or not all the time."""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.files.cells.columns import is_blank, uniquely_named
from casp_keras.files.cells.text import as_text
from casp_keras.files.cells.times import Times
from casp_keras.logs.column_names import is_named
from casp_keras.logs.finding import Finding, flag
from casp_keras.logs.guessing import Guesser
from casp_keras.logs.handovers import ENOUGH_HANDOVERS, jobs_at_once
from casp_keras.logs.log import Log

# The share of jobs that may begin with all servers busy, through slips in the records.
SLIPS = 0.05
# The share that may begin with all servers busy, if one of the jobs under way is all but over.
_BRIEF_OVERLAPS = 0.3
# Jobs that take so many times their booked time, session after session, had more than one server.
_OVERLOAD = 1.6
_MOST_ROOMS = 500


def server_findings(log: Log, session: Sequence[Hashable]) -> Iterator[Finding]:
    return _overload(log) if log.timeline.start is None else _overlaps(log, session)


def _overlaps(log: Log, session: Sequence[Hashable]) -> Iterator[Finding]:
    start = np.asarray(log.timeline.start)
    servers = log.run.servers
    at_once = jobs_at_once(start, log.durations, log.sessions.labels)
    deep = jobs_at_once(start, log.durations, log.sessions.labels, grace=0.3)
    if (share := (at_once > servers).mean()) <= _BRIEF_OVERLAPS and (deep > servers).mean() <= SLIPS:
        if np.ptp(log.run.servers_of(log.sessions)) == 0 and servers > 1 and _are_part_time(log, at_once, servers):
            message = (
                f"All {servers} servers work at once only on some days or for part of the day, and the rest would "
                "count as idle time. Add the room or clinician to --session, or choose the rows of one with --keep."
            )
            yield Finding("part-time-servers", message, is_doubt=True)
        return
    most = int(np.quantile(at_once, 0.995, method="lower"))
    busy = "before the one before has ended" if servers == 1 else f"while {servers} others are under way"
    shown = f"{share:.0%} of the jobs begin {busy}: up to {most} overlap"
    room = column_of_servers(log) if session else None
    if room is not None and (_are_part_time(log, at_once, most) or not _is_one_queue(log, room)):
        remedy: dict[str, Any] = {"session": [*session, room]}
        advice = f"Each {room!r} has its own list, so give {flag('session', ','.join(map(str, remedy['session'])))}."
        if is_blank(log.table[room]).any():
            remedy["skip_bad_rows"] = True
        yield Finding("overlaps", f"{shown}. {advice}", is_doubt=True, remedy=remedy)
    elif servers == 1 and room is None and _may_be_arrivals(log):
        message = (
            f"{share:.0%} of the jobs begin {busy}. If "
            f"{log.timeline.columns['start']!r} is when they arrived, the durations include the wait: give the column "
            f"of when they were seen with --start. If several servers work at once, give --servers {most}."
        )
        yield Finding("start-is-arrival", message, is_doubt=True)
    elif share <= _BRIEF_OVERLAPS and room is None:
        advice = f"If more servers share the queue, and not just some jobs run side by side, give --servers {most}."
        yield Finding("side-by-side", f"{shown}. {advice}", is_doubt=True)
    else:
        advice = f"If servers share a queue, give --servers {most}. If not, add the room or door to --session."
        # The servers of a queue are all busy now and then. Otherwise `most` is just the busiest moment.
        remedy = {"servers": most} if (at_once >= most).mean() > SLIPS else {}
        yield Finding("overlaps", f"{shown}. {advice}", is_doubt=True, remedy=remedy)


def column_of_servers(log: Log) -> Hashable | None:
    """Find the column that splits the sessions into the fewest parts with one job at a time.

    Failing that, one that is named like staff or rooms will do, if its jobs only now and then run side by side.
    """
    start = np.asarray(log.timeline.start)
    parts = {}
    for name, cells in uniquely_named(log.table).items():
        rooms, values = pd.factorize(as_text(cells))
        labels, _ = pd.factorize(log.sessions.labels * len(cells) + rooms)
        count = labels.max() + 1
        if name in log.timeline.columns.values() or len(values) > _MOST_ROOMS or is_named(name, "person"):
            continue
        if len(log.sessions) < count <= len(labels) / 2 and is_blank(cells)[log.served].mean() < SLIPS:
            overlapping = (jobs_at_once(start, log.durations, labels) > 1).mean()
            if overlapping <= (_BRIEF_OVERLAPS if is_named(name, "staff", "room") else SLIPS / 5):
                parts[name] = (overlapping > SLIPS / 5, count)
    return min(parts, key=parts.__getitem__, default=None)


def _may_be_arrivals(log: Log) -> bool:
    times = log.timeline
    if times.arrived is not None or not is_named(times.columns["start"], "arrived"):
        return False
    return times.booked is None or bool((np.asarray(times.start) < times.booked)[log.served].mean() > 0.5)


def _are_part_time(log: Log, at_once: Ints, servers: int) -> bool:
    """Tell whether all servers are often busy, but never in some quarter of the session, or never on many days.

    `at_once` has a count for each job with a start. A session's first few jobs cannot fill all servers.
    """
    jobs = pd.DataFrame({"start": log.timeline.start, "session": log.sessions.labels}).dropna()
    jobs["full"] = at_once >= servers
    can_fill = jobs.groupby("session")["start"].rank(method="max") >= servers
    since = jobs["start"] - jobs.groupby("session")["start"].transform("min")
    quarters = (4 * since / (since.groupby(jobs["session"]).transform("max") + 1)).astype(int)
    by_quarter = jobs[can_fill].groupby(quarters)["full"].mean()
    by_day = jobs.groupby("session")["full"].mean()
    in_hours = by_quarter.max() > 0.2 and by_quarter.min() < by_quarter.max() / 20
    return bool(in_hours or ((by_day == 0).mean() > 0.15 and by_day[by_day > 0].mean() > 0.4))


def _is_one_queue(log: Log, room: Hashable) -> bool:
    """Tell whether jobs that had to wait were taken in turn, and by whichever server came free first."""
    times = log.timeline
    start = np.asarray(times.start)
    jobs = pd.DataFrame({"session": log.sessions.labels, "room": as_text(log.table[room]).to_numpy(), "start": start})
    jobs["end"] = start + log.durations
    jobs["due"] = _arrivals(log) if times.due is None else times.due
    jobs["arrived"] = jobs["due"] if times.arrived is None else times.arrived
    jobs["booked"] = jobs["due"] if times.booked is None else times.booked
    jobs = jobs.dropna().sort_values("start")
    # Among jobs that are due together, a short wait looks the same in a queue and on a list.
    typical = np.median(log.durations[log.served])
    is_tied = jobs.duplicated(["session", "booked"], keep=False)
    waited = jobs["start"] > jobs["due"] + np.where(is_tied, typical / 2, 1)
    if waited.sum() < ENOUGH_HANDOVERS:
        return False
    # A server that pauses for longer than a job takes is away, and not passed over.
    free = jobs.groupby(["session", "room"])["end"].shift()
    jobs["free"] = free.where(jobs["start"] - free < typical)

    def overtaken(order: str) -> float:
        last_first = jobs.sort_values([order, "start"], ascending=False)
        return float((last_first.groupby("session")["start"].cummin() < last_first["start"] - 1)[waited].mean())

    by_freedom = jobs.dropna().sort_values(["free", "start"])
    passed_over = (by_freedom.groupby("session")["start"].cummax() > by_freedom["start"] + 1)[waited]
    return bool(min(map(overtaken, ("due", "arrived", "booked"))) < 0.02 and passed_over.sum() < 0.2 * waited.sum())


def _arrivals(log: Log) -> Floats:
    """Read the times at which jobs joined the queue from a column that no argument names. NaN if there is none."""
    columns = log.timeline.columns
    name = Guesser(log.table).arrived(columns.values(), columns["start"])
    if name is None:
        return np.full(len(log.table), np.nan)
    waits = Times.required(log.table[columns["start"]]).clock - Times.required(log.table[name]).clock
    return np.asarray(log.timeline.start) - waits % MINUTES_PER_DAY


def _overload(log: Log) -> Iterator[Finding]:
    times = np.sort(log.sessions.pad(np.asarray(log.timeline.booked), np.nan), axis=1)
    steps = np.diff(times, axis=1)
    if not (steps > 0).any():
        return
    booked = np.nansum(steps) + len(times) * np.median(steps[steps > 0])
    if (load := log.work.sum() / booked) >= _OVERLOAD * log.run.servers:
        message = (
            f"The jobs take {load:.1f} times the time that {log.timeline.columns['booked']!r} books for them, as if "
            f"several servers worked at once. If so, give --servers {math.ceil(load)}, or add the room or door to "
            "--session. If not, give the times at which jobs began with --start."
        )
        yield Finding("overload", message, is_doubt=True)
