"""What to expect of lists as they are booked: the user's table with more columns, and a summary of each list."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.booking.appointments import REASON
from casp_keras.booking.booker import Booker
from casp_keras.booking.expectations import CLASH, Expectations, clash_chances
from casp_keras.booking.expecting.advice import Advice, Adviser
from casp_keras.booking.expecting.as_booked import AsBooked
from casp_keras.booking.rooms.constraints import Constraints, RoomColumns
from casp_keras.booking.rooms.dealing import MAX_ROOMS
from casp_keras.booking.rooms.ties import read_rooms
from casp_keras.booking.schedules import refuse_taken, time_columns, with_closed, with_openings
from casp_keras.booking.timetable import openings_of
from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.errors import CaspError, warn
from casp_keras.files.cells.columns import find_column, get_column, list_rows
from casp_keras.files.cells.times import format_clock
from casp_keras.logs.column_names import is_named
from casp_keras.logs.rota.rota import Rota

# The figures of an earlier output that a new one may lack.
_STALE = ("expected_overtime", "overtime_chance", CLASH, "minutes_saved", "advice", REASON)


@dataclass(frozen=True, eq=False, kw_only=True)
class Expected:
    """The `table` that the user gets, with the `added` columns, and what it was made from."""

    table: pd.DataFrame
    added: list[str]
    booked: AsBooked
    figures: Expectations
    clashes: Floats | None
    advice: list[Advice]

    @property
    def lists(self) -> pd.DataFrame:
        """A row for each list. Times are minutes after its `opening`, and NaN is not known."""
        booked = self.booked
        firsts = booked.lists.rows[:, 0]
        columns = {"date": booked.dates, "title": booked.titles, "day": booked.days, "jobs": booked.lists.lengths}
        columns |= {"opening": openings_of(booked.each), "first": booked.starts[firsts]}
        columns["closing"] = np.array([terms.costs.session_length for terms in booked.each], np.float64)
        for name in ("finish", "p90_finish", "overtime", "overtime_chance"):
            columns[name] = getattr(self.figures, name)[firsts]
        return pd.DataFrame(columns)


def expect_lists(
    booker: Booker, table: pd.DataFrame, column: Hashable, rota: Rota | None, columns: RoomColumns
) -> Expected:
    is_schedule = {"start_offset", "allowance"} <= set(table.columns)
    if is_schedule:
        table = table.drop(columns=[name for name in _STALE if name in table.columns])
    booked = AsBooked.read(booker, table, column, rota)
    outlook = booker.outlook(booked.table, booked.lists)
    constraints = Constraints.read(booked.table, columns, booked.openings, booker.reader.session)
    _warn_of_broken(booked, constraints, outlook.means())
    figures = Expectations.of_lists(booked.starts, booked.lists, outlook, booked.each)
    allowed = _allowed_lists(booked, columns.allowed_rooms)
    advice = Adviser(booker, booked, outlook, figures, constraints, allowed).advice()

    added = time_columns(booked.starts, booked.allowances, booked.openings) | figures.columns(booked.openings)
    if outlook.rules.no_show is not None:
        added["no_show_chance"] = outlook.rules.no_show
    if any(constraints.needs):
        added[CLASH] = clash_chances(booked.starts, booked.lists, booked.days, outlook, booked.each, constraints)
    if "overtime_chance" in added:
        added |= _advice_columns(booked, figures, advice)
    # The given times stay as they were typed. A schedule's other columns are brought up to date.
    added.pop(str(find_column(table, column)), None)
    if not is_schedule:
        refuse_taken(table, added)
    is_left_out = booked.closed != ""
    without_stale = (
        table.drop(columns=[name for name in added if name in table.columns]) if is_left_out.any() else table
    )
    result = with_closed(with_openings(booked, always=True).assign(**added), without_stale, booked)
    return Expected(
        table=result, added=list(added), booked=booked, figures=figures, clashes=added.get(CLASH), advice=advice
    )


def when(offset: float, opening: float | None) -> str:
    """Say a time as on the clock, or else in minutes after the opening."""
    return f"minute {offset:,.0f}" if opening is None or np.isnan(opening) else format_clock(np.r_[opening + offset])[0]


def percent(chance: float) -> str:
    """Spell a chance. No forecast is certain."""
    return "<1%" if chance < 0.005 else ">99%" if chance > 0.995 else f"{chance:.0%}"


def action_of(advice: Advice, booked: AsBooked, job: str) -> str:
    """Say what to do with the `job`, without a full stop."""
    forward = ", and call the later ones forward" * advice.calls_forward
    if advice.to is None:
        return f"Take {job} off the list{forward}"
    time = when(advice.start, booked.each[advice.to].opening)
    if advice.row in booked.lists.rows[advice.to]:
        return f"Bring {job} forward to {time}{forward}"
    return f"Move {job} to {booked.titles[advice.to]}, at {time}{forward}"


def gain_of(advice: Advice, figures: Expectations) -> str:
    chances = f"from {percent(figures.overtime_chance[advice.row])} to {percent(advice.chance)}"
    return f"That saves {advice.saved:,.0f} minutes of overrun, and the list's chance of one goes {chances}."


def _advice_columns(booked: AsBooked, figures: Expectations, advice: list[Advice]) -> dict[str, Any]:
    saved = np.full(len(booked.table), np.nan)
    texts = np.full(len(booked.table), "", dtype=object)
    for one in advice:
        saved[one.row] = one.saved
        texts[one.row] = f"{action_of(one, booked, 'this')}. {gain_of(one, figures)}"
    return {"minutes_saved": saved, "advice": texts}


def _warn_of_broken(booked: AsBooked, constraints: Constraints, means: Floats) -> None:
    begins = booked.starts + (0.0 if booked.openings is None else booked.openings)
    index = booked.table.index
    if (outside := constraints.outside(np.arange(len(index)), begins)).any():
        warn(f"The jobs in {list_rows(index[outside])} are booked outside their windows.")
    days = booked.lists.per_row(booked.days)
    lists = booked.lists.labels
    overlaps = np.full(len(index), False)
    for rows in pd.Series(days).groupby(days).indices.values() if any(constraints.needs) else ():
        overlaps[rows] = constraints.overlapping(rows, begins[rows], (begins + means)[rows], lists[rows])
    if overlaps.any():
        warn(f"The jobs in {list_rows(index[overlaps])} are booked to overlap another with the same need.")


def _allowed_lists(booked: AsBooked, column: Hashable | None) -> Bools | None:
    """Return a (rows, lists) mask of the lists whose rooms each job may have."""
    if column is None:
        return None
    rooms = [cells for name, cells in booked.names.cells.items() if is_named(name, "room")]
    numbers = pd.to_numeric(rooms[0].astype(str).str.extract(r"(\d+)")[0]) if rooms else pd.Series([np.nan])
    if not numbers.between(1, MAX_ROOMS).all():
        raise CaspError(
            "--allowed-rooms (allowed_rooms) needs each list's room, as a number in a column such as 'room'."
        )
    return read_rooms(get_column(booked.table, column), MAX_ROOMS)[:, numbers.to_numpy(np.intp) - 1]
