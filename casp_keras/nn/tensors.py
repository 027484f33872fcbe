"""Small operations on (sessions, jobs) tensors."""

from typing import Any

import tensorflow as tf
from keras import ops

Tensor = Any


def jobs_after(real: Tensor) -> Tensor:
    """How many jobs follow each place in its session."""
    counts = ops.cast(real, "int32")
    return ops.sum(counts, axis=1, keepdims=True) - ops.cumsum(counts, axis=1)


def mask_of(values: Any) -> Tensor | None:
    return getattr(values, "_keras_mask", None)


def as_dense(values: Any, filler: float) -> Any:
    """A ragged tensor filled out to its longest session, and anything else as it is."""
    if not isinstance(values, tf.RaggedTensor):
        return values
    if filler < 0 and not values.dtype.is_floating:
        values = tf.cast(values, tf.float32)
    return values.to_tensor(tf.cast(filler, values.dtype))
