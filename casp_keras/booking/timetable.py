"""The terms of each session of a list, from the flags, a rota and the list's own columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from casp_keras.booking.appointments import ROOM
from casp_keras.core.arrays import Floats
from casp_keras.core.breaks import Breaks
from casp_keras.core.errors import CaspError, warn
from casp_keras.core.shifts import Shift, Shifts
from casp_keras.core.terms import Terms
from casp_keras.files.cells.columns import find_column, plain_name
from casp_keras.logs.lists import ListReader
from casp_keras.logs.log import as_names
from casp_keras.logs.rota.rota import Rota
from casp_keras.logs.session_names import SessionNames
from casp_keras.logs.sessions import Sessions
from casp_keras.logs.shift_columns import SHIFT_COLUMNS, shifts_of_sessions

GIVE_OPENING = "Give --opens (opens), a --rota (rota), or a column 'opens'."
GIVE_OWN_OPENING = "Give its own time, on a 24-hour clock, in a --rota (rota) or a column 'opens'."


@dataclass(frozen=True, eq=False)
class Timetable:
    """The `common` terms, and the `rota` that overrules them. A list's own columns overrule both."""

    common: Terms
    reader: ListReader
    rota: Rota | None

    def of_sessions(self, table: pd.DataFrame, sessions: Sessions, firsts: Floats | None = None) -> list[Terms]:
        """Return each session's terms. One whose opening nothing else gives opens at its clock time in `firsts`."""
        own = self._own_shifts(table, sessions)
        if firsts is not None and self.common.opening is None and self.rota is None:
            distinct, labels = np.unique(firsts, return_inverse=True)
            own = Shifts([Shift(opening=first) for first in distinct.tolist()], labels).overruled(own)
        return self._terms(self.names(table, sessions), own)

    def of_rooms(self, table: pd.DataFrame, sessions: Sessions, rooms: int) -> list[list[Terms]]:
        """Return for each session the terms of each of its rooms, which have one server each."""
        each = np.repeat(np.arange(len(sessions)), rooms)
        names = self.names(table, sessions, but=ROOM).at(each)
        names = replace(names, cells=names.cells.assign(**{ROOM: np.tile(np.arange(rooms) + 1, len(sessions))}))
        terms = [one.overruled(servers=1) for one in self._terms(names, self._own_shifts(table, sessions).at(each))]
        return [terms[first : first + rooms] for first in range(0, len(terms), rooms)]

    def names(self, table: pd.DataFrame, sessions: Sessions, but: str | None = None) -> SessionNames:
        return SessionNames.of(table, sessions.rows[:, 0], as_names(self.reader.session, but=but))

    def _own_shifts(self, table: pd.DataFrame, sessions: Sessions) -> Shifts:
        features = set(map(plain_name, self.reader.features))
        columns = [name for name in SHIFT_COLUMNS if name not in features and find_column(table, name) is not None]
        return shifts_of_sessions(table, sessions.labels, len(sessions), columns)

    def _terms(self, names: SessionNames, own: Shifts) -> list[Terms]:
        shifts = own if self.rota is None else self.rota.shifts_of(names).overruled(own)
        each = self.common.of_each(shifts)
        is_open = np.array([not terms.closed for terms in each])
        openings = np.where(is_open, openings_of(each), np.nan)
        if np.isnan(openings).all():  # Refuse breaks now, rather than after the planning.
            Breaks.of([window for terms in each if not terms.closed for window in terms.rules.breaks], None)
        elif len(lacking := np.flatnonzero(np.isnan(openings) & is_open)):
            raise CaspError(f"Nothing says when the session {names.in_words(lacking)} opens. {GIVE_OPENING}")
        if len(early := names.open_too_early(openings)):
            warn(f"The session {names.in_words(early)} opens in the morning. {GIVE_OWN_OPENING}")
        warn_of_overruled(self.common, [terms for terms in each if not terms.closed])
        return each


def openings_of(each: Sequence[Terms]) -> Floats:
    return np.array([terms.opening for terms in each], np.float64)


def warn_of_overruled(common: Terms, each: Sequence[Terms]) -> None:
    """Warn of each flag that was given, and that holds for none of the sessions."""
    values = {
        "opens": lambda terms: terms.opening,
        "session_length": lambda terms: terms.costs.session_length,
        "servers": lambda terms: terms.rules.servers,
    }
    for name, value in values.items():
        if name in common.stated and each and value(common) not in map(value, each):
            warn(f"--{name.replace('_', '-')} ({name}) has no effect, since the rota or a column overrules it.")
