"""The check of Keras's backend, since the layers and the loss use TensorFlow's operations."""

import keras

from casp_keras.core.errors import CaspError


def check_backend() -> None:
    if (backend := keras.backend.backend()) != "tensorflow":
        raise CaspError(
            f"casp_keras needs Keras on TensorFlow, but its backend is {backend}. "
            "Set KERAS_BACKEND=tensorflow before Keras is imported."
        )
