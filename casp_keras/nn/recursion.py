"""Lindley's recursion in `keras.ops`: the differentiable twin of `core.simulation`."""

from typing import Any, NamedTuple

from keras import ops

from casp_keras.core.errors import CaspError

Tensor = Any


class SessionTimes(NamedTuple):
    """Totals for each session, each of shape (sessions,)."""

    waiting: Tensor
    idle: Tensor
    overtime: Tensor


def session_times(
    durations: Tensor, allowances: Tensor, session_length: float | None, *, squared: bool = False
) -> SessionTimes:
    """Waiting, idle time and overtime from (sessions, jobs) tensors. Negative durations are padding.

    With `squared`, each wait, each spell of idling and the overtime is squared before it is added.
    """
    # Written so that a NaN duration counts as a job, and shows in the result.
    real = ops.logical_not(durations < 0)
    zeros = ops.zeros_like(durations)
    work = ops.where(real, durations, zeros)
    followed = ops.logical_and(real, jobs_after(real) > 0)
    drift = ops.cumsum(ops.where(followed, work - allowances, zeros), axis=1)

    # The server has idled for as long as the lowest point of the drift so far lies below 0.
    # Keras has no cummin; a triangular mask is one form that XLA compiles for any length.
    position = ops.arange(ops.shape(durations)[1])
    earlier = ops.cast(position[None, :] <= position[:, None], drift.dtype)
    idle_so_far = ops.relu(-ops.min(drift[:, None, :] * earlier, axis=2))

    waits, idle = ops.where(followed, drift + idle_so_far, zeros), idle_so_far[:, -1]
    overtime = ops.zeros_like(idle)
    if session_length is not None:
        overtime = ops.relu(ops.sum(work, axis=1) + idle - session_length)
    if not squared:
        return SessionTimes(ops.sum(waits, axis=1), idle, overtime)
    spells = idle_so_far - ops.pad(idle_so_far, [[0, 0], [1, 0]])[:, :-1]
    return SessionTimes(ops.sum(waits**2, axis=1), ops.sum(spells**2, axis=1), overtime**2)


def jobs_after(real: Tensor) -> Tensor:
    """How many jobs follow each place in its session."""
    counts = ops.cast(real, "int32")
    return ops.sum(counts, axis=1, keepdims=True) - ops.cumsum(counts, axis=1)


def as_sessions(y_true: Tensor, y_pred: Tensor, dtype: str) -> tuple[Tensor, Tensor]:
    """Durations and allowances as (sessions, jobs) tensors, with a Keras mask turned into padding."""
    mask = getattr(y_pred, "_keras_mask", None)
    durations, allowances = _as_matrix(y_true, "durations", dtype), _as_matrix(y_pred, "allowances", dtype)
    jobs, given = durations.shape[1], allowances.shape[1]
    one_short = jobs is not None and given == jobs - 1
    if (_differ(jobs, given) and not one_short) or _differ(durations.shape[0], allowances.shape[0]):
        raise CaspError(
            f"Each job needs one allowance, though the last may go without, but the durations have shape "
            f"{tuple(durations.shape)} and the allowances {tuple(allowances.shape)}."
        )
    if mask is not None and len(mask.shape) == 2 and not one_short:
        durations = ops.where(mask, durations, -ops.ones_like(durations))
    # Where lengths are known only at run time, the reshape refuses what would otherwise broadcast.
    # It also sheds the per-job mask, which Keras would apply to the per-session result.
    length = ops.shape(durations)[1]
    padded = ops.pad(allowances, [[0, 0], [0, 1]])
    kept = padded[:, : ops.maximum(length, ops.shape(allowances)[1])]
    return durations, ops.reshape(kept, ops.shape(durations))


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
