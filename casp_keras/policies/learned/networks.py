"""A scheduler's fitted network, as the forecast and the planner that `Booker` takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from casp_keras.core.arrays import Floats
from casp_keras.core.errors import warn
from casp_keras.core.terms import Terms
from casp_keras.files.cells.columns import describe_cells, get_column
from casp_keras.forecast.encoding import Encoded, FeatureEncoder, Readings
from casp_keras.forecast.fitted import Forecast
from casp_keras.forecast.forecaster import Forecaster
from casp_keras.forecast.outlook import Outlook
from casp_keras.logs.lists import read_rules
from casp_keras.logs.sessions import Sessions
from casp_keras.policies.learned.image_scores import ImageScores
from casp_keras.policies.planned_sessions import as_model_expects, learned, planned
from casp_keras.policies.tabular import read_list


@dataclass(frozen=True, eq=False, kw_only=True)
class Network:
    """A model that corrects the forecast and hands it to the planner, with the parts that make its input.

    Attributes:
        forecaster: Called only when it is needed, since the oldest stored models book lists without one.
        wait_cost_range: The lowest and the highest wait cost in the log, if its jobs had their own.
    """

    model: Any
    encoder: FeatureEncoder
    forecast: Forecast | None
    forecaster: Callable[[], Forecaster]
    image_scores: Callable[[pd.DataFrame], ImageScores]
    wait_cost_range: Sequence[float] | None

    def outlook(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Outlook:
        forecaster = self.forecaster()
        readings = self.read(table, sessions)
        scores = self.image_scores(table)
        estimates = forecaster.forecast.estimates(readings)
        rules = read_rules(table, terms)
        outlook = forecaster.forecast.outlook(readings, rules, forecaster.seed, scores.effect, estimates)
        outlook = forecaster.as_sessions_run(outlook, table)
        return as_model_expects(self.model, scores.join(self.encode(table, readings, terms, estimates)), outlook)

    def allowances(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Floats:
        return planned(self.model, sessions, self.outlook(table, sessions, terms), terms.costs)

    def read(self, table: pd.DataFrame, sessions: Sessions) -> Readings:
        return read_list(table, sessions, self.encoder, self.forecast)

    def encode(self, table: pd.DataFrame, readings: Readings, terms: Terms, estimates: Floats | None = None) -> Encoded:
        if estimates is None and readings.visits is not None:
            estimates = self.forecaster().forecast.estimates(readings)
        encoded = self.encoder.encode(readings, estimates)
        if not self.model.has_wait_costs:
            return encoded
        return self.encoder.with_wait_costs(encoded, self._wait_costs(table, terms))

    def _wait_costs(self, table: pd.DataFrame, terms: Terms) -> Floats | float:
        own = read_rules(table, terms).wait_cost
        return terms.costs.wait if own is None else own


class DirectNetwork(Network):
    """A dense model, such as the paper's. It gives allowances at the costs of its fit, and corrects no forecast."""

    def outlook(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Outlook:
        if int(getattr(getattr(self.model, "optimizer", None), "iterations", 0)):
            warn(
                "The network was trained further, but expectations, a grid, an order and replanning rest on the "
                "durations that fit saw. If those have changed, call fit again."
            )
        return self.forecaster().outlook(table, sessions, terms)

    def allowances(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Floats:
        encoded = self.image_scores(table).join(self.encode(table, self.read(table, sessions), terms))
        return learned(self.model, encoded, sessions, lambda: self.forecaster().outlook(table, sessions, terms))

    def _wait_costs(self, table: pd.DataFrame, terms: Terms) -> Floats:
        own = read_rules(table, terms).wait_cost
        lowest, highest = self.wait_cost_range or (0, float("inf"))
        if (beyond := (own < lowest) | (own > highest)).any():
            warn(
                f"The log's wait costs run from {lowest:g} to {highest:g}, but in {terms.rules.wait_cost!r}, "
                f"{describe_cells(get_column(table, terms.rules.wait_cost), beyond)}. This network has not learned "
                "such costs. Fit the default model, which takes any."
            )
        return own
