"""The layer that turns each job's image into a few more features."""

import copy
import json
import warnings
from typing import Any

import keras
import numpy as np
from keras import ops
from keras.initializers import GlorotUniform

from casp_keras.core.errors import CaspError, check_choice, check_count
from casp_keras.forecast.encoding import IMAGE_ENCODERS
from casp_keras.nn.backend import IS_TENSORFLOW, places_of
from casp_keras.nn.images.encoders import PaperEncoder, SymmetricEncoder
from casp_keras.nn.tensors import Tensor, dtype_of

_FREE_SCORES = 2
# Scores enter the scheduling layers enlarged, so that the weight penalty spares them.
SCORE_GAIN = 6.0
_ENCODERS = dict(zip(IMAGE_ENCODERS, (SymmetricEncoder, PaperEncoder), strict=True))


@keras.saving.register_keras_serializable(package="casp_keras")
class ImageReader(keras.layers.Layer):
    """A layer from images to a few scores each: the labels' probabilities, then some that only the cost trains.

    So few numbers leave the scheduling layers little to overfit. `source` describes the images that a `Scheduler`
    trained it on: their DICOM `window`, their labels' `classes`, and the `pixel_range` from black to white.
    """

    def __init__(
        self, encoder: Any, labels: int, seed: int, source: dict[str, Any] | None = None, **kwargs: Any
    ) -> None:
        """Take an `encoder` by name, as a Keras layer, or as the config of one."""
        super().__init__(**kwargs)
        self.supports_jit = not IS_TENSORFLOW  # There, the number of real jobs changes from batch to batch.
        dtype = self.dtype_policy
        if isinstance(encoder, dict):
            encoder = keras.saving.deserialize_keras_object(encoder)
        if not isinstance(encoder, keras.Layer):
            check_choice("The encoder, unless it is a Keras model,", encoder, IMAGE_ENCODERS)
            encoder = _ENCODERS[encoder](seed=seed, dtype=dtype)
        self.encoder = encoder
        self.labels = check_count("labels", labels, least=0)
        self.seed = seed
        self._source = json.dumps(source or {})  # As text, which Keras does not wrap.
        self.flatten = keras.layers.Flatten(dtype=dtype)
        self.scores = keras.layers.Dense(
            labels + _FREE_SCORES, "sigmoid", kernel_initializer=GlorotUniform(seed), dtype=dtype
        )
        # What the scores add to a job's log estimated duration. `Scheduler` fits it by least squares.
        self.effect = keras.layers.Dense(1, kernel_initializer="zeros", trainable=False, dtype=dtype)

    @property
    def source(self) -> dict[str, Any]:
        return json.loads(self._source)

    def build(self, input_shape: tuple[int, ...]) -> None:
        self.call(ops.zeros((1, *input_shape[1:]), self.compute_dtype))

    def call(self, images: Tensor, training: bool = False) -> tuple[Tensor, Tensor]:
        """Return the scores of (images, height, width, channels) pixels, and what they add to the log duration."""
        dtype = dtype_of(images)
        if dtype.startswith("int"):
            raise CaspError(
                "Pixels must be floats from 0 to 1, or unsigned integers, but are signed. Use astype('uint8')."
            )
        if dtype.startswith("uint"):
            images = ops.cast(ops.cast(images, self.variable_dtype) / float(np.iinfo(dtype).max), self.compute_dtype)
        black, white = self.source.get("pixel_range", (0, 1))
        if (black, white) != (0, 1):
            images = ops.clip((images - black) / (white - black), 0, 1)
        scores = self.scores(self.flatten(self.encoder(images, training=training)))
        return scores, self.effect(scores)

    def read_jobs(self, images: Tensor, real: Tensor, training: bool) -> list[Tensor]:
        """Apply `call` to the images of sessions. The encoder sees no padding, so none enters its batch statistics."""
        marks = ops.reshape(real, (-1,))
        chosen = ops.take(ops.reshape(images, (-1, *images.shape[2:])), places_of(marks), axis=0)
        # Each job's row among the results, under a first row of zeros for the padding.
        rows = ops.reshape(ops.where(marks, ops.cumsum(ops.cast(marks, "int32")), 0), ops.shape(real))
        return [ops.take(ops.pad(found, [[1, 0], [0, 0]]), rows, axis=0) for found in self(chosen, training=training)]

    def check_pixels(self, images: np.ndarray) -> None:
        """Refuse float pixels far above 1, unless the encoder is the user's own, which may want them up to 255."""
        is_ours = isinstance(self.encoder, tuple(_ENCODERS.values()))
        if is_ours and images.dtype.kind == "f" and np.nanmax(images) > 1.5:
            raise CaspError(f"Pixels that are floats run from 0 to 1, but reach {np.nanmax(images):g}. Divide them.")

    def silence(self) -> None:
        """Give every image the same scores, and no effect."""
        for weight in (self.scores.kernel, *self.effect.weights):
            weight.assign(ops.zeros_like(weight))

    def get_config(self) -> dict[str, Any]:
        encoder = keras.saving.serialize_keras_object(self.encoder)
        return super().get_config() | {
            "encoder": encoder,
            "labels": self.labels,
            "seed": self.seed,
            "source": self.source,
        }


def copy_of(encoder: str | keras.Model) -> str | keras.Model:
    """Copy an encoder with its weights, so that training leaves the caller's own alone."""
    try:
        with keras.saving.custom_object_scope(_classes_in(encoder)), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return copy.deepcopy(encoder)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise CaspError(
            "A copy of the encoder is trained, but Keras cannot copy this one. Register its classes, let them pass "
            "**kwargs on to their base class, and give them a get_config. ScheduleModel.cnn takes it as it is."
        ) from error


def _classes_in(layer: Any) -> dict[str, type]:
    classes = {type(layer).__name__: type(layer)}
    attributes = keras.tree.flatten(list(vars(layer).values()) if isinstance(layer, keras.Layer) else [])
    for inner in {one for one in attributes if isinstance(one, keras.Layer)}:
        classes |= _classes_in(inner)
    return classes
