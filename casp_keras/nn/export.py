"""SavedModels with named inputs and outputs, for any number of sessions and jobs."""

import keyword
import re
from collections.abc import Callable, Sequence
from os import PathLike

import keras
import numpy as np
import tensorflow as tf

from casp_keras.data.encoding import FeatureEncoder
from casp_keras.nn.lookups import Lookups
from casp_keras.nn.recursion import Tensor

Signature = tuple[Callable[..., dict[str, Tensor]], list[tf.TensorSpec]]


def export_network(model: keras.Model, path: str | PathLike[str]) -> None:
    """Export a model that takes encoded `features`, and `images` if it reads any."""
    names = [spec.name for spec in model.input_specs]

    def serve(*inputs: Tensor) -> dict[str, Tensor]:
        return _outputs(model, dict(zip(names, inputs, strict=True)))

    write_saved_model(model, [], {"serve": (serve, model.input_specs)}, path)


def export_with_encoder(
    model: keras.Model, encoder: FeatureEncoder, path: str | PathLike[str], image: str | None, wait_cost: float
) -> None:
    """Export a model that takes a table's raw columns, each of shape (sessions, jobs), and any `image` as pixels.

    `wait_cost` stands in for the NaN of a job without its own.
    """
    lookups, count = Lookups(encoder), len(encoder.features)
    inputs = raw_inputs(model, encoder, image)
    names = [name for name, _, _ in inputs]
    columns = [
        tf.TensorSpec([None, None], kind, name=name) for name, kind, _ in inputs[: None if image is None else -1]
    ]
    mask = tf.TensorSpec([None, None], tf.bool, name="mask")

    def padded(real: Tensor, *cells: Tensor) -> dict[str, Tensor]:
        encoded = lookups(list(cells[:count]), real)
        if model.wait_cost is not None:
            own, place = cells[count][:, :, None], len(encoder.intercept)
            own = tf.where(tf.math.is_nan(own), wait_cost, own)
            encoded = tf.concat([encoded[:, :, :place], own, encoded[:, :, place:]], axis=-1)
        inputs = {"features": tf.where(real[:, :, None], encoded, np.nan)}
        if image is not None:
            inputs["images"] = _as_images(cells[-1], model.job_shapes["images"])
        return _outputs(model, inputs)

    def serve(*cells: Tensor) -> dict[str, Tensor]:
        return padded(tf.ones(tf.shape(cells[0])[:2], tf.bool), *cells)

    signatures: dict[str, Signature] = {}
    if image is not None:
        files = [*columns, tf.TensorSpec([None, None], tf.string, name=names[-1])]
        signatures["files"] = (lambda *cells: padded(cells[-1] != "", *cells), files)
        columns.append(tf.TensorSpec([None] * 5, tf.float32, name=names[-1]))
    with_mask: Signature = (padded, [mask, *columns])
    write_saved_model(
        model, [lookups], {"serve": (serve, columns) if columns else with_mask, "padded": with_mask} | signatures, path
    )


def raw_inputs(model: keras.Model, encoder: FeatureEncoder, image: str | None) -> list[tuple[str, str, str]]:
    """The name, type and column of each input: the features, any wait cost, and any image."""
    columns = [("float32" if feature.numeric else "string", feature.title) for feature in encoder.features]
    columns += [("float32", "wait cost")] * (model.wait_cost is not None) + [("float32", str(image))] * (
        image is not None
    )
    return [(name, *column) for name, column in zip(input_names([title for _, title in columns]), columns, strict=True)]


def input_names(columns: list[str]) -> list[str]:
    """The columns' names as Python identifiers, which is what TensorFlow takes."""
    names = ["mask", "self"]
    for column in columns:
        name = re.sub(r"[^A-Za-z0-9_]+", "_", column).strip("_")
        name = name if name[:1].isalpha() else f"column_{name}"
        while keyword.iskeyword(name) or name.lower() in map(str.lower, names):
            name += "_"
        names.append(name)
    return names[2:]


def _outputs(model: keras.Model, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
    outputs = model(inputs if "images" in inputs else inputs["features"], training=False)
    allowances = outputs["allowances"] if isinstance(outputs, dict) else outputs
    return {"allowances": allowances, "start_times": tf.cumsum(allowances, axis=1, exclusive=True)}


def _as_images(cells: Tensor, shape: Sequence[int]) -> Tensor:
    """`data.pixels` in TensorFlow operations, from the bytes of PNG or JPEG files or from pixels of any size."""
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


def write_saved_model(
    model: keras.Model, lookups: list, signatures: dict[str, Signature], path: str | PathLike[str]
) -> None:
    archive = keras.export.ExportArchive()
    archive.track(model)
    for lookup in lookups:
        archive.track(lookup)
    for name, (function, specs) in signatures.items():
        archive.add_endpoint(name, function, input_signature=specs)
    archive.write_out(str(path), verbose=False)
