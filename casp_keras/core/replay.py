"""Sessions as they really run: lateness, breaks, varying turnover, walk-ins and several servers."""

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from casp_keras.core.arrays import Bools, Floats, Ints, as_floats, refuse_entries
from casp_keras.core.breaks import Breaks
from casp_keras.core.costs import Costs
from casp_keras.core.door import Door
from casp_keras.core.errors import CaspError
from casp_keras.core.queue import AS_PLANNED, TIE, Conditions, Queue
from casp_keras.core.recursion import Outcome, to_start_times
from casp_keras.core.rules import NO_RULES, Rules, Workload, check_rules, refuse_learned, to_work


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Replayed(Outcome):
    """An `Outcome` with more detail. Its cost, idle time and finish include the walk-ins.

    Attributes:
        began: (k, n) when each job began: for a no-show, its appointment.
        walk_ins, walk_in_waiting: (k,) how many came without an appointment, and how long they waited in all.
    """

    began: Floats
    walk_ins: Ints
    walk_in_waiting: Floats


class _Served(NamedTuple):
    """For each job, when its server became free, and when it began. `idle` is that before walk-ins in its turn."""

    free_since: Floats
    began: Floats
    idle: Floats


def simulate(
    start_times: ArrayLike, durations: ArrayLike, costs: Costs, *, rules: Rules = NO_RULES, opens: Any = None
) -> Outcome:
    """Serve punctual jobs in order, by Lindley's recursion.

    Args:
        start_times: (n,) for one schedule, or (k, n) for one per session. Each begins at 0.
        durations: (k, n). A negative duration marks padding.
        costs: What waiting, idle time and overtime cost.
        rules: No-shows, each job's wait cost, turnover, breaks and the number of servers.
        opens: The clock time of the first start, as "08:00". Breaks need it, and times in minutes.

    >>> outcome = simulate([0, 10, 20], [[12, 5, 9]], Costs(wait=1, idle=2))
    >>> outcome.waiting, outcome.idle, outcome.cost
    (array([[0., 2., 0.]]), array([[0., 0., 3.]]), array([8.]))
    """
    refuse_learned(check_rules(rules))
    conditions = Conditions(servers=rules.servers, breaks=Breaks.of(rules.breaks, _read_opening(opens)))
    workload = Workload.of(durations, costs, replace(rules, breaks=(), turnover=0.0))
    return serve(_checked_start_times(start_times, workload.real), workload, costs, conditions, rules.turnover)


def replay(starts: Floats, durations: ArrayLike, costs: Costs, rules: Rules, conditions: Conditions) -> Replayed:
    """Run sessions with these (n,) or (k, n) start times. The servers and breaks are those of the `conditions`."""
    return serve(starts, Workload.of(durations, costs, replace(rules, turnover=0.0)), costs, conditions, rules.turnover)


def serve(
    starts: Floats, workload: Workload, costs: Costs, conditions: Conditions = AS_PLANNED, turnover: float = 0.0
) -> Replayed:
    """Replay a checked workload, with the `turnover` between its jobs.

    Each job goes to the server that is free first. It waits from its appointment or its arrival, whichever is
    later. A no-show is a job that arrives on time and takes no time.
    """
    real, served, work, prices = workload
    starts = np.where(real, starts, 0.0)
    lateness = None if conditions.lateness is None else np.where(served, conditions.lateness, 0.0)
    turnovers = turnover if conditions.turnovers is None else conditions.turnovers
    in_turn = _in_booked_order if conditions.habits.queue == "booked" else _as_they_come
    queue = Queue(starts.shape[:1], starts.shape[1], conditions)
    door = Door(conditions, turnover)
    free_since, began, idle = in_turn(starts, lateness, workload, turnovers, conditions, queue, door)

    idle += conditions.idle_between(free_since, began) * real
    began = np.where(served, began, starts)
    waiting = began - starts if lateness is None else np.maximum(began - starts - np.maximum(lateness, 0), 0.0)
    walk_ins = np.zeros(len(starts), np.intp)
    if conditions.walk_ins is not None:
        idle[np.arange(len(starts)), real.sum(axis=1) - 1] += door.admit_all(queue)
        walk_ins = conditions.walk_ins.real.sum(axis=1)
    finish = np.maximum((began + work).max(axis=1, initial=0), door.finish)
    length: Any = np.inf if costs.session_length is None else costs.session_length
    if conditions.lengths is not None:
        length = np.where(np.isnan(conditions.lengths), length, conditions.lengths)
    overtime = np.maximum(finish - length, 0.0)
    wait_cost = costs.wait * waiting.sum(axis=1) if prices is None else (prices * waiting).sum(axis=1)
    return Replayed(
        cost=wait_cost + costs.total(door.waiting, idle.sum(axis=1), overtime),
        waiting=waiting,
        idle=idle,
        overtime=overtime,
        finish=finish,
        began=began,
        walk_ins=walk_ins,
        walk_in_waiting=door.waiting + np.zeros(len(starts)),
    )


