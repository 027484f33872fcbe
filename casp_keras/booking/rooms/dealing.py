"""The sessions of a table, dealt into rooms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.booking.booker import Booker
from casp_keras.booking.orders import cheaper_of
from casp_keras.booking.rooms.constraints import Constraints, RoomColumns
from casp_keras.booking.rooms.pricing import Planner, Pricing
from casp_keras.booking.rooms.search import check_size, search_rooms
from casp_keras.booking.rooms.ties import Team, Ties
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, check_count
from casp_keras.core.terms import Terms
from casp_keras.core.threads import one_blas_thread
from casp_keras.forecast.outlook import Outlook
from casp_keras.logs.sessions import Sessions

MAX_ROOMS = 200


def check_rooms(rooms: int | None, servers: int | None, *, has_ties: bool, has_pins: bool) -> None:
    if rooms is None:
        if has_ties:
            raise CaspError("Ties, needs and windows are for jobs that are dealt into rooms. Give --rooms (rooms).")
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
    """A `table`'s `sessions`, each with its `teams` and the terms `of_rooms`. Rooms are counted from 1."""

    table: pd.DataFrame
    sessions: Sessions
    teams: list[list[Team]]
    of_rooms: Sequence[Sequence[Terms]]
    constraints: Constraints

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        sessions: Sessions,
        of_rooms: Sequence[Sequence[Terms]],
        columns: RoomColumns,
        constraints: Constraints,
    ) -> "Dealing":
        """Prepare to deal each session into those of its rooms whose terms are not closed."""
        check_size(int(sessions.lengths.max()))
        ties = Ties.read(table, columns.allowed_rooms, columns.together)
        is_open = [np.array([not terms.closed for terms in rooms]) for rooms in of_rooms]
        teams = [ties.teams(rows, own) for rows, own in zip(sessions.each(), is_open, strict=True)]
        return cls(table, sessions, teams, of_rooms, constraints)

    @one_blas_thread
    def best(self, booker: Booker, planner_for: Callable[[Outlook, Costs], Planner]) -> tuple[Ints, Sessions]:
        """Search for the cheapest deal, and return each row's room and the rooms' lists."""
        rooms, places, given = np.zeros((3, len(self.table)), np.intp)
        for rows, teams, of_rooms in zip(self.sessions.each(), self.teams, self.of_rooms, strict=True):
            needs = [self.constraints.needs[row] for row in rows]
            pricings = Pricing.of_rooms(booker, self.table.iloc[rows], needs, of_rooms, planner_for)
            for room, order in enumerate(search_rooms(teams, pricings), 1):
                rooms[rows[list(order)]] = room
                places[rows[list(order)]] = np.arange(len(order))
            given[rows[[job for team in teams for job in team.jobs]]] = np.arange(len(rows))
        found = self.lists(rooms, places)
        return rooms, cheaper_of(booker, self.table, self.lists(rooms, given), found, self.terms_of(rooms, found))

    def lists(self, rooms: Ints, places: Any) -> Sessions:
        """Return the list of each room that is used, in the order of each row's place or time."""
        labels = np.unique(self.sessions.labels * (MAX_ROOMS + 1) + rooms, return_inverse=True)[1]
        return Sessions.from_labels(labels, places.astype(np.float64))

    def terms_of(self, rooms: Ints, lists: Sessions) -> list[Terms]:
        labels = self.sessions.labels
        return [self.of_rooms[labels[first]][rooms[first] - 1] for first in lists.rows[:, 0]]
