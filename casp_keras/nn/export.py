"""SavedModels with named inputs and outputs, for any number of sessions and jobs."""

from collections.abc import Callable
from os import PathLike

import keras
import tensorflow as tf

from casp_keras.nn.tensors import Tensor

Signature = tuple[Callable[..., dict[str, Tensor]], list[tf.TensorSpec]]


def export_network(model: keras.Model, path: str | PathLike[str]) -> None:
    """Export a model that takes encoded `features`, and `images` if it reads any."""
    names = [spec.name for spec in model.input_specs]

    def serve(*inputs: Tensor) -> dict[str, Tensor]:
        outputs = model(dict(zip(names, inputs, strict=True)) if "images" in names else inputs[0], training=False)
        return with_start_times(outputs["allowances"] if isinstance(outputs, dict) else outputs)

    write_saved_model([model], {"serve": (serve, model.input_specs)}, path)


def with_start_times(allowances: Tensor) -> dict[str, Tensor]:
    return {"allowances": allowances, "start_times": tf.cumsum(allowances, axis=1, exclusive=True)}


def write_saved_model(layers: list[keras.Layer], signatures: dict[str, Signature], path: str | PathLike[str]) -> None:
    archive = keras.export.ExportArchive()
    for layer in layers:
        archive.track(layer)
    for name, (function, specs) in signatures.items():
        archive.add_endpoint(name, function, input_signature=specs)
    archive.write_out(str(path), verbose=False)
