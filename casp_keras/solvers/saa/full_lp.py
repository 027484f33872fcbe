"""SAA as one two-stage linear program."""

import numpy as np

from casp_keras.core.arrays import Floats
from casp_keras.solvers.deadline import Deadline
from casp_keras.solvers.linear import LinearProgram, sparse_matrix
from casp_keras.solvers.scenarios import ScaledScenarios


def solve_full_lp(scenarios: ScaledScenarios, deadline: Deadline) -> tuple[Floats, float]:
    """Return the optimal allowances and their cost."""
    solution = build_full_lp(scenarios).solve(deadline)
    allowances = np.maximum(solution.values[: scenarios.jobs - 1], 0.0)
    return allowances, solution.objective / len(scenarios)


def build_full_lp(scenarios: ScaledScenarios) -> LinearProgram:
    """Build the LP, whose variables are the allowances, then every scenario's waiting, idle time and overtime.

    Waiting and idle time are tied by an equality. With the paper's two inequalities, a program
    in which idling costs more would invent waiting to avoid it.
    """
    jobs = scenarios.jobs
    costs = scenarios.costs
    weights = scenarios.weights * len(scenarios)
    scenario, job = np.nonzero(scenarios.real[1:].T)
    job += 1
    rows = np.arange(len(job))
    allowances = jobs - 1
    waiting = allowances + rows
    idle = allowances + len(rows) + rows
    later = job > 1
    durations = scenarios.work_before[job, scenario] - scenarios.work_before[job - 1, scenario]
    entries: list = [
        (rows, waiting, 1),
        (rows, idle, -1),
        (rows[later], waiting[later] - 1, -1),
        (rows, job - 1, 1),
    ]
    prices = costs.wait * (1 if scenarios.urgency is None else scenarios.urgency[job, scenario])
    objective = np.r_[np.zeros(allowances), prices * weights[scenario], costs.idle * weights[scenario]]
    row_lower = row_upper = durations

    if costs.overtime:
        each = np.arange(len(scenarios))
        entries += [(len(rows) + each, len(objective) + each, 1), (len(rows) + scenario, idle, -1)]
        objective = np.r_[objective, costs.overtime * weights]
        row_lower = np.r_[durations, -scenarios.slack]
        row_upper = np.r_[durations, np.full(len(each), np.inf)]

    matrix = sparse_matrix((len(row_lower), len(objective)), *entries)
    bounds = np.zeros(len(objective)), np.full(len(objective), np.inf)
    return LinearProgram(objective, matrix, row_lower, row_upper, *bounds)
