"""Inferring from a log's times how its sessions ran, and whether a replay gives those times back."""

from dataclasses import dataclass, replace

import numpy as np

from casp_keras.core.arrays import Floats
from casp_keras.core.breaks import MINUTES_PER_DAY, Window, merged
from casp_keras.core.costs import Costs
from casp_keras.core.queue import QUEUES, Habits
from casp_keras.core.replay import Replayed
from casp_keras.core.rules import Rules
from casp_keras.core.shifts import Shift, Shifts
from casp_keras.logs.gaps import find_holes
from casp_keras.logs.handovers import ready_times
from casp_keras.logs.log import Log
from casp_keras.logs.run import Run
from casp_keras.logs.sessions import Sessions
from casp_keras.logs.turnovers import turnovers_by_kind, turnovers_shown

# Two times that are this many minutes apart, or less, may be the same one rounded.
ROUNDING = 0.51
_SESSIONS_TO_TRY = 200
_TOLERANCE = 0.15
# Values of `Habits.walk_ins_after`. Of those that fit a log equally well, the first is taken.
_TURNS_OF_WALK_INS = (MINUTES_PER_DAY, 0, 15, 30, 60, -15, -MINUTES_PER_DAY)


def with_run(log: Log, rules: Rules, seed: int, shifts: Shifts | None = None) -> Log:
    """Return the log with its `run`: what its times show of how it ran under the `rules` and a rota's `shifts`.

    A turnover that is to be learned becomes the mean that the log shows, if it shows any.
    """
    first = _with_run(log, rules, seed, shifts)
    if not rules.learns_turnover or first.run.turnovers is None:
        return first
    # Empty slots are found from each job's work, which the turnover is part of.
    return _with_run(replace(log, rules=first.rules), rules, seed, shifts)


def _with_run(log: Log, rules: Rules, seed: int, shifts: Shifts | None) -> Log:
    times = log.timeline
    sessions = log.sessions if times.booked is None else _without_hindsight(log, times.booked, seed)
    run = Run(servers=rules.servers, walk_ins=log.run.walk_ins)
    first = np.full(len(sessions), np.nan)
    if shifts is not None:
        kinds = [_under_rules(kind, rules) for kind in shifts.kinds]
        run = replace(run, shifts=Shifts(kinds, sessions.per_row(shifts.labels)))
        run = replace(run, servers=int(run.servers_of(sessions).max()))
        first = shifts.values("opening")
    if times.planned is not None:
        first = np.fmin.reduce(sessions.pad(times.planned, np.nan), axis=1)
    if np.isnan(first).all():
        return replace(log, run=replace(run, shifts=None))
    opening = sessions.per_row(np.where(np.isnan(first), np.nanmedian(first), first))
    run = replace(run, breaks=tuple(rules.breaks), opening=opening)
    if times.booked is not None:
        others = log.table.drop(columns=list(times.columns.values()))
        breaks = run.breaks_by_clock(sessions.rows[:, 0])
        holes, cancelled = find_holes(times.booked, log.work, others, sessions, breaks, run.servers)
        run = replace(run, lateness=None if times.arrived is None else np.nan_to_num(times.arrived - times.booked))
        if holes.any():
            run = replace(run, holes=holes, cancelled=cancelled)
    log = replace(log, sessions=sessions, run=run)
    if times.start is None:
        return log

    if times.booked is not None:
        log = replace(log, run=replace(run, habits=_habits(log, times.booked, times.start)))
        log = replace(log, run=replace(log.run, late_opening=_late_opening(log, times.start, opening)))
    shown = (turnovers_by_kind if rules.learns_turnover else turnovers_shown)(log, seed) if rules.turnover else None
    if shown and shown.mean > 0:
        if rules.learns_turnover:
            log = replace(log, rules=replace(log.rules, turnover=shown.mean))
        if abs(shown.mean - log.rules.turnover) <= max(shown.mean / 4, ROUNDING):
            log = replace(log, run=replace(log.run, turnovers=shown.each))
    return log if run.lateness is None and run.walk_ins is None else _with_best_queue(log, times.start)


def _under_rules(shift: Shift, rules: Rules) -> Shift:
    """Add the rules' breaks and servers to a shift. A session that took place was not closed."""
    breaks = merged([*map(Window.read, rules.breaks), *shift.breaks])
    return replace(shift, breaks=tuple(breaks), servers=shift.servers or rules.servers, closed="")


