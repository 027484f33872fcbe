"""What the policies that use features share: reading them, and folds of whole sessions."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.scale import DurationScale
from casp_keras.data.encoding import FeatureEncoder, Readings, learn_features
from casp_keras.data.log import Log
from casp_keras.data.sessions import Sessions
from casp_keras.policies.base import Policy

FOLDS = 10
MIN_SESSIONS_TO_SPLIT = 4


@dataclass(kw_only=True, repr=False, eq=False)
class TabularPolicy(Policy):
    """A policy with a `FeatureEncoder`. All of them see the same columns, position and session size."""

    session_effects: bool = True

    def _learn_readings(self, log: Log) -> Readings:
        readings = Readings.of(log.table, log.sessions, learn_features(log.table, log.features, log.categories))
        if self.session_effects:
            return readings
        return replace(readings, layout=(0 * readings.layout[0], 0 * readings.layout[1]))

    def _folds(self, sessions: Sessions) -> Ints:
        """Each row's fold. A session stays whole, unless there are too few."""
        rng = np.random.default_rng(self.seed)
        if len(sessions) < MIN_SESSIONS_TO_SPLIT:
            return rng.permutation(len(sessions.jobs)) % FOLDS
        return sessions.per_row(rng.permutation(len(sessions)) % FOLDS)

    def _fit_encoder(self, log: Log) -> tuple[Readings, Floats]:
        """Fit `encoder_`. Returns the log's readings, and its encoding with cross-fitted estimates."""
        readings = self._learn_readings(log)
        self.encoder_, encoded = FeatureEncoder.fit(readings, log.durations, self._folds(log.sessions))
        return readings, encoded.astype(np.float64)

    def _read(self, table: pd.DataFrame, sessions: Sessions) -> Readings:
        return Readings.of(table, sessions, self.encoder_.features)

    def _state(self) -> dict[str, Any]:
        return {**super()._state(), "encoder_": self.encoder_.to_config()}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self.encoder_ = FeatureEncoder.from_config(state["encoder_"])


def log_durations(durations: Floats) -> Floats:
    """Logarithms for a regression, which neither zeros nor freaks dominate."""
    return np.log(DurationScale.of(durations).clip(durations))
