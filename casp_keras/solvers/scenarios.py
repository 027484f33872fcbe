"""The expected cost of one schedule over many scenarios, and its gradient.

With start times A and the work Q done before each job, let lead[i] = A[i] - Q[i]. The server has
idled for max(lead[:i+1]) when job i begins, and the job waits for that maximum less lead[i].

This is Lindley's recursion in the solvers' own form. They try hundreds of schedules on the same scenarios, and
here the work is added up once for all of them, which leaves two in-place operations for each job.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from casp_keras.core.arrays import Bools, Floats, as_floats, refuse_entries
from casp_keras.core.costs import Costs, normalised
from casp_keras.core.errors import CaspError
from casp_keras.core.rules import NO_RULES, Rules, Workload

# Blocks of this many durations stay in the processor's cache.
BLOCK = 120_000
# The work before a padded job is set to this, so that the server never idles for it.
_NEVER = 1e30


@dataclass(frozen=True, eq=False)
class ScaledScenarios:
    """Weighted scenarios, stored as (jobs, scenarios), in units that make durations and costs about 1.

    Attributes:
        work_before: The work of the jobs before each job, added up.
        slack: The session length less all of a scenario's work.
        urgency: The price of each job's waiting divided by `costs.wait`; None if that is 1 for all.
        longest: Each job's longest work.
        sample: The work of a few hundred scenarios, with 0 for padding.
        unit: What one unit of time here is in the caller's unit.
        rate: What a cost rate of 1 here is in the caller's costs.
    """

    work_before: Floats
    slack: Floats
    urgency: Floats | None
    weights: Floats
    longest: Floats
    sample: Floats
    costs: Costs
    unit: float
    rate: float

    @classmethod
    def of(
        cls, durations: ArrayLike, costs: Costs, weights: ArrayLike | None = None, rules: Rules = NO_RULES
    ) -> "ScaledScenarios":
        real, _, jobs, prices = Workload.of(durations, costs, rules)
        assert rules.servers == 1, "Several servers are a SharedQueue."
        check_padding(real, durations)
        shares = shares_of(weights, len(jobs))

        work = np.zeros((jobs.shape[1] + 1, len(jobs)))
        work[1:] = jobs.T
        sample = work[1:, :: max(len(jobs) // 300, 1)].copy()
        unit = float(np.median(sample[sample > 0])) if (sample > 0).any() else float(work.max()) or 1.0
        work /= unit
        longest = work[1:].max(axis=1)
        for job in range(1, len(work)):
            work[job] += work[job - 1]
        slack = (costs.session_length or 0.0) / unit - work[-1]
        if not real.all():
            work[:-1][~real.T] = _NEVER
        dearest = costs.wait if prices is None else float(prices[:, 1:].max(initial=0))
        urgency = None if prices is None else np.ascontiguousarray(prices.T) / (dearest or 1)
        unit_costs, rate = normalised(costs, dearest)
        return cls(work[:-1], slack, urgency, shares, longest, sample / unit, unit_costs, unit, rate)

    @property
    def jobs(self) -> int:
        return len(self.work_before)

    @property
    def real(self) -> Bools:
        """A (jobs, scenarios) mask that is False for padding."""
        return self.work_before < _NEVER

    def __len__(self) -> int:
        return len(self.weights)

    def every(self, step: int) -> "ScaledScenarios":
        """Return a copy with one scenario in every `step`, whose weights still add up to about 1."""
        urgency = None if self.urgency is None else self.urgency[:, ::step].copy()
        work = self.work_before[:, ::step].copy()
        weights = self.weights[::step] * step
        return replace(self, work_before=work, slack=self.slack[::step], urgency=urgency, weights=weights)

    def wait_prices(self, job: int) -> Floats:
        """Return what a unit of this job's waiting in each scenario adds to the expected cost."""
        return self.weights * (self.costs.wait if self.urgency is None else self.costs.wait * self.urgency[job])

    def delays(self, starts: Floats) -> Iterator[Floats]:
        """Yield, for each job after the first, its waiting less the idle time just before it.

        If overtime has a cost, also yield the finish less the session length.
        """
        idle = np.zeros(len(self))
        for start, work in zip(starts[1:], self.work_before[1:], strict=True):
            lead = start - work
            yield idle - lead
            np.maximum(idle, lead, out=idle)
        if self.costs.overtime:
            yield idle - self.slack

    def cost_and_gradient(self, allowances: Floats) -> tuple[float, Floats]:
        """Return the expected cost of the n - 1 allowances, and a subgradient."""
        starts = np.concatenate([[0.0], np.cumsum(allowances)])
        size = max(BLOCK // self.jobs, 2000)
        parts = []
        for first in range(0, len(self), size):
            block = slice(first, first + size)
            lead = starts[:, None] - self.work_before[:, block]
            urgency = None if self.urgency is None else self.urgency[:, block]
            parts.append(expected_cost(lead, self.slack[block], urgency, self.weights[block], self.costs))
        return float(sum(cost for cost, _ in parts)), np.sum([gradient for _, gradient in parts], axis=0)


def expected_cost(
    lead: Floats, slack: Floats, urgency: Floats | None, weights: Floats, costs: Costs
) -> tuple[Floats, Floats]:
    """Return the expected cost and a subgradient in the allowances. Overwrites the (jobs, ..., scenarios) `lead`."""
    idle = np.zeros_like(lead[0])
    for row in lead[1:]:
        np.maximum(idle, row, out=idle)
        np.subtract(idle, row, out=row)
    waiting = lead[1:]
    busy = waiting > 0
    if urgency is not None:
        waiting *= urgency[1:]
    overtime = np.maximum(idle - slack, 0.0)
    cost = costs.total((waiting @ weights).sum(axis=0), idle @ weights, overtime @ weights)

    # One more unit of allowance adds idle time, unless the next job waits. Then it spares every
    # job in that busy period a unit of waiting, and adds idle time only where the period ends.
    idle_price = costs.idle + costs.overtime * (overtime > 0)
    spared = idle_price
    for job in reversed(range(len(waiting))):
        spared = np.add(spared, costs.wait if urgency is None else costs.wait * urgency[job + 1], out=waiting[job])
        spared *= busy[job]
    return cost, idle_price @ weights - waiting @ weights


def check_padding(real: Bools, durations: ArrayLike) -> None:
    misplaced = ~real
    misplaced[:, 1:-1] &= real[:, 2:]
    misplaced[:, -1] &= real.shape[1] == 1
    if misplaced.any():
        rule = "A negative duration is padding, and must follow the jobs"
        refuse_entries(misplaced, np.reshape(durations, real.shape), "durations", rule)


def shares_of(weights: ArrayLike | None, count: int) -> Floats:
    if weights is None:
        return np.full(count, 1 / count)
    values = as_floats("weights", weights)
    if values.shape != (count,):
        raise CaspError(f"Each of the {count:,} scenarios needs one weight, but weights has shape {values.shape}.")
    refuse_entries(~(np.isfinite(values) & (values >= 0)), values, "weights", "Weights must be finite and 0 or more")
    if not values.any():
        raise CaspError("At least one weight must be above 0, but all are 0.")
    return values / values.sum()