def cost_and_gradient(allowances: Floats, workload: Workload, costs: Costs) -> tuple[Floats, Floats]:
    """Return each session's cost with one punctual queue, and a subgradient in its (k, n) allowances.

    Padding must come last.
    """
    # A delay passes through a no-show, so its waiting is kept here. It has no price.
    outcome = serve(to_start_times(allowances), workload._replace(served=workload.real), costs)
    prices = workload.every_price(costs)
    idle_price = costs.idle + costs.overtime * (outcome.overtime > 0)
    gradient = np.zeros(allowances.shape)
    for job in reversed(range(1, allowances.shape[1])):
        slope = np.where(outcome.waiting[:, job] > 0, gradient[:, job] - prices[:, job], idle_price)
        gradient[:, job - 1] = slope * workload.real[:, job]
    return outcome.cost, gradient


def _in_booked_order(
    starts: Floats,
    lateness: Floats | None,
    workload: Workload,
    turnovers: Floats | float,
    conditions: Conditions,
    queue: Queue,
    door: Door,
) -> _Served:
    real, served, work, _ = workload
    ready = starts if lateness is None else conditions.ready(starts, lateness)
    if conditions.walk_ins is not None:  # One may follow the last job.
        work = work + served * turnovers
    elif np.any(turnovers):
        work = to_work(work, served, turnovers)
    result = _Served(np.empty(starts.shape), np.empty(starts.shape), np.zeros(starts.shape))

    def next_job() -> tuple[Floats, Floats]:
        return queue.begins(ready[:, job], starts[:, job]), starts[:, job]

    for job, is_full in enumerate(np.all(real, axis=0)):
        if conditions.walk_ins is not None:
            result.idle[:, job] = door.admit(queue, next_job, real[:, job])
        result.free_since[:, job] = queue.free_since
        result.began[:, job] = begins = next_job()[0]
        queue.serve(begins, work[:, job], None if is_full else real[:, job])
    return result


def _as_they_come(
    starts: Floats,
    lateness: Floats | None,
    workload: Workload,
    turnovers: Floats | float,
    conditions: Conditions,
    queue: Queue,
    door: Door,
) -> _Served:
    """Serve whoever is there, ranked by booking or by arrival."""
    real, served, work, _ = workload
    count, length = starts.shape
    lateness = np.zeros(starts.shape) if lateness is None else lateness
    ready = conditions.ready(starts, lateness)
    by_arrival = conditions.habits.queue == "arrival"
    turns = starts + lateness if by_arrival else starts
    rank = turns if by_arrival else np.arange(length)
    turnovers = np.where(served, turnovers, 0.0)
    pending = real.copy()
    result = _Served(*np.zeros((3, *starts.shape)))

    def choose() -> tuple[Floats, tuple[Ints, Ints]]:
        possible = np.where(pending, queue.begins(ready, starts), np.inf)
        begins = possible.min(axis=1)
        return begins, (np.arange(count), np.where(possible <= begins[:, None] + TIE, rank, np.inf).argmin(axis=1))

    def next_job() -> tuple[Floats, Floats]:
        begins, job = choose()
        return begins, turns[job]

    for _ in range(length):
        taken = np.any(pending, axis=1)
        idle = door.admit(queue, next_job, taken)
        begins, job = choose()
        result.idle[job] += idle
        result.free_since[job] += np.where(taken, queue.free_since, 0.0)
        result.began[job] += np.where(taken, begins, 0.0)
        pending[job] = False
        is_followed = (pending & served).any(axis=1) | (conditions.walk_ins is not None)
        queue.serve(begins, work[job] + turnovers[job] * is_followed, taken)
    return result


def _read_opening(opens: Any) -> float | None:
    if opens is None:
        return None
    if match := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::00)?", str(opens)):
        return 60.0 * int(match[1]) + int(match[2])
    raise CaspError(f"opens must be a time on a 24-hour clock, such as 08:00, but is {opens!r}.")


def _checked_start_times(start_times: ArrayLike, real: Bools) -> Floats:
    given = as_floats("start_times", start_times)
    if given.shape not in (real.shape, real.shape[1:], (1, real.shape[1])):
        raise CaspError(
            f"start_times must have shape {real.shape[1:]} or {real.shape} to match the durations, "
            f"but has {given.shape}. A session of n jobs has n start times, the first of them 0."
        )
    starts = np.where(real, given, 0.0)
    refuse_entries(~np.isfinite(starts), starts, "start_times", "Start times must be finite")
    first = real & (real.cumsum(axis=1) == 1)
    refuse_entries(first & (starts != 0), starts, "start_times", "A session's first start time must be 0")
    # The slack admits rounding in start times that were summed in float32.
    early = real & (starts < np.maximum.accumulate(starts, axis=1) * (1 - 1e-6))
    refuse_entries(early, starts, "start_times", "Start times must not decrease")
    return starts
