"""Lindley's recursion in `keras.ops`: the differentiable twin of `core.recursion`."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from keras import ops
from numpy.typing import ArrayLike, NDArray

from casp_keras.core.arrays import PADDING
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError
from casp_keras.core.rules import to_work

Tensor = Any
# Up to this many jobs, comparing every pair is quickest. Beyond it, or if unknown, memory is linear in the jobs.
_SHORT = 32
# The last axis of a stacked `y_true`.
_WITH_RULES, _WITH_RATES = 3, 7


class Jobs(NamedTuple):
    """`y_true` taken apart, each of shape (sessions, jobs). Without rules per job, `wait_costs` is None."""

    durations: Tensor
    real: Tensor
    served: Tensor
    wait_costs: Tensor | None

    @classmethod
    def of(cls, y_true: Tensor) -> "Jobs":
        is_stacked = len(y_true.shape) == 3
        durations = y_true[:, :, 0] if is_stacked else y_true
        # Written so that a NaN duration counts as a job, and shows in the result.
        real = ops.logical_not(durations < 0)
        if not is_stacked:
            return cls(durations, real, real, None)
        return cls(durations, real, ops.logical_and(real, y_true[:, :, 1] <= 0), y_true[:, :, 2])

    def work(self, turnover: Tensor) -> Tensor:
        return to_work(self.durations, self.served, turnover, ops)

    def absolute_error(self, estimates: Tensor, turnover: Tensor) -> Tensor:
        """The (sessions,) errors of estimated work, added up without padding and no-shows."""
        return ops.sum(ops.abs(self.work(turnover) - estimates) * ops.cast(self.served, estimates.dtype), axis=1)


class Rates(NamedTuple):
    """`Costs` as tensors, so that compiled code serves any costs."""

    wait: Tensor
    idle: Tensor
    overtime: Tensor
    session_length: Tensor

    def stack(self, stacked: ArrayLike) -> NDArray[np.float32]:
        """What `Rules.stack` gives, followed by these (sessions,) rates, for sessions that each have their own."""
        rates = np.stack(self, axis=-1, dtype=np.float32)[:, None]
        return np.concatenate([stacked, rates.repeat(np.shape(stacked)[1], axis=1)], axis=-1, dtype=np.float32)

    @classmethod
    def of(cls, y_true: Tensor) -> "Rates | None":
        """The rates that `stack` put in, if any."""
        if tuple(y_true.shape[2:]) != (_WITH_RATES,):
            return None
        wait, *others = ops.unstack(y_true[:, 0, _WITH_RULES:], axis=-1)
        return cls(ops.expand_dims(wait, 1), *others)


class Course(NamedTuple):
    """How sessions go: each job's wait, the server's idle time up to each job, and each session's finish."""

    jobs: Jobs
    waits: Tensor
    idle_so_far: Tensor
    finish: Tensor

    @classmethod
    def of(cls, jobs: Jobs, allowances: Tensor, turnover: Tensor = 0.0) -> "Course":
        zeros, work = ops.zeros_like(jobs.durations), jobs.work(turnover)
        # A job's drift is the work before it less its start time. Padding repeats that of the job before.
        steps = ops.where(ops.logical_and(jobs.real, jobs_after(jobs.real) > 0), work - allowances, zeros)
        drift = _previous(ops.cumsum(steps, axis=1))
        # The server has idled for as long as the lowest point of the drift so far lies below 0.
        idle_so_far = ops.relu(-_lowest_so_far(drift))
        waits = ops.where(jobs.served, drift + idle_so_far, zeros)
        return cls(jobs, waits, idle_so_far, ops.sum(work, axis=1) + idle_so_far[:, -1])

    @property
    def idle(self) -> Tensor:
        return self.idle_so_far[:, -1]

    def overtime(self, session_length: Tensor | None) -> Tensor:
        return ops.zeros_like(self.finish) if session_length is None else ops.relu(self.finish - session_length)

    def cost(self, costs: Costs | Rates, *, squared: bool = False) -> Tensor:
        """Of each session. With `squared`, each wait, each spell of idling and the overtime is squared first."""
        waits, idle, overtime, own = self.waits, self.idle, self.overtime(costs.session_length), self.jobs.wait_costs
        if squared:
            spells = self.idle_so_far - _previous(self.idle_so_far)
            waits, idle, overtime = waits**2, ops.sum(spells**2, axis=1), overtime**2
        prices = costs.wait if own is None else ops.where(own >= 0, own, costs.wait)
        return ops.sum(waits * prices, axis=1) + idle * costs.idle + overtime * costs.overtime


