"""The planner's inputs, with defaults filled in."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from keras import ops

from casp_keras.core.arrays import PADDING
from casp_keras.core.quantiles import SCORES, SHARES, lognormal
from casp_keras.nn.tensors import Tensor

PER_JOB = {"no_show": 0.0, "wait_cost": 1.0}
PER_SESSION = {"idle_cost": 1.0, "overtime_cost": 0.0, "session_length": np.nan, "correlation": 0.0}


class Lists(NamedTuple):
    """The planner's inputs, (sessions, jobs) per job and (sessions, 1) per session. Padding is 0, and not `real`."""

    real: Tensor
    quantiles: Tensor
    mean: Tensor
    no_show: Tensor
    wait_cost: Tensor
    idle_cost: Tensor
    overtime_cost: Tensor
    session_length: Tensor
    correlation: Tensor

    @classmethod
    def of(cls, inputs: Mapping[str, Tensor], dtype: str) -> "Lists":
        given = {name: ops.convert_to_tensor(values, dtype) for name, values in inputs.items()}
        if "quantiles" in given:
            real = _real(given["quantiles"][:, :, -1], given["quantiles"][:, :, 0])
            quantiles = ops.where(ops.expand_dims(real, -1), given["quantiles"], 0.0)
            mean = ops.tensordot(quantiles, SHARES.astype(dtype), 1)
        else:
            real = _real(given["mean"], ops.where(given["mean"] == 0, given["std"], given["mean"]))
            mean, std = (ops.where(real, given[name], 0.0) for name in ("mean", "std"))
            quantiles = lognormal(mean, std, SCORES.astype(dtype), ops)
        zeros = ops.zeros_like(real, dtype)
        jobs = {name: ops.where(real, given.get(name, usual) + zeros, zeros) for name, usual in PER_JOB.items()}
        sessions = {
            name: ops.reshape(given.get(name, ops.array(usual, dtype)), (-1, 1)) + zeros[:, :1]
            for name, usual in PER_SESSION.items()
        }
        return cls(real, quantiles, mean, **jobs, **sessions)


def from_layers(inputs: Mapping[str, Tensor], mask: Tensor | None, dtype: str) -> dict[str, Tensor]:
    """Return inputs as the planner needs them, if layers gave them: masked jobs are padding, and quantiles rise from 0.

    Sorting brings crossing quantiles nearer to any true ones (Chernozhukov, Fernández-Val and Galichon, 2010).
    """
    name = name_of_durations(inputs)
    durations = ops.cast(inputs[name], dtype)
    if name == "quantiles":
        is_job = ops.any(durations != PADDING, axis=-1, keepdims=True)
        durations = ops.sort(ops.where(is_job & (durations < 0), 0.0, durations), axis=-1)
    if mask is not None:
        durations = ops.where(ops.expand_dims(mask, -1) if name == "quantiles" else mask, durations, np.nan)
    return {**inputs, name: durations}


def name_of_durations(inputs: Mapping[str, Tensor]) -> str:
    """Return the name of the input that gives the lists their shape and marks their padding."""
    return "quantiles" if "quantiles" in inputs else "mean"


def _real(one: Tensor, other: Tensor) -> Tensor:
    """Return which places hold a job, from two values of each. Zeros before or after all other jobs are padding too."""
    is_job = _is_duration(one) | _is_duration(other)
    takes_time = is_job & ((one != 0) | (other != 0))
    return takes_time | (is_job & between(takes_time))


def between(marked: Tensor) -> Tensor:
    """Mark the places from a list's first marked one up to its last, which is left out."""
    count = ops.cumsum(ops.cast(marked, "int32"), axis=1)
    return (count > 0) & (count < count[:, -1:])


def _is_duration(values: Tensor) -> Tensor:
    return ~(ops.isnan(values) | (values == PADDING))
