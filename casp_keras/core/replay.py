"""Sessions as they really run: late arrivals, a late opening, breaks, varying turnover and several servers."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casp_keras.core.arrays import Bools, Floats, Ints, as_floats, refuse_entries
from casp_keras.core.breaks import NO_BREAKS, Breaks
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError
from casp_keras.core.recursion import Outcome, serve
from casp_keras.core.rules import NO_RULES, Rules, Workload, check_rules

# Whom a free server takes next, and how that reads in a sentence.
QUEUES = {
    "booked": "keeps to the booked order",
    "present": "takes whoever is there and booked earliest",
    "arrival": "takes whoever came first",
}
_TIE = 1e-9


@dataclass(frozen=True, kw_only=True)
class Habits:
    """How a server behaves.

    Attributes:
        queue: One of `QUEUES`.
        starts_early: Whether a job that is there may begin before its appointment.
        stops_for_breaks: Whether jobs that were due before a break wait until it is over. If not, they shorten it.
    """

    queue: str = "booked"
    starts_early: bool = False
    stops_for_breaks: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Conditions:
    """What k sessions of n jobs meet, beyond their durations and no-shows. None means as planned.

    Attributes:
        lateness: (k, n) how long after its appointment each job arrives; negative if early.
        turnovers: (k, n) the turnover after each job, in place of that of the rules.
        late_opening: (k,) how long after the first appointment the servers are there, or (k, servers) each of them.
    """

    servers: int = 1
    breaks: Breaks = NO_BREAKS
    habits: Habits = field(default=Habits())
    lateness: Floats | None = None
    turnovers: Floats | None = None
    late_opening: Floats | None = None

    @property
    def is_one_punctual_queue(self) -> bool:
        as_planned = all(values is None for values in (self.lateness, self.turnovers, self.late_opening))
        return as_planned and self.servers == 1 and not self.breaks

    def repeated(self, times: int, jobs: int) -> "Conditions":
        """These scenarios so many times over, for sessions of so many jobs. Later jobs meet what earlier ones did."""
        per_job = {"lateness": self.lateness, "turnovers": self.turnovers}
        tiled: dict[str, Any] = {
            name: np.tile(values[:, np.arange(jobs) % values.shape[1]], (times, 1))
            for name, values in per_job.items()
            if values is not None
        }
        late_opening = None if self.late_opening is None else np.tile(self.late_opening, times)
        return replace(self, late_opening=late_opening, **tiled)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Replayed(Outcome):
    """An outcome, and (k, n) when each job `began`. For a no-show that is its start time.

    With several servers, `server` is (k, n) which of them took each job, counted from 0.
    """

    began: Floats
    server: Ints | None = None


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
    conditions = Conditions(servers=check_rules(rules).servers, breaks=Breaks.of(rules.breaks, _read_opening(opens)))
    workload = Workload.of(durations, costs, rules.without_breaks())
    starts = _checked_start_times(start_times, workload.real)
    if conditions.is_one_punctual_queue:
        return serve(starts, workload, costs)
    return replay(starts, durations, costs, rules.without_breaks(), conditions)


def replay(starts: Floats, durations: ArrayLike, costs: Costs, rules: Rules, conditions: Conditions) -> Replayed:
    """Run sessions with these (n,) or (k, n) start times. The servers and breaks are those of the `conditions`.

    Each job goes to the server that is free first. It waits from its appointment or its arrival, whichever is
    later. A no-show is a job that arrives on time and takes none.
    """
    if conditions.is_one_punctual_queue:
        workload = Workload.of(durations, costs, rules)
        outcome = serve(np.broadcast_to(starts, workload.work.shape), workload, costs)
        return Replayed(**vars(outcome), began=starts + outcome.waiting)
    real, served, times, prices = Workload.of(durations, costs, replace(rules, turnover=0.0))
    starts = np.where(real, starts, 0.0)
    arrivals = starts if conditions.lateness is None else starts + np.where(served, conditions.lateness, 0.0)
    turnovers = np.where(served, rules.turnover if conditions.turnovers is None else conditions.turnovers, 0.0)

    began, idle, server = _serve_in_turn(_Jobs(real, served, starts, arrivals, times, turnovers), conditions)
    waiting = np.where(served, np.maximum(began - np.maximum(starts, arrivals), 0.0), 0.0)
    finish = np.where(served, began + times, starts).max(axis=1, initial=0)
    outcome = Outcome.of(waiting, idle, finish, prices, costs)
    began = np.where(served, began, starts)
    return Replayed(**vars(outcome), began=began, server=server if conditions.servers > 1 else None)


@dataclass(frozen=True, eq=False)
class _Jobs:
    real: Bools
    served: Bools
    starts: Floats
    arrivals: Floats
    durations: Floats
    turnovers: Floats


def _serve_in_turn(jobs: _Jobs, conditions: Conditions) -> tuple[Floats, Floats, Ints]:
    """When each job begins, how long its server was idle before, and which that is."""
    habits = conditions.habits
    breaks = conditions.breaks
    count, length = jobs.starts.shape
    ready = jobs.arrivals if habits.starts_early else np.maximum(jobs.arrivals, jobs.starts)
    due = np.full(ready.shape, np.inf) if habits.stops_for_breaks else jobs.starts
    rank = jobs.arrivals if habits.queue == "arrival" else np.arange(length)
    opening = np.zeros(count) if conditions.late_opening is None else conditions.late_opening

    sessions = np.arange(count)
    pending = jobs.real.copy()
    to_serve = jobs.served.sum(axis=1)
    servers = min(conditions.servers, length)
    free = np.zeros((count, servers)) + opening.reshape(count, -1)[:, :servers]
    began = np.zeros(ready.shape)
    idle = np.zeros(ready.shape)
    latest = np.full(count, -np.inf)
    served_by = np.zeros(ready.shape, np.intp)
    for turn in range(length):
        server = free.argmin(axis=1)
        since = free[sessions, server]
        if habits.queue == "booked":
            job = np.full(count, turn)
            begins = breaks.resume(np.maximum(np.maximum(since, latest), ready[:, turn]), due[:, turn])
        else:
            possible = np.where(pending, breaks.resume(np.maximum(since[:, None], ready), due), np.inf)
            begins = possible.min(axis=1)
            job = np.where(possible <= begins[:, None] + _TIE, rank, np.inf).argmin(axis=1)
        taken = pending[sessions, job]
        begins = np.where(taken, begins, since)
        # A server that is there before the opening is not idle yet.
        idle_from = np.maximum(since, 0.0)
        idle_until = np.maximum(begins, 0.0)
        idle[sessions, job] += np.maximum(idle_until - idle_from - breaks.between(idle_from, idle_until), 0.0)

        at = sessions[taken], job[taken]
        began[at] = begins[taken]
        pending[at] = False
        latest[taken] = begins[taken]
        served_by[at] = server[taken]
        to_serve[taken] -= jobs.served[at]
        free[sessions[taken], server[taken]] = (
            began[at] + jobs.durations[at] + jobs.turnovers[at] * (to_serve[taken] > 0)
        )
    return began, idle, served_by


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
