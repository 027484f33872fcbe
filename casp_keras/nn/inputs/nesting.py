"""Checks for a model that is a layer of another, whose `fit` and `predict` are Keras's own."""

import math
from collections.abc import Mapping
from typing import Any

import tensorflow as tf
from keras import ops

from casp_keras.core.errors import CaspError
from casp_keras.nn.inputs.inspection import MASKING_REMEDY, Inspection
from casp_keras.nn.inputs.padding import is_images, marker_of
from casp_keras.nn.tensors import Tensor, mask_of

_ALL_NAN = (
    "The layers in front of a ScheduleModel must give it some jobs, but every feature is NaN, which marks padding. "
    f"NaN spoils the weights of a layer that is trained or adapted on it. {MASKING_REMEDY}"
)


def guarded(outputs: Any, inputs: Any, unmasked: Any, estimates: int) -> Any:
    """A nested model's outputs, unless the layers in front gave it only NaN. `unmasked` is what they gave.

    The allowances take the padded `inputs` along, as they do a mask, for `check_durations`.
    """
    if isinstance(outputs, Mapping):
        return {**outputs, "allowances": guarded(outputs["allowances"], inputs, unmasked, estimates)}
    given = marker_of(unmasked)
    given = given.flat_values if isinstance(given, tf.RaggedTensor) else ops.convert_to_tensor(given)
    if not given.dtype.is_floating:
        return outputs
    given = given[:, :, 0, 0] if is_images(given) else given
    is_spoilt = ops.logical_and(ops.all(ops.isnan(given)), tf.size(given) > 0)
    if tf.executing_eagerly():
        if is_spoilt:
            raise CaspError(_ALL_NAN)
    elif not _is_in_xla():
        tf.debugging.Assert(~is_spoilt, [_ALL_NAN])
    allowances = ops.where(is_spoilt, math.nan, outputs)  # XLA and TFLite cannot raise an error.
    allowances._keras_mask = mask_of(outputs)
    allowances._casp_inputs = inputs, estimates
    return allowances


def check_durations(durations: Tensor, allowances: Tensor) -> None:
    """Inspect a nested model's batch. The loss is the one place where its features meet the durations."""
    if hasattr(allowances, "_casp_inputs") and not _is_in_xla():
        inputs, estimates = allowances._casp_inputs
        inspection = Inspection(estimates, is_nested=True)
        (inspection.check if tf.executing_eagerly() else inspection.check_when_run)(inputs, durations)


def _is_in_xla() -> bool:
    return not tf.executing_eagerly() and tf.__internal__.get_enclosing_xla_context() is not None
