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
_ROWS_BEFORE = 4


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

    order = log.sessions.jobs
    keys = [keys[order] for keys in keys_of(readings)]
    marks = _marks(log, columns, readings)
    sizes = np.exp(estimates[order, DURATION])
    return Seen(days[order], keys, marks, log.sessions.labels[order], sizes, errors[order], weights[order])


def _marks(log: Log, columns: VisitColumns, readings: Readings) -> Keys:
    """Return a digest by which each job is known again, in the order of the jobs. It owes nothing to who it was for."""
    assert readings.visits is not None
    # A tenth of a minute is the same in a file of seconds and in one of rounded minutes.
    facts: list[np.ndarray] = [np.round(10 * log.durations + 1e-3).astype(np.int64)]
    facts += [columns.digests(get_column(log.table, name)) for name in columns.session]
    if columns.date is not None:
        facts.append(readings.visits.days.astype(np.int64))
    features = [*readings.codes, *(np.round(1e4 * ramps.sum(axis=1)).astype(np.int64) for ramps in readings.ramps)]
    if columns.date is not None or columns.session:
        # Features tell only strangers apart, since an export may give today's age for an old visit.
        is_stranger = ~readings.visits.who.any(axis=1)
        return mixed(*facts, *(values * is_stranger for values in features))[log.sessions.jobs]
    # With neither days nor sessions, only the rows before a visit tell it from a like one.
    marks = mixed(*facts, *features)[log.sessions.jobs]
    return mixed(*(np.pad(marks, (back, 0))[: len(marks)] for back in range(1 + _ROWS_BEFORE)))
