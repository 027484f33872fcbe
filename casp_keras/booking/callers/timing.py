"""Times for callers in many sessions at once, from scenarios of when each session's server is free."""

from dataclasses import dataclass, replace

import numpy as np

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.breaks import Breaks
from casp_keras.core.costs import Costs
from casp_keras.core.layout import clear_of
from casp_keras.core.rules import Rules
from casp_keras.forecast.callers.blind import Drawn
from casp_keras.forecast.callers.prospects import Prospects
from casp_keras.forecast.callers.traits import Traits
from casp_keras.solvers.next_time import best_time

# Times are rounded as they are written, so that a diary that was saved and read again gives the same next time.
DECIMALS = 3
_SESSIONS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Timing:
    """Arrays have sessions along axis 0, and any scenarios along the last. Positions count from 0."""

    prospects: Prospects
    costs: Costs
    rules: Rules

    def draw(self, jobs: Traits, positions: Ints | int) -> Drawn:
        return self.prospects.blind.draw(jobs.map(lambda values: np.asarray(values, np.float32)), positions)

    def unbound_time(self, free: Floats, job: Drawn, positions: Ints | int, breaks: Breaks) -> Floats:
        """The best time on the grid, whatever is booked and whether or not it is in a break."""
        slot, ahead = self.rules.slot, self.prospects.ahead.at(positions)
        closing = np.full(len(free), self.costs.session_length or 0.0)
        if self.costs.overtime:
            closing -= breaks.between(np.minimum(free.mean(axis=-1), closing), closing)
        shared = ahead._replace(rest_mean=ahead.rest_mean / self.rules.servers)
        best = best_time(free, job.work, job.price, shared, self.costs, closing, slot).astype(np.float64)
        return best if slot is None else slot * np.round(best / slot)

    def time(self, free: Floats, job: Drawn, positions: Ints | int, earliest: Floats, breaks: Breaks) -> Floats:
        """The time that the job gets. The first keeps to the opening, and others go before a break if they fit."""
        slot = self.rules.slot
        earliest = earliest if slot is None else slot * np.ceil(earliest / slot - 1e-6)
        best = np.maximum(self.unbound_time(free, job, positions, breaks), earliest)
        return clear_of(breaks, best, job.work.mean(axis=-1) * (positions > 0), slot).round(DECIMALS) + 0.0

    def free_before_each(self, starts: Floats, work: Floats) -> Floats:
        """(sessions, jobs + 1, scenarios) when a server is free for each job, and for one more."""
        servers = self._idle_servers(len(work), work.shape[1])
        free = np.zeros((len(work), work.shape[1] + 1, work.shape[2]), np.float32)
        for position in range(work.shape[1]):
            _serve(servers, starts[:, position], work[:, position])
            free[:, position + 1] = servers[0]
        return free

    def in_turn(self, jobs: Traits, real: Bools, breaks: Breaks, holes: Floats | None = None) -> Floats:
        """(sessions, jobs) start times, had these jobs called in their order, and none been refused.

        `holes` is the time after each job that another caller was given, who then cancelled.
        """
        starts, openings = np.zeros(real.shape), np.broadcast_to(breaks.opening, len(real))
        for first in range(0, len(real), _SESSIONS_AT_ONCE):
            some = slice(first, first + _SESSIONS_AT_ONCE)
            servers, latest = self._idle_servers(*real[some].shape), np.zeros(len(real[some]))
            for position in range(real[some].sum(axis=1).max()):
                job = self.draw(jobs.at((some, position)), position)
                latest = self.time(servers[0], job, position, latest, replace(breaks, opening=openings[some]))
                starts[some, position] = latest
                _serve(servers, latest, job.work)
                if holes is not None:
                    servers += holes[some, position, None].astype(np.float32)
        return starts

    def _idle_servers(self, sessions: int, jobs: int) -> np.ndarray:
        """(servers, sessions, scenarios) when each is free, the earliest first."""
        return np.zeros((min(self.rules.servers, jobs + 1), sessions, self.prospects.scenarios), np.float32)


def _serve(servers: np.ndarray, starts: Floats, work: Floats) -> None:
    np.maximum(servers[0], starts[:, None].astype(np.float32), out=servers[0])
    servers[0] += work
    if len(servers) > 1:
        servers.sort(axis=0)
