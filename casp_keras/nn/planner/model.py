"""The planner as a Keras model."""

from collections.abc import Mapping
from functools import reduce
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import ops

from casp_keras.core.errors import CaspError, check_count
from casp_keras.core.quantiles import LEVELS
from casp_keras.nn.backend import check_backend
from casp_keras.nn.model import ScheduleModel
from casp_keras.nn.planner.checks import as_arrays, check, faults
from casp_keras.nn.planner.export import export_planner
from casp_keras.nn.planner.lists import Lists, name_of_durations
from casp_keras.nn.planner.network import PlannerNetwork
from casp_keras.nn.planner.queue_network import QueueNetwork
from casp_keras.nn.tensors import Tensor

# Batches of about so many jobs are the fastest.
_JOBS_PER_BATCH = 10_000


@keras.saving.register_keras_serializable(package="casp_keras")
class PlannerModel(ScheduleModel):
    """From each job's expected duration, and the costs, to allowances. See `ScheduleModel.pretrained`."""

    levels = LEVELS
    _learns_any_queue = False
    shipped_weights = Path(__file__).with_name("planner.weights.h5")

    def __init__(self, *, units: int = 48, blocks: int = 3, seed: int = 0, **kwargs: Any) -> None:
        check_backend()
        # Times in seconds would overflow half precision, whatever Keras's global policy.
        is_double = keras.dtype_policies.get(kwargs.get("dtype")).compute_dtype == "float64"
        kwargs["dtype"] = "float64" if is_double else "float32"
        keras.Model.__init__(self, **kwargs)  # It has none of the layers for tabular features.
        self.supports_masking = False  # Its inputs mark their own padding.
        self.units = units
        self.blocks = blocks
        self.seed = seed
        self.network = self._make_network()
        self.built = True

    def _make_network(self) -> keras.Layer:
        return PlannerNetwork(self.units, self.blocks, self.seed, name="network", dtype=self.dtype_policy)

    def build(self, input_shape: Any) -> None:
        """The weights suit any input, so they are made at once."""

    def __call__(self, inputs: Any, *args: Any, **kwargs: Any) -> Tensor:
        return super().__call__(self._checked(inputs), *args, **kwargs)

    def call(self, inputs: Mapping[str, Tensor]) -> Tensor:  # type: ignore[override]
        lists = Lists.of(inputs, self.compute_dtype)
        # A compiled graph cannot raise an error, so there a list of nonsense gets NaN.
        is_broken = ops.any(reduce(ops.logical_or, faults(lists, inputs).values()), axis=1, keepdims=True)
        return ops.where(is_broken, np.nan, self.plan(lists, self.servers))

    def plan(self, lists: Lists, servers: int) -> Tensor:
        """The allowances of lists that have been checked, for any number of servers that its weights suit."""
        return self.network(lists)

    def compute_output_spec(self, inputs: Mapping[str, Tensor]) -> keras.KerasTensor:
        return keras.KerasTensor(_shape(inputs), self.compute_dtype)

    def fit(self, x: Any = None, *args: Any, **kwargs: Any) -> keras.callbacks.History:
        if isinstance(held_out := kwargs.get("validation_data"), tuple | list):
            kwargs["validation_data"] = (self._checked_data(held_out[0]), *held_out[1:])
        return keras.Model.fit(self, self._checked_data(x), *args, **kwargs)

    def evaluate(self, x: Any = None, *args: Any, **kwargs: Any) -> Any:
        return keras.Model.evaluate(self, self._checked_data(x), *args, **kwargs)

    def predict(self, x: Any, batch_size: int | None = None, *args: Any, **kwargs: Any) -> Any:
        x = self._checked_data(x)
        if batch_size is None and isinstance(x, Mapping):
            batch_size = max(_JOBS_PER_BATCH // _shape(x)[1], 1)
        return super().predict(x, batch_size, *args, **kwargs)

    def train_on_batch(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        return super().train_on_batch(self._checked(x), *args, **kwargs)

    def test_on_batch(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        return super().test_on_batch(self._checked(x), *args, **kwargs)

    def predict_on_batch(self, x: Any) -> Any:
        return super().predict_on_batch(self._checked(x))

    def export(self, filepath: Any, format: str = "tf_saved_model", *args: Any, **kwargs: Any) -> None:
        """Write a SavedModel for lists of any length. Other formats, and a signature of your own, are left to Keras."""
        if args or kwargs.get("input_signature") is not None:
            keras.Model.export(self, filepath, format, *args, **kwargs)
        elif format == "tf_saved_model":
            export_planner(self, filepath)
        else:
            raise CaspError(
                f"For the format {format!r}, say which inputs the planner is to take: give input_signature."
            )

    def get_config(self) -> dict[str, Any]:
        return {**keras.Model.get_config(self), "units": self.units, "blocks": self.blocks, "seed": self.seed}

    def _checked(self, inputs: Any) -> dict[str, Tensor]:
        arrays = as_arrays(inputs)
        if tf.executing_eagerly() and not any(isinstance(one, keras.KerasTensor) for one in arrays.values()):
            check(arrays, self.compute_dtype)
        return arrays

    def _checked_data(self, x: Any) -> Any:
        """Arrays are checked whole. Batches from elsewhere, such as `tf.data`, are left to `call`."""
        return self._checked(x) if isinstance(x, Mapping) or hasattr(x, "shape") else x


@keras.saving.register_keras_serializable(package="casp_keras")
class QueuePlannerModel(PlannerModel):
    """The planner for several servers with one queue. See `ScheduleModel.pretrained`."""

    shipped_weights = Path(__file__).with_name("queue.weights.h5")

    def __init__(self, *, servers: int, units: int = 48, blocks: int = 2, **kwargs: Any) -> None:
        self.servers = check_count("servers", servers, least=2)
        super().__init__(units=units, blocks=blocks, **kwargs)

    def _make_network(self) -> keras.Layer:
        return QueueNetwork(self.units, self.blocks, self.seed, name="network", dtype=self.dtype_policy)

    def plan(self, lists: Lists, servers: int) -> Tensor:
        return self.network(lists, servers=servers)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "servers": self.servers}


def _shape(inputs: Mapping[str, Tensor]) -> tuple[int, ...]:
    return tuple(inputs[name_of_durations(inputs)].shape[:2])
