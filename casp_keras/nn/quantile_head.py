"""The layer that joins any network to the planner."""

import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import ops
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from casp_keras.core.arrays import Floats
from casp_keras.core.quantiles import LEVELS, SCORES
from casp_keras.core.scale import DurationScale
from casp_keras.nn.adapting import plain_durations
from casp_keras.nn.tensors import Tensor, dtype_of, full_precision, has_job

MEDIAN = LEVELS.index(0.5)
# How many smooth ways there are to stretch the gaps between quantiles. The first are width, skew and the tails' weight.
STRETCHES = 4
_GAPS = np.arange(len(LEVELS) - 1)[:, None]
# (gaps, levels): adds up the gaps between neighbouring quantiles, outwards from the median.
_FROM_MEDIAN = 1.0 * (np.arange(len(LEVELS)) > _GAPS) - (_GAPS < MEDIAN)
_SHAPES = legendre.legvander(np.linspace(-1, 1, len(_GAPS)), STRETCHES - 1).T
_MOST_STRETCH = 3.0
# Durations that were rounded have equal quantiles, and no stretch would part those.
_LEAST_SPREAD = 0.05
# The logarithm of how far a quantile may lie from the durations' median, which keeps the planner's squares finite.
_REACH = 12.0
_SHARPNESS = 4.0


@keras.saving.register_keras_serializable(package="casp_keras")
class QuantileHead(keras.layers.Layer):
    """A layer from any features of a job to its duration's quantiles, as `ScheduleModel.pretrained` takes them.

    Input: (sessions, jobs, features), or any other axes before the features. A Keras mask is passed on, and a job whose
    features are all NaN stays so.

    Output: (sessions, jobs, levels), at the planner's `levels`. Quantiles are above 0, and cannot cross.

    Args:
        durations: Training durations, padded or not. Before training, every job gets their quantiles.

    >>> from casp_keras import LindleyPinballLoss, ScheduleModel
    >>> x = np.random.default_rng(0).normal(size=(64, 5, 3))
    >>> y = 10 * np.exp(x[:, :, 0] / 3)
    >>> planner = ScheduleModel.pretrained(idle_cost=2.0)
    >>> planner.trainable = False
    >>> model = keras.Sequential([keras.layers.Dense(16, "relu"), QuantileHead(y), planner])
    >>> model.compile("adam", LindleyPinballLoss(idle_cost=2.0))
    >>> tuple(model(x).shape)
    (64, 5)
    """

    def __init__(self, durations: ArrayLike, *, dtype: Any = None, **kwargs: Any) -> None:
        super().__init__(dtype=full_precision(dtype), **kwargs)
        self.supports_masking = True
        self._start = tuple(_log_quantiles(durations).tolist())

    def build(self, input_shape: Sequence[int | None]) -> None:
        self.kernel = self.add_weight(name="kernel", shape=(input_shape[-1], 1 + STRETCHES), initializer="zeros")
        self.bias = self.add_weight(name="bias", shape=(1 + STRETCHES,), initializer="zeros")
        start = keras.initializers.Constant(np.array(self._start))
        self.start = self.add_weight(name="start", shape=(len(LEVELS),), initializer=start, trainable=False)

    def call(self, features: Tensor) -> Tensor:
        features = ops.cast(features, self.compute_dtype)
        real = ops.expand_dims(has_job(features), -1)
        shift, terms = ops.split(ops.matmul(ops.where(real, features, 0.0), self.kernel) + self.bias, [1], axis=-1)
        spread = (self.start[-1] - self.start[0]) / float(SCORES[-1] - SCORES[0])
        # The median grows in a straight line, which trains more steadily than an exponential, and stays above 0.
        size = ops.softplus(_SHARPNESS * (1 + spread * shift)) / math.log1p(math.exp(_SHARPNESS))
        logs = ops.clip(ops.log(size + 1e-6) + around_median(ops.diff(self.start), terms), -_REACH, _REACH)
        return ops.where(real, ops.exp(self.start[MEDIAN] + logs), np.nan)

    def compute_output_shape(self, input_shape: Sequence[int | None]) -> tuple[int | None, ...]:
        return *input_shape[:-1], len(LEVELS)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"start": list(self._start)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "QuantileHead":
        settings = dict(config)
        start = tuple(settings.pop("start"))
        head = cls([1.0], **settings)
        head._start = start
        return head


def around_median(gaps: Tensor, terms: Tensor) -> Tensor:
    """Return each quantile less the median, after the `gaps` between them are stretched by `STRETCHES` terms."""
    shapes, from_median = (ops.convert_to_tensor(matrix, dtype_of(terms)) for matrix in (_SHAPES, _FROM_MEDIAN))
    stretch = ops.exp(ops.clip(ops.matmul(terms, shapes), -_MOST_STRETCH, _MOST_STRETCH))
    return ops.matmul(gaps * stretch, from_median)


def _log_quantiles(durations: ArrayLike) -> Floats:
    values = plain_durations(durations)
    logs = np.log(np.quantile(DurationScale.of(values).clip(values[values > 0]), LEVELS))
    return logs[MEDIAN] + np.maximum(np.diff(logs), _LEAST_SPREAD * np.diff(SCORES)) @ _FROM_MEDIAN
