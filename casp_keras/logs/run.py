"""How a log's sessions ran beyond their durations, job by job."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.breaks import Breaks
from casp_keras.core.queue import Conditions, Habits
from casp_keras.core.shifts import Shifts
from casp_keras.core.terms import Terms
from casp_keras.logs.sessions import Sessions
from casp_keras.logs.walk_ins import LoggedWalkIns


@dataclass(frozen=True, eq=False, kw_only=True)
class Run:
    """What a replay needs of a log. Each array has a value for every row, and None means as planned.

    Attributes:
        servers: The most that any session has.
        breaks: Those that all sessions have.
        shifts: With a rota, the shift of the row's session, with all of its breaks and its number of servers.
        opening: The clock time of the first appointment in the row's session, in minutes.
        late_opening, lateness, turnovers: As in `Conditions`.
        holes: Time after the row's slot that stood empty in the diary, as a cancellation leaves it.
        cancelled: How many bookings the row's hole held. With none, that time was closed.
    """

    servers: int = 1
    breaks: tuple[str, ...] = ()
    shifts: Shifts | None = None
    habits: Habits = field(default=Habits())
    opening: Floats | None = None
    late_opening: Floats | None = None
    lateness: Floats | None = None
    turnovers: Floats | None = None
    holes: Floats | None = None
    cancelled: Ints | None = None
    walk_ins: LoggedWalkIns | None = None

    def at(self, rows: Ints) -> "Run":
        arrays: dict[str, Any] = {name: one[rows] for name, one in vars(self).items() if isinstance(one, np.ndarray)}
        shifts = self.shifts and self.shifts.at(rows)
        return replace(self, shifts=shifts, walk_ins=self.walk_ins and self.walk_ins.at(rows), **arrays)

    def breaks_by_clock(self, rows: Any) -> Breaks:
        """Return the breaks of these rows' sessions, for times that count from midnight."""
        return self._breaks(rows, 0.0)

    def breaks_of(self, sessions: Sessions) -> Breaks:
        firsts = sessions.rows[:, 0]
        return self._breaks(firsts, None if self.opening is None else self.opening[firsts])

    def servers_of(self, sessions: Sessions) -> Ints:
        if self.shifts is None:
            return np.full(len(sessions), self.servers)
        return self.shifts.at(sessions.rows[:, 0]).values("servers").astype(np.intp)

    def terms_of(self, sessions: Sessions, terms: Terms) -> list[Terms]:
        """Return the terms of each session, which opens with its first appointment."""
        firsts = sessions.rows[:, 0]
        shifts = Shifts.none(len(firsts)) if self.shifts is None else self.shifts.at(firsts)
        return terms.overruled(breaks=self.breaks).of_each(
            shifts, None if self.opening is None else self.opening[firsts]
        )

    def conditions(self, sessions: Sessions) -> Conditions:
        firsts = sessions.rows[:, 0]
        conditions = Conditions(
            servers=self.servers,
            breaks=self.breaks_of(sessions),
            habits=self.habits,
            lateness=None if self.lateness is None else sessions.pad(self.lateness, 0),
            turnovers=None if self.turnovers is None else sessions.pad(self.turnovers, 0),
            late_opening=None if self.late_opening is None else self.late_opening[firsts],
        )
        if self.opening is not None and self.walk_ins is not None:
            conditions = replace(conditions, walk_ins=self.walk_ins.of(sessions, self.opening[firsts]))
        if self.opening is not None and self.shifts is not None:
            lengths = self.shifts.at(firsts).lengths(self.opening[firsts])
            conditions = replace(conditions, staffed=self.servers_of(sessions), lengths=lengths)
        return conditions

    def _breaks(self, rows: Any, opening: Floats | float | None) -> Breaks:
        if self.shifts is None or opening is None:
            return Breaks.of(self.breaks, opening)
        return Breaks.of_kinds([kind.breaks for kind in self.shifts.kinds], self.shifts.labels[rows], opening)
