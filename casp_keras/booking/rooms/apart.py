"""A deal changed so that no two cases with a need in common are booked to overlap, and every window is kept."""

import numpy as np

from casp_keras.booking.booker import Booker
from casp_keras.booking.rooms.dealing import Dealing
from casp_keras.booking.rooms.program import Day, Placed
from casp_keras.booking.timetable import openings_of
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.errors import withholding_warnings
from casp_keras.core.layout import until_next
from casp_keras.forecast.draws import LEVELS
from casp_keras.logs.sessions import Sessions


def keep_apart(booker: Booker, dealing: Dealing, rooms: Ints, lists: Sessions) -> tuple[Ints, Sessions, Floats, Floats]:
    """Return each row's room, the rooms' lists, and each row's start time and allowance."""
    rooms = rooms.copy()
    begins = np.zeros(len(rooms))
    for day in _days(booker, dealing, rooms, lists)[0]:
        rooms[day.rows], begins[day.rows] = day.dealt if day.is_met else day.rearranged()

    # In their new order, the jobs may have other forecasts.
    lists = dealing.lists(rooms, begins)
    days, allowances = _days(booker, dealing, rooms, lists)
    for day in days:
        found = Placed(rooms[day.rows], begins[day.rows])
        begins[day.rows] = (day.dealt if day.is_met else day.retimed(found)).begins
    each = dealing.terms_of(rooms, lists)
    starts = begins - lists.per_row(np.nan_to_num(openings_of(each)))
    for rows, terms in zip(lists.each(), each, strict=True):
        allowances[rows[:-1]] = until_next(starts[rows], terms.breaks)
    return rooms, lists, starts, allowances


def _days(booker: Booker, dealing: Dealing, rooms: Ints, lists: Sessions) -> tuple[list[Day], Floats]:
    """Book the lists as if there were no constraints. Return each session, and each row's allowance."""
    each = dealing.terms_of(rooms, lists)
    with withholding_warnings():
        starts, allowances = booker.times(dealing.table, lists, each)
        outlook = booker.outlook(dealing.table, lists)
    begins = starts + lists.per_row(np.nan_to_num(openings_of(each)))
    means = outlook.at_levels(LEVELS).mean(axis=1)  # Exactly, since 60.1 minutes would not fit into an hour.
    work = means + outlook.rules.extra_work
    # A list's last job may be followed by another, and then gets as much to spare as the others do.
    is_followed = lists.unpad(lists.followed)
    spare = allowances[is_followed].sum() / work[is_followed].sum() if work[is_followed].any() else 1.0
    slots = np.where(is_followed, allowances, spare * work)
    days = [
        Day(
            rows=rows,
            teams=teams,
            terms=of_rooms,
            constraints=dealing.constraints,
            dealt=Placed(rooms[rows], begins[rows]),
            slots=slots[rows],
            work=work[rows],
            means=means[rows],
        )
        for rows, teams, of_rooms in zip(dealing.sessions.each(), dealing.teams, dealing.of_rooms, strict=True)
    ]
    return days, allowances
