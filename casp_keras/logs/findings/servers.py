"""Signs that a log had other servers than the rules say: more of them, or not all the time."""

import math
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats, Ints
from casp_keras.files.cells.columns import is_blank, uniquely_named
from casp_keras.files.cells.text import as_text
from casp_keras.logs.finding import Finding, flag
from casp_keras.logs.guessing import is_named
from casp_keras.logs.handovers import ENOUGH_HANDOVERS, jobs_at_once
from casp_keras.logs.log import Log

# The share of jobs that may begin with all servers busy, through slips in the records.
SLIPS = 0.05
# And the share that may do so when another is all but over.
_BRIEF_OVERLAPS = 0.3
# Jobs that take so many times their booked time, session after session, had more than one server.
_OVERLOAD = 1.6
_MOST_ROOMS = 100


def server_findings(log: Log, session: Sequence[Hashable]) -> Iterator[Finding]:
    return _overload(log) if log.timeline.start is None else _overlaps(log, session)


def _overlaps(log: Log, session: Sequence[Hashable]) -> Iterator[Finding]:
    start, servers = np.asarray(log.timeline.start), log.run.servers
    at_once = jobs_at_once(start, log.durations, log.sessions.labels)
    deep = jobs_at_once(start, log.durations, log.sessions.labels, grace=0.3)
    if (share := (at_once > servers).mean()) <= _BRIEF_OVERLAPS and (deep > servers).mean() <= SLIPS:
        if servers > 1 and _are_part_time(log, at_once, servers):
            message = (
                f"All {servers} servers work at once only on some days or for part of the day, and the rest would "
                "count as idle time. Add the room or clinician to --session, or choose the rows of one with --keep."
            )
            yield Finding("part-time-servers", message, is_doubt=True)
        return
    most = int(np.quantile(at_once, 0.995, method="lower"))
    busy = "before the one before has ended" if servers == 1 else f"while {servers} others are under way"
    shown = f"{share:.0%} of the jobs begin {busy}: up to {most} overlap, so several servers work at once."
    room = _column_of_rooms(log, start) if session else None
    if room is not None and (_are_part_time(log, at_once, most) or not _is_one_queue(log, start)):
        names = [*session, room]
        advice = f"Each {room!r} has one job at a time, so give {flag('session', ','.join(map(str, names)))}."
        yield Finding("overlaps", f"{shown} {advice}", is_doubt=True, remedy={"session": names})
    elif servers == 1 and _may_be_arrivals(log):
        message = (
            f"{share:.0%} of the jobs begin {busy}, and most before their appointment. If "
            f"{log.timeline.columns['start']!r} is when they arrived, the durations include the wait: give the column "
            f"of when they were seen with --start. If several servers work at once, give --servers {most}."
        )
        yield Finding("start-is-arrival", message, is_doubt=True)
    else:
        advice = f"If they share a queue, give --servers {most}. If not, add the room or door to --session."
        yield Finding("overlaps", f"{shown} {advice}", is_doubt=True, remedy={"servers": most})


def _column_of_rooms(log: Log, start: Floats) -> Hashable | None:
    """The column that splits the sessions into fewest parts with a list of their own and no overlaps."""
    parts = {}
    for name, cells in uniquely_named(log.table).items():
        if name not in log.timeline.columns.values() and 1 < as_text(cells.head(2000)).nunique() <= _MOST_ROOMS:
            rooms, _ = pd.factorize(as_text(cells))
            labels, _ = pd.factorize(log.sessions.labels * len(cells) + rooms)
            overlapping = (jobs_at_once(start, log.durations, labels) > log.run.servers).mean()
            if overlapping <= SLIPS / 5 and 2 * (labels.max() + 1) <= len(labels) and not is_blank(cells).any():
                parts[name] = labels.max()
    return min(parts, key=parts.__getitem__, default=None)


def _may_be_arrivals(log: Log) -> bool:
    times = log.timeline
    if times.booked is None or times.arrived is not None or not is_named(times.columns["start"], "arrived"):
        return False
    return bool((np.asarray(times.start) < times.booked)[log.served].mean() > 0.5)


def _are_part_time(log: Log, at_once: Ints, servers: int) -> bool:
    """Whether all servers are often busy, but never in some quarter of the session, or never on many days.

    `at_once` is for each job with a start. A session's first few cannot fill all servers, however many are there.
    """
    jobs = pd.DataFrame({"start": log.timeline.start, "session": log.sessions.labels}).dropna()
    jobs["full"], can_fill = at_once >= servers, jobs.groupby("session")["start"].rank(method="max") >= servers
    since = jobs["start"] - jobs.groupby("session")["start"].transform("min")
    quarters = (4 * since / (since.groupby(jobs["session"]).transform("max") + 1)).astype(int)
    by_quarter, by_day = jobs[can_fill].groupby(quarters)["full"].mean(), jobs.groupby("session")["full"].mean()
    in_hours = by_quarter.max() > 0.2 and by_quarter.min() < by_quarter.max() / 20
    return bool(in_hours or ((by_day == 0).mean() > 0.15 and by_day[by_day > 0].mean() > 0.4))


def _is_one_queue(log: Log, start: Floats) -> bool:
    """Whether jobs that had to wait were taken in turn, by whichever server came free."""
    if (due := log.timeline.due) is None:
        return False
    order = np.lexsort([log.sessions.pad(times, np.nan) for times in (start, due)], axis=1)
    began = np.take_along_axis(log.sessions.pad(start, np.nan), order, axis=1)
    waited = np.take_along_axis(log.sessions.pad(start > due + 1, np.nan), order, axis=1)
    waited = (waited[:, :-1] & log.sessions.real[:, 1:]).astype(bool)
    return bool(waited.sum() >= ENOUGH_HANDOVERS and (np.diff(began, axis=1) < -1)[waited].mean() < 0.02)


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
