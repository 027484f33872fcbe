"""What a memory gives a template or an export, which know neither the day nor who will come."""

from dataclasses import replace

import numpy as np

from casp_keras.core.arrays import Floats
from casp_keras.forecast.columns import DURATION, NO_SHOW, SPREAD, moved
from casp_keras.forecast.encoding import FeatureEncoder
from casp_keras.forecast.fitted import Forecast
from casp_keras.forecast.history.memory import corrected
from casp_keras.forecast.history.stages import EVERYONE
from casp_keras.logs.log import Log


def effect_of_people(forecast: Forecast, log: Log) -> Floats:
    """Return what the history's own columns added to each log duration in the log of the fit."""
    if forecast.memory is None:
        return np.zeros(len(log.table))
    visits = forecast.memory.columns.read_log(log)
    keys = np.zeros((max(forecast.memory.groups) + 1, len(log.table)), np.uint64)
    keys[1 : 1 + visits.who.shape[1]] = visits.who.T
    return forecast.memory.recall(list(keys), visits.days)[:, DURATION]


def levels_now(forecast: Forecast, feature: int | None = None) -> Floats:
    """Return the memory's latest (1, 3) levels for any job, or a row for each code of one feature."""
    count = 1 if feature is None else len(forecast.encoder.features[feature].levels) + 1
    if forecast.memory is None:
        return np.zeros((count, 3))
    first = 1 + len(forecast.memory.columns.history)
    keys = np.zeros((first + len(forecast.encoder.features), count), np.uint64)
    keys[EVERYONE] = 1
    if feature is not None:
        keys[first + feature] = np.arange(count) + 1
    return forecast.memory.recall(list(keys), np.full(count, np.nan))


def encoder_now(forecast: Forecast) -> FeatureEncoder:
    """Return the encoder with the latest durations and spread built in, without the history's own columns."""
    common = levels_now(forecast)
    encoder = forecast.encoder.widened(corrected(np.ones((1, NO_SHOW)), common)[0, SPREAD])
    of_features = [
        moved(effects, (levels_now(forecast, index) - common)[:, DURATION])
        for index, effects in enumerate(encoder.level_effects)
    ]
    intercept = moved(encoder.intercept[None], common[:, DURATION])[0]
    return replace(encoder, intercept=intercept, level_effects=of_features)
