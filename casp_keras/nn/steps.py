"""Many steps of Adam or SGD in one call, on one device or many.

Keras's own `fit` traces anew for each model, updates each weight array apart, and fails on several workers.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import Any

import numpy as np
import tensorflow as tf

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.data.sessions import Sessions
from casp_keras.nn.batches import Batches, Bucket
from casp_keras.nn.cluster import Cluster
from casp_keras.nn.gradient import MEASURES, Architecture, Flat, Gradient, Table, gradient_for
from casp_keras.nn.model import ScheduleModel
from casp_keras.nn.recursion import Tensor

_AVERAGED_STEPS = 100
_MOMENTUM, _SQUARES_MOMENTUM, _EPSILON = 0.9, 0.999, 1e-7


class Stepper:
    """Trains a compiled model, whose optimizer gives the learning rate and counts the steps.

    `state` holds the weights, their running average, and the optimizer's two moments. The model
    holds the average. If anything else changes its weights, training goes on from those.
    """

    def __init__(
        self,
        model: ScheduleModel,
        cluster: Cluster,
        *,
        loss: str,
        loss_weight: float,
        costs: Costs,
        turnover: float,
        optimizer: str,
    ) -> None:
        self.model, self.cluster, self.gradient = model, cluster, gradient_for(Architecture.of(model, loss))
        self._steps = _steps_for(self.gradient, optimizer == "sgd", cluster.strategy)
        self._numbers = self.gradient.numbers(model, costs, turnover, loss_weight)
        self._penalties = self.gradient.flatten(
            [np.full(one.shape, one.regularizer.l2 if one.regularizer else 0.0) for one in model.trainable_variables]
        )
        self._names = MEASURES if costs.session_length is not None else MEASURES[:-1]
        self.state = tf.Variable(np.outer([1, 1, 0, 0], self.weights).astype(np.float32), trainable=False)

    @property
    def weights(self) -> Flat:
        return self.gradient.flatten([variable.numpy() for variable in self.model.trainable_variables])

    def train(self, table: Table, batches: Batches, slowed: float = 1.0) -> dict[str, float]:
        """One step for each batch, at `slowed` times the learning rate. Returns the mean measures of a session."""
        state, weights, optimizer = self.state.numpy(), self.weights, self.model.optimizer
        if not np.array_equal(state[1], weights):
            state[:2] = weights
        state, _, measures = self._run(state, table, batches, slowed * float(optimizer.learning_rate))
        self.state.assign(state)
        self.gradient.assign(self.model, state[1])
        optimizer.iterations.assign(int(optimizer.iterations) + len(batches.rows[0]))
        return self.logs(measures)

    def objective(self, weights: Floats, table: Table, batches: Batches) -> tuple[dict[str, float], Floats]:
        """The mean measures and gradient over all batches, without a step."""
        _, gradient, measures = self._run(np.outer([1, 1, 0, 0], weights), table, batches, 0.0)
        return self.logs(measures, weights), gradient + 2 * self._penalties * weights

    def measure(self, table: Table, sessions: Sessions, buckets: list[Bucket]) -> Floats:
        """(sessions, `MEASURES`) under the model's weights. They are the chief's, so that all workers decide alike."""
        measures, weights = np.zeros((len(sessions), len(MEASURES))), tf.constant(self.weights)
        for bucket in [] if self.cluster.worker else buckets:
            members, rows = bucket.select(sessions)
            if len(members):
                batches = _filled(rows[None], bucket.size).reshape(-1, bucket.size, bucket.width).astype(np.int32)
                with _executor(replicas=1):
                    parts = _measures_for(self.gradient)(weights, self._numbers, table, batches)
                measures[members] = parts.numpy().reshape(-1, len(MEASURES))[: len(members)]
        return np.frombuffer(self.cluster.from_chief(measures.tobytes())).reshape(measures.shape)

    def logs(self, means: Floats, weights: Floats | None = None) -> dict[str, float]:
        """Mean measures as Keras would log them, with the penalty in the loss."""
        logs = dict(zip(self._names, means.tolist(), strict=False))
        with np.errstate(all="ignore"):  # Diverged weights are reported by the caller.
            logs["loss"] += float(self._penalties @ np.square(self.weights if weights is None else weights))
        return logs

    def _run(self, state: Floats, table: Table, batches: Batches, rate: float) -> tuple[Flat, Floats, Floats]:
        replicas = self.cluster.strategy.num_replicas_in_sync
        rows = [_filled(part, replicas) for part in batches.rows]
        starts = np.cumsum([0, *(part[0].size for part in rows)])
        arguments = (
            state.astype(np.float32),
            np.array([rate, int(self.model.optimizer.iterations)], np.float32),
            self._penalties,
            self._numbers,
            table,
            np.hstack([part.reshape(len(part), -1) for part in rows], dtype=np.int32),
            np.array([(start, *part.shape[1:]) for start, part in zip(starts, rows, strict=False)], np.int32),
            np.float32(batches.shares / [part.shape[1] for part in batches.rows]),
        )
        with _executor(replicas):
            state, means = (result.numpy() for result in self._steps(*arguments))
        return state, means[: -len(MEASURES)], means[-len(MEASURES) :]


@lru_cache(maxsize=16)
def _measures_for(gradient: Gradient) -> Callable[..., Any]:
    def measures(flat: Tensor, numbers: Tensor, table: Table, batches: Tensor) -> Tensor:
        def of_batch(rows: Tensor) -> Tensor:
            return gradient.of_batch(flat, numbers, *_gather(table, rows))[1]

        return tf.map_fn(of_batch, batches, fn_output_signature=tf.float32)

    weights, numbers, *columns = gradient.of_batch.input_signature
    table = Table(*(tf.TensorSpec(column.shape[1:]) for column in columns))
    return tf.function(measures, [weights, numbers, table, tf.TensorSpec([None] * 3, tf.int32)], autograph=False)


@lru_cache(maxsize=16)
def _steps_for(gradient: Gradient, is_sgd: bool, strategy: tf.distribute.Strategy) -> Callable[..., Any]:
    weights, numbers, *columns = gradient.of_batch.input_signature
    nothing = tf.zeros(weights.shape[0] + len(MEASURES))

    def own_share(flat: Tensor, numbers: Tensor, table: Table, rows: Tensor, layout: Tensor, shares: Tensor) -> Tensor:
        """This replica's part of one step's gradient and measures. `layout` is each bucket's start and shape."""
        replica = tf.distribute.get_replica_context().replica_id_in_sync_group

        def add(bucket: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
            start, size, width = tf.unstack(layout[bucket])
            own = tf.reshape(rows[start : start + size * width], [strategy.num_replicas_in_sync, -1, width])[replica]
            slope, measures = gradient.of_batch(flat, numbers, *_gather(table, own))
            return bucket + 1, total + shares[bucket] * tf.concat([slope, tf.reduce_sum(measures, axis=0)], axis=0)

        return tf.while_loop(lambda bucket, _: bucket < tf.size(shares), add, (0, nothing))[1]

    def steps(
        state: Tensor, pace: Tensor, penalties: Tensor, numbers: Tensor, table: Table, rows: Tensor, *buckets: Tensor
    ) -> tuple[Tensor, Tensor]:
        def step(index: Tensor, state: Tensor, sums: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            shares = strategy.run(own_share, (state[0], numbers, table, rows[index], *buckets))
            total = strategy.reduce("SUM", shares, axis=None)
            return index + 1, _update(state, total, penalties, pace, index, is_sgd), sums + total

        count = tf.shape(rows)[0]
        _, state, sums = tf.while_loop(
            lambda index, *_: index < count, step, (0, state, nothing), parallel_iterations=1
        )
        return state, sums / tf.cast(count, tf.float32)

    table = Table(*(tf.TensorSpec(column.shape[1:]) for column in columns))
    batches = tf.TensorSpec([None, None], tf.int32), tf.TensorSpec([None, 3], tf.int32), tf.TensorSpec([None])
    signature = [tf.TensorSpec([4, *weights.shape]), tf.TensorSpec([2]), weights, numbers, table, *batches]
    return tf.function(steps, signature, autograph=False)


@tf.function(autograph=False, jit_compile=True)
def _update(state: Tensor, total: Tensor, penalties: Tensor, pace: Tensor, index: Tensor, is_sgd: bool) -> Tensor:
    """Adam, or SGD with momentum, as Keras has them. `pace` is the rate, and the steps taken before this call."""
    weights, average, velocity, squares = tf.unstack(state)
    rate, taken = pace[0], pace[1] + tf.cast(index + 1, tf.float32)
    slope = total[: -len(MEASURES)] + 2 * penalties * weights
    if is_sgd:
        velocity = _MOMENTUM * velocity - rate * slope
        weights += velocity
    else:
        velocity += (1 - _MOMENTUM) * (slope - velocity)
        squares += (1 - _SQUARES_MOMENTUM) * (slope**2 - squares)
        rate *= tf.sqrt(1 - _SQUARES_MOMENTUM**taken) / (1 - _MOMENTUM**taken)
        weights -= rate * velocity / (tf.sqrt(squares) + _EPSILON)
    return tf.stack([weights, average + (weights - average) / tf.minimum(taken, _AVERAGED_STEPS), velocity, squares])


def _executor(replicas: int) -> AbstractContextManager[Any]:
    """On one CPU, handing such small operations from thread to thread takes longer than they do."""
    if replicas > 1 or len(tf.config.list_logical_devices()) > 1:
        return nullcontext()
    return tf.experimental.function_executor_type("SINGLE_THREADED_EXECUTOR")


def _gather(table: Table, rows: Tensor) -> list[Tensor]:
    with tf.device("CPU:0"):
        places = rows % tf.shape(table.targets)[0]
        return [tf.gather(column, places) for column in table]


def _filled(rows: Ints, multiple: int) -> Ints:
    """(steps, sessions, jobs) rows with empty sessions added, up to a multiple."""
    return np.pad(rows, [(0, 0), (0, -rows.shape[1] % multiple), (0, 0)], constant_values=-1)
