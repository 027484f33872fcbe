"""Times for several servers with one queue, by descent on scenarios.

Each job goes to the server that is free first (Kiefer and Wolfowitz). The cost is then not convex, so nothing here
is proven to be the best.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.rules import Rules, Workload, checked_arrays
from casp_keras.solvers.deadline import Deadline
from casp_keras.solvers.scenarios import check_padding, shares_of

# Descent begins at these multiples of the odds that are best for a last job, and goes on from the cheapest.
_ODDS = (0.3, 1.0, 2.0, 4.0)
_ROUNDINGS = (np.arange(8) + 0.5) / 8


class _Run(NamedTuple):
    """How a schedule went.

    Attributes:
        began, follows: (jobs, scenarios): when each job began, and the job whose start time determines that.
        servers_follow: For each server of each scenario, the job whose start time determines when it is done.
    """

    starts: Floats
    began: Floats
    follows: Ints
    idle: Floats
    servers_follow: Ints


@dataclass(frozen=True, eq=False)
class SharedQueue:
    """Weighted scenarios for several servers, stored as (jobs, scenarios). The arrays are as in `Workload`."""

    durations: Floats
    real: Bools
    served: Bools
    work: Floats
    prices: Floats
    weights: Floats
    costs: Costs
    servers: int

    @classmethod
    def of(cls, durations: ArrayLike, costs: Costs, rules: Rules, weights: ArrayLike | None = None) -> "SharedQueue":
        workload = Workload.of(durations, costs, rules)
        times = checked_arrays(durations, rules)[0]
        check_padding(workload.real, times)
        arrays = workload._replace(prices=workload.every_price(costs))._asdict() | {"durations": times}
        by_job = {name: np.ascontiguousarray(values.T) for name, values in arrays.items()}
        servers = min(rules.servers, times.shape[1])
        return cls(**by_job, weights=shares_of(weights, len(times)), costs=costs, servers=servers)

    def cost(self, starts: Floats) -> float:
        return self._cost(self._replay(starts))

    def in_turn(self, levels: Floats) -> tuple[Floats, float]:
        """Book each job in turn at its quantile of when a server is free. Return the start times and their cost."""
        ranks = np.round(levels * (len(self.weights) - 1)).astype(np.intp)
        run = self._run(lambda job, free: np.partition(free, ranks[job])[ranks[job]])
        return run.starts, self._cost(run)

    def levels(self, starts: Floats) -> Floats:
        """Return each job's chance of not waiting. At those levels, `in_turn` gives about these start times."""
        return ((self._replay(starts).began <= starts[:, None]) @ self.weights).clip(0, 1)

    def descend(self, deadline: Deadline) -> Floats:
        """Find start times that no small change improves. Each server's first job gains nothing by starting after 0."""
        prices = self.prices @ self.weights
        begins = (self.in_turn(odds * prices / (odds * prices + self.costs.idle + 1e-300)) for odds in _ODDS)
        starts, cost = min(begins, key=lambda begin: begin[1])
        steps = np.diff(starts)[self.servers - 1 :]
        unit = self.work.std(axis=1).mean() or self.work.mean()
        if not len(steps) or cost <= 0:
            return starts

        def starts_of(steps: Floats) -> Floats:
            return np.r_[np.zeros(self.servers), np.cumsum(steps)]

        def objective(scaled: Floats) -> tuple[float, Floats]:
            deadline.seconds_left()
            run = self._replay(starts_of(unit * scaled))
            of_steps = np.cumsum(self._gradient(run)[::-1])[::-1][self.servers :]
            return self._cost(run) / cost, of_steps * unit / cost

        options = {"ftol": 1e-6, "gtol": 0, "maxcor": 20, "maxls": 10, "maxfun": 30 + 2 * len(steps)}
        bounds = [(0, None)] * len(steps)
        best = minimize(objective, steps / unit, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return starts_of(unit * best.x) if best.fun < 1 else starts

    def on_grid(self, starts: Floats, slot: float, deadline: Deadline) -> Floats:
        """Round start times to the grid: take the cheapest of a few roundings, then flip single times while it pays."""
        exact = (starts / slot).round(6)
        best = min(np.floor(exact + _ROUNDINGS[:, None]), key=lambda slots: self.cost(slot * slots))
        least = self.cost(slot * best)
        before = np.inf
        while least < before:
            before = least
            for job in np.flatnonzero(exact % 1):
                deadline.seconds_left()
                other = best.copy()
                other[job] += np.sign(exact[job] - best[job])
                if (np.diff(other) >= 0).all() and (cost := self.cost(slot * other)) < least:
                    best = other
                    least = cost
        return slot * best

    def _replay(self, starts: Floats) -> _Run:
        return self._run(lambda job, _: starts[job])

    def _run(self, start_of: Callable[[int, Floats], float]) -> _Run:
        """Simulate the scenarios. `start_of` maps a job, and when a server is free for it, to its start time."""
        jobs, count = self.work.shape
        free = np.zeros((count, self.servers))
        servers_follow = np.zeros(count * self.servers, np.intp)
        starts = np.zeros(jobs)
        began = np.empty((jobs, count))
        follows = np.empty((jobs, count), np.intp)
        flat = free.reshape(-1)
        first_of_scenario = np.arange(count) * self.servers
        for job in range(jobs):
            server = first_of_scenario + free.argmin(axis=1)
            since = flat[server]
            starts[job] = max(start_of(job, since), starts[job - 1])
            is_on_time = (since <= starts[job]) & self.real[job]
            began[job] = np.where(is_on_time, starts[job], since)
            follows[job] = servers_follow[server] = np.where(is_on_time, job, servers_follow[server])
            flat[server] = began[job] + self.work[job]
        return _Run(starts, began, follows, free.sum(axis=1) - self.work.sum(axis=0), servers_follow)

    def _ends(self, run: _Run) -> Floats:
        return np.where(self.served, run.began + self.durations, run.starts[:, None] * self.real)

    def _cost(self, run: _Run) -> float:
        costs = (self.prices * (run.began - run.starts[:, None])).sum(axis=0) + self.costs.idle * run.idle
        if self.costs.overtime:
            costs += self.costs.overtime * np.maximum(self._ends(run).max(axis=0) - (self.costs.session_length or 0), 0)
        return float(costs @ self.weights)

    def _gradient(self, run: _Run) -> Floats:
        """Return the cost's gradient in the start times. Idle time is the servers' summed end times, less the work."""
        jobs = len(run.starts)
        prices = self.prices * self.weights
        gradient = np.bincount(run.follows.ravel(), prices.ravel(), jobs) - prices.sum(axis=1)
        gradient += self.costs.idle * np.bincount(run.servers_follow, self.weights.repeat(self.servers), jobs)
        if self.costs.overtime:
            ends = self._ends(run)
            last = ends.argmax(axis=0), np.arange(len(self.weights))
            is_late = ends[last] > (self.costs.session_length or 0)
            moves_with = np.where(self.served[last], run.follows[last], last[0])
            gradient += self.costs.overtime * np.bincount(moves_with, self.weights * is_late, jobs)
        return gradient
