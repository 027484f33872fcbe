"""Booking whole lists: their order or rooms, their times, and what to expect of them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from casp_keras.booking.booker import Booker
from casp_keras.booking.clock_changes import on_the_clock
from casp_keras.booking.expectations import Expectations, expected_totals
from casp_keras.booking.promised_lists import keep_promise
from casp_keras.booking.promises import Price
from casp_keras.booking.rooms.dealing import ROOM, Dealing, check_rooms
from casp_keras.booking.rooms.pricing import Planner
from casp_keras.booking.rooms.ties import Ties, UnmetTies
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, warn, withholding_warnings
from casp_keras.core.layout import allowances_behind
from casp_keras.files.cells.columns import find_column, get_column, in_words, list_rows, plain_name
from casp_keras.files.cells.marks import read_marks
from casp_keras.files.cells.times import format_clock
from casp_keras.forecast.outlook import Outlook
from casp_keras.logs.sessions import Sessions
from casp_keras.solvers.order import check_length, search_order


@dataclass(frozen=True, kw_only=True)
class Request:
    """How a list is to be booked, beyond its terms. `Policy.schedule` explains most of the fields.

    Attributes:
        servers: The number that the user gave, if any. More than one rules out rooms.
        room_planner: Makes a planner that is quick enough for the search of rooms.
        shows_no_show_chance: Whether `expect` adds the chance of a no-show. It need not if the list gave it.
    """

    reorder: bool
    pinned: Hashable | None
    rooms: int | None
    allowed_rooms: Hashable | None
    together: Hashable | None
    expect: bool
    compare_servers: bool
    servers: int | None
    room_planner: Callable[[Outlook, Costs], Planner]
    shows_no_show_chance: bool = True

    def __post_init__(self) -> None:
        has_ties = self.allowed_rooms is not None or self.together is not None
        check_rooms(self.rooms, self.servers, has_ties=has_ties, has_pins=self.pinned is not None)
        if self.pinned is not None and not self.reorder:
            raise CaspError(
                f"Jobs are pinned when others are reordered, but {self.pinned!r} came alone. Give reorder too."
            )


class _Booked(NamedTuple):
    """A table in its final order, its `sessions` and their `lists`, and each row's room, start time and allowance.

    With a promise, `price` is what keeping it costs.
    """

    table: pd.DataFrame
    sessions: Sessions
    lists: Sessions
    rooms: Ints | None
    starts: Floats
    allowances: Floats
    price: Price | None


def schedule_lists(booker: Booker, table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Return the table with its times, as `Policy.schedule` describes them."""
    terms = booker.terms
    booked = _book(booker, table, request)
    added = _columns(booker, booked, request)
    added = on_the_clock(added, booked.table, booker.reader.session, terms.opening, bool(terms.rules.breaks))
    if terms.promise is None:
        _warn_if_past_closing(booked, terms.costs.session_length)
    given_rooms = None if request.rooms is None else find_column(table, ROOM)
    is_filled_in = request.allowed_rooms is not None and get_column(table, request.allowed_rooms).name == given_rooms
    result = booked.table if given_rooms is None else booked.table.rename(columns={given_rooms: ROOM})
    refuse_taken(result.drop(columns=ROOM) if is_filled_in else result, added)
    result = result.assign(**added)
    if booked.price is not None:
        result.attrs = result.attrs | {"promise": booked.price._asdict()}
    if request.compare_servers:
        result.attrs = result.attrs | {"servers": _staffing(booker, table, request, booked)}
    return result


def _book(booker: Booker, table: pd.DataFrame, request: Request) -> _Booked:
    terms = booker.terms
    breaks = terms.breaks
    rooms = None
    if request.rooms is None:
        sessions = lists = booker.reader.sessions(table)
        if request.reorder:
            table = _reordered(booker, table, sessions, request.pinned)
    else:
        ties = Ties.read(table, request.allowed_rooms, request.together)
        sessions = _sessions_to_deal(booker, table)
        dealing = Dealing.of(sessions, request.rooms, ties)
        outlook = booker.outlook(table, dealing.in_turn()).unplaced()
        rooms, lists = dealing.best(outlook, terms, request.room_planner(outlook, terms.costs_without_breaks))

    allowances = lists.pad(booker.allowances(table, lists), 0)
    starts = booker.start_times(allowances, table)
    price = None
    if terms.promise is not None:
        draw = booker.outlook(table, lists).draw
        priced = lists.unpad(starts)
        allowances, starts = keep_promise(lists, draw, terms.promise, breaks)
        promised = lists.unpad(starts)
        prices = [Price.of(draw(rows, breaks), promised[rows], priced[rows], terms.costs) for rows in lists.each()]
        price = Price.of_all(prices, terms.costs.session_length)
    elif breaks:
        allowances = allowances_behind(starts, lists.real, breaks, terms.rules.servers, allowances)
    return _Booked(table, sessions, lists, rooms, lists.unpad(starts), lists.unpad(allowances), price)


