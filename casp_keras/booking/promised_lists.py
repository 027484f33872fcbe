"""Keeping a promise about waits in all the sessions of a table."""

from collections.abc import Callable

import numpy as np

from casp_keras.booking.promises import promised_starts
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.breaks import Breaks
from casp_keras.core.layout import allowances_behind
from casp_keras.core.promise import Promise
from casp_keras.core.scenarios import Scenarios
from casp_keras.logs.log import Log
from casp_keras.logs.sessions import Sessions

# Draws a session's scenarios, given its rows and its breaks.
Draw = Callable[[Ints, Breaks], Scenarios]


def keep_promise(
    sessions: Sessions, draw: Draw, promise: Promise, breaks: Breaks, holes: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return (sessions, jobs) allowances and start times. `holes` has the time that stays empty after each row."""
    starts = np.zeros(sessions.rows.shape)
    means = np.zeros(sessions.rows.shape)
    for session, rows in enumerate(sessions.each()):
        scenarios = draw(rows, breaks.at(session))
        starts[session, : len(rows)] = promised_starts(scenarios, promise, None if holes is None else holes[rows])
        means[session, : len(rows)] = scenarios.durations.mean(axis=0)
    return allowances_behind(starts, sessions.real, breaks, scenarios.rules.servers, means), starts


def keep_promise_in_log(log: Log, draw: Draw, promise: Promise) -> tuple[Floats, Floats]:
    """Return each row's allowance, and the (sessions, jobs) start times that would have kept the promise."""
    allowances, starts = keep_promise(log.sessions, draw, promise, log.run.breaks_of(log.sessions), log.run.holes)
    return log.without_holes(allowances), starts
