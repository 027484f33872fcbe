"""The arguments of the loss and the metrics, checked and taken apart."""

from dataclasses import fields
from typing import NamedTuple

import keras
import numpy as np
from keras import ops
from numpy.typing import ArrayLike, NDArray

from casp_keras.core.arrays import PADDING
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError
from casp_keras.core.rules import Stacked, durations_in, to_work
from casp_keras.nn.tensors import Tensor, as_dense

# The sizes that the last axis of a stacked `y_true` can have.
_WITH_RULES = len(Stacked._fields)
_WITH_RATES = _WITH_RULES + len(fields(Costs))


class Jobs(NamedTuple):
    """The parts of `y_true`, each of shape (sessions, jobs). Without rules per job, `wait_costs` is None."""

    durations: Tensor
    real: Tensor
    served: Tensor
    wait_costs: Tensor | None

    @classmethod
    def of(cls, y_true: Tensor) -> "Jobs":
        durations = durations_in(y_true)
        # Written so that a NaN duration counts as a job, and shows in the result.
        real = ops.logical_not(durations < 0)
        if len(y_true.shape) == 2:
            return cls(durations, real, real, None)
        stacked = Stacked.of(y_true)
        return cls(durations, real, ops.logical_and(real, stacked.no_show <= 0), stacked.wait_cost)

    def work(self, extra_work: float) -> Tensor:
        return to_work(self.durations, self.served, extra_work, ops)


class Rates(NamedTuple):
    """`Costs` as tensors, so that compiled code serves any costs."""

    wait: Tensor
    idle: Tensor
    overtime: Tensor
    session_length: Tensor

    def stack(self, stacked: ArrayLike) -> NDArray[np.float32]:
        """Append these (sessions,) rates to what `Rules.stack` gave, so that each session has costs of its own."""
        rates = np.stack(self, axis=-1, dtype=np.float32)[:, None]
        return np.concatenate([stacked, rates.repeat(np.shape(stacked)[1], axis=1)], axis=-1, dtype=np.float32)

    @classmethod
    def of(cls, y_true: Tensor) -> "Rates | None":
        """Return the rates that `stack` put into `y_true`, or None if it has none."""
        if tuple(y_true.shape[2:]) != (_WITH_RATES,):
            return None
        wait, *others = ops.unstack(y_true[:, 0, _WITH_RULES:], axis=-1)
        return cls(ops.expand_dims(wait, 1), *others)


class _MaskOf(keras.layers.Layer):
    """A layer that returns a tensor's mask. Keras hands masks to layers, but applies them to a loss per session."""

    def __init__(self) -> None:
        super().__init__(name="mask_of", autocast=False)

    def call(self, values: Tensor, mask: Tensor | None = None) -> Tensor | None:
        return mask

    def compute_mask(self, inputs: Tensor, previous_mask: Tensor | None) -> None:
        return None


def as_sessions(y_true: Tensor, y_pred: Tensor, dtype: str) -> tuple[Tensor, Tensor]:
    """Return durations, plain or stacked with their rules, and (sessions, jobs) allowances.

    A Keras mask, and what a ragged tensor lacks, become padding.
    """
    mask = _MaskOf()(y_pred) if ops.is_tensor(y_pred) else None
    y_true = as_dense(y_true, PADDING)
    y_pred = as_dense(y_pred, 0)
    durations = ops.convert_to_tensor(y_true, dtype=dtype)
    allowances = _as_matrix(y_pred, "allowances", dtype)
    if tuple(durations.shape[2:]) not in ((_WITH_RULES,), (_WITH_RATES,)):
        durations = _as_matrix(durations, "durations", dtype)
    jobs = durations.shape[1]
    given = allowances.shape[1]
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
    is_known = jobs is not None and given is not None
    length = jobs if is_known else ops.maximum(ops.shape(durations)[1], ops.shape(allowances)[1])
    kept = ops.pad(allowances, [[0, 0], [0, 1]])[:, :length]
    return durations, ops.reshape(kept, ops.shape(durations)[:2])


def _masked(durations: Tensor, mask: Tensor) -> Tensor:
    """Turn the durations into padding where the allowances' `mask` is false.

    A last place without an allowance has no mask. It holds a job if the one before does, and it takes time.
    """
    is_stacked = len(durations.shape) == 3
    mask = ops.cast(mask, "bool")
    takes_time = durations_in(durations)[:, -1:] != 0
    follows_job = ops.all(mask[:, -1:], axis=1, keepdims=True)
    real = ops.concatenate([mask, ops.logical_and(follows_job, takes_time)], axis=1)[:, : ops.shape(durations)[1]]
    return ops.where(ops.expand_dims(real, -1) if is_stacked else real, durations, PADDING)


def as_session_weights(sample_weight: Tensor | None, dtype: str) -> Tensor | None:
    """Return one weight per session. Refuse weights per job, which Keras would silently broadcast on a square batch."""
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
