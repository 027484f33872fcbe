"""Ragged tensors and Keras masks, brought to the model's own padding: NaN features and durations of -1.

A model's inputs are one array, or a dict whose "features", or else whose "images", mark the padding.
"""

import math
from collections.abc import Mapping
from typing import Any

import keras
import tensorflow as tf
from keras import ops

from casp_keras.core.arrays import PADDING
from casp_keras.nn.tensors import Tensor, as_dense, mask_of

_IMAGE_RANK = 5


def marker_of(inputs: Any) -> Tensor | None:
    """The input that marks the padding, if there is one."""
    return inputs.get(_marker_name(inputs)) if isinstance(inputs, Mapping) else inputs


def is_images(values: Tensor) -> bool:
    return len(values.shape) == _IMAGE_RANK


def job_mask(inputs: Any, mask: Any = None) -> Tensor | None:
    """The (sessions, jobs) mask that `mask` gives, or that the inputs carry or have by being ragged."""
    marker = marker_of(inputs)
    masks = [marker_of(mask), mask_of(marker)]
    if isinstance(inputs, Mapping) and marker is not None:
        masks.append(mask_of(inputs.get("images")))
    found = next((one for one in masks if one is not None), None)
    if found is None:
        return tf.sequence_mask(marker.row_lengths()) if isinstance(marker, tf.RaggedTensor) else None
    found = ops.cast(found, "bool")
    # `Masking` gives an image a mask for each pixel.
    return ops.any(found, axis=tuple(range(2, len(found.shape)))) if len(found.shape) > 2 else found


def padded_inputs(inputs: Any, mask: Any = None) -> Any:
    """The inputs with nothing ragged, and with NaN for the jobs that `job_mask` leaves out."""
    real = job_mask(inputs, mask)
    if real is None:
        return inputs
    if not isinstance(inputs, Mapping):
        return _with_nan(inputs, real)
    name = _marker_name(inputs)
    return {key: _with_nan(part, real) if key == name else as_dense(part, 0) for key, part in inputs.items()}


def padded_targets(targets: Any) -> Any:
    """Durations, or a dict of them and labels, with nothing ragged."""
    return keras.tree.map_structure(lambda part: as_dense(part, PADDING), targets)


def _marker_name(inputs: Mapping[str, Any]) -> str:
    features = inputs.get("features")
    has_none = features is None or tuple(getattr(features, "shape", ()))[2:] == (0,)
    return "images" if has_none else "features"


def _with_nan(values: Tensor, real: Tensor) -> Tensor:
    values = ops.convert_to_tensor(as_dense(values, 0))
    if not values.dtype.is_floating:
        is_pixels = is_images(values) and values.dtype.is_unsigned
        values = tf.image.convert_image_dtype(values, tf.float32) if is_pixels else tf.cast(values, tf.float32)
    while len(real.shape) < len(values.shape):
        real = ops.expand_dims(real, -1)
    return ops.where(real, values, math.nan)
