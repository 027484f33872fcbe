"""A `Scheduler`'s SavedModel, which takes a table's raw columns, each of shape (sessions, jobs)."""

import keyword
import math
import re
from collections.abc import Sequence
from os import PathLike
from typing import NamedTuple

import keras
import tensorflow as tf

from casp_keras.core.costs import Costs
from casp_keras.forecast.encoding import FeatureEncoder
from casp_keras.nn.export import Signature, with_start_times, write_saved_model
from casp_keras.nn.planner.checks import assert_valid
from casp_keras.nn.serving.lookups import Lookups
from casp_keras.nn.tensors import Tensor

_SESSION_COSTS = ("idle_cost", "overtime_cost", "session_length")


class RawInput(NamedTuple):
    """`role` is a feature's number, or else names what the input is."""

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
    model: keras.Model, encoder: FeatureEncoder, image: str | None, *, with_costs: bool = False
) -> list[RawInput]:
    """The features, any wait cost, any image, and then the other costs. In that order, a name goes to the first."""
    found: dict[int | str, tuple[str, str]] = {
        index: ("float32" if feature.numeric else "string", feature.title)
        for index, feature in enumerate(encoder.features)
    }
    if model.has_wait_costs:
        found["wait_cost"] = "float32", "wait cost"
    if image is not None:
        found["image"] = "float32", image
    if with_costs:
        found |= {name: ("float32", name.replace("_", " ")) for name in ("wait_cost", *_SESSION_COSTS)}
    names = input_names([column for _, column in found.values()])
    return [RawInput(name, *found[role], role) for name, role in zip(names, found, strict=True)]


def export_with_encoder(
    model: keras.Model, encoder: FeatureEncoder, path: str | PathLike[str], image: str | None, costs: Costs
) -> None:
    """The `costs` stand in for those that are not given, or are NaN."""
    lookups, inputs = Lookups(encoder), raw_inputs(model, encoder, image)

    def signature(taken: list[RawInput]) -> Signature:
        def serve(*values: Tensor) -> dict[str, Tensor]:
            return _serve(model, lookups, {one.role: value for one, value in zip(taken, values, strict=True)}, costs)

        return serve, [one.spec for one in taken]

    signatures = {"serve": inputs or [_MASK], "padded": [_MASK, *inputs]}
    if image is not None:
        signatures["files"] = [one._replace(dtype="string") if one.role == "image" else one for one in inputs]
    if model.has_planner:
        signatures["with_costs"] = [_MASK, *raw_inputs(model, encoder, image, with_costs=True)]
    write_saved_model([model, lookups], {name: signature(taken) for name, taken in signatures.items()}, path)


def _serve(model: keras.Model, lookups: Lookups, given: dict[int | str, Tensor], costs: Costs) -> dict[str, Tensor]:
    encoder, images = lookups.encoder, given.get("image")
    real = given.get("mask", tf.ones(tf.shape(next(iter(given.values())))[:2], tf.bool))
    if images is not None and images.dtype == tf.string:
        real = images != ""
    prices = {}
    for name, own in costs.as_arguments().items():
        usual = tf.constant(math.nan if own is None else own, tf.float32)
        prices[name] = tf.where(tf.math.is_nan(given[name]), usual, given[name]) if name in given else usual

    features = lookups([given[index] for index in range(len(encoder.features))], real)
    if model.has_wait_costs:
        place = len(encoder.intercept)
        features = tf.concat([features[:, :, :place], prices["wait_cost"][:, :, None], features[:, :, place:]], -1)
    features = tf.where(real[:, :, None], features, math.nan)
    if images is not None:
        features, _ = model.read({"images": _as_images(images, model.job_shapes["images"]), "features": features})
    if not model.has_planner:
        return with_start_times(model.allowances(features))
    in_range = assert_valid(model.lists(features, **prices), model.compute_dtype)
    return with_start_times(model.allowances(features, **prices)) | {"in_range": in_range}


def input_names(columns: list[str]) -> list[str]:
    """The columns' names as Python identifiers, which is what TensorFlow takes."""
    names: list[str] = []
    for column in columns:
        name = re.sub(r"[^A-Za-z0-9_]+", "_", column).strip("_")
        name = name if name[:1].isalpha() else f"column_{name}"
        while keyword.iskeyword(name) or name.lower() in map(str.lower, ["mask", "self", *names]):
            name += "_"
        names.append(name)
    return names


def _as_images(cells: Tensor, shape: Sequence[int]) -> Tensor:
    """`read_pixels` in TensorFlow operations, from the bytes of PNG or JPEG files or from pixels of any size."""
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
