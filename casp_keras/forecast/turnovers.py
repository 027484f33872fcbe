"""The turnover after each job, forecast from its features as its duration is."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats
from casp_keras.core.errors import withholding_warnings
from casp_keras.core.rules import NO_RULES, ForecastRules, Rules
from casp_keras.forecast.encoding import Readings, layout_of
from casp_keras.forecast.fitted import Forecast, session_folds
from casp_keras.forecast.outlook import Outlook
from casp_keras.logs.handovers import ENOUGH_HANDOVERS, fence
from casp_keras.logs.log import Log
from casp_keras.logs.turnovers import ByKind

_ROUNDS = 2
# A gap is learned from if its turnover is likely to outlast the slack, with at least this chance.
_LEAST_CHANCE = 0.1
_RARE = 0.02
_LEVELS = (np.arange(50) + 0.5) / 50


@dataclass(frozen=True, eq=False)
class TurnoverForecast:
    """A `forecast` whose durations are turnovers, and their `mean` in the log."""

    forecast: Forecast
    mean: float

    @classmethod
    def fit(cls, log: Log, readings: Readings, seed: int) -> "TurnoverForecast":
        """Learn from the gaps in which the next job was waiting, and then from all that bound a turnover.

        If the next job began on time, the turnover was at most the gap. It is drawn from the forecast so far. A gap
        far beyond that forecast is left out, since something else went on, unless waiting jobs often meet such gaps.
        """
        found = ByKind.of(log, log.features)
        between = found.between
        is_shown = found.is_shown
        slack = np.asarray(between.slack)
        folds = session_folds(log.sessions, seed)
        rng = np.random.default_rng([seed, 10])

        def fitted(rows: Any, turnovers: Floats) -> Forecast:
            own = np.zeros(len(folds))
            own[rows] = turnovers
            own_folds = np.where(np.isin(np.arange(len(folds)), rows), folds, -1)
            return Forecast.fit(readings, replace(log, durations=own, rules=NO_RULES), own_folds)[0]

        if (
            np.count_nonzero(between.gaps[is_shown]) < ENOUGH_HANDOVERS / 2
        ):  # A part of a log may show less than the whole.
            return cls(fitted(log.sessions.jobs, np.asarray(log.run.turnovers)[log.sessions.jobs]), log.rules.turnover)
        forecast = fitted(between.earlier[is_shown], between.gaps[is_shown])
        for _ in range(_ROUNDS):
            quantiles = forecast.outlook(readings[between.earlier], NO_RULES, seed).at_levels(_LEVELS)
            tells = is_shown | ((quantiles > slack[:, None]).mean(axis=1) >= _LEAST_CHANCE)
            is_far = between.gaps > fence(quantiles)
            is_routine = is_far & (slack <= 0)
            tells &= ~is_far | (is_routine & (is_routine[tells].mean() > _RARE))
            places = (rng.random(len(slack)) * (quantiles <= between.gaps[:, None]).sum(axis=1)).astype(np.intp)
            hidden = np.minimum(quantiles[np.arange(len(slack)), places], between.gaps)
            if (turnovers := np.where(between.kept_waiting, between.gaps, hidden)[tells]).any():
                forecast = fitted(between.earlier[tells], turnovers)
        return cls(forecast, log.rules.turnover)

    def outlook(self, table: pd.DataFrame, seed: int) -> Outlook:
        ones = np.ones(len(table), np.intp)
        with withholding_warnings():  # The forecast of durations reports on the same cells.
            return self.forecast.outlook(self.forecast.read(table, layout_of(ones, ones)), NO_RULES, seed)

    def in_log(self, log: Log, seed: int) -> Log:
        """Return the log with each job's expected turnover in its rules, and only the rest in its run."""
        rules = with_turnovers(log.rules, self.outlook(log.table, seed))
        rest = None if log.run.turnovers is None else log.run.turnovers - rules.longer
        return replace(log, rules=rules, run=replace(log.run, turnovers=rest))

    def to_config(self) -> dict[str, Any]:
        return {"forecast": self.forecast.to_config(None), "mean": self.mean}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "TurnoverForecast":
        return cls(Forecast.from_config(config["forecast"], None), config["mean"])


def with_turnovers(rules: Rules, turnovers: Outlook) -> ForecastRules:
    return ForecastRules(**vars(rules) | {"longer": turnovers.means() - rules.turnover})
