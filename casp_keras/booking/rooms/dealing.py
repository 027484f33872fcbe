"""The sessions of a table, dealt into rooms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import mode

import numpy as np

from casp_keras.booking.rooms.pricing import Planner, Pricing
from casp_keras.booking.rooms.search import check_size, search_rooms
from casp_keras.booking.rooms.ties import Team, Ties
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, check_count, warn
from casp_keras.core.terms import Terms
from casp_keras.core.threads import one_blas_thread
from casp_keras.forecast.outlook import Outlook
from casp_keras.logs.sessions import Sessions

ROOM = "room"
MAX_ROOMS = 200


def check_rooms(rooms: int | None, servers: int | None, *, has_ties: bool, has_pins: bool) -> None:
    if rooms is None:
        if has_ties:
            raise CaspError("Jobs are tied to rooms, or kept together, when there are rooms. Give --rooms (rooms).")
    elif check_count("The number of rooms", rooms) > MAX_ROOMS:
        raise CaspError(f"There can be up to {MAX_ROOMS} rooms, but there are {rooms:,}.")
    elif servers not in (None, 1):
        raise CaspError("Servers share one queue, and rooms have a list each. Give --servers or --rooms, not both.")
    elif has_pins:
        raise CaspError("With rooms, no job keeps its place, so none can be pinned. Tie it to a room instead.")


def in_order_of_time(starts: Floats, allowances: Floats, sessions: Ints | int = 0) -> Ints:
    """Return the rows sorted by session and start time. Of two jobs at one time, the one with no allowance is first."""
    return np.lexsort(np.broadcast_arrays(allowances, starts, sessions))


@dataclass(frozen=True, eq=False)
class Dealing:
    """The `teams` of each of the `sessions`, the `terms` that its lists are priced under, and the number of `rooms`."""

    sessions: Sessions
    rooms: int
    teams: list[list[Team]]
    terms: list[Terms]

    @classmethod
    def of(cls, sessions: Sessions, of_rooms: Sequence[Sequence[Terms]], ties: Ties) -> "Dealing":
        """Prepare to deal each session into those of its rooms whose terms are not closed."""
        check_size(int(sessions.lengths.max()))
        is_open = [np.array([not terms.closed for terms in rooms]) for rooms in of_rooms]
        teams = [ties.teams(rows, own) for rows, own in zip(sessions.each(), is_open, strict=True)]
        usable = [[terms for terms in rooms if not terms.closed] for rooms in of_rooms]
        if any(len({terms.costs_without_breaks for terms in rooms}) > 1 for rooms in usable):
            warn("The rooms differ in their hours. Each is booked in its own, but gets as much work as the others.")
        return cls(sessions, len(of_rooms[0]), teams, [mode(rooms) for rooms in usable])

    def in_turn(self) -> Sessions:
        """Deal the jobs round the rooms in turn, to give the forecast lists of about their final length."""
        return self._lists((self.sessions.positions - 1) % self.rooms, self.sessions.positions)

    @one_blas_thread
    def best(self, outlook: Outlook, planner_for: Callable[[Outlook, Costs], Planner]) -> tuple[Ints, Sessions]:
        """Search for the cheapest deal, and return each row's room, counted from 1, and the rooms' lists."""
        rooms, places = np.zeros((2, len(self.sessions.jobs)), np.intp)
        planners = {terms: planner_for(outlook, terms.costs) for terms in {one.to_plan for one in self.terms}}
        for rows, teams, terms in zip(self.sessions.each(), self.teams, self.terms, strict=True):
            pricing = Pricing(rows, outlook, terms, planners[terms.to_plan])
            for room, order in enumerate(search_rooms(teams, pricing, outlook.seed)):
                rooms[rows[list(order)]] = room
                places[rows[list(order)]] = np.arange(len(order))
        return rooms + 1, self._lists(rooms, places)

    def _lists(self, rooms: Ints, places: Ints) -> Sessions:
        labels = np.unique(self.sessions.labels * self.rooms + rooms, return_inverse=True)[1]
        return Sessions.from_labels(labels, places.astype(np.float64))
