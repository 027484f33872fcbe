"""The `ScheduleModel` that also reads one image per job."""

import copy
import json
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import ops
from keras.initializers import GlorotUniform

from casp_keras.core.errors import CaspError, check_choice, check_count
from casp_keras.forecast.columns import SPREAD
from casp_keras.forecast.encoding import IMAGE_ENCODERS
from casp_keras.nn.forecast_model import COSTS, ForecastModel
from casp_keras.nn.images.encoders import PaperEncoder, SymmetricEncoder
from casp_keras.nn.model import ScheduleModel
from casp_keras.nn.tensors import Tensor

_FREE_SCORES = 2
# Scores enter the scheduling layers enlarged, so that the weight penalty spares them.
SCORE_GAIN = 6.0
_ENCODERS = dict(zip(IMAGE_ENCODERS, (SymmetricEncoder, PaperEncoder), strict=True))


class ImageReader(keras.layers.Layer):
    """Images to a few scores each: the labels' probabilities, then some that only the cost trains.

    So few numbers leave the scheduling layers little to overfit.
    """

    def __init__(
        self, encoder: keras.Layer, labels: int, pixel_range: Sequence[float], seed: int, dtype: keras.DTypePolicy
    ) -> None:
        super().__init__(name="image_reader", dtype=dtype)
        self.supports_jit = False  # The number of real jobs changes from batch to batch.
        self.encoder = encoder
        self.black, self.white = pixel_range
        self.flatten = keras.layers.Flatten(dtype=dtype)
        self.scores = keras.layers.Dense(
            labels + _FREE_SCORES, "sigmoid", kernel_initializer=GlorotUniform(seed), dtype=dtype
        )
        # What the scores add to a job's log estimated duration. `Scheduler` fits it by least squares.
        self.effect = keras.layers.Dense(1, kernel_initializer="zeros", trainable=False, dtype=dtype)

    def call(self, images: Tensor, training: bool = False) -> tuple[Tensor, Tensor]:
        if (self.black, self.white) != (0, 1):
            images = ops.clip((images - self.black) / (self.white - self.black), 0, 1)
        scores = self.scores(self.flatten(self.encoder(images, training=training)))
        return scores, self.effect(scores)

    def silence(self) -> None:
        """Give every image the same scores, and no effect."""
        for weight in (self.scores.kernel, *self.effect.weights):
            weight.assign(ops.zeros_like(weight))


