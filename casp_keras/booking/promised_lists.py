"""A promise, for all the sessions of a table."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from casp_keras.booking.promises import Price, SessionScenarios
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.breaks import Breaks
from casp_keras.core.layout import allowances_behind
from casp_keras.core.promise import Promise
from casp_keras.core.queue import Conditions
from casp_keras.core.rules import Rules
from casp_keras.logs.log import Log
from casp_keras.logs.sessions import Sessions


@dataclass(frozen=True, eq=False)
class PromisedLists:
    """`draw` gives scenarios of some rows as a session, and `conditions` those of its `jobs` and its `opening`."""

    sessions: Sessions
    draw: Callable[[Ints], tuple[Floats, Rules]]
    conditions: Callable[..., Conditions]
    openings: Sequence[float | None]
    servers: int

    def starts(self, promise: Promise, holes: Floats | None = None) -> Floats:
        """(sessions, jobs) start times. `holes` has the time that stays empty after each row."""
        starts = np.zeros(self.sessions.rows.shape)
        for session, (rows, scenarios) in enumerate(self._each()):
            starts[session, : len(rows)] = scenarios.promised(promise, None if holes is None else holes[rows])
        return starts

    def allowances(self, starts: Floats, breaks: Breaks) -> Floats:
        """(sessions, jobs). A job that its server's list ends with has its mean duration."""
        means = self.sessions.map(lambda rows: self.draw(rows)[0].mean(axis=0))
        return allowances_behind(starts, self.sessions.real, breaks, self.servers, means)

    def of_log(self, log: Log, promise: Promise) -> tuple[Floats, Floats]:
        """As `Policy.book_log`."""
        starts = self.starts(promise, log.run.holes)
        return log.without_holes(self.allowances(starts, log.run.breaks_of(log.sessions))), starts

    def price(self, promised: Floats, priced: Floats, length: float | None) -> Price:
        """From each row's start time with the promise, and without."""
        return Price.of_all([Price.of(one, promised[rows], priced[rows], length) for rows, one in self._each()], length)

    def _each(self) -> Iterator[tuple[Ints, SessionScenarios]]:
        for rows, opening in zip(self.sessions.each(), self.openings, strict=True):
            yield rows, SessionScenarios(*self.draw(rows), self.conditions(jobs=len(rows), opening=opening))
