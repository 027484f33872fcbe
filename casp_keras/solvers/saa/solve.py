"""Sample average approximation: the schedule with the least mean cost over given scenarios."""

import numpy as np
from numpy.typing import ArrayLike

from casp_keras.core.arrays import Floats
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, check_choice, check_number
from casp_keras.core.rules import NO_RULES, Rules, check_rules
from casp_keras.core.threads import one_blas_thread
from casp_keras.solvers.deadline import Deadline
from casp_keras.solvers.grid import best_on_grid
from casp_keras.solvers.plan import Plan
from casp_keras.solvers.saa.descent import descend
from casp_keras.solvers.saa.full_lp import solve_full_lp
from casp_keras.solvers.saa.master import RESOLUTION, solve_master
from casp_keras.solvers.scenarios import ScaledScenarios
from casp_keras.solvers.shared_queue import SharedQueue

_KINKS_PER_JOB = 10


@one_blas_thread
def solve_saa(
    durations: ArrayLike,
    costs: Costs,
    *,
    rules: Rules = NO_RULES,
    weights: ArrayLike | None = None,
    method: str = "auto",
    tolerance: float = 1e-7,
    time_limit: float | None = None,
) -> Plan:
    """Find the schedule with the least mean cost over scenarios of the durations.

    Args:
        durations: (scenarios, jobs). Shorter scenarios are padded with -1 at the end.
        costs: What waiting, idle time and overtime cost.
        rules: No-shows, each job's wait cost, turnover and a slot grid, on which the plan is exactly optimal.
            With several servers, the plan is what descent finds. Nothing is proven of it, so its `lower_bound` is 0.
        weights: (scenarios,) relative probabilities; equal by default.
        method: "auto" descends on the recursion and proves its result with a small LP. "lp" solves
            the whole two-stage LP, which is far slower.
        tolerance: The relative gap between `cost` and `lower_bound` at which "auto" stops.
        time_limit: Seconds after which to give up with a `SolverError`.

    >>> plan = solve_saa([[8, 5], [10, 5], [15, 5]], Costs(wait=1, idle=1))
    >>> plan.start_times.round(6).tolist(), round(plan.cost, 4)
    ([0.0, 10.0], 2.3333)
    """
    check_choice("method", method, ("auto", "lp"))
    check_number("tolerance", tolerance)
    deadline = Deadline(time_limit)
    if check_rules(rules).servers > 1:
        if method == "lp":
            raise CaspError(f"The LP is for one server, but there are {rules.servers}. Leave out the method.")
        return _by_descent(SharedQueue.of(durations, costs, rules, weights), rules.slot, deadline)
    scenarios = ScaledScenarios.of(durations, costs, weights, rules)
    unit = scenarios.unit
    rate = scenarios.rate
    if scenarios.jobs == 1 or rate == 0:
        allowances = np.median(scenarios.sample[:-1], axis=1)
        bound = np.inf
    elif method == "lp":
        allowances, bound = solve_full_lp(scenarios, deadline)
    else:
        allowances, bound = _close_gap(scenarios, descend(scenarios, deadline), tolerance, deadline)
    booked = allowances * unit
    if rules.slot is not None:
        slots = best_on_grid(scenarios, allowances, rules.slot / unit, deadline)
        booked = slots * rules.slot
        allowances = slots * (rules.slot / unit)
        bound = np.inf
    cost = scenarios.cost_and_gradient(allowances)[0]
    bound = max(min(bound, cost) - _rounding(scenarios, cost), 0.0)
    return Plan(booked, cost * unit * rate, bound * unit * rate)


def _by_descent(queue: SharedQueue, slot: float | None, deadline: Deadline) -> Plan:
    starts = queue.descend(deadline)
    if slot is not None:
        starts = queue.on_grid(starts, slot, deadline)
    return Plan(np.diff(starts), queue.cost(starts), 0.0)


def _close_gap(
    scenarios: ScaledScenarios, allowances: Floats, tolerance: float, deadline: Deadline
) -> tuple[Floats, float]:
    """Solve ever larger masters until the bounds meet. The last possible one is the full LP."""
    cost = scenarios.cost_and_gradient(allowances)[0]
    bound = 0.0
    doublings = int(np.log2(max(len(scenarios) / _KINKS_PER_JOB, 1))) + 2
    sizes = [_KINKS_PER_JOB * scenarios.jobs * 2**doubling for doubling in range(doublings)]
    # The full LP is only as exact as GLOP's tolerances. Small masters around its result are finer.
    for kinks in [*sizes, *(2**doubling for doubling in range(sizes[-1].bit_length()))]:
        candidate, saving = solve_master(scenarios, allowances, kinks, deadline)
        bound = max(bound, cost - saving)
        if (candidate_cost := scenarios.cost_and_gradient(candidate)[0]) < cost:
            allowances = candidate
            cost = candidate_cost
        if cost - bound <= tolerance * cost + _rounding(scenarios, cost):
            return allowances, bound
    raise deadline.stopped(f"a relative gap of {1 - bound / cost:.1e} is left")


def _rounding(scenarios: ScaledScenarios, cost: float) -> float:
    """Return how far rounding can move a cost or a bound."""
    return 1e-10 * cost + RESOLUTION * scenarios.jobs**2
