"""The best schedule for a generated clinic."""

from dataclasses import dataclass

from casp_keras.datasets.clinic import no_show_chance, true_quantiles
from casp_keras.forecast.draws import LEVELS
from casp_keras.forecast.sampling import solve_sessions
from casp_keras.logs.lists import read_rules
from casp_keras.policies.base import Policy


@dataclass(kw_only=True, repr=False, eq=False)
class ClinicOracle(Policy):
    """SAA on each job's true distribution and true chance of not coming, for `generate_clinic_log`."""

    _solves_each_list = True

    def _allowances(self, table, sessions, terms):
        rules = read_rules(table, terms, None if self.rules.no_show is None else no_show_chance(table))
        return solve_sessions(
            sessions, lambda rows: true_quantiles(table.iloc[rows], LEVELS), terms.costs, rules, self.seed
        )
