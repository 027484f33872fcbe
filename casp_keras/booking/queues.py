"""Sessions that are booked job by job: scenarios of when a server is free for the next one."""

from copy import copy

import numpy as np

from casp_keras.core.arrays import Floats
from casp_keras.core.door import Door
from casp_keras.core.queue import Conditions, Queue
from casp_keras.forecast.callers.blind import Drawn


class GrowingLists:
    """A `Queue` of (sessions, scenarios) that takes jobs as they are booked, so that none can overtake another.

    The `conditions` have the same scenarios for every session, and their own turnovers replace the usual `turnover`.
    """

    def __init__(self, shape: tuple[int, int], jobs: int, conditions: Conditions, turnover: float) -> None:
        self._queue = Queue(shape, jobs + 1, conditions, np.float32)
        self._door = Door(conditions, turnover)
        self._conditions = conditions
        self._turnover = turnover
        self._position = 0

    @property
    def free(self) -> Floats:
        """The earliest start time at which the next job does not wait. One that comes late waits from its arrival."""
        queue = self._queue
        if self._conditions.walk_ins is not None:  # Those go first who would do so for a job due at the mean time.
            due = queue.free_since.mean(axis=-1, keepdims=True)
            queue = copy(queue)
            copy(self._door).admit(queue, lambda: (queue.begins(due, due), due))
        free = queue.begins(-np.inf, -np.inf)
        lateness = self._of_next(self._conditions.lateness)
        return free if lateness is None else free - np.maximum(lateness, 0)

    def add(self, starts: Floats, job: Drawn, holes: Floats | None = None) -> None:
        """Book one job into each session. `holes` is the time that stays empty after it."""
        due = starts[:, None].astype(np.float32)
        lateness = self._of_next(self._conditions.lateness)
        turnovers = self._of_next(self._conditions.turnovers)
        ready = due if lateness is None else self._conditions.ready(due, job.served * lateness)
        work = job.work if turnovers is None else job.work + job.served * (turnovers - self._turnover)
        self._door.admit(self._queue, lambda: (self._queue.begins(ready, due), due))
        self._queue.serve(self._queue.begins(ready, due), work)
        if holes is not None:
            self._queue.pause(holes[:, None].astype(np.float32))
        self._position += 1

    def _of_next(self, values: Floats | None) -> Floats | None:
        return None if values is None else values[:, self._position % values.shape[1]].astype(np.float32)
