"""Keeping a promise about waits in all the sessions of a table."""

from collections.abc import Callable, Sequence

import numpy as np

from casp_keras.booking.promises import promised_starts
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.layout import allowances_behind
from casp_keras.core.scenarios import Scenarios
from casp_keras.core.terms import Terms
from casp_keras.logs.log import Log
from casp_keras.logs.sessions import Sessions

# Draws a session's scenarios, given its rows and its terms.
Draw = Callable[[Ints, Terms], Scenarios]


def keep_promise(
    sessions: Sessions, draw: Draw, each: Sequence[Terms], holes: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return (sessions, jobs) allowances and start times. `holes` has the time that stays empty after each row."""
    allowances, starts = np.zeros((2, *sessions.rows.shape))
    for session, (rows, terms) in enumerate(zip(sessions.each(), each, strict=True)):
        assert terms.promise is not None
        scenarios = draw(rows, terms)
        own = promised_starts(scenarios, terms.promise, None if holes is None else holes[rows])[None]
        means = scenarios.durations.mean(axis=0)[None]
        starts[session, : len(rows)] = own
        allowances[session, : len(rows)] = allowances_behind(
            own, np.isfinite(own), terms.breaks, terms.rules.servers, means
        )
    return allowances, starts


def keep_promise_in_log(log: Log, draw: Draw, terms: Terms) -> tuple[Floats, Floats]:
    """Return each row's allowance, and the (sessions, jobs) start times that would have kept the promise."""
    allowances, starts = keep_promise(log.sessions, draw, log.run.terms_of(log.sessions, terms), log.run.holes)
    return log.without_holes(allowances), starts
