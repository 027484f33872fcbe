"""A booked list as the table that the user gets: its times, what to expect of them, and who got none."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.booking.appointments import REASON, ROOM
from casp_keras.booking.booker import Booker
from casp_keras.booking.clock_changes import on_the_clock
from casp_keras.booking.expectations import CLASH, Expectations, clash_chances, expected_totals
from casp_keras.booking.lists import Booked, Request, book_lists
from casp_keras.booking.rooms.ties import UnmetTies
from casp_keras.core.arrays import Floats
from casp_keras.core.errors import CaspError, warn, withholding_warnings
from casp_keras.files.cells.columns import find_column, get_column, in_words, is_gap, list_rows
from casp_keras.files.cells.times import format_clock


def schedule_lists(booker: Booker, table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Return the table with its times, as `Policy.schedule` describes them."""
    booked = book_lists(booker, table, request)
    has_breaks = booked.lists.per_row(np.array([bool(terms.rules.breaks) for terms in booked.each]))
    added = on_the_clock(
        _columns(booker, booked, request), booked.table, booker.reader.session, booked.openings, has_breaks
    )
    _warn_if_past_closing(booked)
    given_rooms = None if request.rooms is None else find_column(table, ROOM)
    allowed = request.columns.allowed_rooms
    is_filled_in = allowed is not None and get_column(table, allowed).name == given_rooms
    result = with_openings(booked, always=request.rota is not None)
    renamed = {} if given_rooms is None else {given_rooms: ROOM}
    result = result.rename(columns=renamed)
    refuse_taken(result.drop(columns=ROOM) if is_filled_in else result, added)
    result = with_closed(result.assign(**added), table.rename(columns=renamed), booked)
    if booked.price is not None:
        result.attrs = result.attrs | {"promise": booked.price._asdict()}
    if request.compare_servers:
        result.attrs = result.attrs | {"servers": _staffing(booker, table, request, booked)}
    return result


def time_columns(starts: Floats, allowances: Floats, opening: Floats | float | None) -> dict[str, Any]:
    """Return the columns that every schedule adds to its list."""
    columns = {"start_offset": starts, "allowance": allowances}
    return columns if opening is None else columns | {"appointment": format_clock(opening + starts)}


def refuse_taken(table: pd.DataFrame, added: dict[str, Any]) -> None:
    if taken := [name for name in added if name in table.columns]:
        rest = f", and {in_words([repr(name) for name in taken[1:]])} too" if taken[1:] else ""
        ties = " If it ties jobs to rooms, name it with --allowed-rooms (allowed_rooms)." if ROOM in taken else ""
        raise CaspError(
            f"The schedule adds a column {taken[0]!r}, but the jobs have one. Rename or remove it{rest}.{ties}"
        )


def _columns(booker: Booker, booked: Booked, request: Request) -> dict[str, Any]:
    added: dict[str, Any] = {} if booked.rooms is None else {ROOM: booked.rooms}
    added |= time_columns(booked.starts, booked.allowances, booked.openings)
    if request.expect:
        outlook = booker.outlook(booked.table, booked.lists)
        added |= Expectations.of_lists(booked.starts, booked.lists, outlook, booked.each).columns(booked.openings)
        if request.shows_no_show_chance and outlook.rules.no_show is not None:
            added["no_show_chance"] = outlook.rules.no_show
    if booked.dealing is not None and any((constraints := booked.dealing.constraints).needs):
        outlook = booker.outlook(booked.table, booked.lists)
        days = booked.sessions.labels[booked.lists.rows[:, 0]]
        added[CLASH] = clash_chances(booked.starts, booked.lists, days, outlook, booked.each, constraints)
    return added


def with_openings(booked: Booked, *, always: bool) -> pd.DataFrame:
    """Return the table with the opening that each row's `start_offset` counts from, unless the flag gave them all."""
    own = find_column(booked.table, "opens")
    if booked.openings is None or (own is None and not always):
        return booked.table
    clock = np.array(format_clock(booked.openings), dtype=object)
    if own is None:
        return booked.table.assign(opens=clock)
    is_empty = is_gap(booked.table[own])
    return (
        booked.table.assign(**{str(own): np.where(is_empty, clock, booked.table[own])})
        if is_empty.any()
        else booked.table
    )


def with_closed(result: pd.DataFrame, table: pd.DataFrame, booked: Booked) -> pd.DataFrame:
    """Put the rows of closed sessions back in their places, without times."""
    is_closed = booked.closed != ""
    if not is_closed.any():
        return result
    refuse_taken(table, {REASON: None})
    if booked.rooms is not None:
        result = result.astype({ROOM: "Int64"})
    whole = pd.concat([result, table[is_closed]]).iloc[np.argsort(np.argsort(is_closed, kind="stable"))]
    whole.attrs = result.attrs
    return whole.assign(**{REASON: booked.closed})


def _staffing(booker: Booker, table: pd.DataFrame, request: Request, booked: Booked) -> list[dict[str, float]]:
    """Return what to expect with the servers or rooms that were asked for, with one fewer, and with one more."""
    own = request.rooms or max(terms.rules.servers for terms in booked.each)
    records = []
    for count in range(max(own - 1, 1), own + 2):
        other = replace(request, rooms=count) if request.rooms else replace(request, more_servers=count - own)
        try:
            with withholding_warnings():  # They would seem to be about the list that was asked for.
                one = booked if count == own else book_lists(booker, table, other)
                outlook = booker.outlook(one.table, one.lists)
        except UnmetTies:
            warn(f"The ties cannot be met without room {own}, so one room fewer is not compared.")
            continue
        if one.dealing is not None and all(rooms[-1].closed for rooms in one.dealing.of_rooms):
            warn(f"Room {count} is closed or not in the rota, so it adds nothing.")
        records.append({"servers": count, **expected_totals(one.starts, one.sessions, one.lists, outlook, one.each)})
    return records


def _warn_if_past_closing(booked: Booked) -> None:
    lengths = booked.lists.per_row(np.array([terms.costs.session_length or np.inf for terms in booked.each]))
    # A time is written to the nearest minute.
    is_late = booked.starts + 0.5 >= lengths
    if booked.price is not None:  # Its price says how many fit, but not which.
        is_late &= booked.lists.per_row(np.array([terms.closes for terms in booked.each]))
    if is_late.any():
        distinct = np.unique(lengths[is_late])
        hours = f"the session's {distinct[0]:g} minutes" if len(distinct) == 1 else "their sessions' hours"
        tighter = (
            "" if booked.each[0].costs.overtime or booked.price else " An --overtime-cost books them more tightly."
        )
        warn(
            f"Not all jobs fit into {hours}: those in {list_rows(booked.table.index[is_late])} begin after it "
            f"closes.{tighter}"
        )
