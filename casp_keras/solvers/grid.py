"""Start times on a slot grid, by minimum cuts.

In its start times, the expected cost is L-convex (Begen and Queyranne, 2011): a schedule on the grid
is optimal if no set of start times gains by moving one slot together. The best such set is a
minimum cut. Times here are counted in slots.
"""

import numpy as np

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.solvers.deadline import Deadline
from casp_keras.solvers.scenarios import ScaledScenarios

# Capacities are whole numbers. Those of all real costs add up to at most this.
_TOTAL_CAPACITY = 2**52
_UNCUTTABLE = 2**54
# A start time this near a grid point is on it.
_ON_GRID = 1e-6


def best_on_grid(scenarios: ScaledScenarios, allowances: Floats, slot: float, deadline: Deadline) -> Floats:
    """Return the best allowances on the grid, in slots, starting from the `allowances` that are best off it."""
    slots = round_optimally(scenarios, allowances, slot)
    cost = scenarios.cost_and_gradient(slots * slot)[0]
    while True:
        deadline.seconds_left()
        starts = np.r_[0.0, np.cumsum(slots)]
        moved = np.diff(starts + _best_move(scenarios, starts, slot, np.zeros(scenarios.jobs, dtype=bool)))
        if not (moved_cost := scenarios.cost_and_gradient(moved * slot)[0]) < cost * (1 - 1e-12):
            return slots
        slots = moved
        cost = moved_cost


def round_optimally(scenarios: ScaledScenarios, allowances: Floats, slot: float) -> Floats:
    """Round each start time down or up to the grid, in the cheapest combination. Return the allowances, in slots."""
    free = np.r_[0.0, np.cumsum(allowances)] / slot
    before = np.floor(free + _ON_GRID)
    return np.diff(before + _best_move(scenarios, before, slot, held=free - before < _ON_GRID))


def _best_move(scenarios: ScaledScenarios, starts: Floats, slot: float, held: Bools) -> Bools:
    """Mark the start times to put one slot later. If the first is marked, the unmarked come one slot earlier instead.

    A scenario's cost on the grid is the mean, over an offset from 0 to 1, of the cost with its work
    rounded to whole slots at that offset. With whole slots, the idle time so far grows by one exactly
    if a job moves whose lead equals it. Each such group of jobs is a node, which follows its members.
    So the recursion has a form of its own here: it must keep those groups, and not only the idle time.
    """
    costs = scenarios.costs
    jobs = scenarios.jobs
    graph = _Closure(scenarios.jobs)
    work = scenarios.work_before / slot
    slack = scenarios.slack / slot
    steps = np.sort(np.vstack([work % 1, *([-slack % 1] if costs.overtime else []), np.ones(len(scenarios))]), axis=0)
    offsets = (steps[1:] + steps[:-1]) / 2
    widths = np.diff(steps, axis=0)
    idle = np.zeros(widths.shape)
    group = np.zeros(widths.shape, dtype=np.intp)

    def admit(job: int, lead: Floats) -> None:
        tied = lead == idle
        group[tied] = graph.joined(group[tied], job)
        np.putmask(group, lead > idle, job)
        np.maximum(idle, lead, out=idle)

    def charge(job: int, prices: Floats) -> None:
        """Charge `prices` for the idle time so far, less the job's own lead."""
        graph.charge(group.ravel(), (prices * widths).ravel())
        graph.charge(np.array([job]), -prices.sum(keepdims=True))

    for job in range(1, jobs):
        admit(job, starts[job] + np.floor(offsets - work[job]))
        charge(job, scenarios.wait_prices(job))
    charge(0, costs.idle * scenarios.weights)
    if costs.overtime:  # Overtime is the waiting of one more job, which moves with the first.
        admit(0, np.floor(offsets + slack))
        charge(0, costs.overtime * scenarios.weights)
    together = np.flatnonzero(np.diff(starts) == 0)
    graph.require(together, together + 1)
    return graph.cheapest(np.flatnonzero(held))[:jobs]


class _Closure:
    """Nodes with prices, of which some require others. The first nodes are the jobs."""

    def __init__(self, jobs: int) -> None:
        self._prices = np.zeros(jobs)
        self._arcs: list[tuple[Ints, Ints]] = []

    def require(self, nodes: Ints, others: Ints) -> None:
        self._arcs.append((nodes, others))

    def joined(self, groups: Ints, job: int) -> Ints:
        """Add a node for each distinct group with the job added to it, and return each group's new node."""
        present = np.zeros(len(self._prices), dtype=bool)
        present[groups] = True
        parents = np.flatnonzero(present)
        nodes = len(self._prices) + np.arange(len(parents))
        self.require(parents, nodes)
        self.require(np.full(len(nodes), job), nodes)
        self._prices = np.r_[self._prices, np.zeros(len(nodes))]
        renamed = np.empty(len(present), dtype=np.intp)
        renamed[parents] = nodes
        return renamed[groups]

    def charge(self, nodes: Ints, prices: Floats) -> None:
        self._prices += np.bincount(nodes, prices, len(self._prices))

    def cheapest(self, excluded: Ints) -> Bools:
        """Mark the set of nodes of least total price that includes every node that its members require."""
        from ortools.graph.python import max_flow  # Slow to load, and callers need none.

        nodes = np.arange(len(self._prices))
        source = len(nodes)
        sink = len(nodes) + 1
        gains = self._prices < 0
        arcs = [*self._arcs, (excluded, np.full(len(excluded), sink)), ([sink], [source])]
        tails, heads = (np.concatenate(ends) for ends in zip(*arcs, strict=True))
        sizes = np.abs(self._prices) / (np.abs(self._prices).sum() or 1) * _TOTAL_CAPACITY
        flow = max_flow.SimpleMaxFlow()
        flow.add_arcs_with_capacity(tails, heads, np.full(len(tails), _UNCUTTABLE))
        flow.add_arcs_with_capacity(
            np.where(gains, source, nodes), np.where(gains, nodes, sink), sizes.astype(np.int64)
        )
        if (status := flow.solve(source, sink)) != flow.OPTIMAL:
            raise Deadline(None).stopped(f"the minimum cut's status is {status.name}")
        return np.isin(nodes, flow.get_source_side_min_cut())
