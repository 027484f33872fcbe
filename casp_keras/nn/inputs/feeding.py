"""The data for `fit`, `evaluate` and `predict`, padded and inspected on its way to Keras. No batch is used up."""

import atexit
import gc
import itertools
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import keras
import tensorflow as tf

from casp_keras.nn.inputs.inspection import Inspection
from casp_keras.nn.inputs.padding import marker_of, padded_inputs, padded_targets
from casp_keras.nn.tensors import Tensor

# Later batches of a dataset pass without a call into Python.
_INSPECTED_BATCHES = 64


class Feeding:
    """The data of one call into Keras. `estimates` is as in `Inspection`."""

    def __init__(self, estimates: int = 0) -> None:
        self._estimates = estimates
        self._inspections: list[Inspection] = []

    def run(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Call a method of Keras on prepared data. What a dataset's inspection raises comes out as itself."""
        try:
            return method(*args, **kwargs)
        except tf.errors.OpError:
            errors = [inspection.error for inspection in self._inspections if inspection.error is not None]
            if not errors:
                raise
        raise errors[0]  # Outside the handler, or it would keep TensorFlow's error, and so the iterator, alive.

    def prepared(self, x: Any, y: Any = None) -> tuple[Any, Any]:
        """The `x` and `y` to hand to Keras, from any that it takes."""
        inspection = Inspection(self._estimates)
        self._inspections.append(inspection)
        if isinstance(x, tf.data.Dataset):
            _collect_iterators_at_exit()
            return _inspected_dataset(x, inspection), y
        if isinstance(x, keras.utils.PyDataset):
            _check_batch(x[0], inspection)
            return x, y
        if isinstance(x, Iterator):
            first = list(itertools.islice(x, 1))
            for batch in first:
                _check_batch(batch, inspection)
            return itertools.chain(first, x), y
        x, y = _without_ragged((x, y))
        inspection.check(x, y)
        return x, y

    def prepared_validation(self, data: Any) -> Any:
        """As `prepared`, for `validation_data`."""
        if isinstance(data, tuple | list):
            return (*self.prepared(*data[:2]), *data[2:])
        return None if data is None else self.prepared(data)[0]


@cache
def _collect_iterators_at_exit() -> None:
    """Keras leaves its iterators in reference cycles, and one that reads ahead through Python hangs the shutdown.

    A full collection is slow, so a process that feeds no dataset is spared it.
    """
    atexit.register(gc.collect)


def _inspected_dataset(dataset: tf.data.Dataset, inspection: Inspection) -> tf.data.Dataset:
    """Batches are inspected as they pass: a look ahead would cost a one-pass source its first."""
    inputs = keras.utils.unpack_x_y_sample_weight(dataset.element_spec)[0]
    if not isinstance(marker_of(inputs), tf.TensorSpec | tf.RaggedTensorSpec):
        return dataset

    def inspected(index: Tensor, batch: Any) -> Any:
        batch = _without_ragged(batch)
        x, y, _ = keras.utils.unpack_x_y_sample_weight(batch)
        done = tf.cond(index < _INSPECTED_BATCHES, lambda: inspection.check_when_run(x, y, index), lambda: True)
        with tf.control_dependencies([done]):
            return keras.tree.map_structure(lambda part: None if part is None else tf.identity(part), batch)

    return dataset.enumerate().map(tf.autograph.experimental.do_not_convert(inspected))


def _without_ragged(batch: Any) -> Any:
    x, *others = batch if isinstance(batch, tuple) else (batch,)
    if isinstance(marker_of(x), tf.RaggedTensor):
        x = padded_inputs(x)
    if others and any(isinstance(part, tf.RaggedTensor) for part in keras.tree.flatten(others[:1])):
        others[0] = padded_targets(others[0])
    return (x, *others) if isinstance(batch, tuple) else x


def _check_batch(batch: Any, inspection: Inspection) -> None:
    x, y, _ = keras.utils.unpack_x_y_sample_weight(_without_ragged(batch))
    inspection.check(x, y)
