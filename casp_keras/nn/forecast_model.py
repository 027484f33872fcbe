"""The model of `Scheduler`: a forecast of each job, followed by the pretrained planner."""

import math
from collections.abc import Mapping
from typing import Any

import keras
from keras import ops

from casp_keras.core.errors import CaspError
from casp_keras.forecast.columns import count_estimates
from casp_keras.nn.backend import has_values
from casp_keras.nn.forecast_layer import ForecastLayer, Prediction
from casp_keras.nn.images.reader import ImageReader
from casp_keras.nn.model import FeatureModel, ScheduleModel
from casp_keras.nn.planner.checks import as_arrays, checked_lists
from casp_keras.nn.planner.lists import PER_SESSION
from casp_keras.nn.tensors import Tensor, jobs_after

COSTS = ("wait_cost", *PER_SESSION)
_SETTINGS = ("hidden_units", "penalty", "turnover", "no_shows", "has_wait_costs")


@keras.saving.register_keras_serializable(package="casp_keras")
class ForecastModel(FeatureModel):
    """A model that books encoded jobs at any costs. `Scheduler` makes it, and has it as `model_`.

    Input: what `Scheduler.encode` gives, which is (sessions, jobs, features) with NaN for padding. For other
    costs than the model's own, give a dict with that as "features", and any of the planner's "wait_cost",
    "idle_cost", "overtime_cost", "session_length" and "correlation". A "wait_cost" of NaN is the model's own.

    Output: (sessions, jobs) allowances. The last job's is its mean duration, and that of padding is 0.

    Attributes:
        forecast: The layer that training changes.
        planner: The model that `ScheduleModel.pretrained` gives, frozen.
    """

    has_planner = True
    _cost_inputs = COSTS

    def __init__(
        self,
        *,
        hidden_units: int,
        penalty: float,
        turnover: float,
        no_shows: bool,
        has_wait_costs: bool,
        costs: Mapping[str, float | None],
        reader: ImageReader | None = None,
        **kwargs: Any,
    ) -> None:
        """Make the layers. With `has_wait_costs`, each job's wait cost follows its estimates among the features."""
        kwargs["dtype"] = "float32"
        super().__init__(**kwargs)
        self.hidden_units = hidden_units
        self.penalty = penalty
        self.costs = dict(costs)
        self.turnover = turnover
        self.no_shows = no_shows
        self.has_wait_costs = has_wait_costs
        self.estimates = count_estimates(no_shows) + has_wait_costs
        self.forecast = ForecastLayer(hidden_units, penalty, no_shows, self.seed, name="forecast", dtype="float32")
        self.planner = ScheduleModel.pretrained(servers=self.servers, dtype="float32")
        self.planner.name = "planner"
        self.planner.trainable = False
        self.reader = reader

    def _build_scheduling(self, features: Tensor) -> None:
        self.forecast.build((None, features.shape[-1] - self.has_wait_costs))

    def allowances(self, features: Tensor, **costs: Tensor) -> Tensor:
        return self.planned_by(self.planner, features, costs)

    def planned_by(self, planner: keras.Model, features: Tensor, costs: Mapping[str, Tensor]) -> Tensor:
        """Return the allowances that `planner` gives, which may be one for another number of servers."""
        lists = self.lists(features, **costs)
        if costs and has_values(lists):  # In a graph, the planner answers invalid input with NaN.
            checked_lists(as_arrays(lists), self.precision)
        allowances = planner.plan_valid(lists)
        real = ~ops.isnan(lists["quantiles"][:, :, 0])
        return allowances - self.turnover * ops.cast(real & (jobs_after(real) == 0), allowances.dtype)

    def lists(self, features: Tensor, **costs: Tensor) -> dict[str, Tensor]:
        """Return the planner's input, with the turnover added to every job's duration and to the session's length."""
        features = ops.convert_to_tensor(features, self.precision)
        is_padding = ops.all(ops.isnan(features), axis=-1, keepdims=True)
        predicted = self.predict_jobs(ops.where(is_padding, 0.0, features))
        own = {**self.costs, "correlation": self.forecast.correlation}
        given = {
            name: ops.convert_to_tensor(math.nan if one is None else one, self.precision)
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
        """Forecast encoded jobs, of which none may be padding."""
        if self.has_wait_costs:
            place = count_estimates(self.no_shows)
            before, _, after = ops.split(encoded, [place, place + 1], axis=-1)
            encoded = ops.concatenate([before, after], axis=-1)
        return self.forecast(encoded)

    def get_config(self) -> dict[str, Any]:
        settings = {name: getattr(self, name) for name in _SETTINGS}
        return super().get_config() | settings | {"costs": dict(self.costs)}
