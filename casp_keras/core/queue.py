"""How a session's servers take jobs. The replay, and all booking that goes job by job, step this one queue."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.breaks import NO_BREAKS, Breaks
from casp_keras.core.walk_ins import WalkIns

TIE = 1e-9
# Whom a free server takes next, and how that reads in a sentence.
QUEUES = {
    "booked": "keeps to the booked order",
    "present": "takes whoever is there and booked earliest",
    "arrival": "takes whoever came first",
}


@dataclass(frozen=True, kw_only=True)
class Habits:
    """How a server behaves.

    Attributes:
        queue: One of `QUEUES`.
        starts_early: Whether a job that is there may begin before its appointment.
        stops_for_breaks: Whether jobs that were due before a break wait until it is over. If not, they shorten it.
        walk_ins_after: A walk-in has the turn of a job that is booked this many minutes after its arrival.
    """

    queue: str = "booked"
    starts_early: bool = False
    stops_for_breaks: bool = False
    walk_ins_after: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Conditions:
    """How k sessions of n jobs run, apart from their durations and no-shows. An array that is None means as planned.

    Attributes:
        lateness: (k, n) how long after its appointment each job arrives; negative if early.
        turnovers: (k, n) the turnover after each job, in place of `Rules.turnover`.
        late_opening: (k,) how long after the first appointment the servers are there, or (k, servers) each of them.
        staffed: (k,) how many of the `servers` each session has.
        lengths: (k,) when each session's overtime begins, or NaN for `Costs.session_length`.
    """

    servers: int = 1
    breaks: Breaks = NO_BREAKS
    habits: Habits = field(default=Habits())
    lateness: Floats | None = None
    turnovers: Floats | None = None
    late_opening: Floats | None = None
    walk_ins: WalkIns | None = None
    staffed: Ints | None = None
    lengths: Floats | None = None

    @property
    def is_one_punctual_queue(self) -> bool:
        others = self.lateness, self.turnovers, self.late_opening, self.walk_ins, self.lengths
        return all(values is None for values in others) and self.servers == 1 and not self.breaks

    def ready(self, starts: Any, lateness: Floats | float) -> Floats:
        """Return the time from which a server may take each job."""
        return starts + (lateness if self.habits.starts_early else np.maximum(lateness, 0))

    def idle_between(self, free_since: Floats, began: Floats) -> Floats:
        """Return for how long a server stands idle. It is not idle before the opening, or in a break."""
        idle_from = np.maximum(free_since, 0.0)
        idle = began - idle_from
        if self.breaks:
            idle -= self.breaks.between(idle_from, np.maximum(began, 0.0))
        return np.maximum(idle, 0.0, out=idle)

    def at(self, scenarios: Ints) -> "Conditions":
        """Return these of one session's scenarios, which may be taken several times."""
        arrays: dict[str, Any] = {name: one[scenarios] for name, one in vars(self).items() if np.ndim(one)}
        return replace(self, walk_ins=self.walk_ins and self.walk_ins.at(scenarios), **arrays)

    def for_jobs(self, jobs: int) -> "Conditions":
        """Return the conditions for a session of this many jobs. Extra jobs reuse the draws of the first."""
        per_job = {"lateness": self.lateness, "turnovers": self.turnovers}
        resized: dict[str, Any] = {
            name: values[:, np.arange(jobs) % values.shape[1]] for name, values in per_job.items() if values is not None
        }
        return replace(self, **resized)


AS_PLANNED = Conditions()


class Queue:
    """The servers of many sessions, each of which takes a job at a time. This is Lindley's recursion.

    Arrays have the given `shape`, with sessions along the first axis and the scenarios of the conditions along the
    last. The two may be the same axis.
    """

    def __init__(self, shape: tuple[int, ...], jobs: int, conditions: Conditions, dtype: DTypeLike = float) -> None:
        self._conditions = conditions
        # When each server is free, the earliest first.
        self._free = np.zeros((min(conditions.servers, jobs), *shape), dtype)
        if conditions.late_opening is not None:
            self._free += conditions.late_opening.T
            self._free.sort(axis=0)
        if conditions.staffed is not None:
            self._free[np.arange(len(self._free))[:, None] >= conditions.staffed] = np.inf
        # In the booked order, a free server waits for a job that is late rather than take the next.
        self._keeps_order = conditions.servers > 1 and conditions.habits.queue == "booked"
        self._latest_start = self._free[0]

    @property
    def free_since(self) -> Floats:
        """When the first server is free."""
        return self._free[0]

    def begins(self, ready: Any, due: Any) -> Floats:
        """Return when a job would begin if it were next. An extra last axis may hold several candidates."""
        free = np.maximum(self._free[0], self._latest_start) if self._keeps_order else self._free[0]
        times = np.maximum(free[..., None] if np.ndim(ready) > free.ndim else free, ready)
        return self._conditions.breaks.resume(times, np.inf if self._conditions.habits.stops_for_breaks else due)

    def serve(self, begins: Floats, work: Floats, where: Bools | None = None) -> None:
        """Give the first free server a job, in all sessions or in those marked by `where`."""
        ends = begins + work
        if where is not None:
            ends = np.where(where, ends, self._free[0])
            begins = np.where(where, begins, self._latest_start)
        self._latest_start = begins
        if len(self._free) == 1:
            self._free = ends[None]
        else:
            sorted_in = np.minimum(np.maximum(ends, self._free[:-1]), self._free[1:])
            self._free = np.concatenate([sorted_in, np.maximum(ends, self._free[-1:])])

    def pause(self, minutes: Floats) -> None:
        """Delay the time at which each server is free by these minutes."""
        self._free = self._free + minutes
