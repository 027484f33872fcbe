"""Linear programs from sparse matrices, solved by GLOP with the status always checked."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from ortools.linear_solver.python import model_builder_helper as ortools
from scipy import sparse

from casp_keras.core.arrays import Floats
from casp_keras.solvers.deadline import Deadline
from casp_keras.solvers.interruption import interruptible

DUAL_SIMPLEX = "use_dual_simplex:true"
# So small a program ends before anyone could interrupt it, and a thread would add a tenth to its time.
_ENTRIES_SOLVED_AT_ONCE = 5000


class Solution(NamedTuple):
    values: Floats
    objective: float
    duals: Floats
    reduced_costs: Floats


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """The problem of minimising `objective @ x`, with `row_lower <= matrix @ x <= row_upper`, `lower <= x <= upper`."""

    objective: Floats
    matrix: sparse.csr_matrix
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats

    def solve(self, deadline: Deadline, parameters: str = DUAL_SIMPLEX) -> Solution:
        model = ortools.ModelBuilderHelper()
        model.fill_model_from_sparse_data(
            self.lower, self.upper, self.objective, self.row_lower, self.row_upper, self.matrix
        )
        solver = ortools.ModelSolverHelper("glop")
        solver.set_solver_specific_parameters(parameters)
        solver.set_time_limit_in_seconds(deadline.seconds_left())
        if self.matrix.nnz < _ENTRIES_SOLVED_AT_ONCE:
            solver.solve(model)
        else:
            interruptible(lambda: solver.solve(model), solver.interrupt_solve)
        if solver.status() != ortools.SolveStatus.OPTIMAL:
            raise deadline.stopped(f"GLOP's status is {solver.status().name}")
        return Solution(
            solver.variable_values(), solver.objective_value(), solver.dual_values(), solver.reduced_costs()
        )


def sparse_matrix(shape: tuple[int, int], *entries: tuple[ArrayLike, ArrayLike, ArrayLike]) -> sparse.csr_matrix:
    """Add up (rows, columns, values) triples, each broadcast within itself."""
    rows, columns, values = zip(*(map(np.ravel, np.broadcast_arrays(*entry)) for entry in entries), strict=True)
    indices = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_matrix((np.concatenate(values), indices), shape=shape, dtype=np.float64)
