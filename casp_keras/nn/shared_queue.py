"""Several servers with one queue, in `keras.ops`: the recursion of Kiefer and Wolfowitz.

Its state is when each server is `free`, along axis 1 and in rising order. A job takes the first of those servers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import ops
from scipy import special

from casp_keras.forecast.draws import LEVELS, sobol_ranks
from casp_keras.nn.backend import scan
from casp_keras.nn.tensors import Tensor, dtype_of

# Jobs this many places apart have the same draws, since they are hardly ever under way together.
_PERIOD = 128
# The width, in log odds, over which neighbouring scenarios are averaged into a quantile.
_SMOOTHING = 0.25


class Draws(NamedTuple):
    """Normal scores for each job's `own` duration and `shared` by all, and numbers from 0 to 1 for its `coming`.

    The shared ones are (scenarios,), and the others (sessions, jobs, scenarios).
    """

    own: Tensor
    shared: Tensor
    coming: Tensor

    @classmethod
    def of(cls, real: Tensor, scenarios: int, dtype: str) -> "Draws":
        levels = LEVELS[sobol_ranks(2 * _PERIOD + 1, 0)[:, :scenarios]]
        scores = special.ndtri(levels).astype(dtype)
        places = (ops.cumsum(ops.cast(real, "int32"), axis=1) - 1) % _PERIOD
        return cls(
            own=ops.take(scores[1::2], places, axis=0),
            shared=ops.convert_to_tensor(scores[0]),
            coming=ops.take(levels[2::2].astype(dtype), places, axis=0),
        )


def first_free(starts: Tensor, work: Tensor, real: Tensor, servers: int) -> Tensor:
    """Return when a server is free for each job. The arrays are (sessions, jobs), and may all have further axes."""

    def serve(free: Tensor, job: tuple[Tensor, Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        start, own_work, is_real = job
        first = free[:, 0]
        return _with_first_at(free, ops.where(is_real, ops.maximum(first, start) + own_work, first)), first

    zeros = _jobs_first(ops.zeros_like(work))
    return _jobs_first(scan(serve, _all_free(work, servers), _jobs_first((starts, work, real)), zeros))


def book_in_turn(
    work: Tensor, real: Tensor, servers: int, jobs: Any, log_odds: Callable[[Tensor, Tensor, Any], Tensor]
) -> Tensor:
    """Return (sessions, jobs) allowances that book each job at a quantile of when a server is free for it.

    Args:
        work: (sessions, jobs, scenarios).
        jobs: (sessions, jobs, ...) tensors, in any structure.
        log_odds: Gives the quantile's level for one of those jobs, from (sessions, servers, scenarios) `free` times
            and the previous appointment, from which they count.
    """

    def book(state: tuple[Tensor, Tensor], job: tuple[Tensor, Tensor, Any]) -> tuple[tuple[Tensor, Tensor], Tensor]:
        free, previous = state
        own_work, is_real, own = job
        step = ops.where(is_real, ops.relu(_quantile(free[:, 0], log_odds(free, previous, own))), 0.0)
        free -= ops.reshape(step, (-1, 1, 1))
        ends = ops.where(ops.expand_dims(is_real, 1), ops.relu(free[:, 0]) + own_work, free[:, 0])
        return (_with_first_at(free, ends), previous + step), step

    free = _all_free(work, servers)
    zeros = _jobs_first(ops.zeros_like(work[:, :, 0]))
    steps = scan(book, (free, free[:, 0, 0]), _jobs_first((work, real, jobs)), zeros)
    return ops.pad(_jobs_first(steps)[:, 1:], [[0, 0], [0, 1]])


def _all_free(work: Tensor, servers: int) -> Tensor:
    """Return the state in which all servers are free at 0. It holds at most one server more than there are jobs."""
    jobs = ops.shape(work)[1]
    needed = min(servers, jobs + 1) if isinstance(jobs, int) else ops.minimum(servers, jobs + 1)
    return ops.tile(ops.zeros_like(work[:, :1]), [1, needed, *[1] * (len(work.shape) - 2)])


def _with_first_at(free: Tensor, later: Tensor) -> Tensor:
    """Return the `free` times, sorted again, after the first server's is moved to `later`."""
    raised = ops.maximum(free, ops.expand_dims(later, 1))
    return ops.concatenate([ops.minimum(raised[:, :-1], free[:, 1:]), raised[:, -1:]], axis=1)


def _quantile(scenarios: Tensor, log_odds: Tensor) -> Tensor:
    levels = (np.arange(scenarios.shape[-1]) + 0.5) / scenarios.shape[-1]
    distances = (special.logit(levels).astype(dtype_of(scenarios)) - ops.expand_dims(log_odds, 1)) / _SMOOTHING
    # Weights that are all but 0 would be denormal numbers, which are slow.
    closeness = -ops.square(distances) / 2
    weights = ops.softmax(ops.maximum(closeness, ops.max(closeness, axis=1, keepdims=True) - 30))
    return ops.sum(weights * ops.sort(scenarios, axis=-1), axis=-1)


def _jobs_first(tensors: Any) -> Any:
    """Swap the axes of sessions and jobs. A second call swaps them back."""
    return keras.tree.map_structure(lambda one: ops.transpose(one, [1, 0, *range(2, len(one.shape))]), tensors)
