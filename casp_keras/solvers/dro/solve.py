"""Distributionally robust scheduling: the least cost under the worst distribution with given moments."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from casp_keras.core.costs import Costs, normalised
from casp_keras.core.errors import CaspError, check_choice
from casp_keras.core.rules import NO_RULES, Rules, Workload, check_rules
from casp_keras.solvers.deadline import Deadline
from casp_keras.solvers.dro.cuts import solve_by_cuts
from casp_keras.solvers.dro.moments import read_marginals
from casp_keras.solvers.dro.paths import solve_by_paths
from casp_keras.solvers.plan import RobustPlan

_METHODS = {"auto": solve_by_paths, "cutting-plane": solve_by_cuts}


def solve_dro(
    supports: Sequence[ArrayLike],
    costs: Costs,
    *,
    rules: Rules = NO_RULES,
    mean: ArrayLike | None = None,
    std: ArrayLike | None = None,
    moments: Mapping[int, ArrayLike] | None = None,
    method: str = "auto",
    time_limit: float | None = None,
) -> RobustPlan:
    """Find the schedule that is best against the worst joint distribution with these marginal moments.

    Args:
        supports: For each of the n jobs, the durations it can take.
        costs: What waiting, idle time and overtime cost.
        rules: Each job's wait cost, and turnover. DRO refuses no-shows, a slot grid and several servers.
        mean: Each job's mean, or one for all.
        std: Each job's standard deviation, or one for all. Optional beside `mean`.
        moments: In place of those two, {q: each job's E[duration ** q]} for any orders q.
        method: "auto" solves one LP. "cutting-plane" is the paper's far slower Algorithm 1.
        time_limit: Seconds after which to give up with a `SolverError`.

    >>> plan = solve_dro([[1, 2, 3, 4, 5]] * 4, Costs(wait=1, idle=1), mean=3, std=1)
    >>> round(plan.cost, 6)
    3.75
    """
    check_choice("method", method, tuple(_METHODS))
    deadline = Deadline(time_limit)
    if check_rules(rules).no_show is not None or rules.slot is not None:
        raise CaspError(f"solve_dro honours neither no-shows nor a slot grid, but got {rules}. Use solve_saa.")
    if rules.servers > 1:
        raise CaspError(f"solve_dro finds the worst case for one server, but got {rules.servers}. Use solve_saa.")
    marginals = read_marginals(supports, mean, std, moments)
    workload = Workload.of(np.zeros(len(marginals)), costs, rules)
    (extra_work,) = workload.work  # Of one session whose jobs take no time.
    (waits,) = workload.every_price(costs)
    unit_costs, rate = normalised(costs, float(waits.max()))
    # A power of two, so that scaling there and back returns the support points exactly.
    unit = 2.0 ** np.frexp(np.mean([marginal.support @ marginal.example for marginal in marginals]))[1]
    plan = _METHODS[method](
        [replace(one, support=(one.support + extra) / unit) for one, extra in zip(marginals, extra_work, strict=True)],
        waits / (rate or 1),
        replace(unit_costs, session_length=(costs.session_length or 0.0) / unit),
        deadline,
    )
    scenarios, which = np.unique(plan.scenarios, axis=0, return_inverse=True)
    return RobustPlan(
        plan.allowances * unit,
        float(plan.cost * unit * rate),
        float(plan.lower_bound * unit * rate),
        np.maximum(scenarios * unit - extra_work, 0.0),
        np.bincount(which.ravel(), plan.probabilities) / plan.probabilities.sum(),
    )
