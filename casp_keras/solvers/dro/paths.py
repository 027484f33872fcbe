"""DRO as one linear program, through the longest-path structure of the cost.

A session's cost is the largest, over all ways to cut it into busy periods, of a sum with one
linear term per job. So the adversary only chooses, for each job, the joint probability of its
duration and of the job that ends its busy period. The allowances are this program's duals.
"""

from dataclasses import dataclass

import numpy as np

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.solvers.deadline import Deadline
from casp_keras.solvers.dro.coupling import NEGLIGIBLE, couple
from casp_keras.solvers.dro.moments import Marginal
from casp_keras.solvers.linear import LinearProgram, sparse_matrix
from casp_keras.solvers.plan import RobustPlan


@dataclass(frozen=True, eq=False)
class _Choices:
    """The LP's variables: one for each job, late or timely finish, last job of its busy period, and support point."""

    job: Ints
    late: Ints
    end: Ints
    point: Ints

    @classmethod
    def of(cls, marginals: list[Marginal], costs: Costs) -> "_Choices":
        sizes = np.array([len(marginal.support) for marginal in marginals])
        job, late, end, point = np.indices((len(sizes), 2 if costs.overtime else 1, len(sizes), sizes.max()))
        possible = (end >= job) & (point < sizes[job])
        return cls(job[possible], late[possible], end[possible], point[possible])


def solve_by_paths(marginals: list[Marginal], waits: Floats, costs: Costs, deadline: Deadline) -> RobustPlan:
    """Solve DRO as one linear program. `waits` is each job's wait cost."""
    choices = _Choices.of(marginals, costs)
    solution = _build(marginals, waits, costs, choices).solve(deadline, "use_preprocessing:false")
    allowances = np.maximum(-solution.duals[: len(marginals) - 1], 0.0)
    scenarios, probabilities = _worst_case(marginals, choices, solution.values)
    cost = max(-solution.objective, 0.0)
    return RobustPlan(allowances, cost, cost, scenarios, probabilities)


def _build(marginals: list[Marginal], waits: Floats, costs: Costs, choices: _Choices) -> LinearProgram:
    jobs = len(marginals)
    job = choices.job
    late = choices.late
    end = choices.end
    columns = np.arange(len(job))
    # What one more unit of a job's duration, less its allowance, costs. The last period ends in no idling.
    waiting = waits.cumsum()[end] - waits.cumsum()[job]
    price = waiting - (costs.idle + costs.overtime * late) * (end < jobs - 1)
    # Where the two cancel, rounding leaves a speck, which would wreck the solver's scaling.
    price[np.abs(price) < 1e-9 * waiting] = 0.0
    duration = np.concatenate([marginal.support[choices.point[job == i]] for i, marginal in enumerate(marginals)])
    gain = price * duration + costs.overtime * late * (duration - (costs.session_length or 0) * (job == 0))

    # No allowance may be worth raising.
    entries: list = [(job, columns, price)]
    lower = [np.full(jobs, -np.inf)]
    upper = [np.zeros(jobs)]

    def next_row() -> int:
        return sum(map(len, lower))

    for index, marginal in enumerate(marginals):
        own = job == index
        rows = next_row() + np.arange(len(marginal.basis))
        entries.append((rows[:, None], columns[own], marginal.basis[:, choices.point[own]]))
        lower.append(marginal.targets)
        upper.append(marginal.targets)

    # A busy period goes on until its last job: the next job has that end at least as often.
    shape = (jobs, late.max() + 1, jobs)
    link = next_row() + np.ravel_multi_index((job, late, end), shape)
    entries += [(link, columns, 1), (link[end > job] + shape[1] * jobs, columns[end > job], -1)]
    lower.append(np.zeros(np.prod(shape)))
    upper.append(np.full(np.prod(shape), np.inf))

    # All jobs agree on how often the session ends late.
    agree = next_row() + job
    leaves = (late == 1) & (job < jobs - 1)
    entries += [(agree, columns, late * (job > 0)), (agree[leaves] + 1, columns[leaves], -1)]
    lower.append(np.zeros(jobs))
    upper.append(np.zeros(jobs))

    matrix = sparse_matrix((next_row(), len(columns)), *entries)
    matrix.eliminate_zeros()
    bounds = np.zeros(len(columns)), np.full(len(columns), np.inf)
    return LinearProgram(-gain, matrix, np.concatenate(lower), np.concatenate(upper), *bounds)


def _worst_case(marginals: list[Marginal], choices: _Choices, values: Floats) -> tuple[Floats, Floats]:
    """Split the probability, job by job, into scenarios that make the program's choices."""
    jobs = len(marginals)
    state = choices.late * jobs + choices.end
    mass = np.ones(1)
    states = np.full(1, -1)
    scenarios = np.empty((1, 0))
    for job, marginal in enumerate(marginals):
        options = np.flatnonzero((choices.job == job) & (values > NEGLIGIBLE))
        left = values[options].copy()
        parents = []
        picks = []
        masses = []
        # Scenarios inside a period take from their own state. Those that begin one share what is left.
        begins = (states < 0) | (states % jobs < job)
        groups = [(~begins & (states == one), state[options] == one) for one in np.unique(states[~begins])]
        for late in np.unique(states[begins] // jobs):
            groups.append((begins & (states // jobs == late), (choices.late[options] == late) | (late < 0)))
        for members, fitting in groups:
            if not left[fitting].sum() > 0:
                continue
            shares, (member, option) = couple(mass[members], left[fitting])
            parents.append(np.flatnonzero(members)[member])
            picks.append(options[fitting][option])
            masses.append(shares * mass[members].sum())
            left[fitting] *= max(1 - mass[members].sum() / left[fitting].sum(), 0.0)
        kept = np.concatenate(masses) > NEGLIGIBLE
        mass = np.concatenate(masses)[kept]
        pick = np.concatenate(picks)[kept]
        states = state[pick]
        scenarios = np.c_[scenarios[np.concatenate(parents)[kept]], marginal.support[choices.point[pick]]]
    return scenarios, mass
