"""What the rivals that use features share: reading them, and a forecast from them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.scale import DurationScale
from casp_keras.core.terms import Terms
from casp_keras.forecast.columns import DURATION
from casp_keras.forecast.encoding import FeatureEncoder, Readings, layout_of
from casp_keras.forecast.fitted import Forecast, session_folds
from casp_keras.forecast.learning import learn_readings
from casp_keras.forecast.sampling import solve_sessions
from casp_keras.logs.log import Log
from casp_keras.logs.sessions import Sessions
from casp_keras.policies.base import Policy


@dataclass(kw_only=True, repr=False, eq=False)
class TabularPolicy(Policy):
    """A policy with a `FeatureEncoder`. All of them see the same columns, position and session size."""

    session_effects: bool = True
    _forecasts_from_features = True

    def _fit_encoder(self, log: Log) -> tuple[Readings, Floats]:
        """Fit `encoder_` and `forecast_`. Return the log's readings, and its cross-fitted encoding."""
        readings = learn_readings(log, self.history_of(log), session_effects=self.session_effects)
        encoded = self._fit_forecast(log, readings)
        self.encoder_ = cast(Forecast, self.forecast_).encoder
        return readings, encoded.astype(np.float64)

    def _fit_on_served(self, log: Log) -> tuple[Readings, Floats, Ints, Floats]:
        """Call `_fit_encoder`, and return the readings, durations, folds and log estimates of the jobs that came."""
        readings, encoded = self._fit_encoder(log)
        served = log.served
        folds = session_folds(log.sessions, self.seed)
        return readings[served], log.durations[served], folds[served], encoded[served, DURATION]

    def _from_words(self, readings: Readings, held_out: Floats | None = None) -> Floats:
        """Return (rows, 1) log estimates for a model that cannot read text itself, or (rows, 0) without text.

        For the rows that the model learns from, give as `held_out` the estimates that were made without them.
        """
        if not self.encoder_.has_words:
            return np.empty((len(readings), 0))
        return (self.encoder_.estimates(readings)[:, DURATION] if held_out is None else held_out)[:, None]

    def _solve(
        self, table: pd.DataFrame, sessions: Sessions, terms: Terms, quantiles_of: Callable[[Ints], Floats]
    ) -> Floats:
        rules = self._expected_rules(table, sessions, terms)
        return solve_sessions(sessions, quantiles_of, terms.costs, rules, self.seed)

    def _read(self, table: pd.DataFrame, sessions: Sessions) -> Readings:
        return read_list(table, sessions, self.encoder_, self.forecast_)


def read_list(table: pd.DataFrame, sessions: Sessions, encoder: FeatureEncoder, forecast: Forecast | None) -> Readings:
    """Read a list for an encoder, and for any history. The oldest stored models have no forecast."""
    if forecast is None or forecast.memory is None:
        return Readings.of(table, sessions, encoder.features)
    return forecast.read(table, layout_of(sessions.positions, sessions.sizes))


def log_durations(durations: Floats) -> Floats:
    """Return the logarithms of durations for a regression, clipped so that neither zeros nor freaks dominate."""
    return np.log(DurationScale.of(durations).clip(durations))
