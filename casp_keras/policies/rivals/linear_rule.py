"""The linear decision rule of the paper's (9) and (10)."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import minimize

from casp_keras.core.arrays import Floats
from casp_keras.core.replay import cost_and_gradient
from casp_keras.core.rules import Rules
from casp_keras.core.terms import Terms
from casp_keras.core.threads import one_blas_thread
from casp_keras.forecast.columns import DURATION, NO_SHOW
from casp_keras.forecast.encoding import Readings
from casp_keras.forecast.fitted import MIN_SESSIONS_TO_SPLIT
from casp_keras.logs.lists import read_rules
from casp_keras.logs.log import Log
from casp_keras.logs.sessions import Sessions
from casp_keras.policies.estimator import SHARED_QUEUE
from casp_keras.policies.tabular import TabularPolicy

_NEAR = (1, 2, 3)
_PENALTIES = (1e4, 1e3, 300.0, 100.0, 30.0, 10.0, 1.0, 0.1)


@dataclass(kw_only=True, repr=False, eq=False)
class LinearRule(TabularPolicy):
    """A rule that is linear in a job's features and place, with coefficients that minimise the log's cost.

    It also sees the next job's wait cost, and with `text` the ridge regression's estimate. For two jobs
    this is linear quantile regression. Its L2 penalty is chosen on held-out sessions.
    """

    _saved = ("coefficients_",)

    @one_blas_thread
    def _fit(self, log: Log) -> None:
        readings, encoded = self._fit_encoder(log)
        design = self._design(readings, log.sessions, log.rules, encoded[:, DURATION])
        log_estimates = (
            encoded[:, DURATION] if self.encoder_.has_words else self.encoder_.estimates(readings)[:, DURATION]
        )
        work = np.exp(log_estimates) + log.rules.extra_work
        if self.encoder_.has_no_shows:
            work *= 1 - encoded[:, NO_SHOW]
        # The penalty pulls towards the expected work, and not towards 0, which rare levels need.
        start = sparse.linalg.lsqr(design, work, damp=0.01)[0]
        penalty = 1.0
        if len(log.sessions) >= MIN_SESSIONS_TO_SPLIT:
            held = np.random.default_rng(self.seed).permutation(len(log.sessions)) % 4 == 0
            rules = {one: self._minimise(log, log.sessions[~held], design, one, start) for one in _PENALTIES}
            penalty = min(rules, key=lambda one: self._cost(log, log.sessions[held], design @ rules[one])[0])
        self.coefficients_ = self._minimise(log, log.sessions, design, penalty, start)

    def _ignores(self) -> tuple[str, ...]:
        return (SHARED_QUEUE,)

    def _design(
        self, readings: Readings, sessions: Sessions, rules: Rules, held_out: Floats | None = None
    ) -> sparse.csr_array:
        places = np.c_[sessions.positions, sessions.sizes - sessions.positions]
        near_an_end = np.hstack([places == distance for distance in _NEAR]).astype(np.float64)
        next_urgency = np.empty((len(places), 0))
        if rules.wait_cost is not None:
            urgency = sessions.pad(rules.wait_cost / (rules.wait_cost + self.costs.wait + self.costs.idle), 0)
            next_urgency = 4 * sessions.unpad(np.roll(urgency, -1, axis=1) * sessions.followed)[:, None]
        from_words = np.exp(self._from_words(readings, held_out))
        # Position and size; the last job has no allowance to learn.
        features = readings.matrix(layout=2 if self.session_effects else 0)
        return sparse.hstack([features, from_words, next_urgency, near_an_end], format="csr")

    def _cost(self, log: Log, sessions: Sessions, allowances: Floats) -> tuple[float, Floats]:
        """Return the sessions' total cost, and its gradient in each row's allowance."""
        workload = replace(log, sessions=sessions).workload(self.costs)
        costs, slopes = cost_and_gradient(sessions.pad(np.maximum(allowances, 0), 0), workload, self.costs)
        gradient = np.zeros(len(allowances))
        gradient[sessions.jobs] = slopes[sessions.real]
        return float(costs.sum()), gradient * (allowances > 0)

    def _minimise(
        self, log: Log, sessions: Sessions, design: sparse.csr_array, penalty: float, start: Floats
    ) -> Floats:
        unit = log.mean_duration
        rate = self.costs.wait + self.costs.idle
        shrunk = np.full(len(start), penalty)
        shrunk[0] = 0.0  # The intercept.
        shrunk[-2 * len(_NEAR) :] = min(penalty, 10)  # The places near either end.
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

    def _allowances(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Floats:
        readings = self._read(table, sessions)
        design = self._design(readings, sessions, read_rules(table, terms))
        allowances = np.maximum(design @ np.asarray(self.coefficients_), 0)
        expected = np.exp(self.encoder_.estimates(readings)[:, DURATION])
        return np.where(sessions.followed, sessions.pad(allowances), sessions.pad(expected))
