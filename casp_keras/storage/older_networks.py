"""The Keras classes that `.keras` files of formats 1 to 6 name. They serve only to open those files.

Keras stores a nested model's weights under the name of its class, so these classes keep their names too.
"""

import math
from typing import Any

import keras
from keras import ops

from casp_keras.forecast.columns import DURATION, NO_SHOW, SPREAD
from casp_keras.nn import forecast_model, layers, model
from casp_keras.nn.images.reader import ImageReader
from casp_keras.nn.tensors import Tensor, has_job, jobs_after

_register = keras.saving.register_keras_serializable(package="casp_keras")

# How far the context's second output moves an allowance, as shares of a typical job and of work that may not come.
_TYPICAL_STEP = 0.3
_MISSING_STEP = 2.0


@_register
class ScheduleModel(model.DenseModel):
    """The dense network of formats 1 to 6, whose output could also allow for a turnover and for no-shows."""

    def __init__(self, *, turnover: float = 0.0, **kwargs: Any) -> None:
        reader = _take_reader(kwargs)
        super().__init__(**kwargs)
        self.turnover = turnover
        if self.no_shows:
            del self.context
            self.context = layers.SessionContext(2, kwargs["penalty"], self.seed, self.precision)
        self.reader = reader

    def allowances(self, features: Tensor) -> Tensor:
        if not (self.turnover or self.no_shows):
            return super().allowances(features)
        assert self.context is not None
        typical = self.scales["typical"]
        features = ops.convert_to_tensor(features, self.precision)
        real = has_job(features)
        followed = jobs_after(real) > 0
        features = self._centred(ops.where(ops.expand_dims(real, -1), features, 0.0))
        size = ops.exp(features[:, :, DURATION])
        leeway = self.scales["spread"] * ops.exp(features[:, :, SPREAD])
        comes = 1 - features[:, :, NO_SHOW] / model.CHANCE_GAIN if self.no_shows else 1.0

        own = self.job_network(features)
        summary = ops.concatenate([features[:, :, : self.estimates], own], axis=-1)
        load = None
        if "session_length" in self.scales:
            sizes = (ops.minimum(size * ops.exp(leeway * own[:, :, 0]), math.exp(10)) + self.turnover / typical) * comes
            load = layers.session_load(sizes, real, self.scales["session_length"] * self.servers / typical)
        context = self.context(summary, real, load)
        shift = ops.where(followed, own[:, :, 0] + context[:, :, 0], 0.0)

        allowances = layers.under_ceiling(size * typical, leeway * shift, self.scales["ceiling"])
        work = allowances + self.turnover
        if self.no_shows:  # A sigmoid never reaches the 0 of a double booking.
            step = _TYPICAL_STEP * (typical + self.turnover) + _MISSING_STEP * work * (1 - comes)
            work = ops.relu(work * comes + step * context[:, :, 1])
        if self.servers > 1:
            work = layers.in_one_queue(work, summary[:, :, -2:], real, self.servers)
        return ops.where(real, ops.where(followed, work, allowances), 0.0)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"turnover": self.turnover}


@_register
class ImageScheduleModel(ScheduleModel):
    """The dense network behind a reader of images."""


@_register
class ImageForecastModel(forecast_model.ForecastModel):
    """The forecast and the planner behind a reader of images."""

    def __init__(self, **kwargs: Any) -> None:
        reader = _take_reader(kwargs)
        super().__init__(reader=reader, **kwargs)


def _take_reader(config: dict[str, Any]) -> ImageReader | None:
    """Take the reader out of a model's config. In older files, its settings lie among the model's own."""
    reader = config.pop("reader", None)
    if "encoder" not in config:
        return reader
    settings = {name: config.pop(name, None) for name in ("encoder", "labels", "source")}
    return ImageReader(**settings, seed=config["seed"], dtype=config.get("dtype"))
