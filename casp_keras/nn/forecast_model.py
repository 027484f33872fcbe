"""The model of `Scheduler`: a forecast of each job, followed by the pretrained planner."""

import math
from collections.abc import Mapping
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import ops

from casp_keras.core.errors import CaspError
from casp_keras.forecast.columns import count_estimates
from casp_keras.nn.backend import check_backend
from casp_keras.nn.forecast_layer import ForecastLayer, Prediction
from casp_keras.nn.model import ScheduleModel
from casp_keras.nn.planner.checks import as_arrays, checked_lists
from casp_keras.nn.planner.lists import PER_SESSION
from casp_keras.nn.tensors import Tensor, jobs_after

COSTS = ("wait_cost", *PER_SESSION)
_SETTINGS = ("hidden_units", "penalty", "seed", "turnover", "servers", "no_shows", "has_wait_costs", "costs")


@keras.saving.register_keras_serializable(package="casp_keras")
class ForecastModel(ScheduleModel):
    """From encoded jobs, and any costs, to allowances. `Scheduler` makes it, and has it as `model_`.

    Input: what `Scheduler.encode` gives, which is (sessions, jobs, features) with NaN for padding. For other
    costs than the model's own, give a dict with that as "features", and any of the planner's "wait_cost",
    "idle_cost", "overtime_cost", "session_length" and "correlation". A "wait_cost" of NaN is the model's own.

    Output: (sessions, jobs) allowances. The last job's is its mean duration, and that of padding is 0.

    Attributes:
        forecast: The layer that training changes.
        planner: As `ScheduleModel.pretrained` gives it, and frozen.
    """

    has_estimates = has_planner = True
    _learns_any_queue = False

    def __init__(
        self,
        *,
        hidden_units: int,
        penalty: float,
        seed: int,
        turnover: float,
        no_shows: bool,
        has_wait_costs: bool,
        costs: Mapping[str, float | None],
        servers: int = 1,
        **kwargs: Any,
    ) -> None:
        """With `has_wait_costs`, each job's own follows its estimates among the features."""
        check_backend()
        keras.Model.__init__(self, **kwargs | {"dtype": "float32"})  # It has none of the dense model's layers.
        self.hidden_units = hidden_units
        self.penalty = penalty
        self.seed = seed
        self.costs = dict(costs)
        self.turnover = turnover
        self.no_shows = no_shows
        self.has_wait_costs = has_wait_costs
        self.forecast = ForecastLayer(hidden_units, penalty, no_shows, seed, name="forecast", dtype="float32")
        self.servers = servers
        self.planner = ScheduleModel.pretrained(servers=servers, dtype="float32")
        self.planner.name = "planner"
        self.planner.trainable = False

    @property
    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _SETTINGS} | {"costs": dict(self.costs)}

    @property
    def estimate_columns(self) -> int:
        return count_estimates(self.no_shows) + self.has_wait_costs

    @property
    def input_specs(self) -> list[tf.TensorSpec]:
        return [tf.TensorSpec([None, None, self.width], self.compute_dtype, name="features")]

    def build(self, input_shape: Any) -> None:
        self.width = (input_shape["features"] if isinstance(input_shape, Mapping) else input_shape)[-1]
        self.forecast.build((None, self.width - self.has_wait_costs))

    def __call__(self, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        if isinstance(inputs, Mapping):  # Keras takes no plain numbers.
            plain = {name: one for name, one in inputs.items() if isinstance(one, int | float | list)}
            inputs = {**inputs, **{name: np.asarray(one, np.float32) for name, one in plain.items()}}
        return super().__call__(inputs, *args, **kwargs)

    def call(self, inputs: Any) -> Tensor:  # type: ignore[override]
        named = dict(inputs) if isinstance(inputs, Mapping) else {"features": inputs}
        return self.allowances(named.pop("features"), **named)

    def allowances(self, features: Tensor, **costs: Tensor) -> Tensor:
        return self.planned_by(self.planner, features, costs)

    def planned_by(self, planner: keras.Model, features: Tensor, costs: Mapping[str, Tensor]) -> Tensor:
        """Another `planner` than its own books for another number of servers."""
        lists = self.lists(features, **costs)
        if costs and tf.executing_eagerly():  # In a graph, the planner answers nonsense with NaN.
            checked_lists(as_arrays(lists), self.compute_dtype)
        allowances = planner.call(lists)
        real = ~ops.isnan(lists["quantiles"][:, :, 0])
        return allowances - self.turnover * ops.cast(real & (jobs_after(real) == 0), allowances.dtype)

    def lists(self, features: Tensor, **costs: Tensor) -> dict[str, Tensor]:
        """The planner's input. It knows a turnover as part of every job, and of the session's length."""
        features = ops.convert_to_tensor(features, self.compute_dtype)
        if len(features.shape) != 3 or not costs.keys() <= set(COSTS):
            raise CaspError(
                f"The model takes (sessions, jobs, features) as Scheduler.encode gives them, and any of {COSTS}, "
                f"but got the shape {tuple(features.shape)} and {tuple(costs)}."
            )
        is_padding = ops.all(ops.isnan(features), axis=-1, keepdims=True)
        predicted = self.predict_jobs(ops.where(is_padding, 0.0, features))
        own = {**self.costs, "correlation": self.forecast.correlation}
        given = {
            name: ops.convert_to_tensor(math.nan if one is None else one, self.compute_dtype)
            for name, one in (own | costs).items()
        }
        usual = features[:, :, count_estimates(self.no_shows)] if self.has_wait_costs else own["wait_cost"]
        asked = given["wait_cost"] if "wait_cost" in costs else math.nan
        if len(getattr(asked, "shape", ())) == 1:
            raise CaspError("wait_cost must be a number or have shape (sessions, jobs), but has one axis.")
        return given | {
            "quantiles": ops.where(is_padding, math.nan, predicted.quantiles + self.turnover),
            "no_show": predicted.no_show,
            "wait_cost": ops.where(ops.isnan(asked), usual, asked),
            "session_length": given["session_length"] + self.turnover,
        }

    def predict_jobs(self, encoded: Tensor) -> Prediction:
        """The forecast of encoded jobs, without padding."""
        if self.has_wait_costs:
            place = count_estimates(self.no_shows)
            before, _, after = ops.split(encoded, [place, place + 1], axis=-1)
            encoded = ops.concatenate([before, after], axis=-1)
        return self.forecast(encoded)

    def get_config(self) -> dict[str, Any]:
        return {**keras.Model.get_config(self), **self.settings}
