"""DRO by the paper's Algorithm 1: a master LP, and a mixed-integer search for its most violated cut.

Two things differ from the printed algorithm. It stops on the gap between the bounds, since the
subproblem's value can be negative. And it starts with the cuts of one distribution that has the
moments, without which the first master is unbounded.
"""

import numpy as np
from ortools.linear_solver import pywraplp

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.solvers.deadline import Deadline
from casp_keras.solvers.dro.coupling import NEGLIGIBLE, couple
from casp_keras.solvers.dro.moments import Marginal
from casp_keras.solvers.interruption import interruptible
from casp_keras.solvers.linear import DUAL_SIMPLEX
from casp_keras.solvers.plan import RobustPlan

_GAP = 1e-7
# SCIP, because CBC cannot be interrupted. Ctrl-C is for Python to handle. With its own presolving and cuts,
# SCIP can stall for minutes on a subproblem that plain branching solves in milliseconds.
_SCIP = """
misc/catchctrlc = FALSE
presolving/maxrounds = 0
presolving/maxrestarts = 0
separating/maxrounds = 0
separating/maxroundsroot = 0
"""
_FAILURES = ("FEASIBLE", "INFEASIBLE", "UNBOUNDED", "ABNORMAL", "MODEL_INVALID", "NOT_SOLVED")


def solve_by_cuts(marginals: list[Marginal], waits: Floats, costs: Costs, deadline: Deadline) -> RobustPlan:
    master = _Master(marginals, costs)
    subproblem = _Subproblem(marginals, waits, costs)
    _, outcomes = couple(*(marginal.example for marginal in marginals))
    for points in np.transpose(outcomes):
        master.add_cut(points, np.zeros(len(marginals)))
    best = np.empty(0)
    upper = np.inf
    while True:
        lower, allowances, charges = master.solve(deadline)
        points, prices, value = subproblem.solve(allowances, charges, deadline)
        worst = value + sum(charge @ one.example for charge, one in zip(charges, marginals, strict=True))
        if worst < upper:
            best = allowances
            upper = float(worst)
        if upper - lower <= _GAP * max(upper, 1e-2):
            return RobustPlan(best, max(upper, 0.0), max(min(lower, upper), 0.0), *master.distribution())
        if not master.add_cut(points, prices):
            raise deadline.stopped(f"a relative gap of {1 - lower / upper:.1e} is left")


class _Master:
    """The master LP, which chooses the allowances, and what the adversary is charged for each moment."""

    def __init__(self, marginals: list[Marginal], costs: Costs) -> None:
        self._marginals = marginals
        self._closing = costs.session_length or 0.0
        self._solver = solver = pywraplp.Solver.CreateSolver("GLOP")
        solver.SetSolverSpecificParametersAsString(f"{DUAL_SIMPLEX} use_preprocessing:false")
        longest = np.cumsum([marginal.support[-1] for marginal in marginals])
        self._allowances = [solver.NumVar(0, float(limit), "") for limit in longest[:-1]]
        self._multipliers = [[solver.NumVar(-np.inf, np.inf, "") for _ in one.basis] for one in marginals]
        self._delta = solver.NumVar(-np.inf, np.inf, "")
        self._cuts: dict[tuple[float, ...], tuple[Floats, pywraplp.Constraint]] = {}
        solver.Objective().SetCoefficient(self._delta, 1)
        for multipliers, marginal in zip(self._multipliers, marginals, strict=True):
            _set_coefficients(solver.Objective(), multipliers, marginal.targets)

    def add_cut(self, points: Ints, prices: Floats) -> bool:
        """Bound the cost of these support points from below, by these duals. Return False if the cut is not new."""
        key = (*points, *prices.round(9))
        if key in self._cuts:
            return False
        durations = np.array([one.support[point] for one, point in zip(self._marginals, points, strict=True)])
        cut = self._solver.Constraint(float(prices @ durations - prices[-1] * self._closing), np.inf)
        cut.SetCoefficient(self._delta, 1)
        _set_coefficients(cut, self._allowances, prices[:-1] - prices[-1])
        for multipliers, marginal, point in zip(self._multipliers, self._marginals, points, strict=True):
            _set_coefficients(cut, multipliers, marginal.basis[:, point])
        self._cuts[key] = durations, cut
        return True

    def solve(self, deadline: Deadline) -> tuple[float, Floats, list[Floats]]:
        """Return a lower bound, the allowances, and for each job the charge on each support point."""
        _solve(self._solver, deadline)
        charges = [
            _values(multipliers) @ marginal.basis
            for multipliers, marginal in zip(self._multipliers, self._marginals, strict=True)
        ]
        return self._solver.Objective().Value(), np.maximum(_values(self._allowances), 0.0), charges

    def distribution(self) -> tuple[Floats, Floats]:
        """Return the cuts' durations, with the last solution's duals as their probabilities."""
        scenarios = np.array([durations for durations, _ in self._cuts.values()])
        probabilities = np.array([cut.dual_value() for _, cut in self._cuts.values()])
        return scenarios[probabilities > NEGLIGIBLE], probabilities[probabilities > NEGLIGIBLE]