def _without_hindsight(log: Log, booked: Floats, seed: int) -> Sessions:
    """Shuffle jobs that share an appointment if they are listed as they came, which no method could know."""
    sessions = log.sessions
    came = np.nan_to_num(booked if log.timeline.arrived is None else log.timeline.arrived)
    is_tied = np.diff(sessions.pad(booked, np.nan), axis=1, prepend=np.nan) == 0
    came_later = np.sign(np.diff(sessions.pad(np.where(log.served, came, came.max() + 1)), axis=1))[is_tied[:, 1:]]
    if abs(came_later.sum()) <= 3 * np.sqrt(np.count_nonzero(came_later)):
        return sessions
    order = np.lexsort([np.random.default_rng([seed, 6]).random(is_tied.shape), (~is_tied).cumsum(axis=1)])
    return Sessions(np.take_along_axis(sessions.rows, order, axis=1))


@dataclass(frozen=True)
class Agreement:
    """A replay of the booked times beside what the log records, in minutes: mean waits by job, and ends by session.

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
        """Compare a replay of the booked times with the log. Return None unless it has both booked times and starts."""
        times = log.timeline
        sessions = log.sessions
        if times.booked is None or times.start is None or np.isnan(times.start[sessions.jobs]).all():
            return None
        outcome = _replay_as_booked(log)
        start = sessions.pad(times.start - np.asarray(log.run.opening), np.nan)
        known = np.isfinite(start)
        durations = sessions.pad(log.durations, 0)
        any_known = known.any(axis=1)
        recorded = float(np.maximum(sessions.pad(times.start - np.asarray(times.due)), 0)[known].mean())
        replayed = float(outcome.waiting[known].mean())
        typical = float(durations[known].mean())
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
    """Infer whether the server starts jobs early, and whether it stops for breaks.

    A break counts as kept unless the log shows otherwise, or booking tightly before it would seem free.
    """
    breaks = log.run.breaks_by_clock(np.arange(len(booked)))
    came_early = (booked if log.timeline.arrived is None else log.timeline.arrived) < booked - 2
    starts_early = (came_early & (start < booked - 1)).sum() > 0.03 * came_early.sum()
    # When a break begins is known only to five minutes.
    is_overtaken = breaks.between(booked, start) > 5 + ROUNDING
    stops = (breaks.resume(start) > start + ROUNDING)[is_overtaken].sum() <= is_overtaken.sum() / 2
    return Habits(starts_early=bool(starts_early), stops_for_breaks=bool(breaks and stops))


def _late_opening(log: Log, start: Floats, opening: Floats) -> Floats | None:
    """Return how late each row's session opened, or None if all opened on time.

    A first job that began as soon as it could shows only that the server was there by then.
    """
    sessions = log.sessions
    earliest = np.nan_to_num(sessions.pad(start, np.nan), nan=np.inf).argmin(axis=1)
    first = sessions.rows[np.arange(len(sessions)), earliest]
    delays = start[first] - opening[first]
    was_kept = start[first] > np.asarray(ready_times(log))[first] + ROUNDING
    if (walk_ins := log.run.walk_ins) is not None:
        places = walk_ins.places(sessions)
        began = np.fmin.reduce(walk_ins.began[places], axis=1)
        is_first = began < start[first]
        came = np.maximum(np.fmin.reduce(walk_ins.arrived[places], axis=1), opening[first])
        delays = np.where(is_first, began - opening[first], delays)
        was_kept = np.where(is_first, began > came + ROUNDING, was_kept)
    usual = np.median(np.where(was_kept, delays, 0.0))
    delays = np.where(was_kept, delays, np.fmin(delays, usual))
    return sessions.per_row(delays) if np.abs(delays).max() > ROUNDING else None


def _with_best_queue(log: Log, start: Floats) -> Log:
    """Return the log with the order of service under which a replay's starts are nearest to the recorded ones."""
    sample = replace(log, sessions=log.sessions[:: max(len(log.sessions) // _SESSIONS_TO_TRY, 1)])
    recorded = sample.sessions.pad(start - np.asarray(log.run.opening), np.nan)

    def error(run: Run) -> float:
        return round(float(np.nansum(np.abs(_replay_as_booked(replace(sample, run=run)).began - recorded))), 3)

    queues = ["booked"] if log.run.lateness is None else QUEUES
    turns = [0.0] if log.run.walk_ins is None else _TURNS_OF_WALK_INS
    habits = (replace(log.run.habits, queue=queue, walk_ins_after=turn) for queue in queues for turn in turns)
    return replace(log, run=min((replace(log.run, habits=one) for one in habits), key=error))
