"""The best schedule for a generated clinic."""

from dataclasses import dataclass

import pandas as pd

from casp_keras.core.arrays import Floats
from casp_keras.datasets.clinic import no_show_chance, true_quantiles
from casp_keras.forecast.sampling import LEVELS, solve_sessions
from casp_keras.logs.sessions import Sessions
from casp_keras.policies.base import Policy


@dataclass(kw_only=True, repr=False, eq=False)
class ClinicOracle(Policy):
    """SAA on each job's true distribution and true chance of not coming, for `generate_clinic_log`."""

    _solves_each_list = True

    def _allowances(self, table: pd.DataFrame, sessions: Sessions) -> Floats:
        rules = self._read_rules(table, None if self.rules.no_show is None else no_show_chance(table))
        return solve_sessions(
            sessions, lambda rows: true_quantiles(table.iloc[rows], LEVELS), self.costs, rules, self.seed
        )
