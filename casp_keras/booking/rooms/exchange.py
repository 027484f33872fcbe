"""The best exchange of jobs among all rooms at once, by CP-SAT.

Each room may give up one team and take one. So one step can be a move, a swap, or a ring through many rooms.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from ortools.sat.python import cp_model

from casp_keras.core.arrays import Floats
from casp_keras.solvers.interruption import interruptible

# Costs become whole numbers, scaled so that the whole deal costs this much.
_RESOLUTION = 10**6
# CP-SAT's own measure of work. Unlike a limit in seconds, it gives one result on any machine.
_MOST_WORK = 0.1


class Change(NamedTuple):
    """A `room` `gives` up one team and `takes` another. Either may be None."""

    room: int
    gives: int | None
    takes: int | None


def best_exchange(changes: Sequence[Change], gains: Floats) -> list[int]:
    """Return the indices of the changes to make: at most one per room, such that every team still has a room.

    The `gains` are shares of the deal's cost.
    """
    model = cp_model.CpModel()
    made = [model.new_bool_var("") for _ in changes]
    of_room, given, taken = (defaultdict[int | None, list[Any]](list) for _ in range(3))
    for change, is_made in zip(changes, made, strict=True):
        of_room[change.room].append(is_made)
        given[change.gives].append(is_made)
        taken[change.takes].append(is_made)
    for alternatives in of_room.values():
        model.add_at_most_one(alternatives)
    for team in sorted(team for team in {*given, *taken} if team is not None):
        model.add(cp_model.LinearExpr.sum(given[team]) == cp_model.LinearExpr.sum(taken[team]))
    model.maximize(cp_model.LinearExpr.weighted_sum(made, np.floor(gains * _RESOLUTION).astype(np.int64).tolist()))

    solver = cp_model.CpSolver()
    settings = {"num_workers": 1, "max_deterministic_time": _MOST_WORK, "catch_sigint_signal": False}
    # Presolving and probing take longer than this small model's search.
    settings |= {"linearization_level": 2, "cp_model_presolve": False, "cp_model_probing_level": 0, "symmetry_level": 0}
    for name, value in settings.items():
        setattr(solver.parameters, name, value)
    if interruptible(lambda: solver.solve(model), solver.stop_search) not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
        return []
    return [place for place, is_made in enumerate(made) if solver.boolean_value(is_made)]
