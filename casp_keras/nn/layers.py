"""The parts of `ScheduleModel.dense`. Tensors are (sessions, jobs, ...), and `real` is false for padding."""

import keras
from keras import ops
from keras.initializers import GlorotUniform, Initializer, VarianceScaling, Zeros

from casp_keras.nn.shared_queue import Draws, book_in_turn
from casp_keras.nn.tensors import Tensor, dtype_of

_SUMMARY_WIDTH = 4
# Multiples of the penalty. The context has few inputs and little to overfit.
_CONTEXT_PENALTY = 0.05
_LINEAR_PENALTY = 10.0
_CONTEXT_UNITS = 32
# Before training, a job's end is unsure by an eighth of its work.
_USUAL_CERTAINTY = 2.0
_SCENARIOS = 64


class _DenseLayers(keras.layers.Layer):
    def _dense(self, units: int, activation: str | None, initializer: Initializer, penalty: float) -> keras.Layer:
        return keras.layers.Dense(
            units,
            activation,
            kernel_initializer=initializer,
            kernel_regularizer=keras.regularizers.L2(penalty) if penalty else None,
            dtype=self.dtype_policy,
        )


class PaperNetwork(_DenseLayers):
    """The paper's network: two dense layers with Xavier weights, from one job's features to its logit."""

    def __init__(self, hidden_units: int, penalty: float, seed: int, dtype: str) -> None:
        super().__init__(name="paper_network", dtype=dtype)
        self.hidden = self._dense(hidden_units, "relu", GlorotUniform(seed), penalty)
        self.logit = self._dense(1, None, GlorotUniform(seed + 1), penalty)

    def call(self, features: Tensor) -> Tensor:
        return self.logit(self.hidden(features))


class JobNetwork(_DenseLayers):
    """A network from one job's features to a short summary, whose first entry is the job's own part of its logit."""

    def __init__(self, hidden_units: int, penalty: float, seed: int, dtype: str) -> None:
        super().__init__(name="job_network", dtype=dtype)
        self.hidden = self._dense(hidden_units, "relu", GlorotUniform(seed), penalty)
        self.summary = self._dense(_SUMMARY_WIDTH, None, VarianceScaling(0.1, seed=seed + 1), penalty)
        self.linear = self._dense(_SUMMARY_WIDTH, None, Zeros(), penalty * _LINEAR_PENALTY)

    def call(self, features: Tensor) -> Tensor:
        return self.linear(features) + self.summary(self.hidden(features))


class SessionContext(_DenseLayers):
    """A network that gives what a job's position and neighbours add to its logit.

    Every input levels off far from a session's ends, so that a longer session than any seen in
    training is scheduled like the middle of those that were.
    """

    def __init__(self, outputs: int, penalty: float, seed: int, dtype: str) -> None:
        super().__init__(name="session_context", dtype=dtype)
        penalty *= _CONTEXT_PENALTY
        self.first = self._dense(_CONTEXT_UNITS, "silu", GlorotUniform(seed), penalty)
        self.second = self._dense(_CONTEXT_UNITS, "silu", GlorotUniform(seed + 1), penalty)
        self.logit = self._dense(outputs, None, Zeros(), penalty)

    def call(self, summary: Tensor, real: Tensor, extra: Tensor | None = None) -> Tensor:
        weight = ops.expand_dims(ops.cast(real, summary.dtype), -1)
        masked = summary * weight
        running = ops.cumsum(masked, axis=1)
        count = ops.cumsum(weight, axis=1)
        after = count[:, -1:] - count
        inputs = [
            summary,
            _neighbour(summary, weight, -1) - summary,
            _neighbour(summary, weight, 1) - summary,
            running / ops.maximum(count, 1) - summary,
            (running[:, -1:] - running + masked) / (after + 1) - summary,
            _closeness(count),
            # The last job has no gradient of its own, so it is treated as if one more followed.
            _closeness(after),
            *([] if extra is None else [extra]),
        ]
        return self.logit(self.second(self.first(ops.concatenate(inputs, axis=-1))))


def in_one_queue(work: Tensor, leeway: Tensor | None, real: Tensor, servers: int) -> Tensor:
    """Return the time from each appointment to the next, when several servers share jobs with this `work`.

    Of two jobs that are due to end together, one will end sooner. To allow for that, `leeway` has two numbers for
    each job: how unsure its end is, and how late among the possible times it is booked.
    """
    scenarios = ops.expand_dims(work, -1)
    log_odds = ops.zeros_like(work)
    if leeway is not None:
        spread = ops.sigmoid(leeway[:, :, :1] - _USUAL_CERTAINTY)
        log_odds = leeway[:, :, 1]
        scenarios *= ops.exp(spread * Draws.of(real, _SCENARIOS, dtype_of(work)).own)
    return book_in_turn(scenarios, real, servers, log_odds, lambda free, previous, own: own)


def under_ceiling(start: Tensor, shift: Tensor, ceiling: Tensor) -> Tensor:
    """Return `ceiling` times a sigmoid whose logit is moved by `shift`. With no shift, the result is `start`."""
    share = ops.minimum(start / ceiling, 0.99)
    return ops.sigmoid(ops.log(share / (1 - share)) + shift) * ceiling


def session_load(work: Tensor, real: Tensor, capacity: Tensor) -> Tensor:
    """Return for each job how far its session's `work` is from filling the `capacity`, at two resolutions."""
    total = ops.sum(ops.where(real, work, ops.zeros_like(work)), axis=1)
    excess = ops.log(total + 1e-6) - ops.log(capacity + 1e-6)
    load = ops.stack([ops.tanh(2 * excess), ops.tanh(6 * excess)], axis=-1)
    return 2 * ops.expand_dims(load, 1) * ops.expand_dims(ops.ones_like(work), -1)


def _neighbour(summary: Tensor, weight: Tensor, step: int) -> Tensor:
    """Return the summary of the job `step` places on, or the job's own where there is none."""

    def shift(values: Tensor) -> Tensor:
        padded = ops.pad(values, [[0, 0], [1, 1], [0, 0]])
        return padded[:, 2:] if step > 0 else padded[:, :-2]

    there = shift(weight)
    return there * shift(summary) + (1 - there) * summary


def _closeness(distance: Tensor) -> Tensor:
    """Return 1 at a distance of one job from a session's end, fading at three rates."""
    rates = ops.convert_to_tensor([2.0, 0.6, 0.15], dtype=distance.dtype)
    return 2 * ops.exp(-rates * (ops.maximum(distance, 1) - 1))
