"""Small operations on (sessions, jobs) tensors."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import keras
import tensorflow as tf
from keras import ops

from casp_keras.nn.backend import Tensor as Tensor

IMAGE_RANK = 5


def dtype_of(tensor: Tensor) -> str:
    return keras.backend.standardize_dtype(tensor.dtype)


def is_tensor(values: Any) -> bool:
    """Return whether these are a layer's values, symbolic or not, rather than plain arrays or numbers."""
    return ops.is_tensor(values) or isinstance(values, keras.KerasTensor | tf.RaggedTensor)


def full_precision(dtype: Any) -> str:
    """Return the dtype for times under a Keras policy. Half precision ends at 65,504, and is too coarse long before."""
    return "float64" if keras.dtype_policies.get(dtype).compute_dtype == "float64" else "float32"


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
    return ops.convert_to_tensor(values.to_tensor(filler))
