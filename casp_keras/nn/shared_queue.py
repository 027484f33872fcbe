"""Several servers with one queue, in `keras.ops`: the recursion of Kiefer and Wolfowitz.

Its state is when each server is `free`, along axis 1 and in rising order. A job takes the first of those servers.
The loops are `tf.scan`, since XLA cannot compile that of Keras.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from keras import ops
from scipy import special

from casp_keras.forecast.sampling import LEVELS, sobol_ranks
from casp_keras.nn.tensors import Tensor

# Jobs this many places apart have the same draws, since they are hardly ever under way together.
_PERIOD = 128
# The width, in log odds, over which neighbouring scenarios are averaged into a quantile.
_SMOOTHING = 0.25


def first_free(starts: Tensor, work: Tensor, real: Tensor, servers: int) -> Tensor:
    """Return when a server is free for each job. The arrays are (sessions, jobs), and may all have further axes."""

    def serve(state: tuple[Tensor, Tensor], job: tuple[Tensor, Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        free, _ = state
        start, own_work, is_real = job
        first = free[:, 0]
        return _with_first_at(free, ops.where(is_real, ops.maximum(first, start) + own_work, first)), first

    free = _all_free(work, servers)
    _, firsts = tf.scan(serve, _jobs_first((starts, work, real)), (free, free[:, 0]))
    return _jobs_first(firsts)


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

    def book(state: tuple[Tensor, Tensor, Tensor], job: tuple[Tensor, Tensor, Any]) -> tuple[Tensor, Tensor, Tensor]:
        free, previous, _ = state
        own_work, is_real, own = job
        step = ops.where(is_real, ops.relu(_quantile(free[:, 0], log_odds(free, previous, own))), 0.0)
        free -= step[:, None, None]
        ends = ops.where(is_real[:, None], ops.relu(free[:, 0]) + own_work, free[:, 0])
        return _with_first_at(free, ends), previous + step, step

    free = _all_free(work, servers)
    *_, steps = tf.scan(book, _jobs_first((work, real, jobs)), (free, free[:, 0, 0], free[:, 0, 0]))
    return ops.pad(_jobs_first(steps)[:, 1:], [[0, 0], [0, 1]])


def normal_scores(real: Tensor, scenarios: int, dtype: str) -> tuple[Tensor, Tensor, Tensor]:
    """Return normal draws: (sessions, jobs, scenarios) for durations and for no-shows, and (scenarios,) for all."""
    table = special.ndtri(LEVELS[sobol_ranks(2 * _PERIOD + 1, 0)[:, :scenarios]]).astype(dtype)
    places = (ops.cumsum(ops.cast(real, "int32"), axis=1) - 1) % _PERIOD
    return tf.gather(table[1::2], places), tf.gather(table[2::2], places), ops.convert_to_tensor(table[0])


def _all_free(work: Tensor, servers: int) -> Tensor:
    """Return the state in which all servers are free at 0. It holds at most one server more than there are jobs."""
    jobs = ops.shape(work)[1]
    needed = min(servers, jobs + 1) if isinstance(jobs, int) else ops.minimum(servers, jobs + 1)
    return tf.tile(ops.zeros_like(work[:, :1]), [1, needed, *[1] * (len(work.shape) - 2)])


def _with_first_at(free: Tensor, later: Tensor) -> Tensor:
    """Return the `free` times, sorted again, after the first server's is moved to `later`."""
    later = ops.expand_dims(later, 1)
    raised = ops.maximum(free, later)
    merged = ops.concatenate([ops.minimum(raised[:, :-1], free[:, 1:]), raised[:, -1:]], axis=1)
    return tf.ensure_shape(merged, free.shape)


def _quantile(scenarios: Tensor, log_odds: Tensor) -> Tensor:
    levels = (np.arange(scenarios.shape[-1]) + 0.5) / scenarios.shape[-1]
    distances = (special.logit(levels).astype(scenarios.dtype.name) - log_odds[:, None]) / _SMOOTHING
    # Weights that are all but 0 would be denormal numbers, which are slow.
    closeness = -ops.square(distances) / 2
    weights = ops.softmax(ops.maximum(closeness, ops.max(closeness, axis=1, keepdims=True) - 30))
    return ops.sum(weights * tf.sort(scenarios, axis=-1), axis=-1)


def _jobs_first(tensors: Any) -> Any:
    """Swap the axes of sessions and jobs. A second call swaps them back."""
    return tf.nest.map_structure(lambda one: tf.transpose(one, [1, 0, *range(2, len(one.shape))]), tensors)
