"""The yardstick on generated data."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats
from casp_keras.data.log import Log
from casp_keras.data.sessions import Sessions
from casp_keras.datasets.paper import RANGES, draw_durations
from casp_keras.policies.base import Policy
from casp_keras.policies.sampling import SCENARIOS, solve_sessions, to_quantiles


@dataclass(kw_only=True, repr=False, eq=False)
class PaperOracle(Policy):
    """SAA on each job's true distribution under the paper's generator and `law`. It learns nothing from a log."""

    law: str = "normal"

    def _fit(self, log: Log) -> None:
        pass

    def _allowances(self, table: pd.DataFrame, sessions: Sessions) -> Floats:
        kinds, kind = np.unique(table[list(RANGES)].to_numpy(), axis=0, return_inverse=True)
        quantiles = np.array([self._quantiles(features) for features in kinds])
        return solve_sessions(sessions, lambda rows: quantiles[kind[rows]], self.costs, self.seed)

    def _quantiles(self, features: Floats) -> Floats:
        # Seeded anew for each kind of job, so that other sessions change nothing.
        job = pd.DataFrame([features], columns=list(RANGES))
        return to_quantiles(draw_durations(job, self.law, 16 * SCENARIOS, np.random.default_rng(self.seed))[0])
