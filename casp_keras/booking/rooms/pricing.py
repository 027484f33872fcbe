"""What a room's list would cost, for thousands of lists at once."""

from collections.abc import Callable, Sequence
from itertools import groupby

import numpy as np

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.layout import lay_out
from casp_keras.core.queue import AS_PLANNED, Queue
from casp_keras.core.terms import Terms
from casp_keras.forecast.outlook import Outlook
from casp_keras.solvers.scenarios import BLOCK

# Returns the allowances for (lists, jobs) rows of the table.
Planner = Callable[[Ints], Floats]
Order = tuple[int, ...]

# Jobs this many places apart have the same draws.
_POSITIONS = 48


class Pricing:
    """Prices lists by replaying the planner's times in scenarios. Jobs are indices into a session's `rows`.

    Attributes:
        mean, variance: The mean and the variance of each job's work.
        effort: How many jobs it has priced so far.
    """

    def __init__(self, rows: Ints, outlook: Outlook, terms: Terms, planner: Planner) -> None:
        costs = terms.costs
        placements = outlook.placements(rows, costs, _POSITIONS)
        rules = placements.rules
        durations = placements.durations
        comes = np.True_ if rules.no_show is None else ~rules.no_show
        self._work = ((durations + rules.extra_work) * comes).astype(np.float32)
        prices = comes * (costs.wait if rules.wait_cost is None else rules.wait_cost)
        self._prices = np.broadcast_to(prices, durations.shape).astype(np.float32)
        # Nothing is added to the last job's work.
        extra = np.broadcast_to(outlook.rules.at(rows).extra_work, len(rows))
        self._closings = ((costs.session_length or 0.0) + extra).astype(np.float32)
        self._rows = rows
        self._costs = costs
        self._breaks = terms.breaks
        self._planner = planner
        self._known: dict[int, dict[Order, float]] = {}
        self.mean = self._work[:, 0].mean(axis=-1)
        self.variance = self._work[:, 0].var(axis=-1)
        self.effort = 0

    def costs(self, orders: Sequence[Order], scenarios: int) -> Floats:
        known = self._known.setdefault(scenarios, {(): 0.0})
        for _, alike in groupby(sorted({*orders} - known.keys(), key=lambda order: (len(order), order)), key=len):
            jobs = np.array(new := list(alike))
            starts = lay_out(self._planner(self._rows[jobs]), breaks=self._breaks)
            parts = np.array_split(np.arange(len(jobs)), 4 * len(jobs) * scenarios // BLOCK + 1)
            costs = [self._played(jobs[some], starts[some], scenarios) for some in parts]
            known.update(zip(new, np.concatenate(costs).tolist(), strict=True))
            self.effort += jobs.size
        return np.array([known[order] for order in orders])

    def _played(self, jobs: Ints, starts: Floats, scenarios: int) -> Floats:
        """Return each list's mean cost, in single precision: most of the search's time is spent here."""
        queue = Queue((len(jobs), scenarios), jobs.shape[1], AS_PLANNED, np.float32)
        queue.serve(queue.free_since, self._work[jobs[:, 0], 0, :scenarios])
        costs = np.zeros(len(jobs))
        for position in range(1, jobs.shape[1]):
            own = jobs[:, position], position % self._work.shape[1], slice(scenarios)
            start = starts[:, [position]].astype(np.float32)
            began = queue.begins(start, start)
            costs += np.einsum("ls,ls->l", began - start, self._prices[own])
            costs += self._costs.idle * (began - queue.free_since).sum(axis=1)
            if self._breaks:
                costs -= self._costs.idle * self._breaks.between(queue.free_since, began).sum(axis=1)
            queue.serve(began, self._work[own])
        overtime = np.maximum(queue.free_since - self._closings[jobs[:, -1:]], 0)
        return (costs + self._costs.overtime * overtime.sum(axis=1)) / scenarios