def _lowest_so_far(drift: Tensor) -> Tensor:
    """The running minimum of values that begin at 0, for which Keras has no operation."""
    length = ops.shape(drift)[1]
    position = ops.arange(length, dtype="int32")
    if drift.shape[1] is not None and drift.shape[1] <= _SHORT:
        return ops.min(drift[:, None, :] * ops.cast(position[None, :] <= position[:, None], drift.dtype), axis=2)

    # Each round looks twice as far back. It only finds the places, so the gradient keeps no round in memory.
    def look_back(reach: Tensor, lowest: Tensor, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        back = ops.maximum(position - reach, 0)
        earlier, there = tf.gather(lowest, back, axis=1), tf.gather(places, back, axis=1)
        return 2 * reach, ops.minimum(lowest, earlier), ops.where(earlier <= lowest, there, places)

    start = ops.convert_to_tensor(1, "int32"), ops.stop_gradient(drift), ops.zeros_like(drift, "int32") + position
    places = ops.while_loop(lambda reach, *_: reach < length, look_back, start)[2]
    return tf.gather(drift, places, batch_dims=1)


def _previous(values: Tensor) -> Tensor:
    return ops.pad(values, [[0, 0], [1, 0]])[:, :-1]


def jobs_after(real: Tensor) -> Tensor:
    """How many jobs follow each place in its session."""
    counts = ops.cast(real, "int32")
    return ops.sum(counts, axis=1, keepdims=True) - ops.cumsum(counts, axis=1)


def mask_of(values: Any) -> Tensor | None:
    return getattr(values, "_keras_mask", None)


def as_dense(values: Any, filler: float) -> Any:
    """A ragged tensor filled out to its longest session, and anything else as it is."""
    if not isinstance(values, tf.RaggedTensor):
        return values
    if filler < 0 and not values.dtype.is_floating:
        values = tf.cast(values, tf.float32)
    return values.to_tensor(tf.cast(filler, values.dtype))


def as_sessions(y_true: Tensor, y_pred: Tensor, dtype: str) -> tuple[Tensor, Tensor]:
    """Durations, plain or stacked with their rules, and (sessions, jobs) allowances.

    A Keras mask, and what a ragged tensor lacks, become padding.
    """
    mask, y_true, y_pred = mask_of(y_pred), as_dense(y_true, PADDING), as_dense(y_pred, 0)
    durations, allowances = ops.convert_to_tensor(y_true, dtype=dtype), _as_matrix(y_pred, "allowances", dtype)
    if tuple(durations.shape[2:]) not in ((_WITH_RULES,), (_WITH_RATES,)):
        durations = _as_matrix(durations, "durations", dtype)
    jobs, given = durations.shape[1], allowances.shape[1]
    one_short = jobs is not None and given == jobs - 1
    if (_differ(jobs, given) and not one_short) or _differ(durations.shape[0], allowances.shape[0]):
        raise CaspError(
            f"Each job needs one allowance, though the last may go without, but the durations have shape "
            f"{tuple(durations.shape)} and the allowances {tuple(allowances.shape)}."
        )
    if mask is not None and len(mask.shape) == 2:
        durations = _masked(durations, mask)
    # Where lengths are known only at run time, the reshape refuses what would otherwise broadcast.
    # It also sheds the per-job mask, which Keras would apply to the per-session result.
    length = ops.shape(durations)[1]
    padded = ops.pad(allowances, [[0, 0], [0, 1]])
    kept = padded[:, : ops.maximum(length, ops.shape(allowances)[1])]
    return durations, ops.reshape(kept, ops.shape(durations)[:2])


def _masked(durations: Tensor, mask: Tensor) -> Tensor:
    """The durations as padding where the allowances' `mask` is false.

    A last place without an allowance has no mask. It holds a job if the one before does, and it takes time.
    """
    is_stacked, mask = len(durations.shape) == 3, ops.cast(mask, "bool")
    takes_time = (durations[:, -1:, 0] if is_stacked else durations[:, -1:]) != 0
    follows_job = ops.all(mask[:, -1:], axis=1, keepdims=True)
    real = ops.concatenate([mask, ops.logical_and(follows_job, takes_time)], axis=1)[:, : ops.shape(durations)[1]]
    return ops.where(ops.expand_dims(real, -1) if is_stacked else real, durations, PADDING)


def as_session_weights(sample_weight: Tensor | None, dtype: str) -> Tensor | None:
    """Refuse weights per job, which Keras would broadcast in silence over a square batch."""
    if sample_weight is None:
        return None
    weights = ops.convert_to_tensor(sample_weight, dtype=dtype)
    if any(size != 1 for size in weights.shape[1:]):
        raise CaspError(
            f"sample_weight must hold one weight per session, but has shape {tuple(weights.shape)}. "
            "To leave a job out, give it the duration -1."
        )
    return ops.reshape(weights, [-1]) if len(weights.shape) > 1 else weights


def _as_matrix(values: Tensor, name: str, dtype: str) -> Tensor:
    tensor = ops.convert_to_tensor(values, dtype=dtype)
    if len(tensor.shape) == 3 and tensor.shape[2] == 1:
        return tensor[:, :, 0]
    if len(tensor.shape) != 2:
        raise CaspError(f"The {name} must have shape (sessions, jobs), but have {tuple(tensor.shape)}.")
    return tensor


def _differ(size: int | None, other: int | None) -> bool:
    return size is not None and other is not None and size != other
