"""The linear decision rule of the paper's (9) and (10)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import minimize

from casp_keras.core.arrays import Floats
from casp_keras.core.rules import NO_RULES, Workload
from casp_keras.core.simulation import cost_and_gradient
from casp_keras.core.threads import one_blas_thread
from casp_keras.data.encoding import Readings
from casp_keras.data.log import Log
from casp_keras.data.sessions import Sessions
from casp_keras.policies.tabular import MIN_SESSIONS_TO_SPLIT, TabularPolicy

_NEAR = (1, 2, 3)
_PENALTIES = (1e4, 1e3, 300.0, 100.0, 30.0, 10.0, 1.0, 0.1)


@dataclass(kw_only=True, repr=False, eq=False)
class LinearRule(TabularPolicy):
    """An allowance is linear in the job's features and place, with coefficients that minimise the log's cost.

    For two jobs this is linear quantile regression. Its L2 penalty is chosen on held-out sessions.
    """

    _saved = ("coefficients_",)

    @one_blas_thread
    def _fit(self, log: Log) -> None:
        readings = self._fit_encoder(log)[0]
        design = self._design(readings, log.sessions)
        # The penalty pulls toward the expected durations, and not toward 0, which rare levels need.
        start = sparse.linalg.lsqr(design, np.exp(self.encoder_.estimates(readings)[:, 0]), damp=0.01)[0]
        penalty = 1.0
        if len(log.sessions) >= MIN_SESSIONS_TO_SPLIT:
            held = np.random.default_rng(self.seed).permutation(len(log.sessions)) % 4 == 0
            rules = {one: self._minimise(log, log.sessions[~held], design, one, start) for one in _PENALTIES}
            penalty = min(rules, key=lambda one: self._cost(log, log.sessions[held], design @ rules[one])[0])
        self.coefficients_ = self._minimise(log, log.sessions, design, penalty, start)

    def _design(self, readings: Readings, sessions: Sessions) -> sparse.csr_array:
        places = np.c_[sessions.positions, sessions.sizes - sessions.positions]
        near_an_end = np.hstack([places == distance for distance in _NEAR]).astype(np.float64)
        return sparse.hstack([readings.matrix(layout=self.session_effects), near_an_end], format="csr")

    def _cost(self, log: Log, sessions: Sessions, allowances: Floats) -> tuple[float, Floats]:
        """The sessions' total cost, and its gradient in each row's allowance."""
        workload = Workload.of(sessions.pad(log.durations), self.costs, NO_RULES)
        costs, slopes = cost_and_gradient(sessions.pad(np.maximum(allowances, 0), 0), workload, self.costs)
        gradient = np.zeros(len(allowances))
        gradient[sessions.jobs] = slopes[sessions.real]
        return float(costs.sum()), gradient * (allowances > 0)

    def _minimise(
        self, log: Log, sessions: Sessions, design: sparse.csr_array, penalty: float, start: Floats
    ) -> Floats:
        unit, rate = float(log.durations.mean()), self.costs.wait + self.costs.idle
        shrunk = np.r_[
            0.0, np.full(len(start) - 1 - 2 * len(_NEAR), penalty), np.full(2 * len(_NEAR), min(penalty, 10))
        ]
        # Columns differ widely in how many jobs they touch, which this scaling evens out.
        scale = unit / np.sqrt(1 + design.power(2).sum(axis=0))

        def objective(steps: Floats) -> tuple[float, Floats]:
            coefficients = steps * scale
            cost, gradient = self._cost(log, sessions, design @ coefficients)
            pull = shrunk * (coefficients - start) / unit
            value = (cost / rate + pull @ (coefficients - start)) / unit
            return value, (design.T @ gradient / rate + 2 * pull) * scale / unit

        options = {"maxfun": 300, "ftol": 1e-7}
        return scale * minimize(objective, start / scale, jac=True, method="L-BFGS-B", options=options).x

    def _allowances(self, table: pd.DataFrame, sessions: Sessions) -> Floats:
        readings = self._read(table, sessions)
        allowances = np.maximum(self._design(readings, sessions) @ np.asarray(self.coefficients_), 0)
        expected = np.exp(self.encoder_.estimates(readings)[:, 0])
        return np.where(sessions.followed, sessions.pad(allowances), sessions.pad(expected))
