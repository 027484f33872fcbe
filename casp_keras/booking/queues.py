"""Sessions that are booked job by job: scenarios of when a server is free for the next one."""

from typing import Any

import numpy as np

from casp_keras.core.arrays import Floats
from casp_keras.core.replay import Conditions
from casp_keras.forecast.callers.blind import Drawn


class Queues:
    """Arrays are (sessions, scenarios). Jobs are served in their booked order, whatever the server's habits.

    The `conditions` have the same scenarios for every session, and their own turnovers replace the usual `turnover`.
    """

    def __init__(self, shape: tuple[int, int], jobs: int, conditions: Conditions, turnover: float) -> None:
        self._conditions = conditions
        self._turnover = turnover
        self._position = 0
        # The server that is free first comes first.
        self._servers = np.zeros((min(conditions.servers, jobs + 1), *shape), np.float32)
        if conditions.late_opening is not None:
            self._servers += conditions.late_opening

    @property
    def free(self) -> Floats:
        """The earliest start time at which the next job does not wait. One that comes late waits from its arrival."""
        free = self._resumed(self._servers[0])
        lateness = self._of_next(self._conditions.lateness)
        return free if lateness is None else free - np.maximum(lateness, 0)

    def serve(self, starts: Floats, job: Drawn, holes: Floats | None = None) -> None:
        """`holes` is the time that stays empty afterwards, for each session."""
        conditions = self._conditions
        ready = starts[:, None].astype(np.float32)
        work = job.work
        if (lateness := self._of_next(conditions.lateness)) is not None:
            ready = ready + job.served * (lateness if conditions.habits.starts_early else np.maximum(lateness, 0))
        if (turnovers := self._of_next(conditions.turnovers)) is not None:
            work = work + job.served * (turnovers - self._turnover)
        self._servers[0] = self._resumed(np.maximum(self._servers[0], ready)) + work
        if len(self._servers) > 1:
            self._servers.sort(axis=0)
        if holes is not None:
            self._servers += holes[:, None]
        self._position += 1

    def _of_next(self, values: Floats | None) -> Floats | None:
        return None if values is None else values[:, self._position % values.shape[1]]

    def _resumed(self, times: Any) -> Floats:
        return self._conditions.breaks.resume(times) if self._conditions.habits.stops_for_breaks else times
