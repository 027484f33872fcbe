"""The layer from a job's encoded features to its forecast."""

from typing import Any, NamedTuple

import keras
from keras import ops

from casp_keras.core.quantiles import LEVELS
from casp_keras.forecast.columns import NO_SHOW, SPREAD
from casp_keras.nn.quantile_head import MEDIAN, STRETCHES, around_median
from casp_keras.nn.tensors import Tensor

_MOST_CHANCE = 0.98
_CHANCE_GAIN = 4.0


class Constants(NamedTuple):
    """The numbers of a forecast that are the same for all jobs of a log.

    Attributes:
        typical: The mean duration.
        longest: No quantile lies above this.
        errors: The quantiles, at `LEVELS`, of the error in a log estimate whose relative spread is 1.
        bias: The mean error, which `errors` leave out.
        correlation: The correlation between the errors of two jobs in one session.
    """

    typical: Any
    longest: Any
    errors: Any
    bias: Any
    correlation: Any


class Prediction(NamedTuple):
    """Each job's durations at `LEVELS`, along the last axis, and its chance of not coming."""

    quantiles: Tensor
    no_show: Tensor


class ForecastLayer(keras.layers.Layer):
    """A layer that starts as the regressions' forecast, and learns to correct its centre, shape and no-shows.

    The last axis of its input is a job's log estimate, its log relative spread, with `no_shows` its chance of not
    coming, and then any numbers of about unit size.
    """

    def __init__(self, units: int, penalty: float, no_shows: bool, seed: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.no_shows = no_shows
        shared = {"kernel_regularizer": keras.regularizers.L2(penalty), "dtype": self.dtype_policy}
        self.hidden = keras.layers.Dense(
            units, "relu", kernel_initializer=keras.initializers.GlorotUniform(seed), **shared
        )
        self.corrections = keras.layers.Dense(2 + STRETCHES, kernel_initializer="zeros", **shared)
        # The constants are weights, so that `load_weights` restores them.
        for name in Constants._fields:
            shape = (len(LEVELS),) if name == "errors" else ()
            setattr(self, name, self.add_weight(name=name, shape=shape, initializer="ones", trainable=False))

    def adapt(self, constants: Constants) -> None:
        for name, value in constants._asdict().items():
            getattr(self, name).assign(value)

    def build(self, input_shape: tuple[int | None, ...]) -> None:
        self.hidden.build((None, input_shape[-1]))
        self.corrections.build((None, self.hidden.units))

    def call(self, encoded: Tensor) -> Prediction:
        estimate, log_spread, rest = ops.split(encoded, [SPREAD, NO_SHOW], axis=-1)
        if self.no_shows:
            chance, rest = ops.split(rest, [1], axis=-1)
            rest = ops.concatenate([_CHANCE_GAIN * chance, rest], axis=-1)
        centred = ops.concatenate([estimate - ops.log(self.typical), log_spread, rest], axis=-1)
        shift, odds, terms = ops.split(self.corrections(self.hidden(centred)), [1, 2], axis=-1)

        around = around_median(ops.diff(self.errors), terms)
        errors = self.errors[MEDIAN] + shift * ops.mean(ops.abs(self.errors)) + around
        logs = ops.minimum(estimate + self.bias + ops.exp(log_spread) * errors, ops.log(self.longest))
        if not self.no_shows:
            return Prediction(ops.exp(logs), ops.zeros_like(ops.squeeze(shift, -1)))
        chance = ops.clip(chance, 1e-6, _MOST_CHANCE)
        chance = ops.minimum(ops.sigmoid(ops.log(chance / (1 - chance)) + odds), _MOST_CHANCE)
        return Prediction(ops.exp(logs), ops.squeeze(chance, -1))
