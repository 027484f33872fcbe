"""SavedModels with named inputs and outputs, for any number of sessions and jobs."""

from collections.abc import Callable
from os import PathLike

import keras
import tensorflow as tf

from casp_keras.nn.backend import require_tensorflow
from casp_keras.nn.tensors import Tensor

Signature = tuple[Callable[..., dict[str, Tensor]], list[tf.TensorSpec]]


def feature_signatures(model: keras.Model) -> dict[str, Signature]:
    """Make the signature of a model that takes encoded `features`, and `images` if it reads any."""
    specs = [tf.TensorSpec([None, None, *shape], model.precision, name) for name, shape in model.job_shapes.items()]

    def serve(*inputs: Tensor) -> dict[str, Tensor]:
        outputs = model(dict(zip(model.job_shapes, inputs, strict=True)), training=False)
        return with_start_times(outputs["allowances"] if isinstance(outputs, dict) else outputs)

    return {"serve": (serve, specs)}


def with_start_times(allowances: Tensor) -> dict[str, Tensor]:
    return {"allowances": allowances, "start_times": tf.cumsum(allowances, axis=1, exclusive=True)}


def write_saved_model(layers: list[keras.Layer], signatures: dict[str, Signature], path: str | PathLike[str]) -> None:
    require_tensorflow("A SavedModel", "A .keras file that was saved on another backend opens there.")
    archive = keras.export.ExportArchive()
    for layer in layers:
        archive.track(layer)
    for name, (function, specs) in signatures.items():
        archive.add_endpoint(name, function, input_signature=specs)
    archive.write_out(str(path), verbose=False)
