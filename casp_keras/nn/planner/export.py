"""The planner as a graph for lists of any shape: in memory, or as a SavedModel."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import ops

from casp_keras.core.arrays import Floats
from casp_keras.core.quantiles import LEVELS
from casp_keras.nn.backend import IS_TENSORFLOW
from casp_keras.nn.export import Signature, with_start_times
from casp_keras.nn.planner.checks import as_arrays, assert_valid
from casp_keras.nn.planner.lists import PER_JOB, PER_SESSION, Lists
from casp_keras.nn.tensors import Tensor

_SHAPES = {
    "mean": [None, None],
    "std": [None, None],
    "quantiles": [None, None, len(LEVELS)],
    **{name: [None, None] for name in PER_JOB},
    **{name: [None] for name in PER_SESSION},
}
# A signature has no optional inputs.
_SIGNATURES = {
    "serve": ["mean", "std", "idle_cost"],
    "with_rules": ["mean", "std", *PER_JOB, *PER_SESSION],
    "from_quantiles": ["quantiles", *PER_JOB, *PER_SESSION],
}


def compiled(model: keras.Model) -> Callable[..., Floats]:
    """Make a function from "from_quantiles" inputs to allowances. A number may stand for all. No value is checked."""
    specs = {name: tf.TensorSpec(_SHAPES[name], model.precision) for name in _SIGNATURES["from_quantiles"]}

    def allowances(given: dict[str, Tensor]) -> Tensor:
        return model.plan(Lists.of(given, model.precision), model.servers)

    graph = tf.function(allowances, autograph=False).get_concrete_function(specs) if IS_TENSORFLOW else allowances

    def plan(**inputs: Any) -> Floats:
        arrays = as_arrays(inputs)
        return np.asarray(graph({name: ops.convert_to_tensor(arrays[name], model.precision) for name in specs}))

    return plan


def planner_signatures(model: keras.Model) -> dict[str, Signature]:
    def signature(names: list[str]) -> Signature:
        def serve(*values: Tensor) -> dict[str, Tensor]:
            inputs = as_arrays(dict(zip(names, values, strict=True)))
            return with_start_times(model(inputs)) | {"in_range": assert_valid(model.costs | inputs, model.precision)}

        return serve, [tf.TensorSpec(_SHAPES[name], model.precision, name=name) for name in names]

    return {name: signature(names) for name, names in _SIGNATURES.items()}
