"""What the policies that use features share: reading them, and a forecast from them."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.scale import DurationScale
from casp_keras.files.cells.columns import find_column, get_column, plain_name
from casp_keras.forecast.columns import DURATION
from casp_keras.forecast.encoding import FeatureEncoder, Readings, learn_features
from casp_keras.forecast.fitted import Forecast, session_folds
from casp_keras.forecast.sampling import solve_sessions
from casp_keras.forecast.unusable import refuse_unusable
from casp_keras.logs.log import Log, as_names
from casp_keras.logs.sessions import Sessions
from casp_keras.policies.base import Policy


@dataclass(kw_only=True, repr=False, eq=False)
class TabularPolicy(Policy):
    """A policy with a `FeatureEncoder`. All of them see the same columns, position and session size."""

    session_effects: bool = True

    def _as_list(self, jobs: Any) -> pd.DataFrame:
        table = super()._as_list(jobs)
        self._check_fitted()
        # The encoder of the paper's network has no effects, but that of its forecast has.
        encoder = self.encoder_ if self.forecast_ is None else self.forecast_.encoder
        always_new = {plain_name(name) for name in as_names(self.session)}
        for index, feature in enumerate(encoder.features):
            if find_column(table, feature.name) is not None and plain_name(feature.name) not in always_new:
                refuse_unusable(get_column(table, feature.name), encoder, index)
        return table

    def _learn_readings(self, log: Log) -> Readings:
        features = learn_features(log.table, log.features, log.categories, log.text)
        readings = Readings.of(log.table, log.sessions, features)
        return readings if self.session_effects else readings.without_layout()

    def _fit_encoder(self, log: Log) -> tuple[Readings, Floats]:
        """Fit `encoder_` and `forecast_`. Returns the log's readings, and its cross-fitted encoding."""
        readings = self._learn_readings(log)
        self.forecast_, encoded = Forecast.fit(readings, log, session_folds(log.sessions, self.seed))
        self.encoder_ = self.forecast_.encoder
        return readings, encoded.astype(np.float64)

    def _fit_on_served(self, log: Log) -> tuple[Readings, Floats, Ints, Floats]:
        """As `_fit_encoder`, for the jobs that came: their readings, durations, folds and log estimates."""
        readings, encoded = self._fit_encoder(log)
        served = log.served
        folds = session_folds(log.sessions, self.seed)
        return readings[served], log.durations[served], folds[served], encoded[served, DURATION]

    def _from_words(self, readings: Readings, held_out: Floats | None = None) -> Floats:
        """(rows, 1) log estimates for a model that cannot read text itself, or (rows, 0) without text.

        For the rows that it learns from, give the estimates that were made without them.
        """
        if not self.encoder_.has_words:
            return np.empty((len(readings), 0))
        return (self.encoder_.estimates(readings)[:, DURATION] if held_out is None else held_out)[:, None]

    def _solve(self, table: pd.DataFrame, sessions: Sessions, quantiles_of: Callable[[Ints], Floats]) -> Floats:
        return solve_sessions(sessions, quantiles_of, self.costs, self._expected_rules(table, sessions), self.seed)

    def _read(self, table: pd.DataFrame, sessions: Sessions) -> Readings:
        return Readings.of(table, sessions, self.encoder_.features)

    def to_state(self) -> dict[str, Any]:
        return {**super().to_state(), "encoder_": asdict(self.encoder_)}

    def restore(self, state: dict[str, Any]) -> None:
        self.encoder_ = FeatureEncoder.from_config(state["encoder_"])
        super().restore(state)


def log_durations(durations: Floats) -> Floats:
    """Logarithms for a regression, which neither zeros nor freaks dominate."""
    return np.log(DurationScale.of(durations).clip(durations))
