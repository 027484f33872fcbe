"""Lindley's recursion in `keras.ops`: the differentiable twin of `core.simulation`."""

from typing import Any, NamedTuple

from keras import ops

from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError
from casp_keras.core.rules import to_work

Tensor = Any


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

    def work(self, turnover: float) -> Tensor:
        return to_work(self.durations, self.served, turnover, ops)


def session_costs(
    jobs: Jobs, allowances: Tensor, costs: Costs, turnover: float = 0.0, *, squared: bool = False
) -> Tensor:
    """The (sessions,) cost of (sessions, jobs) allowances.

    With `squared`, each wait, each spell of idling and the overtime is squared before it is priced.
    """
    zeros, work = ops.zeros_like(jobs.durations), jobs.work(turnover)
    # A job's drift is the work before it less its start time. Padding repeats that of the job before.
    steps = ops.where(ops.logical_and(jobs.real, jobs_after(jobs.real) > 0), work - allowances, zeros)
    drift = _previous(ops.cumsum(steps, axis=1))

    # The server has idled for as long as the lowest point of the drift so far lies below 0.
    # Keras has no cummin; a triangular mask is one form that XLA compiles for any length.
    position = ops.arange(ops.shape(work)[1])
    earlier = ops.cast(position[None, :] <= position[:, None], drift.dtype)
    idle_so_far = ops.relu(-ops.min(drift[:, None, :] * earlier, axis=2))

    waits, idle = ops.where(jobs.served, drift + idle_so_far, zeros), idle_so_far[:, -1]
    overtime = ops.zeros_like(idle)
    if costs.session_length is not None:
        overtime = ops.relu(ops.sum(work, axis=1) + idle - costs.session_length)
    if squared:
        waits, idle, overtime = waits**2, ops.sum((idle_so_far - _previous(idle_so_far)) ** 2, axis=1), overtime**2
    prices = costs.wait if jobs.wait_costs is None else ops.where(jobs.wait_costs >= 0, jobs.wait_costs, costs.wait)
    return ops.sum(waits * prices, axis=1) + costs.total(0.0, idle, overtime)


def _previous(values: Tensor) -> Tensor:
    return ops.pad(values, [[0, 0], [1, 0]])[:, :-1]


def jobs_after(real: Tensor) -> Tensor:
    """How many jobs follow each place in its session."""
    counts = ops.cast(real, "int32")
    return ops.sum(counts, axis=1, keepdims=True) - ops.cumsum(counts, axis=1)


def as_sessions(y_true: Tensor, y_pred: Tensor, dtype: str) -> tuple[Tensor, Tensor]:
    """Durations, plain or stacked with their rules, and (sessions, jobs) allowances. A Keras mask becomes padding."""
    mask = getattr(y_pred, "_keras_mask", None)
    durations, allowances = ops.convert_to_tensor(y_true, dtype=dtype), _as_matrix(y_pred, "allowances", dtype)
    if tuple(durations.shape[2:]) != (3,):
        durations = _as_matrix(durations, "durations", dtype)
    jobs, given = durations.shape[1], allowances.shape[1]
    one_short = jobs is not None and given == jobs - 1
    if (_differ(jobs, given) and not one_short) or _differ(durations.shape[0], allowances.shape[0]):
        raise CaspError(
            f"Each job needs one allowance, though the last may go without, but the durations have shape "
            f"{tuple(durations.shape)} and the allowances {tuple(allowances.shape)}."
        )
    if mask is not None and len(mask.shape) == 2 and not one_short:
        durations = ops.where(
            mask[:, :, None] if len(durations.shape) == 3 else mask, durations, -ops.ones_like(durations)
        )
    # Where lengths are known only at run time, the reshape refuses what would otherwise broadcast.
    # It also sheds the per-job mask, which Keras would apply to the per-session result.
    length = ops.shape(durations)[1]
    padded = ops.pad(allowances, [[0, 0], [0, 1]])
    kept = padded[:, : ops.maximum(length, ops.shape(allowances)[1])]
    return durations, ops.reshape(kept, ops.shape(durations)[:2])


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
