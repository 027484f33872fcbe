"""From a log's times to how its sessions ran, and whether a replay of that gives those times back."""

from dataclasses import dataclass, replace

import numpy as np

from casp_keras.core.arrays import Floats
from casp_keras.core.breaks import Breaks
from casp_keras.core.costs import Costs
from casp_keras.core.queue import QUEUES, Habits
from casp_keras.core.replay import Replayed
from casp_keras.core.rules import Rules
from casp_keras.logs.gaps import find_holes
from casp_keras.logs.handovers import Handovers, ready_times
from casp_keras.logs.log import Log
from casp_keras.logs.run import Run

# Two times that are this many minutes apart, or less, may be the same one rounded.
ROUNDING = 0.51
_SESSIONS_TO_TRY = 200
_TOLERANCE = 0.15


def with_run(log: Log, rules: Rules, seed: int) -> Log:
    """The log, with what its times show of how it ran under the user's `rules`."""
    times, sessions = log.timeline, log.sessions
    if times.planned is None:
        return replace(log, run=Run(servers=rules.servers))
    first = np.fmin.reduce(sessions.pad(times.planned, np.nan), axis=1)
    opening = sessions.per_row(np.where(np.isnan(first), np.nanmedian(first), first))
    run = Run(servers=rules.servers, breaks=tuple(rules.breaks), opening=opening)
    if times.booked is not None:
        others = log.table.drop(columns=list(times.columns.values()))
        holes = find_holes(times.booked, log.work, others, sessions, run.daily_breaks, run.servers)
        lateness = None if times.arrived is None else np.nan_to_num(times.arrived - times.booked)
        run = replace(run, lateness=lateness)
        if holes.minutes.any():
            run = replace(run, holes=holes.minutes, cancelled=holes.cancelled)
    log = replace(log, run=run)
    if times.start is None:
        return log

    if times.booked is not None:
        log = replace(log, run=replace(run, habits=_habits(log, times.booked, times.start)))
        log = replace(log, run=replace(log.run, late_opening=_late_opening(log, times.start, opening)))
    if rules.turnover and (shown := turnovers_shown(log, seed)) is not None and shown.fits(rules.turnover):
        log = replace(log, run=replace(log.run, turnovers=shown.each))
    return log if run.lateness is None else _with_best_queue(log, times.start)


@dataclass(frozen=True, eq=False)
class Turnovers:
    """The turnover after `each` row, and its mean, median and deviation between jobs."""

    each: Floats
    mean: float
    median: float
    deviation: float

    def fits(self, turnover: float) -> bool:
        """Whether these are what the user means by that turnover."""
        return self.mean > 0 and abs(self.mean - turnover) <= max(self.mean / 4, ROUNDING)


def turnovers_shown(log: Log, seed: int) -> Turnovers | None:
    """For a log with start times; None if it does not show them."""
    between = Handovers.of(log)
    if (shown := between.turnovers()) is None:
        return None
    each = between.turnover_of_each(shown, len(log.table), seed)
    used = each[between.earlier]
    return Turnovers(each, float(used.mean()), float(np.median(shown)), float(used.std()))


@dataclass(frozen=True)
class Agreement:
    """The booked times as replayed, beside what the log records: minutes, for each job and each session.

    Attributes:
        recorded_end, replayed_end: When the last job ends, after the first appointment.
        agrees: Whether the waits and the idle time are within 15%, or too small to matter.
    """

    recorded_wait: float
    replayed_wait: float
    recorded_end: float
    replayed_end: float
    agrees: bool

    @classmethod
    def of(cls, log: Log) -> "Agreement | None":
        """None unless the log has both booked times and starts."""
        times, sessions = log.timeline, log.sessions
        if times.booked is None or times.start is None:
            return None
        outcome = _replay_as_booked(log)
        start = sessions.pad(times.start - np.asarray(log.run.opening), np.nan)
        if not (known := np.isfinite(start)).any():
            return None
        durations, any_known = sessions.pad(log.durations, 0), known.any(axis=1)
        recorded = float(np.maximum(sessions.pad(times.start - np.asarray(times.due)), 0)[known].mean())
        replayed, typical = float(outcome.waiting[known].mean()), float(durations[known].mean())
        recorded_end, replayed_end = [
            float(np.where(known, began + durations, -np.inf).max(axis=1)[any_known].mean())
            for began in (start, outcome.began)
        ]
        # With one server, an end that is later by a minute is a minute more of idle time.
        idle = float(outcome.idle.sum(axis=1).mean())
        waits_agree = abs(replayed - recorded) <= max(_TOLERANCE * recorded, min(ROUNDING, typical / 10), typical / 50)
        ends_agree = abs(recorded_end - replayed_end) <= max(_TOLERANCE * idle, typical / 4, 2 * ROUNDING)
        return cls(recorded, replayed, recorded_end, replayed_end, waits_agree and ends_agree)


def _replay_as_booked(log: Log) -> Replayed:
    offsets = np.asarray(log.timeline.booked) - np.asarray(log.run.opening)
    return log.replay(np.nan_to_num(np.sort(log.sessions.pad(offsets, np.nan), axis=1)), Costs())


def _habits(log: Log, booked: Floats, start: Floats) -> Habits:
    starts_early = False
    if (arrived := log.timeline.arrived) is not None:
        could = arrived < booked - 2
        starts_early = bool((start[could] < booked[could] - 1).sum() > 0.03 * could.sum())
    return Habits(starts_early=starts_early, stops_for_breaks=_stops_for(log.run.daily_breaks, booked, start))


def _stops_for(breaks: Breaks, booked: Floats, start: Floats) -> bool:
    """Whether more of the jobs that a break overtook began after it than in it."""
    overtaken = breaks.between(booked, start) > ROUNDING
    in_break = breaks.resume(start[overtaken]) > start[overtaken] + ROUNDING
    return bool((~in_break).sum() > in_break.sum())


def _late_opening(log: Log, start: Floats, opening: Floats) -> Floats | None:
    """A first job that began as soon as it could shows only that the server was there by then."""
    sessions = log.sessions
    earliest = np.nan_to_num(sessions.pad(start, np.nan), nan=np.inf).argmin(axis=1)
    first = sessions.rows[np.arange(len(sessions)), earliest]
    delays = start[first] - opening[first]
    was_kept = start[first] > np.asarray(ready_times(log))[first] + ROUNDING
    usual = np.median(np.where(was_kept, delays, 0.0))
    delays = np.where(was_kept, delays, np.fmin(delays, usual))
    return sessions.per_row(delays) if np.abs(delays).max() > ROUNDING else None


def _with_best_queue(log: Log, start: Floats) -> Log:
    """The habit under which a replay's starts are nearest to the log's."""
    sample = replace(log, sessions=log.sessions[:: max(len(log.sessions) // _SESSIONS_TO_TRY, 1)])
    recorded = sample.sessions.pad(start - np.asarray(log.run.opening), np.nan)

    def error(run: Run) -> float:
        return round(float(np.nansum(np.abs(_replay_as_booked(replace(sample, run=run)).began - recorded))), 3)

    runs = [replace(log.run, habits=replace(log.run.habits, queue=queue)) for queue in QUEUES]
    return replace(log, run=min(runs, key=error))
