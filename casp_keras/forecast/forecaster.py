"""The forecasts that each way of booking needs: of lists, of callers and of templates."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats
from casp_keras.core.errors import CaspError
from casp_keras.core.terms import Terms
from casp_keras.forecast.callers.blind import POSITIONS
from casp_keras.forecast.callers.demand import Demand
from casp_keras.forecast.callers.mixture import Mixture
from casp_keras.forecast.callers.prospects import Prospects
from casp_keras.forecast.callers.traits import Traits, usual_layout
from casp_keras.forecast.encoding import layout_of
from casp_keras.forecast.fitted import Forecast
from casp_keras.forecast.outlook import Outlook
from casp_keras.forecast.turnovers import TurnoverForecast, with_turnovers
from casp_keras.logs.lists import read_rules
from casp_keras.logs.routine import Routine
from casp_keras.logs.sessions import Sessions


@dataclass(frozen=True, eq=False, kw_only=True)
class Forecaster:
    """What was learned from a log: how long jobs take, who books, and how sessions run.

    Attributes:
        effect: Gives what else is known of each row's log duration, as from its image.
    """

    forecast: Forecast
    demand: Demand | None
    routine: Routine
    seed: int
    effect: Callable[[pd.DataFrame], Floats | float]
    turnovers: TurnoverForecast | None = None

    def outlook(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Outlook:
        """Forecast the jobs of whole lists."""
        readings = self.forecast.read(table, layout_of(sessions.positions, sessions.sizes))
        outlook = self.forecast.outlook(readings, read_rules(table, terms), self.seed, self.effect(table))
        return self.as_sessions_run(outlook, table)

    def as_sessions_run(self, outlook: Outlook, table: pd.DataFrame) -> Outlook:
        """Add to the outlook of a table's durations how sessions run, and each job's turnover."""
        outlook = replace(outlook, routine=self.routine)
        if self.turnovers is None:
            return outlook
        turnovers = self.turnovers.outlook(table, self.seed)
        return replace(outlook, rules=with_turnovers(outlook.rules, turnovers), turnovers=turnovers)

    def traits(self, table: pd.DataFrame, terms: Terms) -> Traits:
        """Forecast callers, who have no place in a session yet."""
        layout = usual_layout(self._demand.sizes, len(table))
        readings = self.forecast.read(table, layout)
        rules = read_rules(table, terms)
        if self.turnovers is not None:
            rules = with_turnovers(rules, self.turnovers.outlook(table, self.seed))
        return Traits.of(self.forecast, readings, self.effect(table), rules, terms.costs)

    def prospects(self, terms: Terms, scenarios: int) -> Prospects:
        """Forecast those who are still to call."""
        return Prospects.of(self.forecast, self._demand, terms.costs, terms.rules.common, self.seed, scenarios)

    def mixture(
        self, values: pd.Series, terms: Terms, given: Mapping[Hashable, Any], *, must_be_known: bool
    ) -> Mixture:
        """Forecast jobs of which only these values of one feature are known, and those `given` for them all."""
        kinds = self._demand.jobs_with(self.forecast, values, terms, given, must_be_known=must_be_known)
        return Mixture(self.forecast, self._demand.sizes, kinds, terms.rules, self.routine, self.seed)

    @property
    def usual_size(self) -> int:
        """How many jobs a session usually has."""
        return int(np.clip(np.median(self._demand.sizes), 2, POSITIONS))

    @property
    def _demand(self) -> Demand:
        if self.demand is None:
            raise CaspError(
                "Callers and templates need the log's mix of jobs, but this model was saved without. Fit it again."
            )
        return self.demand
