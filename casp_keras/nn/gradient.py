"""The loss of a batch and its gradient, compiled by XLA and shared by all models of one architecture.

Weights, costs and scales are arguments. So another log, cost pair or session length traces nothing.
"""

from functools import lru_cache
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf
from keras import ops
from numpy.typing import NDArray

from casp_keras.core.arrays import PADDING, Floats
from casp_keras.core.costs import Costs
from casp_keras.data.encoding import Encoded
from casp_keras.nn.model import Scales, ScheduleModel
from casp_keras.nn.recursion import Course, Jobs, Rates, Tensor

MEASURES = ("loss", "cost", "waiting", "idle", "overtime")
# Columns of zeros fill the features up to a multiple of this, so that logs of like width share their code.
_INPUT_STEP = 16
_ALIGNMENT = 64

Flat = NDArray[np.float32]


class Architecture(NamedTuple):
    form: str
    hidden_units: int
    inputs: int
    no_shows: bool
    absent: tuple[str, ...]
    loss: str

    @classmethod
    def of(cls, model: ScheduleModel, loss: str) -> "Architecture":
        inputs = model.input_spec.axes[2]
        absent = tuple(name for name in Scales._fields if getattr(model, name) is None)
        return cls(model.form, model.hidden_units, inputs + -inputs % _INPUT_STEP, model.no_shows, absent, loss)


class Table(NamedTuple):
    """Every job's features and stacked `y_true`. The last row is padding."""

    features: Tensor
    targets: Tensor


class Gradient:
    """`of_batch` gives the gradient of the batch's summed loss, and (sessions, `MEASURES`)."""

    def __init__(self, architecture: Architecture) -> None:
        form, hidden_units, self._inputs, no_shows, absent, self._loss = architecture
        scales = {name: None if name in absent else 1.0 for name in Scales._fields}
        shape = {"form": form, "hidden_units": hidden_units, "no_shows": no_shows}
        self._template = ScheduleModel(**shape, **scales, penalty=0.0, seed=0, dtype="float32")  # type: ignore[arg-type]
        self._template.build((None, None, self._inputs))
        self._shapes = [tuple(variable.shape) for variable in self._template.trainable_variables]
        self._sizes = [int(np.prod(shape)) for shape in self._shapes]
        shapes = [sum(self._sizes)], [len(Scales._fields) + len(Rates._fields) + 2]
        signature = [tf.TensorSpec(shape) for shape in (*shapes, [None, None, self._inputs], [None, None, 3])]
        self.of_batch = tf.function(self._of_batch, signature, autograph=False, jit_compile=True)

    def flatten(self, arrays: list[Floats]) -> Flat:
        """A model's weights, or anything of their shapes, as one vector."""
        filled = (
            np.pad(array, [(0, size - own) for size, own in zip(shape, array.shape, strict=True)])
            for array, shape in zip(arrays, self._shapes, strict=True)
        )
        return np.concatenate([array.ravel() for array in filled], dtype=np.float32)

    def assign(self, model: ScheduleModel, flat: Flat) -> None:
        parts = np.split(flat, np.cumsum(self._sizes)[:-1])
        for variable, values, shape in zip(model.trainable_variables, parts, self._shapes, strict=True):
            variable.assign(values.reshape(shape)[: variable.shape[0]])

    def table(self, encoded: Encoded, targets: Floats) -> Table:
        # TensorFlow shares the memory of an aligned array, and would copy any other.
        size = (len(encoded) + 1) * self._inputs
        memory = np.zeros(size + _ALIGNMENT, np.float32)
        features = memory[-memory.ctypes.data % _ALIGNMENT // memory.itemsize :][:size].reshape(-1, self._inputs)
        features[:-1, : encoded.shape[1]] = encoded
        with tf.device("CPU:0"):
            padded = tf.constant(np.r_[targets, np.full((1, 3), PADDING)], tf.float32)
            return Table(tf.experimental.dlpack.from_dlpack(features.__dlpack__()), padded)

    @staticmethod
    def numbers(model: ScheduleModel, costs: Costs, turnover: float, loss_weight: float) -> Tensor:
        rates = [getattr(costs, name) or 0 for name in Rates._fields]
        return tf.constant([*model.scales, *rates, turnover, loss_weight], tf.float32)

    def _of_batch(self, flat: Tensor, numbers: Tensor, features: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        *settings, turnover, loss_weight = tf.unstack(numbers)
        scales, rates = Scales(*settings[: len(Scales._fields)]), Rates(*settings[len(Scales._fields) :])
        weights = [tf.reshape(*pair) for pair in zip(tf.split(flat, self._sizes), self._shapes, strict=True)]
        with keras.StatelessScope(list(zip(self._template.trainable_variables, weights, strict=True))):
            jobs = Jobs.of(targets)
            allowances = self._template.allowances_given(features, jobs.real, scales)
        course = Course.of(jobs, allowances, turnover)
        cost = course.cost(rates)
        if self._loss == "absolute":
            loss = jobs.absolute_error(allowances, turnover)
        else:
            loss = (course.cost(rates, squared=True) if self._loss == "squared" else cost) / (rates.wait + rates.idle)
        loss *= loss_weight
        gradient = tf.concat([tf.reshape(part, [-1]) for part in tf.gradients(loss, weights)], axis=0)
        measures = [loss, cost, ops.sum(course.waits, axis=1), course.idle, course.overtime(rates.session_length)]
        return gradient, tf.stack(measures, axis=1)


gradient_for = lru_cache(maxsize=16)(Gradient)
