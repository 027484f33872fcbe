"""The planner as a SavedModel."""

from functools import reduce
from os import PathLike

import keras
import tensorflow as tf

from casp_keras.core.quantiles import LEVELS
from casp_keras.nn.export import Signature, write_saved_model
from casp_keras.nn.planner.checks import as_arrays, excesses, faults
from casp_keras.nn.planner.lists import PER_JOB, PER_SESSION, Lists
from casp_keras.nn.recursion import Tensor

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


def export_planner(model: keras.Model, path: str | PathLike[str]) -> None:
    """A SavedModel refuses nonsense too. It cannot warn, so it says which lists are `in_range`."""

    def signature(names: list[str]) -> Signature:
        def serve(*values: Tensor) -> dict[str, Tensor]:
            inputs = as_arrays(dict(zip(names, values, strict=True)))
            lists = Lists.of(inputs, model.compute_dtype)
            for (_, rule), broken in faults(lists, inputs).items():
                tf.debugging.Assert(~tf.reduce_any(broken), [f"{rule}."])
            allowances = model(inputs)
            return {
                "allowances": allowances,
                "start_times": tf.cumsum(allowances, axis=1, exclusive=True),
                "in_range": ~reduce(tf.logical_or, excesses(lists).values()),
            }

        return serve, [tf.TensorSpec(_SHAPES[name], model.compute_dtype, name=name) for name in names]

    write_saved_model(model, [], {name: signature(names) for name, names in _SIGNATURES.items()}, path)
