"""`Booker`, which turns any forecast and any planner into start times."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from casp_keras.booking.grid import is_on_grid, to_grid
from casp_keras.booking.promised_lists import keep_promise_in_log
from casp_keras.core.arrays import Floats
from casp_keras.core.layout import lay_out
from casp_keras.core.terms import Terms
from casp_keras.forecast.outlook import Outlook
from casp_keras.logs.lists import ListReader
from casp_keras.logs.log import Log
from casp_keras.logs.sessions import Sessions


@dataclass(frozen=True, eq=False, kw_only=True)
class Booker:
    """The parts that book whole lists.

    Attributes:
        forecast: Says what each row's job may do.
        planner: Gives (sessions, jobs) allowances. It needs to know neither the clock nor the grid.
    """

    terms: Terms
    reader: ListReader
    forecast: Callable[[pd.DataFrame, Sessions, Terms], Outlook]
    planner: Callable[[pd.DataFrame, Sessions, Terms], Floats]

    def outlook(self, table: pd.DataFrame, sessions: Sessions) -> Outlook:
        return self.forecast(table, sessions, self.terms)

    def allowances(self, table: pd.DataFrame, sessions: Sessions) -> Floats:
        """Return each row's allowance, rounded to the slot grid if there is one."""
        padded = self.planner(table, sessions, self.terms)
        allowances = sessions.unpad(padded).astype(np.float64)
        slot = self.terms.rules.slot
        if slot is None or is_on_grid(padded[sessions.followed], slot).all():
            return allowances
        return self._to_grid(allowances, table, sessions)

    def start_times(self, allowances: Floats, table: pd.DataFrame) -> Floats:
        """Lay the (sessions, jobs) allowances of a table out, over the servers and around the breaks."""
        rules = self.terms.rules
        return lay_out(allowances, servers=rules.servers, breaks=self.terms.breaks, slot=rules.slot)

    def book_log(self, log: Log) -> tuple[Floats, Floats]:
        """Return each row's allowance, and the (sessions, jobs) start times that past sessions would have had."""
        if self.terms.promise is not None:
            return keep_promise_in_log(log, self.outlook(log.table, log.sessions).draw, self.terms.promise)
        allowances = self.allowances(log.table, log.sessions)
        return allowances, log.start_times(allowances)

    def _to_grid(self, allowances: Floats, table: pd.DataFrame, sessions: Sessions) -> Floats:
        return sessions.unpad(to_grid(allowances, sessions, self.outlook(table, sessions), self.terms.costs))
