"""Start times improved by local search, for rules under which the cost is not convex."""

from collections.abc import Callable, Iterator

import numpy as np

from casp_keras.core.arrays import Floats
from casp_keras.core.breaks import Breaks

_MOST_ROUNDS = 20


def polish(starts: Floats, cost: Callable[[Floats], float], step: float, breaks: Breaks) -> Floats:
    """Move times by one `step` for as long as that lowers the cost. They stay in order, and out of the breaks."""
    least = cost(starts)
    for _ in range(_MOST_ROUNDS):
        before = least
        for move in _moves(starts, breaks):
            for change in (step * move, -step * move):
                while _is_allowed(moved := starts + change, breaks) and (moved_cost := cost(moved)) < least - 1e-9:
                    starts = moved
                    least = moved_cost
        if least == before:
            break
    return starts


def _moves(starts: Floats, breaks: Breaks) -> Iterator[Floats]:
    """Yield masks of jobs to shift together. The first job never moves.

    Each other job moves alone, with those after it until a break, and with those since the last break.
    """
    places = np.arange(len(starts))
    parts = breaks.between(0 * starts, starts).round(6)
    for job in places[1:]:
        same_part = (parts == parts[job]) & (places > 0)
        yield from (1.0 * moved for moved in (places == job, same_part & (places >= job), same_part & (places <= job)))


def _is_allowed(starts: Floats, breaks: Breaks) -> bool:
    return bool((np.diff(starts) >= 0).all() and np.allclose(breaks.resume(starts[1:]), starts[1:]))
