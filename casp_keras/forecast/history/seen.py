"""A log beside its forecast, as a memory takes it in."""

import numpy as np
from scipy import special

from casp_keras.core.arrays import Floats
from casp_keras.files.cells.columns import get_column
from casp_keras.forecast.columns import DURATION, NO_SHOW, SPREAD
from casp_keras.forecast.encoding import Readings
from casp_keras.forecast.estimation import MIN_RELATIVE_SPREAD
from casp_keras.forecast.history.memory import Seen
from casp_keras.forecast.visits import Keys, VisitColumns, mixed
from casp_keras.logs.log import Log

# In a job's own mean errors. A mistyped duration must not follow a patient for years.
_LARGEST_ERROR = 5.0
_LEAST_CHANCE = 0.01


def keys_of(readings: Readings) -> list[Keys]:
    """Return each row's key in each group: that of all jobs, each column of the history, and each feature."""
    assert readings.visits is not None
    of_features = [(codes + 1).astype(np.uint64) for codes in readings.codes]
    return [np.ones(len(readings), np.uint64), *readings.visits.who.T, *of_features]


def seen_in(log: Log, columns: VisitColumns, readings: Readings, estimates: Floats, mean_error: float) -> Seen:
    """Set a log's outcomes against `estimates` without history, whose errors are `mean_error` at a spread of 1."""
    assert readings.visits is not None
    days = readings.visits.days.astype(np.intp)
    spreads = np.maximum(estimates[:, SPREAD], MIN_RELATIVE_SPREAD)
    errors = np.zeros((len(days), 3))
    weights = np.zeros((len(days), 3))
    largest = _LARGEST_ERROR * max(mean_error, 0.05) * spreads
    missed_by = np.log(np.maximum(log.durations, 1e-9)) - estimates[:, DURATION]
    errors[:, DURATION] = np.clip(missed_by, -largest, largest) * log.served
    weights[:, DURATION] = log.served / spreads**2
    if estimates.shape[1] > NO_SHOW:
        weights[:, NO_SHOW] = np.maximum(special.expit(estimates[:, NO_SHOW]), _LEAST_CHANCE)
        errors[:, NO_SHOW] = ~log.served / weights[:, NO_SHOW] - 1

    # A tenth of a minute is the same in a file of seconds and in one of rounded minutes.
    facts: list[np.ndarray] = [np.round(10 * log.durations + 1e-3).astype(np.int64), *readings.codes]
    facts += [np.round(1e4 * ramps.sum(axis=1)).astype(np.int64) for ramps in readings.ramps]
    facts += [columns.digests(get_column(log.table, name)) for name in columns.session]
    marks = mixed(*facts, *([] if columns.date is None else [days]))
    order = log.sessions.jobs
    keys = [keys[order] for keys in keys_of(readings)]
    return Seen(days[order], keys, marks[order], log.sessions.labels[order], errors[order], weights[order])
