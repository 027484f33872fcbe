"""A `Scheduler`'s SavedModel, which takes a table's raw columns, each of shape (sessions, jobs)."""

import keyword
import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from os import PathLike
from typing import NamedTuple

import keras
import tensorflow as tf

from casp_keras.core.costs import Costs
from casp_keras.forecast.encoding import FeatureEncoder
from casp_keras.nn.export import Signature, with_start_times, write_saved_model
from casp_keras.nn.planner.checks import assert_valid
from casp_keras.nn.serving.callers import NextTime
from casp_keras.nn.serving.lookups import Lookups
from casp_keras.nn.tensors import Tensor

_SESSION_COSTS = ("idle_cost", "overtime_cost", "session_length")
COSTS = ("wait_cost", *_SESSION_COSTS)

# A request's tensors, by the roles of its inputs.
Given = dict[int | str, Tensor]


class RawInput(NamedTuple):
    """One input of the SavedModel. `role` is a feature's number, or else names what the input is."""

    name: str
    dtype: str
    column: str
    role: int | str

    @property
    def spec(self) -> tf.TensorSpec:
        rank = 1 if self.role in _SESSION_COSTS else 2
        if (self.role, self.dtype) == ("image", "float32"):
            rank += 3  # Height, width and channels.
        return tf.TensorSpec([None] * rank, self.dtype, self.name)


_MASK = RawInput("mask", "bool", "", "mask")


def raw_inputs(
    model: keras.Model, encoder: FeatureEncoder, image: str | None, others: Sequence[str] = ()
) -> list[RawInput]:
    """List the inputs: features, any wait cost, any image, then `others`. If names clash, the first keeps its own."""
    found: dict[int | str, tuple[str, str]] = {
        index: ("float32" if feature.numeric else "string", feature.title)
        for index, feature in enumerate(encoder.features)
    }
    if model.has_wait_costs:
        found["wait_cost"] = "float32", "wait cost"
    if image is not None:
        found["image"] = "float32", image
    found |= {name: ("float32", name.replace("_", " ")) for name in others}
    names = input_names([column for _, column in found.values()])
    return [RawInput(name, *found[role], role) for name, role in zip(names, found, strict=True)]


def export_with_encoder(
    model: keras.Model,
    encoder: FeatureEncoder,
    path: str | PathLike[str],
    image: str | None,
    costs: Costs,
    next_time: NextTime | None,
    planner: keras.Model | None,
) -> None:
    """Write the SavedModel. `costs` fill in those left out or NaN. Any `planner` books in place of the model's own."""
    served = _Served(model, Lookups(encoder), costs, planner)
    inputs = raw_inputs(model, encoder, image)
    taken = {"serve": inputs or [_MASK], "padded": [_MASK, *inputs]}
    if image is not None:
        taken["files"] = [one._replace(dtype="string") if one.role == "image" else one for one in inputs]
    if planner is not None:
        taken["with_costs"] = [_MASK, *raw_inputs(model, encoder, image, COSTS)]
    signatures = {name: _signature(served.whole_lists, some) for name, some in taken.items()}
    if next_time is not None:
        with_times = raw_inputs(model, encoder, image, ["start_times"])
        signatures["next_time"] = _signature(partial(served.next_caller, next_time), with_times)
    write_saved_model([model, served.lookups, *filter(None, [planner])], signatures, path)


def _signature(answer: Callable[[Given], dict[str, Tensor]], taken: list[RawInput]) -> Signature:
    def serve(*values: Tensor) -> dict[str, Tensor]:
        return answer({one.role: value for one, value in zip(taken, values, strict=True)})

    return serve, [one.spec for one in taken]


class _Served(NamedTuple):
    model: keras.Model
    lookups: Lookups
    costs: Costs
    planner: keras.Model | None

    def whole_lists(self, given: Given) -> dict[str, Tensor]:
        model = self.model
        features = self._features(given)
        prices = self._prices(given)
        if self.planner is None:
            return with_start_times(model.allowances(features))
        in_range = assert_valid(model.lists(features, **prices), model.precision)
        return with_start_times(model.planned_by(self.planner, features, prices)) | {"in_range": in_range}

    def next_caller(self, next_time: NextTime, given: Given) -> dict[str, Tensor]:
        layout = tf.ones_like(given["start_times"])[:, :, None] * next_time.layout.astype("float32")
        return next_time(self._features(given, layout), self._prices(given)["wait_cost"], given["start_times"])

    def _prices(self, given: Given) -> dict[str, Tensor]:
        prices = {}
        for name, own in self.costs.as_arguments().items():
            usual = tf.constant(math.nan if own is None else own, tf.float32)
            prices[name] = tf.where(tf.math.is_nan(given[name]), usual, given[name]) if name in given else usual
        return prices

    def _features(self, given: Given, layout: Tensor | None = None) -> Tensor:
        model = self.model
        encoder = self.lookups.encoder
        images = given.get("image")
        real = given.get("mask", tf.ones(tf.shape(next(iter(given.values())))[:2], tf.bool))
        if images is not None and images.dtype == tf.string:
            real = images != ""
        features = self.lookups([given[index] for index in range(len(encoder.features))], real, layout)
        if model.has_wait_costs:
            place = len(encoder.intercept)
            wait_costs = self._prices(given)["wait_cost"]
            features = tf.concat([features[:, :, :place], wait_costs[:, :, None], features[:, :, place:]], -1)
        features = tf.where(real[:, :, None], features, math.nan)
        if images is None:
            return features
        return model.read({"images": _as_images(images, model.job_shapes["images"]), "features": features})[0]


def input_names(columns: list[str]) -> list[str]:
    """Return the columns' names as Python identifiers, which is what TensorFlow takes."""
    names: list[str] = []
    for column in columns:
        name = re.sub(r"[^A-Za-z0-9_]+", "_", column).strip("_")
        name = name if name[:1].isalpha() else f"column_{name}"
        while keyword.iskeyword(name) or name.lower() in map(str.lower, ["mask", "self", *names]):
            name += "_"
        names.append(name)
    return names


def _as_images(cells: Tensor, shape: Sequence[int]) -> Tensor:
    """Do `read_pixels` in TensorFlow operations, on the bytes of PNG or JPEG files or on pixels of any size."""
    *size, channels = shape

    def fitted(pixels: Tensor) -> Tensor:
        resized = tf.image.resize(pixels, size, antialias=True)
        return tf.reduce_mean(resized, -1, keepdims=True) if channels == 1 else resized * tf.ones(channels)

    def on_white(pixels: Tensor) -> Tensor:
        return 1 + pixels[:, :, 3:] * (pixels[:, :, :3] - 1)

    def decoded(file: Tensor) -> Tensor:
        pixels = tf.case(
            [
                (file == "", lambda: tf.zeros((1, 1, 3))),
                (tf.io.is_jpeg(file), lambda: tf.io.decode_jpeg(file, 3, dct_method="INTEGER_ACCURATE") / 255),
            ],
            lambda: on_white(tf.io.decode_png(file, 4, tf.uint16) / 65535),
        )
        return fitted(pixels)

    if cells.dtype == tf.string:
        images = tf.map_fn(decoded, tf.reshape(cells, [-1]), fn_output_signature=tf.float32)
    else:
        images = fitted(tf.reshape(cells, tf.concat([[-1], tf.shape(cells)[2:]], 0)))
    return tf.reshape(images, [tf.shape(cells)[0], tf.shape(cells)[1], *shape])
