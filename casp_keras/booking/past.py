"""The times that a log's jobs would have had as callers, or from templates. Their order stays, and none is refused."""

from collections.abc import Hashable

import numpy as np

from casp_keras.booking.callers.timing import Timing
from casp_keras.booking.promised_lists import keep_promise_in_log
from casp_keras.booking.templates.search import slot_lengths
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.scenarios import Scenarios
from casp_keras.core.terms import Terms, alike
from casp_keras.files.cells.columns import distinct_labels, get_column
from casp_keras.forecast.forecaster import Forecaster
from casp_keras.logs.log import Log


def book_as_callers(log: Log, forecaster: Forecaster, terms: Terms) -> Floats:
    """Return the (sessions, jobs) start times that the log's jobs would have had, calling one at a time."""
    sessions = log.sessions
    traits = forecaster.traits(log.table, terms)
    starts = np.zeros(sessions.rows.shape)
    for own, numbers in alike([one.timeless for one in log.run.terms_of(sessions, terms)]).items():
        some = sessions[numbers]
        holes = None if log.run.holes is None else some.pad(log.run.holes, 0)
        times = Timing.of(forecaster, own).in_turn(traits.at(some.rows), some.real, log.run.breaks_of(some), holes)
        starts[numbers, : times.shape[1]] = times
    return starts


def book_by_kind(log: Log, column: Hashable, forecaster: Forecaster, terms: Terms) -> tuple[Floats, Floats]:
    """Return each row's allowance and the start times, with a template for each session's own mix of one feature."""
    cells = get_column(log.table, column)
    _, firsts, kinds = np.unique(distinct_labels(cells)[0], return_index=True, return_inverse=True)
    mixture = forecaster.mixture(cells.iloc[firsts], terms, {}, must_be_known=False)

    def draw(rows: Ints, own: Terms) -> Scenarios:
        return mixture.draw(mixture.any_jobs(kinds[rows]), own)

    if terms.promise is not None:
        return keep_promise_in_log(log, draw, terms)
    allowances = np.zeros(len(log.table))
    for rows, own in zip(log.sessions.each(), log.run.terms_of(log.sessions, terms), strict=True):
        allowances[rows] = slot_lengths(draw(rows, own), own)
    return allowances, log.start_times(allowances)