class ReadsImages(ScheduleModel):
    """Puts an `ImageReader` in front of the scheduling layers of another `ScheduleModel`.

    `source` describes the images that a `Scheduler` trained it on: their DICOM `window`, their labels'
    `classes`, and the `pixel_range` that is stretched from black to white.
    """

    _other_inputs: tuple[str, ...] = ()

    def __init__(
        self, *, encoder: keras.Layer, labels: int, source: dict[str, Any] | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.labels = labels  # As text, which Keras does not wrap.
        self._source = json.dumps(source or {})
        self.reader = ImageReader(encoder, labels, self.source.get("pixel_range", (0, 1)), self.seed, self.dtype_policy)

    @property
    def source(self) -> dict[str, Any]:
        return json.loads(self._source)

    def build(self, input_shape: Any) -> None:
        shapes = {name: tuple(shape) for name, shape in self._split(input_shape)[0].items()}
        has_ranks = len(shapes.get("images", ())) == 5 and ("features" not in shapes or len(shapes["features"]) == 3)
        if not has_ranks or any(None in shape[2:] for shape in shapes.values()):
            raise CaspError(
                'The input must be {"images": (sessions, jobs, height, width, channels), "features": '
                f"(sessions, jobs, features)}}, or the images alone, but has the shapes {shapes}."
            )
        self.job_shapes = {name: list(shape[2:]) for name, shape in shapes.items()}
        features = shapes["features"][-1] if "features" in shapes else 0
        self._build_scheduling(features + self.reader.scores.units)
        self.call({name: ops.zeros((1, 2, *shape[2:]), self.compute_dtype) for name, shape in shapes.items()})

    def _build_scheduling(self, width: int) -> None:
        """For layers that a first call does not build."""

    def call(self, inputs: Any, training: bool = False) -> Any:  # type: ignore[override]
        inputs, others = self._split(inputs)
        features, scores = self.read(inputs, training)
        allowances = self.allowances(features, **others)
        if not self.labels:
            return allowances
        return {
            "allowances": allowances,
            "labels": scores[:, :, 0] if self.labels == 1 else scores[:, :, : self.labels],
        }

    def read(self, inputs: Mapping[str, Tensor], training: bool = False) -> tuple[Tensor, Tensor]:
        """The input of the scheduling layers, and the images' scores."""
        if (given := {name: list(part.shape[2:]) for name, part in inputs.items()}) != dict(self.job_shapes):
            raise CaspError(f"This model was built for jobs of shapes {dict(self.job_shapes)}, but got {given}.")
        if keras.backend.standardize_dtype(inputs["images"].dtype).startswith("int"):
            raise CaspError(
                "Pixels must be floats from 0 to 1, or unsigned integers, but are signed. Use astype('uint8')."
            )
        images = tf.image.convert_image_dtype(inputs["images"], self.compute_dtype)
        features = ops.cast(inputs.get("features", images[:, :, 0, 0, :0]), self.compute_dtype)
        marker = features if features.shape[2] else images[:, :, 0, 0]
        real = ops.logical_not(ops.all(ops.isnan(marker), axis=-1))

        # The encoder never sees padding, so none enters its batch statistics.
        places = tf.where(real)
        layout = tf.shape(real, tf.int64)
        scores, effect = (
            tf.scatter_nd(places, values, [layout[0], layout[1], values.shape[1]])
            for values in self.reader(tf.gather_nd(images, places), training=training)
        )
        if self.has_estimates:
            log_duration = features[:, :, :SPREAD]
            others = features[:, :, SPREAD:]
            features = ops.concatenate([log_duration + effect, others], axis=-1)
        return ops.where(real[:, :, None], ops.concatenate([features, SCORE_GAIN * scores], axis=-1), math.nan), scores

    def fit(self, x: Any = None, *args: Any, **kwargs: Any) -> keras.callbacks.History:
        images = x.get("images") if isinstance(x, Mapping) else x
        is_ours = isinstance(self.reader.encoder, tuple(_ENCODERS.values()))
        if is_ours and isinstance(images, np.ndarray) and images.dtype.kind == "f" and np.nanmax(images) > 1.5:
            raise CaspError(f"Pixels that are floats run from 0 to 1, but reach {np.nanmax(images):g}. Divide them.")
        return super().fit(x, *args, **kwargs)

    def adopt(self, plain: ScheduleModel, features: int) -> "ReadsImages":
        """A model with this one's reader, and the scheduling layers of one that was trained on its scores."""
        kind = ImageForecastModel if isinstance(plain, ForecastModel) else ImageScheduleModel
        model = kind(encoder=self.reader.encoder, labels=self.labels, source=self.source, **plain.settings)
        model.build({"images": (None, None, *self.job_shapes["images"]), "features": (None, None, features)})
        model.reader.set_weights(self.reader.get_weights())
        for layer in plain.layers:
            model.get_layer(layer.name).set_weights(layer.get_weights())
        return model

    @property
    def input_specs(self) -> list[tf.TensorSpec]:
        return [
            tf.TensorSpec([None, None, *shape], self.compute_dtype, name) for name, shape in self.job_shapes.items()
        ]

    def get_config(self) -> dict[str, Any]:
        encoder = keras.saving.serialize_keras_object(self.reader.encoder)
        return {**super().get_config(), "encoder": encoder, "labels": self.labels, "source": self.source}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "ReadsImages":
        return cls(**{**config, "encoder": keras.saving.deserialize_keras_object(config["encoder"])})

    def _split(self, inputs: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """What describes the jobs, and the other inputs."""
        named = dict(inputs) if isinstance(inputs, Mapping) else {"images": inputs}
        others = {name: named.pop(name) for name in self._other_inputs if name in named}
        if not set(named) <= {"images", "features"}:
            raise CaspError(f'The inputs are "images" and "features", but got {list(named)}.')
        return named, others


@keras.saving.register_keras_serializable(package="casp_keras")
class ImageScheduleModel(ReadsImages):
    """The dense model behind an `ImageReader`. See `ScheduleModel.cnn`."""

    @classmethod
    def like(
        cls, dense: ScheduleModel, encoder: str | keras.Layer, labels: int, source: dict[str, Any] | None = None
    ) -> "ImageScheduleModel":
        """With new scheduling layers like those of `dense`."""
        if not isinstance(encoder, keras.Layer):
            check_choice("The encoder, unless it is a Keras model,", encoder, IMAGE_ENCODERS)
            encoder = _ENCODERS[encoder](seed=dense.seed, dtype=dense.dtype_policy)
        return cls(encoder=encoder, labels=check_count("labels", labels, least=0), source=source, **dense.settings)

    @property
    def has_estimates(self) -> bool:
        return self.spread is not None


@keras.saving.register_keras_serializable(package="casp_keras")
class ImageForecastModel(ReadsImages, ForecastModel):
    """A `ForecastModel` behind an `ImageReader`. Its input is a dict with "images" too."""

    _other_inputs = COSTS

    def _build_scheduling(self, width: int) -> None:
        ForecastModel.build(self, (None, None, width))


def copy_of(encoder: str | keras.Model) -> str | keras.Model:
    """A model with the same weights, so that training leaves the caller's own alone."""
    if isinstance(encoder, str):
        return encoder
    classes = {type(layer).__name__: type(layer) for layer in encoder._flatten_layers()}
    try:
        with keras.saving.custom_object_scope(classes), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return copy.deepcopy(encoder)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise CaspError(
            "A copy of the encoder is trained, but Keras cannot copy this one. Let its classes pass **kwargs on "
            "to their base class, and give them a get_config. ScheduleModel.cnn takes it as it is."
        ) from error