def _reordered(booker: Booker, table: pd.DataFrame, sessions: Sessions, pinned: Hashable | None) -> pd.DataFrame:
    stays = np.full(len(table), False)
    if pinned is not None:
        stays = read_marks(get_column(table, pinned), "keeps its place", ("pinned", "fixed"))
    outlook = booker.outlook(table, sessions)
    check_length(int(sessions.lengths.max()))
    orders = sessions.map(lambda rows: rows[search_order(outlook.placements(rows, booker.terms.costs), stays[rows])])
    return table.iloc[sessions.unpad(orders).astype(np.intp)]


def _sessions_to_deal(booker: Booker, table: pd.DataFrame) -> Sessions:
    if ROOM in map(plain_name, booker.reader.features):
        raise CaspError("Rooms are to be chosen, but the model takes the room as a feature. Fit it without that.")
    sessions = booker.reader.sessions(table, but=ROOM)
    names = [repr(name) for name in booker.reader.session_columns(table, but=ROOM)]
    if len(names) > 1 and len(sessions) > 1:
        warn(f"Each session, by {in_words(names)}, has all rooms to itself. If one of those is the room, remove it.")
    return sessions


def time_columns(starts: Floats, allowances: Floats, opening: float | None) -> dict[str, Any]:
    """Return the columns that every schedule adds to its list."""
    columns = {"start_offset": starts, "allowance": allowances}
    return columns if opening is None else columns | {"appointment": format_clock(opening + starts)}


def check_allowances(allowances: Floats, table: pd.DataFrame, source: str) -> Floats:
    """Return the allowances that a `source` of the user's gave the table's rows, if all of them are times."""
    if (bad := ~((allowances >= 0) & np.isfinite(allowances))).any():
        raise CaspError(
            f"An allowance must be a finite number of 0 or more. {source} gave {allowances[bad][0]:g} for "
            f"{list_rows(table.index[bad])}. Have it give every job a time."
        )
    return allowances


def _columns(booker: Booker, booked: _Booked, request: Request) -> dict[str, Any]:
    terms = booker.terms
    added: dict[str, Any] = {} if booked.rooms is None else {ROOM: booked.rooms}
    added |= time_columns(booked.starts, booked.allowances, terms.opening)
    if request.expect:
        outlook = booker.outlook(booked.table, booked.lists)
        added |= Expectations.of_lists(booked.starts, booked.lists, outlook, terms).columns(terms)
        if request.shows_no_show_chance and outlook.rules.no_show is not None:
            added["no_show_chance"] = outlook.rules.no_show
    return added


def _staffing(booker: Booker, table: pd.DataFrame, request: Request, booked: _Booked) -> list[dict[str, float]]:
    """Return what to expect with the servers or rooms that were asked for, with one fewer, and with one more."""
    own = request.rooms or booker.terms.rules.servers
    records = []
    for count in range(max(own - 1, 1), own + 2):
        other = booker if request.rooms else replace(booker, terms=booker.terms.overruled(servers=count))
        try:
            with withholding_warnings():  # They would seem to be about the list that was asked for.
                one = booked if count == own else _book(other, table, replace(request, rooms=request.rooms and count))
                outlook = other.outlook(one.table, one.lists)
        except UnmetTies:
            warn(f"The ties cannot be met without room {own}, so one room fewer is not compared.")
            continue
        records.append({"servers": count, **expected_totals(one.starts, one.sessions, one.lists, outlook, other.terms)})
    return records


def _warn_if_past_closing(booked: _Booked, length: float | None) -> None:
    if length and (is_late := booked.starts >= length).any():
        warn(
            f"Not all jobs fit into the session's {length:g} minutes: those in "
            f"{list_rows(booked.table.index[is_late])} begin after it closes."
        )


def refuse_taken(table: pd.DataFrame, added: dict[str, Any]) -> None:
    if taken := [name for name in added if name in table.columns]:
        rest = f", and {in_words([repr(name) for name in taken[1:]])} too" if taken[1:] else ""
        ties = " If it ties jobs to rooms, name it with --allowed-rooms (allowed_rooms)." if ROOM in taken else ""
        raise CaspError(
            f"The schedule adds a column {taken[0]!r}, but the jobs have one. Rename or remove it{rest}.{ties}"
        )
