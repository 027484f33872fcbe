"""The master LP of the fast SAA solver: the full LP, less every kink that is far from a given schedule.

Each job of each scenario has one kink, where it turns from waiting to being waited for. Far from
it, the master keeps only the side that holds now. That can only lower the cost, so the master
bounds the optimum from below, and near the schedule it is exact.
"""

import numpy as np

from casp_keras.core.arrays import Floats
from casp_keras.solvers.deadline import Deadline
from casp_keras.solvers.linear import DUAL_SIMPLEX, LinearProgram, sparse_matrix
from casp_keras.solvers.scenarios import ScaledScenarios

# Kinks this close, in median durations, are one kink. Tied durations thus give a small master.
RESOLUTION = 1e-12
_MIN_RADIUS = 1e-8


def solve_master(
    scenarios: ScaledScenarios, allowances: Floats, kinks: int, deadline: Deadline
) -> tuple[Floats, float]:
    """Return better allowances within reach of the nearest `kinks`, and the most that any schedule can save."""
    starts = np.r_[0.0, np.cumsum(allowances)]
    # No optimal start is later than the longest durations before it.
    latest = np.r_[0.0, np.cumsum(scenarios.longest[:-1])]
    radius = _radius(scenarios, starts, kinks) or max(latest[-1], starts[-1], np.abs(scenarios.slack).max(), 1.0)
    program = _build(scenarios, starts, radius)
    solution = program.solve(deadline, f"{DUAL_SIMPLEX} use_preprocessing:false")

    moved = starts + radius * solution.values[: scenarios.jobs]
    # Where the radius holds a start time back, the cost may go on falling at most at the same rate.
    slope = solution.reduced_costs[: scenarios.jobs]
    beyond = np.minimum(slope * (np.where(slope > 0, 0.0, latest) - moved), 0.0)[1:].sum()
    return np.maximum(np.diff(moved), 0.0), -(radius * solution.objective + beyond) / len(scenarios)


def _radius(scenarios: ScaledScenarios, starts: Floats, kinks: int) -> float | None:
    """Return the distance within which there are so many kinks, or None if that takes in all of them."""
    nearest = np.empty(0)
    radius = np.inf
    for delay in scenarios.delays(starts):
        distance = np.abs(delay)
        nearest = np.concatenate([nearest, distance[distance < radius]])
        if len(nearest) > kinks:
            nearest = np.partition(nearest, kinks)[: kinks + 1]
            radius = nearest[-1]
    return max(radius, _MIN_RADIUS) if radius < 1e20 else None


def _build(scenarios: ScaledScenarios, starts: Floats, radius: float) -> LinearProgram:
    """Build the master LP. Its variables are changes, in units of the `radius`.

    First come those of each start time, then those of the idle time so far at each near kink. Elsewhere the
    idle time so far changes as some earlier variable does, which `follows` tracks.
    """
    jobs = scenarios.jobs
    costs = scenarios.costs
    weights = scenarios.weights * len(scenarios)
    objective = np.zeros(jobs)
    follows = np.zeros(len(scenarios), dtype=np.intp)
    kink_jobs = []
    kink_parents = []
    kink_delays = []
    for level, delay in enumerate(scenarios.delays(starts), 1):
        # Overtime is the waiting of one more job whose start is fixed, as that of job 0 is.
        job = level % jobs
        near = np.flatnonzero(np.abs(delay) <= radius)
        # Kinks are merged if they follow the same variable and lie at the same step. Pairs sort fastest as complex.
        distinct, which = np.unique(follows[near] + 1j * np.round(delay[near] / RESOLUTION), return_inverse=True)
        np.putmask(follows, delay < 0, job)
        follows[near] = len(objective) + which
        kink_jobs.append(np.full(len(distinct), job))
        kink_parents.append(distinct.real.astype(np.intp))
        kink_delays.append(distinct.imag * RESOLUTION / radius)

        price = scenarios.wait_prices(job) * len(scenarios) if job else weights * costs.overtime
        objective[job] -= price.sum()
        if job == jobs - 1:
            price += costs.idle * weights
        objective = np.concatenate([objective, np.zeros(len(distinct))])
        objective += np.bincount(follows, price, len(objective))

    delays = np.concatenate(kink_delays)
    each = np.arange(len(delays))
    gaps = np.arange(jobs - 1)
    matrix = sparse_matrix(
        (len(each) + len(gaps) + len(each), len(objective)),
        (each, jobs + each, 1),
        (each, np.concatenate(kink_parents), -1),
        (len(each) + each, jobs + each, 1),
        (len(each) + each, np.concatenate(kink_jobs), -1),
        (2 * len(each) + gaps, gaps + 1, 1),
        (2 * len(each) + gaps, gaps, -1),
    )
    row_lower = np.r_[np.minimum(delays, 0), np.minimum(-delays, 0), -np.diff(starts) / radius]
    reach = np.r_[0.0, np.ones(jobs - 1), np.full(len(each), np.inf)]
    return LinearProgram(objective, matrix, row_lower, np.full(len(row_lower), np.inf), -reach, reach)