class _Subproblem:
    """The search for a cut, which picks each job's duration and dual price. The last price is that of overtime."""

    def __init__(self, marginals: list[Marginal], waits: Floats, costs: Costs) -> None:
        self._marginals = marginals
        self._closing = costs.session_length or 0.0
        self._solver = solver = pywraplp.Solver.CreateSolver("SCIP")
        solver.SetSolverSpecificParametersAsString(_SCIP)
        self._prices: list[pywraplp.Variable] = []
        self._picks: list[list[pywraplp.Variable]] = []
        for job, marginal in enumerate(marginals):
            later = waits[job + 1 :]
            low = -costs.idle if len(later) else 0.0
            high = float(later.sum()) + costs.overtime
            price = solver.NumVar(low, high, "")
            picks = [solver.BoolVar("") for _ in marginal.support]
            products = [solver.NumVar(low, high, "") for _ in marginal.support]
            solver.Add(sum(picks) == 1)
            # This implies the paper's other two bounds on each product, and is tighter.
            solver.Add(sum(products) == price)
            if job:
                solver.Add(self._prices[-1] <= float(waits[job]) + price)
            for pick, product in zip(picks, products, strict=True):
                solver.Add(product >= low * pick)
                solver.Add(product <= high * pick)
            _set_coefficients(solver.Objective(), products, marginal.support)
            self._prices.append(price)
            self._picks.append(picks)
        solver.Objective().SetMaximization()

    def solve(self, allowances: Floats, charges: list[Floats], deadline: Deadline) -> tuple[Ints, Floats, float]:
        """Return the support points and prices of the most violated cut, and its value."""
        booked = np.r_[allowances, self._closing - allowances.sum()]
        _set_coefficients(self._solver.Objective(), self._prices, -booked)
        for picks, charge in zip(self._picks, charges, strict=True):
            _set_coefficients(self._solver.Objective(), picks, -charge)
        _solve(self._solver, deadline)
        points = np.array([_values(picks).argmax() for picks in self._picks])
        prices = _values(self._prices)
        # Summed again here, since the solver's own value carries its tolerance on the binaries.
        value = -prices @ booked
        for marginal, point, price, charge in zip(self._marginals, points, prices, charges, strict=True):
            value += price * marginal.support[point] - charge[point]
        return points, prices, float(value)


def _solve(solver: pywraplp.Solver, deadline: Deadline) -> None:
    solver.SetTimeLimit(int(np.ceil(1000 * deadline.seconds_left())))
    parameters = pywraplp.MPSolverParameters()
    parameters.SetDoubleParam(parameters.RELATIVE_MIP_GAP, 0.0)
    if (status := interruptible(lambda: solver.Solve(parameters), solver.InterruptSolve)) != solver.OPTIMAL:
        name = next((name for name in _FAILURES if getattr(solver, name) == status), status)
        raise deadline.stopped(f"OR-Tools' status is {name}")


def _set_coefficients(row: pywraplp.Constraint | pywraplp.Objective, variables: list, values: Floats) -> None:
    for variable, value in zip(variables, values.tolist(), strict=True):
        row.SetCoefficient(variable, value)


def _values(variables: list) -> Floats:
    return np.array([variable.solution_value() for variable in variables])
