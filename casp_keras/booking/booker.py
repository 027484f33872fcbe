"""`Booker`, which turns any forecast and any planner into start times."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from casp_keras.booking.grid import is_on_grid, to_grid
from casp_keras.booking.promised_lists import keep_promise_in_log
from casp_keras.booking.walk_ins import with_room
from casp_keras.core.arrays import Floats
from casp_keras.core.layout import allowances_behind, lay_out
from casp_keras.core.terms import Terms, alike
from casp_keras.forecast.outlook import Outlook
from casp_keras.logs.lists import ListReader
from casp_keras.logs.log import Log
from casp_keras.logs.sessions import Sessions


@dataclass(frozen=True, eq=False, kw_only=True)
class Booker:
    """The parts that book whole lists. Its methods take `each` session's terms, which may differ from the common ones.

    Attributes:
        forecast: Says what each row's job may do.
        planner: Gives (sessions, jobs) allowances. It needs to know neither the clock nor the grid.
        leaves_room: Whether the planner's allowances are lengthened for walk-ins.
    """

    terms: Terms
    reader: ListReader
    forecast: Callable[[pd.DataFrame, Sessions, Terms], Outlook]
    planner: Callable[[pd.DataFrame, Sessions, Terms], Floats]
    leaves_room: bool = False

    def outlook(self, table: pd.DataFrame, sessions: Sessions) -> Outlook:
        outlook = self.forecast(table, sessions, self.terms)
        walk_ins = outlook.routine.walk_ins
        return outlook if walk_ins is None else replace(outlook, busyness=walk_ins.busyness(table))

    def allowances(self, table: pd.DataFrame, sessions: Sessions, each: Sequence[Terms] | None = None) -> Floats:
        """Return each row's allowance, on the slot grid if there is one. By default, sessions have no clock."""
        each = each or [self.terms.timeless] * len(sessions)
        allowances = np.zeros(len(table))
        for terms, some in alike([one.to_plan for one in each]).items():
            if len(some) == len(sessions):  # Its cells are then not read again.
                allowances = self._planned(table, sessions, terms)
                break
            rows = sessions[some].jobs
            own = Sessions.from_lengths(sessions.lengths[some])
            allowances[rows] = self._planned(table.iloc[rows], own, terms)
        if not self.leaves_room:
            return allowances
        outlook = self.outlook(table, sessions)
        for rows, terms in zip(sessions.each(), each, strict=True):
            allowances[rows] = with_room(allowances[rows], outlook.draw(rows, terms), terms)
        return allowances

    def start_times(self, allowances: Floats, table: pd.DataFrame, terms: Terms) -> Floats:
        """Lay out the (sessions, jobs) allowances of sessions with these terms, over the servers and around breaks."""
        return lay_out(allowances, servers=terms.rules.servers, breaks=terms.breaks, slot=terms.rules.slot)

    def times(self, table: pd.DataFrame, lists: Sessions, each: Sequence[Terms]) -> tuple[Floats, Floats]:
        """Return each row's start time and allowance, at the least cost."""
        allowances = lists.pad(self.allowances(table, lists, each), 0)
        starts = np.zeros(allowances.shape)
        for terms, some in alike(each).items():
            starts[some] = self.start_times(allowances[some], table, terms)
            if terms.breaks:
                servers = terms.rules.servers
                real = lists.real[some]
                allowances[some] = allowances_behind(starts[some], real, terms.breaks, servers, allowances[some])
        return lists.unpad(starts), lists.unpad(allowances)

    def book_log(self, log: Log) -> tuple[Floats, Floats]:
        """Return each row's allowance, and the (sessions, jobs) start times that past sessions would have had."""
        if self.terms.promise is not None:
            return keep_promise_in_log(log, self.outlook(log.table, log.sessions).draw, self.terms)
        allowances = self.allowances(log.table, log.sessions, log.run.terms_of(log.sessions, self.terms))
        return allowances, log.start_times(allowances)

    def _planned(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Floats:
        padded = self.planner(table, sessions, terms)
        allowances = sessions.unpad(padded).astype(np.float64)
        slot = terms.rules.slot
        if slot is None or is_on_grid(padded[sessions.followed], slot).all():
            return allowances
        return self._to_grid(allowances, table, sessions, terms)

    def _to_grid(self, allowances: Floats, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Floats:
        return sessions.unpad(to_grid(allowances, sessions, self.forecast(table, sessions, terms), terms.costs))
