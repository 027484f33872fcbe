"""Booking whole lists: their order or rooms, and their times."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from casp_keras.booking.appointments import ROOM
from casp_keras.booking.booker import Booker
from casp_keras.booking.orders import reordered
from casp_keras.booking.promised_lists import keep_promise
from casp_keras.booking.promises import Price
from casp_keras.booking.rooms.apart import keep_apart
from casp_keras.booking.rooms.constraints import Constraints, RoomColumns
from casp_keras.booking.rooms.dealing import Dealing, check_rooms
from casp_keras.booking.rooms.pricing import Planner
from casp_keras.booking.timetable import Timetable, openings_of
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, warn
from casp_keras.core.terms import Terms
from casp_keras.files.cells.columns import get_column, in_words, list_rows, plain_name
from casp_keras.files.cells.marks import read_marks
from casp_keras.forecast.outlook import Outlook
from casp_keras.logs.rota.rota import Rota
from casp_keras.logs.sessions import Sessions


@dataclass(frozen=True, kw_only=True)
class Request:
    """How a list is to be booked, beyond its terms. `Policy.schedule` explains most of the fields.

    Attributes:
        servers: The number that the user gave, if any. More than one rules out rooms.
        more_servers: How many servers each session gets beyond those of its terms, to compare them.
        room_planner: Makes a planner that is quick enough for the search of rooms.
        shows_no_show_chance: Whether `expect` adds the chance of a no-show. It need not if the list gave it.
    """

    rota: Rota | None
    reorder: bool
    pinned: Hashable | None
    rooms: int | None
    columns: RoomColumns
    expect: bool
    compare_servers: bool
    servers: int | None
    room_planner: Callable[[Outlook, Costs], Planner]
    more_servers: int = 0
    shows_no_show_chance: bool = True

    def __post_init__(self) -> None:
        check_rooms(self.rooms, self.servers, has_ties=bool(self.columns.names), has_pins=self.pinned is not None)
        if self.pinned is not None and not self.reorder:
            raise CaspError(
                f"Jobs are pinned when others are reordered, but {self.pinned!r} came alone. Give reorder too."
            )


@dataclass(frozen=True, eq=False, kw_only=True)
class Arranged:
    """The jobs that get a time, as a `table` in its final order.

    Attributes:
        sessions, lists: The table's sessions, and their lists: one each, or one for each room.
        each: The terms of each list.
        closed: For each row of the user's table, why it gets no time, or nothing if it gets one.
        rooms, dealing: Each row's room if they were chosen, and what they were chosen under.
    """

    table: pd.DataFrame
    sessions: Sessions
    lists: Sessions
    each: list[Terms]
    closed: np.ndarray
    rooms: Ints | None = None
    dealing: Dealing | None = None

    @property
    def openings(self) -> Floats | None:
        """Each row's opening time, if they are known."""
        return None if self.each[0].opening is None else self.lists.per_row(openings_of(self.each))


@dataclass(frozen=True, eq=False, kw_only=True)
class Booked(Arranged):
    """Those jobs with each row's start time and allowance. With a promise, `price` is what keeping it costs."""

    starts: Floats
    allowances: Floats
    price: Price | None = None


def book_lists(booker: Booker, table: pd.DataFrame, request: Request) -> Booked:
    timetable = Timetable(booker.terms, booker.reader, request.rota)
    arrange = _in_order if request.rooms is None else _in_rooms
    arranged = arrange(booker, timetable, table, request)
    table = arranged.table
    lists = arranged.lists
    priced, allowances = booker.times(table, lists, arranged.each)
    if booker.terms.promise is None:
        booked = Booked(**vars(arranged), starts=priced, allowances=allowances)
        return booked if arranged.dealing is None else _within_constraints(booker, booked, arranged.dealing)
    draw = booker.outlook(table, lists).draw
    allowances, promised = map(lists.unpad, keep_promise(lists, draw, arranged.each))
    pairs = zip(lists.each(), arranged.each, strict=True)
    prices = [Price.of(draw(rows, terms), promised[rows], priced[rows], terms.costs) for rows, terms in pairs]
    price = Price.of_all(prices, [terms.costs.session_length for terms in arranged.each])
    return Booked(**vars(arranged), starts=promised, allowances=allowances, price=price)


