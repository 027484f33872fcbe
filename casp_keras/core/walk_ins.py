"""Jobs that come without an appointment."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from casp_keras.core.arrays import Bools, Floats

# The arrival of padding. Infinity would not survive the arithmetic of breaks.
NEVER = 1e6


@dataclass(frozen=True, eq=False)
class WalkIns:
    """The walk-ins of k sessions, as (k, walk-ins) arrays in the order of their arrival. The last column is padding.

    Attributes:
        arrivals: Minutes after the opening, or `NEVER` for padding.
    """

    arrivals: Floats
    durations: Floats

    @classmethod
    def of(cls, arrivals: Floats, durations: Floats, real: Bools) -> "WalkIns":
        """Keep the `real` ones of these walk-ins, and put them in order."""
        one_more = [(0, 0), (0, 1)]
        arrivals = np.pad(np.where(real, arrivals, NEVER), one_more, constant_values=NEVER)
        durations = np.pad(np.where(real, durations, 0.0), one_more)
        order = np.argsort(arrivals, axis=1, kind="stable")[:, : real.sum(axis=1).max() + 1]
        return cls(np.take_along_axis(arrivals, order, axis=1), np.take_along_axis(durations, order, axis=1))

    @property
    def real(self) -> Bools:
        return self.arrivals < NEVER

    def at(self, sessions: Any) -> "WalkIns":
        return WalkIns(self.arrivals[sessions], self.durations[sessions])

    def between(self, earliest: float, latest: float) -> "WalkIns":
        """Keep those who arrive between these times."""
        return WalkIns.of(self.arrivals, self.durations, (self.arrivals >= earliest) & (self.arrivals < latest))

    def mean_work_before(self, times: Floats) -> Floats:
        """Return for each time the work that has arrived by then, on average over the sessions."""
        order = np.argsort(self.arrivals, axis=None)
        work = np.r_[0.0, self.durations.ravel()[order].cumsum()] / len(self.arrivals)
        return work[np.searchsorted(self.arrivals.ravel()[order], times)]
