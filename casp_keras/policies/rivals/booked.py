"""The times that were really booked, as a policy to compare others with."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from casp_keras.booking.booker import Booker
from casp_keras.booking.grid import is_on_grid
from casp_keras.core.arrays import Floats
from casp_keras.core.errors import CaspError, check_choice, warn
from casp_keras.core.recursion import to_start_times
from casp_keras.core.terms import Terms
from casp_keras.files.cells.columns import get_column, refuse_cells
from casp_keras.files.cells.durations import MINUTES_PER, read_durations, refuse_copy_of_durations
from casp_keras.files.cells.times import TIMES, Times, only_reading
from casp_keras.forecast.forecaster import Forecaster
from casp_keras.logs.finding import Finding
from casp_keras.logs.log import Log
from casp_keras.logs.sessions import Sessions, session_readings
from casp_keras.logs.timeline import holds_allowances
from casp_keras.policies.base import Policy


@dataclass(kw_only=True, repr=False, eq=False)
class BookedTimes(Policy):
    """The schedule in the table's own column `booked`: allowances in `unit`, or appointment times.

    Where jobs were served out of their booked order, the k-th served takes the k-th appointment time.
    """

    unit: str = "minutes"
    _saved = ("mean_",)

    def _fit(self, log: Log) -> None:
        self.check(log)

    def check(self, log: Log) -> list[Finding]:
        """Refuse a column that holds something else, and warn of what makes it an unfair baseline."""
        if self.booked is None:
            raise CaspError("Booked times need the column that holds them, but none was named. Give booked.")
        check_choice("unit", self.unit, tuple(MINUTES_PER))
        self.mean_ = log.mean_duration
        cells = get_column(log.table, self.booked)
        refuse_copy_of_durations(cells[log.served], log.durations[log.served])
        allowances = self._allowances(log.table, log.sessions, self.terms())
        followed = log.sessions.followed
        mean = float(allowances[followed].mean())
        turnover = log.rules.common.extra_work
        if holds_allowances(cells) or log.timeline.start is None:  # Starts would show up any misreading.
            self._refuse_misreading(cells, allowances, log)
        if self.rules.slot is not None and not is_on_grid(allowances[followed], self.rules.slot).all():
            _warn_of_grid(self.rules.slot)
        if turnover and holds_allowances(cells) and mean < (self.mean_ + turnover / 2) * log.served.mean():
            message = (
                f"Column {cells.name!r} is taken as the time to the next appointment, and leaves little for turnover. "
                "If it is the planned duration alone, the saving is overstated: give --booked the appointment times."
            )
            warn(message)
            return [Finding("booked-without-turnover", message, is_doubt=True)]
        return []

    def _refuse_misreading(self, cells: pd.Series, allowances: Floats, log: Log) -> None:
        """Refuse a column that seems misread. It would make a terrible baseline, and so a large and false saving."""
        followed = log.sessions.followed
        are_times = not holds_allowances(cells)
        mean = float(allowances[followed].mean())
        steps = np.diff(allowances, axis=1)[followed[:, :-1]]
        climbs = not are_times and len(steps) >= 10 and (steps > 0).mean() > 0.9
        least = self.mean_ * log.served.mean() / 4 / (log.run.servers if are_times else 1)
        if are_times and 0 < mean < least:
            raise CaspError(
                f"Column {cells.name!r} books a job every {mean:,.1f} minutes, where jobs take {self.mean_:,.1f}. "
                "If several are served at once, give --servers, or add the room or door to --session."
            )
        if climbs or not least <= mean <= 4 * (self.mean_ + log.rules.common.extra_work):
            raise CaspError(
                f"Column {cells.name!r} must hold each job's allowance as a number of {self.unit}, or its "
                f"appointment time as H:MM, but read so it books {mean:,.1f} minutes a job"
                f"{', more for each later job,' if climbs else ''} where jobs take {self.mean_:,.1f}. Convert it."
            )

    def booker(self, terms: Terms | None = None) -> Booker:
        return _AsBooked(**vars(super().booker(terms)), column=self.booked)

    def forecaster(self) -> Forecaster:
        raise CaspError(
            "Orders, rooms, callers, expectations and replanning need a forecast, but booked times hold none. Fit ieo."
        )

    def _allowances(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Floats:
        cells = get_column(table, self.booked)
        if holds_allowances(cells):
            return sessions.pad(read_durations(cells, self.unit).to_numpy())

        def gaps(times: Floats) -> Floats:
            steps = np.diff(np.sort(sessions.pad(times, np.nan), axis=1), axis=1, append=np.nan)
            return sessions.unpad(np.where(sessions.followed, steps, self.mean_))

        readings = session_readings(Times.required(cells), sessions.labels)
        refuse_cells(cells, np.isnan(readings[0]), TIMES)
        return sessions.pad(only_reading([gaps(times) for times in readings], cells))


@dataclass(frozen=True, eq=False, kw_only=True)
class _AsBooked(Booker):
    """A booker that leaves the times in a `column` as they are: no grid, break or server moves them."""

    column: Hashable

    def start_times(self, allowances: Floats, table: pd.DataFrame, terms: Terms) -> Floats:
        if holds_allowances(get_column(table, self.column)):
            return super().start_times(allowances, table, terms)
        return to_start_times(allowances)

    def book_log(self, log: Log) -> tuple[Floats, Floats]:
        if self.terms.promise is not None or holds_allowances(get_column(log.table, self.column)):
            return super().book_log(log)
        allowances = self.allowances(log.table, log.sessions)
        return allowances, to_start_times(log.sessions.pad(allowances, 0))

    def _to_grid(self, allowances: Floats, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Floats:
        _warn_of_grid(self.terms.rules.slot)
        return allowances


def _warn_of_grid(slot: float | None) -> None:
    warn(f"The times as booked are not all on the grid of {slot:g} minutes, and are left as they are.")
