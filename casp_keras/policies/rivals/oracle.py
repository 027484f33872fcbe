"""Policies that know the true distributions of generated data, as yardsticks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats
from casp_keras.core.terms import Terms
from casp_keras.datasets.paper import RANGES, draw_durations
from casp_keras.datasets.patches import NODULE_INTENSITY
from casp_keras.forecast.draws import SCENARIOS, to_quantiles
from casp_keras.forecast.sampling import solve_sessions
from casp_keras.logs.sessions import Sessions
from casp_keras.policies.base import Policy

_DRAWS = 16 * SCENARIOS


@dataclass(kw_only=True, repr=False, eq=False)
class PaperOracle(Policy):
    """SAA on each job's true distribution under the paper's generator and `law`. It learns nothing from a log."""

    law: str = "normal"
    _solves_each_list = True

    def _allowances(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Floats:
        kinds, kind = np.unique(table[list(RANGES)].to_numpy(), axis=0, return_inverse=True)
        quantiles = np.array([self._quantiles(features) for features in kinds])
        rules = self._expected_rules(table, sessions, terms)
        return solve_sessions(sessions, lambda rows: quantiles[kind[rows]], terms.costs, rules, self.seed)

    def _quantiles(self, features: Floats) -> Floats:
        return to_quantiles(self._draw(pd.DataFrame([features], columns=list(RANGES)), _DRAWS))

    def _draw(self, job: pd.DataFrame, draws: int) -> Floats:
        # Seeded anew for each kind of job, so that other sessions change nothing.
        return draw_durations(job, self.law, draws, np.random.default_rng(self.seed))[0]


@dataclass(kw_only=True, repr=False, eq=False)
class BlindOracle(PaperOracle):
    """The best schedule without images: it knows the true laws and how common nodules are, but not who has one."""

    nodule_share: float = 0.0

    def _quantiles(self, features: Floats) -> Floats:
        job = pd.DataFrame([features], columns=list(RANGES))
        nodules = round(self.nodule_share * _DRAWS)
        kinds = {NODULE_INTENSITY: nodules, 0: _DRAWS - nodules}
        return to_quantiles(np.hstack([self._draw(job.assign(intensity=kind), count) for kind, count in kinds.items()]))
