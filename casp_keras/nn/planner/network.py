"""The planner's layers.

Tensors here are (units, sessions * jobs). With the units first, a dense layer and an average over
neighbours are each one matrix product, with no transposing between them, which halves the time.
"""

from typing import Any

import keras
import numpy as np
from keras import ops

from casp_keras.nn.planner.features import FEATURES, describe, quantile_at
from casp_keras.nn.planner.lists import Lists
from casp_keras.nn.tensors import Tensor, dtype_of

# How much less each further job counts in an average: from the nearest job alone, to all alike.
_DECAYS = np.array([1e-6, 0.5, 0.85, 1.0])
# An allowance stays within this many spreads of one of its job's own quantiles.
_REACH = 6.0


class PlannerNetwork(keras.layers.Layer):
    """Residual blocks, each of which sets a job beside averages of the earlier and of the later jobs.

    Two sigmoids end it. One picks a quantile of the job's own duration, and the other adds or takes
    time, as for delays that the job inherits or a chance that it does not come.
    """

    def __init__(self, units: int, blocks: int, seed: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.units = units
        seeds = iter(np.random.default_rng(seed).integers(2**30, size=2 * blocks + 2).tolist())

        def dense(name: str, inputs: int, size: int, gain: float) -> _Dense:
            with keras.name_scope(self.name):  # For the paths of its weights.
                return _Dense(inputs, size, gain, next(seeds), name=name, dtype=self.dtype_policy)

        self.embedding = dense("embedding", FEATURES, units, 1.0)
        self.hidden = [dense(f"hidden_{block}", 2 * units, units, 1.0) for block in range(blocks)]
        self.updates = [dense(f"update_{block}", units, units, 0.3) for block in range(blocks)]
        self.logits = dense("logits", units, 2, 1e-4)
        self.built = True

    def call(self, lists: Lists) -> Tensor:
        """Return (sessions, jobs) allowances. Padding gets 0, and the last job its mean duration."""
        sessions, jobs = ops.shape(lists.real)
        places = ops.cast(ops.arange(jobs), self.compute_dtype)
        distances = ops.expand_dims(places, 0) - ops.expand_dims(places, 1)
        described = describe(lists, distances)
        real = ops.cast(lists.real, self.compute_dtype)
        weights = _neighbour_weights(distances)
        shares = ops.expand_dims(1 / ops.maximum(real @ weights, 1), 1)

        def averages(state: Tensor) -> Tensor:
            """Average the state over each job's neighbours. Each group of units has its own direction and decay."""
            groups = weights.shape[0]
            sums = ops.reshape(state * ops.reshape(real, (-1,)), (groups, -1, jobs)) @ weights
            means = ops.reshape(sums, (groups, self.units // groups, sessions, jobs)) * shares
            return ops.reshape(means, (self.units, -1))

        state = self.embedding(ops.reshape(described.features, (FEATURES, -1)))
        for hidden, update in zip(self.hidden, self.updates, strict=True):
            state += update(ops.silu(hidden(ops.concatenate([state, averages(state)]))))
        level, margin = ops.unstack(ops.reshape(self.logits(state), (2, sessions, jobs)), 2)

        own = quantile_at(lists.quantiles, ops.sigmoid(described.urgency + level)) * (1 - lists.no_show)
        allowances = own + described.spread * _REACH * (2 * ops.sigmoid(margin / _REACH) - 1)
        return ops.where(described.followed, ops.relu(allowances), lists.mean)


class _Dense(keras.layers.Layer):
    """`keras.layers.Dense` along the first axis."""

    def __init__(self, inputs: int, units: int, gain: float, seed: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        initializer = keras.initializers.VarianceScaling(gain, "fan_out", seed=seed)
        self.kernel = self.add_weight(name="kernel", shape=(units, inputs), initializer=initializer)
        self.bias = self.add_weight(name="bias", shape=(units,), initializer="zeros")

    def call(self, inputs: Tensor) -> Tensor:
        return ops.matmul(self.kernel, inputs) + ops.expand_dims(self.bias, 1)


def _neighbour_weights(distances: Tensor) -> Tensor:
    """Return (groups, jobs, jobs) weights of job j in job i's average. The first groups look back, the others ahead."""
    away = ops.expand_dims(ops.stack([distances, -distances]), 1)
    rates = np.log(_DECAYS)[:, None, None].astype(dtype_of(distances))
    # Weights that are all but 0 would be denormal numbers, which are slow.
    logs = ops.maximum(rates * (ops.abs(away) - 1), -30.0)
    weights = ops.where(away > 0, ops.exp(logs), 0.0)
    return ops.reshape(weights, (2 * len(_DECAYS), *ops.shape(distances)))
