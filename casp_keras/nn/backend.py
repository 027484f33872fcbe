"""The few operations that `keras.ops` lacks, for TensorFlow and for JAX. JAX is imported only if Keras runs on it."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import ops

from casp_keras.core.errors import CaspError

Tensor = Any

IS_TENSORFLOW = keras.backend.backend() == "tensorflow"


def check_backend() -> None:
    if (backend := keras.backend.backend()) not in ("tensorflow", "jax"):
        raise CaspError(
            f"casp_keras needs Keras on TensorFlow or JAX, but its backend is {backend}. "
            "Set KERAS_BACKEND=tensorflow before Keras is imported."
        )


def require_tensorflow(what: str, remedy: str = "") -> None:
    if not IS_TENSORFLOW:
        raise CaspError(
            f"{what} needs Keras on TensorFlow, but its backend is {keras.backend.backend()}. "
            f"Set KERAS_BACKEND=tensorflow before Keras is imported. {remedy}".strip()
        )


def has_values(tensors: Any) -> bool:
    """Return whether Python can read these arrays or tensors, as it cannot while a graph is built."""
    parts = keras.tree.flatten(tensors)
    if any(isinstance(part, keras.KerasTensor) for part in parts):
        return False
    if IS_TENSORFLOW:
        return tf.executing_eagerly()
    import jax

    return not any(isinstance(part, jax.core.Tracer) for part in [*parts, ops.zeros(()) + 0])


def refuse_if(is_wrong: Tensor, message: str) -> None:
    """Raise an error, also from inside a graph. TensorFlow's XLA and TFLite leave such checks out."""

    def refuse(is_wrong: Any) -> None:
        if is_wrong:
            raise CaspError(message)

    if has_values(is_wrong):
        refuse(is_wrong)
    elif IS_TENSORFLOW:
        tf.debugging.Assert(~is_wrong, [message])
    else:
        call_if(is_wrong, refuse, is_wrong)


def call_if(is_needed: Tensor, function: Callable[..., object], *tensors: Tensor) -> None:
    """Call a Python function on NumPy arrays from inside a graph. TensorFlow's XLA cannot compile this."""

    def call(*values: Any) -> Any:
        function(*map(np.asarray, values))
        return True  # An operation of TensorFlow's needs a result.

    if IS_TENSORFLOW:
        tf.cond(is_needed, lambda: tf.numpy_function(call, tensors, tf.bool), lambda: True)
        return
    import jax

    jax.lax.cond(is_needed, lambda: jax.debug.callback(call, *tensors), lambda: None)


def scan(step: Callable[[Any, Any], tuple[Any, Tensor]], state: Any, inputs: Any, zeros: Tensor) -> Tensor:
    """Run `state, output = step(state, input)` along the first axis, and return the outputs in the shape of `zeros`.

    On TensorFlow, XLA cannot compile `ops.scan`, and TFLite cannot convert `tf.scan`.
    """
    if not IS_TENSORFLOW:
        return ops.scan(step, state, inputs)[1]
    count = ops.shape(zeros)[0]

    def as_list(tensor: Tensor) -> tf.TensorArray:
        return tf.TensorArray(tensor.dtype, count, clear_after_read=False).unstack(tensor)

    lists = tf.nest.map_structure(as_list, inputs)

    def advance(place: Tensor, before: Any, outputs: tf.TensorArray) -> tuple[Tensor, Any, tf.TensorArray]:
        after, output = step(before, tf.nest.map_structure(lambda one: one.read(place), lists))
        after = tf.nest.map_structure(lambda new, old: tf.ensure_shape(new, old.shape), after, before)
        return place + 1, after, outputs.write(place, output)

    start = (0, state, as_list(zeros))
    return tf.while_loop(lambda place, *_: place < count, advance, start, maximum_iterations=count)[2].stack()


def places_of(marks: Tensor) -> Tensor:
    """Return the places of a vector's marks. JAX needs fixed shapes, so there they repeat up to the vector's length."""
    if IS_TENSORFLOW:
        return tf.where(marks)[:, 0]
    count = ops.maximum(ops.count_nonzero(marks), 1)
    return ops.argsort(~marks)[ops.arange(len(marks)) % count]


def shared_constant(values: np.ndarray) -> Tensor:
    """Return values that a layer keeps. A SavedModel holds one tensor once, but an array anew for each use."""
    if not IS_TENSORFLOW:
        return values
    with tf.init_scope():
        return tf.constant(values)


def normalise_batch(values: Tensor, scale: Tensor, offset: Tensor, epsilon: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return images normalised by each channel's own moments, and its mean and variance. All are float32."""
    if IS_TENSORFLOW:  # One fused operation is quicker than Keras's two.
        return tf.compat.v1.nn.fused_batch_norm(values, scale, offset, epsilon=epsilon)
    mean, variance = ops.moments(values, (0, 1, 2))
    return ops.batch_normalization(values, mean, variance, -1, offset, scale, epsilon), mean, variance
