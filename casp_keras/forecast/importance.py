"""Which features a forecast relies on."""

from typing import Any

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats
from casp_keras.core.quantiles import LEVELS, SHARES
from casp_keras.core.rules import NO_RULES
from casp_keras.forecast.encoding import Readings
from casp_keras.forecast.fitted import Forecast

_MOST_ROWS = 4000
# A feature matters if it moves a forecast by this share of that forecast's own mean error.
_LEAST_SHARE = 0.1


def importances(forecast: Forecast, readings: Readings, seed: int) -> pd.DataFrame:
    """Measure, for each column, how far a job's forecast moves on average if it gets another job's value.

    "minutes" is the change in its quantiles, and "no_show" that in its chance of not coming.
    """
    rng = np.random.default_rng([seed, 4])
    rows = len(readings)
    sample = readings[rng.permutation(rows)[:_MOST_ROWS]]
    others = sample[np.roll(np.arange(min(rows, _MOST_ROWS)), 1)]

    def expected(jobs: Readings) -> tuple[Floats, Any]:
        outlook = forecast.outlook(jobs, NO_RULES, seed)
        return outlook.at_levels(np.array(LEVELS)), outlook.rules.no_show if forecast.encoder.has_no_shows else 0.0

    quantiles, chances = expected(sample)
    found = {}
    in_minutes = np.mean(np.abs(quantiles - quantiles[:, [LEVELS.index(0.5)]]) @ SHARES)
    least = _LEAST_SHARE * np.array([in_minutes, np.mean(2 * chances * (1 - chances))])
    for name in dict.fromkeys(feature.name for feature in readings.features):
        other_quantiles, other_chances = expected(sample.with_column_of(others, name))
        minutes = np.mean(np.abs(other_quantiles - quantiles) @ SHARES)
        no_show = np.abs(other_chances - chances).mean()
        found[name] = minutes, no_show, bool(np.greater([minutes, no_show], least).any())
    table = pd.DataFrame(found.values(), index=list(found), columns=["minutes", "no_show", "matters"])
    return table.sort_values("minutes", ascending=False, kind="stable")