def check_allowances(allowances: Floats, table: pd.DataFrame, source: str) -> Floats:
    """Return the allowances that a `source` of the user's gave the table's rows, if all of them are times."""
    if (bad := ~((allowances >= 0) & np.isfinite(allowances))).any():
        raise CaspError(
            f"An allowance must be a finite number of 0 or more. {source} gave {allowances[bad][0]:g} for "
            f"{list_rows(table.index[bad])}. Have it give every job a time."
        )
    return allowances


def _in_order(booker: Booker, timetable: Timetable, table: pd.DataFrame, request: Request) -> Arranged:
    sessions = booker.reader.sessions(table)
    each = timetable.of_sessions(table, sessions)
    if request.more_servers:
        each = [terms.overruled(servers=max(terms.rules.servers + request.more_servers, 1)) for terms in each]
    arranged = without_closed(timetable, table, sessions, each)
    if not request.reorder:
        return arranged
    table = arranged.table
    stays = np.full(len(table), False)
    if request.pinned is not None:
        stays = read_marks(get_column(table, request.pinned), "keeps its place", ("pinned", "fixed"))
    order = np.empty(len(table), np.intp)
    order[arranged.sessions.jobs] = reordered(booker, table, arranged.sessions, arranged.each, stays).jobs
    return replace(arranged, table=table.iloc[order])


def _in_rooms(booker: Booker, timetable: Timetable, table: pd.DataFrame, request: Request) -> Arranged:
    assert request.rooms is not None
    sessions = _sessions_to_deal(booker, table)
    of_rooms = timetable.of_rooms(table, sessions, request.rooms)
    most_open = [min(rooms, key=lambda terms: bool(terms.closed)) for rooms in of_rooms]
    arranged = without_closed(timetable, table, sessions, most_open, but=ROOM)
    of_rooms = [rooms for rooms, terms in zip(of_rooms, most_open, strict=True) if not terms.closed]
    constraints = Constraints.read(arranged.table, request.columns, arranged.openings, booker.reader.session)
    if constraints and booker.terms.promise is not None:
        raise CaspError("A promise cannot be kept together with --needs, --earliest or --latest. Book by the costs.")
    dealing = Dealing.of(arranged.table, arranged.sessions, of_rooms, request.columns, constraints)
    rooms, lists = dealing.best(booker, request.room_planner)
    return replace(arranged, lists=lists, each=dealing.terms_of(rooms, lists), rooms=rooms, dealing=dealing)


def _within_constraints(booker: Booker, booked: Booked, dealing: Dealing) -> Booked:
    if not dealing.constraints:
        return booked
    assert booked.rooms is not None
    rooms, lists, starts, allowances = keep_apart(booker, dealing, booked.rooms, booked.lists)
    each = dealing.terms_of(rooms, lists)
    return replace(booked, rooms=rooms, lists=lists, each=each, starts=starts, allowances=allowances)


def without_closed(
    timetable: Timetable, table: pd.DataFrame, sessions: Sessions, each: list[Terms], but: str | None = None
) -> Arranged:
    reasons = np.array([terms.closed for terms in each], dtype=object)
    closed = sessions.per_row(reasons)
    if reasons.any():
        names = timetable.names(table, sessions, but).in_words(np.flatnonzero(reasons))
        if reasons.all():
            hint = " A rota numbers the rooms from 1." if but else ""
            raise CaspError(f"No job can be booked. {reasons[0]} Check {names} against the rota and the list.{hint}")
        warn(
            f"The jobs in {list_rows(table.index[closed != ''])} get no time, since their session is closed or not "
            f"in the rota: {names}."
        )
        table = table[closed == ""]
        sessions = Sessions.from_labels(pd.factorize(sessions.labels[closed == ""], sort=True)[0])
    each = [terms for terms in each if not terms.closed]
    return Arranged(table=table, sessions=sessions, lists=sessions, each=each, closed=closed)


def _sessions_to_deal(booker: Booker, table: pd.DataFrame) -> Sessions:
    if ROOM in map(plain_name, booker.reader.features):
        raise CaspError("Rooms are to be chosen, but the model takes the room as a feature. Fit it without that.")
    sessions = booker.reader.sessions(table, but=ROOM)
    names = [repr(name) for name in booker.reader.session_columns(table, but=ROOM)]
    if len(names) > 1 and len(sessions) > 1:
        warn(f"Each session, by {in_words(names)}, has all rooms to itself. If one of those is the room, remove it.")
    return sessions
