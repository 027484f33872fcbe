"""SAA and DRO as policies: one schedule for each session length, without features."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats
from casp_keras.core.errors import CaspError
from casp_keras.data.log import Log
from casp_keras.data.sessions import Sessions
from casp_keras.policies.base import Policy
from casp_keras.policies.sampling import solve_independent, to_quantiles
from casp_keras.solvers.dro import solve_dro
from casp_keras.solvers.moments import estimate_moments
from casp_keras.solvers.saa import solve_saa

MAX_DRO_JOBS = 100
_ENOUGH_SESSIONS, _MAX_SESSIONS = 1000, 10_000


class _ByLength(Policy):
    @abstractmethod
    def _plan(self, jobs: int) -> Floats: ...

    def _allowances(self, table: pd.DataFrame, sessions: Sessions) -> Floats:
        allowances = np.zeros(sessions.rows.shape)
        for jobs in np.unique(sessions.lengths).tolist():
            allowances[sessions.lengths == jobs, :jobs] = self._plan(jobs)
        return allowances


@dataclass(kw_only=True, repr=False, eq=False)
class SAA(_ByLength):
    """SAA on the log's own sessions of a length if there are 1,000, and else on its durations pooled."""

    _saved = ("quantiles_", "sessions_")

    def _fit(self, log: Log) -> None:
        self.quantiles_ = to_quantiles(log.durations)
        padded, lengths = log.sessions.pad(log.durations), log.sessions.lengths
        common = np.flatnonzero(np.bincount(lengths) >= _ENOUGH_SESSIONS)
        self.sessions_ = {str(jobs): padded[lengths == jobs, :jobs][-_MAX_SESSIONS:] for jobs in common}

    def _plan(self, jobs: int) -> Floats:
        if (durations := self.sessions_.get(str(jobs))) is not None:
            return np.r_[solve_saa(durations, self.costs).allowances, np.mean(self.quantiles_)]
        return solve_independent(np.tile(self.quantiles_, (jobs, 1)), self.costs, self.seed)


@dataclass(kw_only=True, repr=False, eq=False)
class DRO(_ByLength):
    """DRO on the range, mean and variance of the log's durations, for sessions of up to 100 jobs."""

    _saved = ("support_", "mean_", "square_")

    def _fit(self, log: Log) -> None:
        (self.support_,), moments = estimate_moments(log.durations, jobs=1, points=30)
        self.mean_, self.square_ = moments[1][0], moments[2][0]

    def _plan(self, jobs: int) -> Floats:
        if jobs > MAX_DRO_JOBS:
            raise CaspError(f"DRO takes sessions of up to {MAX_DRO_JOBS} jobs, but one has {jobs}. Use SAA.")
        plan = solve_dro([self.support_] * jobs, self.costs, moments={1: self.mean_, 2: self.square_})
        return np.r_[plan.allowances, self.mean_]
