"""The expected cost of one schedule over many scenarios, and its gradient.

With start times A and the work Q done before each job, let lead[i] = A[i] - Q[i]. The server has
idled for max(lead[:i+1]) when job i begins, and the job waits for that maximum less lead[i].
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from casp_keras.core.arrays import Bools, Floats, as_durations, as_floats, refuse_entries
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError

# Blocks of this many durations stay in the processor's cache.
_BLOCK = 120_000
# So much work lies before a padded job that the server never idles for it.
_NEVER = 1e30


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Weighted scenarios, stored as (jobs, scenarios), in a unit of time that makes durations about 1.

    Attributes:
        work_before: The durations of the jobs before each job, added up.
        slack: The session length less all of a scenario's durations.
        real: False for padding; None if there is none.
        longest: Each job's longest duration.
        sample: The durations of a few hundred scenarios, with 0 for padding.
        unit: What one unit of time here is in the caller's unit.
    """

    work_before: Floats
    slack: Floats
    real: Bools | None
    weights: Floats
    longest: Floats
    sample: Floats
    costs: Costs
    unit: float

    @classmethod
    def of(cls, durations: ArrayLike, costs: Costs, weights: ArrayLike | None = None) -> "Scenarios":
        array = as_durations(durations)
        real = array >= 0
        misplaced = ~real
        misplaced[:, 1:-1] &= real[:, 2:]
        misplaced[:, -1] &= real.shape[1] == 1
        refuse_entries(misplaced, array, "durations", "A negative duration is padding, and must follow the jobs")
        shares = _shares(weights, len(array))

        work = np.zeros((array.shape[1] + 1, len(array)))
        np.maximum(array.T, 0.0, out=work[1:])
        sample = work[1:, :: max(len(array) // 300, 1)].copy()
        unit = float(np.median(sample[sample > 0])) if (sample > 0).any() else float(work.max()) or 1.0
        work /= unit
        longest = work[1:].max(axis=1)
        for job in range(1, len(work)):
            work[job] += work[job - 1]
        slack = (costs.session_length or 0.0) / unit - work[-1]
        padded = None if real.all() else np.ascontiguousarray(real.T)
        if padded is not None:
            work[:-1][~padded] = _NEVER
        return cls(work[:-1], slack, padded, shares, longest, sample / unit, costs, unit)

    @property
    def jobs(self) -> int:
        return len(self.work_before)

    def __len__(self) -> int:
        return len(self.weights)

    def every(self, step: int) -> "Scenarios":
        """A thinned copy, whose weights still add up to about 1."""
        real = None if self.real is None else self.real[:, ::step].copy()
        work, weights = self.work_before[:, ::step].copy(), self.weights[::step] * step
        return replace(self, work_before=work, slack=self.slack[::step], real=real, weights=weights)

    def cost_and_gradient(self, allowances: Floats) -> tuple[float, Floats]:
        """The expected cost of the n - 1 allowances, and a subgradient."""
        starts = np.concatenate([[0.0], np.cumsum(allowances)])
        size = max(_BLOCK // self.jobs, 2000)
        parts = [self._block(starts, slice(first, first + size)) for first in range(0, len(self), size)]
        return float(sum(cost for cost, _ in parts)), np.sum([gradient for _, gradient in parts], axis=0)

    def _block(self, starts: Floats, block: slice) -> tuple[float, Floats]:
        costs, weights = self.costs, self.weights[block]
        lead = starts[:, None] - self.work_before[:, block]
        idle = np.zeros(len(weights))
        for row in lead[1:]:
            np.maximum(idle, row, out=idle)
            np.subtract(idle, row, out=row)
        waiting = lead[1:]
        busy = waiting > 0
        if self.real is not None:
            waiting *= self.real[1:, block]
        overtime = np.maximum(idle - self.slack[block], 0.0)
        cost = costs.total((waiting @ weights).sum(), idle @ weights, overtime @ weights)

        # One more unit of allowance adds idle time, unless the next job waits. Then it spares every
        # job in that busy period a unit of waiting, and adds idle time only where the period ends.
        idle_price = costs.idle + costs.overtime * (overtime > 0)
        spared = idle_price
        for job in reversed(range(len(waiting))):
            wait_price = costs.wait if self.real is None else costs.wait * self.real[job + 1, block]
            spared = np.add(spared, wait_price, out=waiting[job])
            spared *= busy[job]
        return cost, idle_price @ weights - waiting @ weights


def _shares(weights: ArrayLike | None, count: int) -> Floats:
    if weights is None:
        return np.full(count, 1 / count)
    values = as_floats("weights", weights)
    if values.shape != (count,):
        raise CaspError(f"Each of the {count:,} scenarios needs one weight, but weights has shape {values.shape}.")
    refuse_entries(~(np.isfinite(values) & (values >= 0)), values, "weights", "Weights must be finite and 0 or more")
    if not values.any():
        raise CaspError("At least one weight must be above 0, but all are 0.")
    return values / values.sum()
