"""A log's features, learned and read."""

from dataclasses import replace

from casp_keras.forecast.encoding import Readings, learn_features
from casp_keras.forecast.fitted import History
from casp_keras.forecast.history.periods import without_periods
from casp_keras.logs.log import Log


def learn_readings(log: Log, history: History | None, *, session_effects: bool) -> Readings:
    """Learn the log's features, and read them."""
    readings = Readings.of(log.table, log.sessions, learn_features(log.table, log.features, log.categories, log.text))
    if history is not None:
        features = [one.concealed() if one.name in history.columns.history else one for one in readings.features]
        readings = replace(readings, features=features)
        readings = without_periods(readings, history.columns.read_log(log).days)
    return readings if session_effects else readings.without_layout()
