"""How walk-ins get their turn between the booked jobs of a `Queue`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from casp_keras.core.arrays import Floats
from casp_keras.core.queue import TIE, Conditions, Queue
from casp_keras.core.walk_ins import NEVER

# Returns when the next booked job would begin, and the time by which it has its turn.
NextJob = Callable[[], tuple[Any, Any]]


class Door:
    """The walk-ins of a queue's sessions. A free server takes the first of them, unless a booked job has the turn.

    Attributes:
        waiting: How long each session's walk-ins have waited so far, in all.
        finish: When the last of them has ended.
    """

    def __init__(self, conditions: Conditions, turnover: float) -> None:
        self._conditions = conditions
        self._turnover = turnover
        self._taken: Any = 0
        self.waiting: Any = 0.0
        self.finish: Any = 0.0

    def admit(self, queue: Queue, next_job: NextJob, where: Any = True) -> Floats | float:
        """Serve the walk-ins that go before the next booked job, and return the idle time before them."""
        conditions = self._conditions
        idle: Any = 0.0
        while conditions.walk_ins is not None:
            first = np.arange(len(conditions.walk_ins.arrivals)), self._taken
            arrival = conditions.walk_ins.arrivals[first]
            duration = conditions.walk_ins.durations[first]
            begins = queue.begins(arrival, arrival)
            job_begins, job_turn = next_job()
            has_turn = (begins <= job_begins + TIE) & (arrival + conditions.habits.walk_ins_after < job_turn)
            goes = ((begins < job_begins - TIE) | has_turn) & (arrival < NEVER) & where
            if not goes.any():
                break
            idle = idle + goes * conditions.idle_between(queue.free_since, begins)
            queue.serve(begins, duration + self._turnover, goes)
            self._taken = self._taken + goes
            self.waiting = self.waiting + goes * (begins - arrival)
            self.finish = np.maximum(self.finish, goes * (begins + duration))
        return idle

    def admit_all(self, queue: Queue) -> Floats | float:
        """Serve the walk-ins that are left after the last booked job, and return the idle time before them."""
        return self.admit(queue, lambda: (np.inf, np.inf))
