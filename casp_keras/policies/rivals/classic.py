"""SAA and DRO as policies: schedules without features."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError
from casp_keras.core.rules import Rules
from casp_keras.core.scenarios import Scenarios
from casp_keras.core.terms import Terms
from casp_keras.forecast.draws import to_quantiles
from casp_keras.forecast.sampling import best_allowances, solve_independent
from casp_keras.logs.log import Log
from casp_keras.logs.sessions import Sessions
from casp_keras.policies.base import Policy
from casp_keras.policies.estimator import SHARED_QUEUE
from casp_keras.solvers.dro.moments import estimate_moments
from casp_keras.solvers.dro.solve import solve_dro

MAX_DRO_JOBS = 100
_ENOUGH_SESSIONS = 1000
_MAX_SESSIONS = 10_000


class _WithoutFeatures(Policy):
    _solves_each_list = True

    @abstractmethod
    def _plan(self, jobs: int, costs: Costs, rules: Rules) -> Floats: ...

    def _allowances(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Floats:
        rules = self._expected_rules(table, sessions, terms)
        plans: dict[tuple[int | bytes, ...], Floats] = {}

        def plan(rows: Ints) -> Floats:
            key = len(rows), *(values[rows].tobytes() for values in rules.amounts.values())
            if key not in plans:
                plans[key] = self._plan(len(rows), terms.costs, rules.at(rows))
            return plans[key]

        return sessions.map(plan)


@dataclass(kw_only=True, repr=False, eq=False)
class SAA(_WithoutFeatures):
    """Sample average approximation, without features.

    The scenarios are the log's sessions of the same length if there are 1,000, and else its durations pooled.
    """

    _saved = ("quantiles_", "sessions_")

    def _fit(self, log: Log) -> None:
        self.quantiles_ = to_quantiles(log.durations[log.served])
        # In these sessions, a negative duration marks a no-show.
        padded = log.sessions.pad(np.where(log.served, log.durations, -1))
        lengths = log.sessions.lengths
        common = np.flatnonzero(np.bincount(lengths) >= _ENOUGH_SESSIONS)
        self.sessions_ = {str(jobs): padded[lengths == jobs, :jobs][-_MAX_SESSIONS:] for jobs in common}

    def _plan(self, jobs: int, costs: Costs, rules: Rules) -> Floats:
        if (durations := self.sessions_.get(str(jobs))) is None:
            return solve_independent(np.tile(self.quantiles_, (jobs, 1)), costs, rules, self.seed)
        scenarios = Scenarios(np.maximum(durations, 0), replace(rules, no_show=np.less(durations, 0)))
        return best_allowances(scenarios, costs, np.full(jobs, np.mean(self.quantiles_)), tolerance=1e-7)[0]


@dataclass(kw_only=True, repr=False, eq=False)
class DRO(_WithoutFeatures):
    """Distributionally robust optimisation on the range, mean and variance of the durations, for up to 100 jobs."""

    _saved = ("support_", "mean_", "square_")

    def _fit(self, log: Log) -> None:
        (self.support_,), moments = estimate_moments(log.durations[log.served], jobs=1, points=30)
        self.mean_ = moments[1][0]
        self.square_ = moments[2][0]

    def _ignores(self) -> tuple[str, ...]:
        return "no_show", SHARED_QUEUE

    def _plan(self, jobs: int, costs: Costs, rules: Rules) -> Floats:
        if jobs > MAX_DRO_JOBS:
            raise CaspError(f"DRO takes sessions of up to {MAX_DRO_JOBS} jobs, but one has {jobs}. Use SAA.")
        honoured = replace(rules, no_show=None, slot=None, servers=1)
        moments = {1: self.mean_, 2: self.square_}
        plan = solve_dro([self.support_] * jobs, costs, rules=honoured, moments=moments)
        return np.r_[plan.allowances, self.mean_]
