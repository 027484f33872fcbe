"""The times that a log's jobs would have had as callers, or from templates. Their order stays, and none is refused."""

from collections.abc import Hashable

import numpy as np

from casp_keras.booking.callers.timing import Timing
from casp_keras.booking.promised_lists import keep_promise_in_log
from casp_keras.booking.templates.search import slot_lengths
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.breaks import NO_BREAKS, Breaks
from casp_keras.core.scenarios import Scenarios
from casp_keras.core.terms import Terms
from casp_keras.files.cells.columns import distinct_labels, get_column
from casp_keras.forecast.forecaster import Forecaster
from casp_keras.logs.log import Log


def book_as_callers(log: Log, forecaster: Forecaster, terms: Terms) -> Floats:
    """Return the (sessions, jobs) start times that the log's jobs would have had, calling one at a time."""
    sessions = log.sessions
    holes = None if log.run.holes is None else sessions.pad(log.run.holes, 0)
    jobs = forecaster.traits(log.table, terms).at(sessions.rows)
    return Timing.of(forecaster, terms).in_turn(jobs, sessions.real, log.run.breaks_of(sessions), holes)


def book_by_kind(log: Log, column: Hashable, forecaster: Forecaster, terms: Terms) -> tuple[Floats, Floats]:
    """Return each row's allowance and the start times, with a template for each session's own mix of one feature."""
    cells = get_column(log.table, column)
    _, firsts, kinds = np.unique(distinct_labels(cells)[0], return_index=True, return_inverse=True)
    mixture = forecaster.mixture(cells.iloc[firsts], terms, must_be_known=False)

    def draw(rows: Ints, breaks: Breaks = NO_BREAKS) -> Scenarios:
        return mixture.draw(mixture.any_jobs(kinds[rows]), breaks)

    if terms.promise is not None:
        return keep_promise_in_log(log, draw, terms.promise)
    allowances = log.sessions.unpad(log.sessions.map(lambda rows: slot_lengths(draw(rows), terms.costs)))
    return allowances, log.start_times(allowances)
