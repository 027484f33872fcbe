"""Small operations on (sessions, jobs) tensors."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import keras
import tensorflow as tf
from keras import ops

Tensor = Any

IMAGE_RANK = 5


def has_job(features: Tensor) -> Tensor:
    """Return which places hold a job. The features of padding are all NaN."""
    return ~ops.all(ops.isnan(features), axis=-1)


def jobs_after(real: Tensor) -> Tensor:
    """Count the jobs that follow each place in its session."""
    counts = ops.cast(real, "int32")
    return ops.sum(counts, axis=1, keepdims=True) - ops.cumsum(counts, axis=1)


def job_mask(masks: Any) -> Tensor | None:
    """Join the Keras masks of a model's inputs into one of (sessions, jobs). `Masking` gives one for each pixel."""
    given = [ops.cast(mask, "bool") for mask in keras.tree.flatten(masks) if mask is not None]
    per_job = [ops.any(mask, axis=tuple(range(2, mask.ndim))) if mask.ndim > 2 else mask for mask in given]
    return reduce(ops.logical_and, per_job) if per_job else None


def as_dense(values: Any, filler: float) -> Any:
    """Pad a ragged tensor, or those in a dict, to the longest session. Anything else stays as it is."""
    if isinstance(values, Mapping):
        return {name: as_dense(part, filler) for name, part in values.items()}
    if not isinstance(values, tf.RaggedTensor):
        return values
    if not values.dtype.is_floating:
        white = values.dtype.max if values.dtype.is_unsigned and len(values.shape) == IMAGE_RANK else 1
        values = tf.cast(values, tf.float32) / white
    return values.to_tensor(filler)
