"""The order of the jobs, chosen together with their times.

Many orders are screened at once, by a few steps of descent on part of the scenarios. The most promising
are then solved in full. A short list has every order screened, and a longer one the swaps and moves of one job.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, permutations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.costs import Costs, check_costs
from casp_keras.core.errors import CaspError, check_count
from casp_keras.core.rules import NO_RULES, Rules, checked_arrays
from casp_keras.core.threads import one_blas_thread
from casp_keras.solvers.deadline import Deadline
from casp_keras.solvers.placements import Placements
from casp_keras.solvers.plan import OrderedPlan
from casp_keras.solvers.saa.descent import descend
from casp_keras.solvers.saa.solve import solve_saa
from casp_keras.solvers.scenarios import BLOCK, ScaledScenarios, expected_cost

MAX_JOBS = 100
# Limits on the number of orders times jobs in a screening: when all orders are tried, and in one round of moves.
_ALL_ORDERS = 7 * math.factorial(7)
_MOVES = 12_000
_SCREEN_SCENARIOS = 256
_SEARCH_SCENARIOS = 8192
_QUEUE_SCENARIOS = 1024
_STEPS = 0.3 * 0.8 ** np.arange(10)
_FINALISTS = 12
_MAX_ROUNDS = 12
# An order must save more than this share of the cost to replace another.
_LEAST_GAIN = 1e-4


@one_blas_thread
def solve_order(
    durations: ArrayLike, costs: Costs, *, rules: Rules = NO_RULES, pinned: Sequence[int] = ()
) -> OrderedPlan:
    """Search for the order of the jobs, and their times, with the least mean cost over scenarios.

    The search begins with least variance first, and is no proof that its order is the best.

    Args:
        durations: (scenarios, jobs), for up to 100 jobs and without padding.
        costs: What waiting, idle time and overtime cost.
        rules: As in `solve_saa`. Its arrays go with the columns of `durations`.
        pinned: The positions, counted from 0, of the jobs that keep their place.

    >>> solve_order([[5, 10, 9], [25, 10, 11]], Costs()).order.tolist()
    [1, 2, 0]
    """
    times, rules = checked_arrays(durations, rules, check_costs(costs))
    jobs = check_length(times.shape[1])
    if (times < 0).any():
        raise CaspError("To be ordered, every scenario needs all the jobs, but some are padded. Leave those out.")
    if beyond := [place for place in pinned if check_count("A pinned position", place, least=0) >= jobs]:
        raise CaspError(f"A pinned position must be below the number of jobs, {jobs}, but is {beyond[0]}.")

    # Shuffled, because the first scenarios must stand for all, and they may have come sorted.
    some = np.random.default_rng(0).permutation(len(times))[:_SEARCH_SCENARIOS]
    placements = Placements(_anywhere(times[some]), rules.at(some).map(_anywhere), costs)
    order = search_order(placements, np.isin(np.arange(jobs), pinned))
    plan = solve_saa(times[:, order], costs, rules=rules.at((..., order)))
    return OrderedPlan(plan.allowances, plan.cost, plan.lower_bound, order)


def _anywhere(values: NDArray[Any]) -> NDArray[Any]:
    """Broadcast (scenarios, jobs) values to (jobs, positions, scenarios), the same in every position."""
    return np.broadcast_to(values.T.copy()[:, None], (values.shape[1], *values.T.shape))


def check_length(jobs: int) -> int:
    if jobs > MAX_JOBS:
        raise CaspError(f"An order is chosen for up to {MAX_JOBS} jobs, but a session has {jobs:,}. Split the list.")
    return jobs


@dataclass(frozen=True, eq=False)
class _Solved:
    """An order, its least cost, and its `margins`: by how many deviations each allowance exceeds its job's mean.

    With several servers, the `margins` are each position's chance of not waiting.
    """

    order: Ints
    cost: float
    margins: Floats

    @classmethod
    def of(cls, placements: Placements, order: Ints) -> "_Solved":
        if placements.rules.servers > 1:
            queue = placements.queue(order, _QUEUE_SCENARIOS)
            starts = queue.descend(Deadline(None))
            return cls(order, queue.cost(starts), queue.levels(starts))
        work, prices = placements.of(order)
        scenarios = ScaledScenarios.of(work, placements.costs, rules=Rules(wait_cost=prices))
        allowances = descend(scenarios, Deadline(None))
        cost = scenarios.cost_and_gradient(allowances)[0] * scenarios.unit * scenarios.rate
        return cls(order, cost, (allowances * scenarios.unit - work.mean(axis=0)[:-1]) / _deviations(work)[:-1])

    def is_beaten_by(self, other: "_Solved") -> bool:
        return other.cost < self.cost * (1 - _LEAST_GAIN)


@one_blas_thread
def search_order(placements: Placements, pinned: Bools) -> Ints:
    """Search for the cheapest order, and return the job at each position. The given order stays unless it is beaten."""
    given = np.arange(len(pinned))
    free = np.flatnonzero(~pinned)
    if len(free) < 2:
        return given

    def among_free(orders: Sequence[ArrayLike]) -> Ints:
        """Extend orders of the free positions to orders of all positions, with the pinned jobs in place."""
        whole = np.tile(given, (len(orders), 1))
        whole[:, free] = free[np.array(orders)]
        return whole

    best = as_given = _Solved.of(placements, given)
    work, prices = (one[:, free] for one in placements.of(given))
    keys = work.var(axis=0), work.var(axis=0) / np.maximum(prices.mean(axis=0), 1e-9)
    for order in among_free([np.argsort(key, kind="stable") for key in keys]):
        best = _cheaper(best, _Solved.of(placements, order))
    if len(given) * math.factorial(len(free)) <= _ALL_ORDERS:
        orders = among_free(list(permutations(range(len(free)))))
        for order in orders[_most_promising(placements, orders, best.margins)]:
            best = _cheaper(best, _Solved.of(placements, order))

    moves = among_free(neighbours(len(free)))
    rng = np.random.default_rng(0)
    for _ in range(_MAX_ROUNDS):
        before = best
        tried = rng.permutation(moves)[: _MOVES // len(given)]
        # A move is about positions, so it can follow others that were made since the screening.
        for move in tried[_most_promising(placements, best.order[tried], best.margins)]:
            best = _cheaper(best, _Solved.of(placements, best.order[move]))
        if best is before:
            break
    return _cheaper(as_given, best).order


def _cheaper(kept: _Solved, other: _Solved) -> _Solved:
    return other if kept.is_beaten_by(other) else kept


def neighbours(jobs: int) -> list[list[int]]:
    """List the orders that result from swapping two jobs, or from moving one to another position."""
    moves = set()
    places = list(range(jobs))
    for first, last in combinations(places, 2):
        inner = places[first + 1 : last]
        for changed in ([last, *inner, first], [*inner, last, first], [last, first, *inner]):
            moves.add((*places[:first], *changed, *places[last + 1 :]))
    return [list(move) for move in sorted(moves)]


def _most_promising(placements: Placements, orders: Ints, margins: Floats) -> Ints:
    if placements.rules.servers > 1:
        in_turn = [placements.queue(order, _SCREEN_SCENARIOS).in_turn(margins)[1] for order in orders]
        return np.argsort(in_turn, kind="stable")[:_FINALISTS]
    scenarios = max(_SCREEN_SCENARIOS, _SCREEN_SCENARIOS * _MOVES // orders.size)
    size = max(BLOCK // (scenarios * orders.shape[1]), 1)
    costs = [
        _screen(*placements.of(orders[first : first + size], scenarios), margins, placements.costs)
        for first in range(0, len(orders), size)
    ]
    return np.argsort(np.concatenate(costs), kind="stable")[:_FINALISTS]


def _screen(work: Floats, prices: Floats, margins: Floats, costs: Costs) -> Floats:
    """Estimate each order's least cost, by shrinking steps that follow the sign of the gradient's running mean."""
    deviations = _deviations(work).T[:-1]
    allowances = np.maximum(work.mean(axis=1).T[:-1] + margins[:, None] * deviations, 0.0)
    work, urgency = (np.ascontiguousarray(one.transpose(2, 0, 1)) for one in (work, prices))
    total = work.cumsum(axis=0)
    weights = np.full(work.shape[2], 1 / work.shape[2])
    work_before = total - work
    slack = (costs.session_length or 0.0) - total[-1]
    per_job = Costs(1.0, costs.idle, overtime=costs.overtime, session_length=costs.session_length)
    least = np.full(len(slack), np.inf)
    mean = 0 * allowances
    square = 0 * allowances
    for step in _STEPS:
        starts = np.pad(allowances.cumsum(axis=0), [(1, 0), (0, 0)])
        cost, gradient = expected_cost(starts[:, :, None] - work_before, slack, urgency, weights, per_job)
        least = np.minimum(least, cost)
        mean = (mean + gradient) / 2
        square = (square + gradient**2) / 2
        allowances = np.maximum(allowances - step * deviations * mean / np.sqrt(square + 1e-30), 0.0)
    return least


def _deviations(work: Floats) -> Floats:
    """Return the standard deviation of each job's work, with a floor, since delays reach even a job of fixed length."""
    own = work.std(axis=-2)
    return np.maximum(own, own.mean(axis=-1, keepdims=True) / 2 + 1e-12)
