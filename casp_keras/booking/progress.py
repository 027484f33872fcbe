"""The state of a session that is under way, read from its list."""

from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.booking.appointments import EARLY, ROOM, after_opening, is_unchanged
from casp_keras.booking.rooms.dealing import in_order_of_time
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.errors import CaspError, check_count, check_number, warn, withholding_warnings
from casp_keras.core.terms import Terms
from casp_keras.files.cells.columns import find_column, get_column, is_gap, refuse_cells
from casp_keras.files.cells.marks import read_absences, read_statuses
from casp_keras.files.cells.numbers import to_numbers
from casp_keras.files.cells.times import Times, clock_minutes

# Minutes that are still plausible: of opening early, and of delay beyond the list's own length.
_EARLY_OPENING = 15
_LONG_DELAY = 180


@dataclass(frozen=True, eq=False)
class Progress:
    """The state of a session at the time `now`. Times are minutes after the `opening`, a clock time if it is known.

    Attributes:
        starts: Each row's appointment, or NaN for an add-on that has none yet.
        unfinished: The rows that are neither finished nor known not to come.
        running: How long each of the first few of those has been served. Any other server is free.
    """

    starts: Floats
    opening: float | None
    now: float
    unfinished: Ints
    running: Floats

    @classmethod
    def read(cls, table: pd.DataFrame, now: Any, finished: int | Hashable, running: Any, terms: Terms) -> "Progress":
        rules = terms.rules
        cells, starts, opening = _read_appointments(table)
        opening = terms.opening if opening is None else opening
        if isinstance(finished, str):
            done, absent = read_statuses(get_column(table, finished))
        elif (count := check_count("finished", finished, least=0)) <= len(table):
            done = np.arange(len(table)) < count
            absent = np.full(len(table), False)
        else:
            raise CaspError(f"At most the list's {len(table)} jobs can be finished, but finished is {count}.")
        if rules.no_show is not None and find_column(table, rules.no_show) is not None:
            absent = absent | read_absences(get_column(table, rules.no_show))
        rows = np.flatnonzero(~done & ~absent)
        if not len(rows):
            raise CaspError("Replanning needs a job that is still to be done, but all are finished or did not come.")
        # The other rows keep their old times, which new ones may have passed.
        under_way = _read_running(running, rules.servers, len(rows))
        queue = rows[len(under_way) :]
        queue = queue[np.isfinite(starts[queue])]
        refuse_cells(
            cells.iloc[queue], np.diff(starts[queue], prepend=-np.inf) < 0, "the times of one session, in order"
        )
        minutes = _read_now(now, opening)
        _check_time(
            minutes, max(under_way, default=None), starts[np.isfinite(starts)], has_begun=bool((done & ~absent).any())
        )
        begun = rows[: len(under_way)]
        starts[begun] = np.where(np.isnan(starts[begun]), minutes - under_way, starts[begun])
        return cls(starts, opening, minutes, rows, under_way)


def rows_of_room(table: pd.DataFrame, room: int) -> pd.DataFrame:
    """Return the rows of one `room`, in the order of their times."""
    cells = get_column(table, ROOM)
    _, starts, _ = _read_appointments(table)
    rows = in_order_of_time(starts, read_allowances(table))
    rows = rows[to_numbers(cells).values[rows] == check_count("The room", room)]
    if not len(rows):
        raise CaspError(f"No job is in room {room}. Check it against the column {cells.name!r}.")
    return table.iloc[rows]


def refuse_rooms(table: pd.DataFrame) -> None:
    """Refuse a list that was dealt into several rooms: each has a job at the opening that is no double booking."""
    if (name := find_column(table, ROOM)) is None:
        return
    opens_room = (_read_appointments(table)[1] == 0) & (read_allowances(table) > 0)
    rooms = pd.Series(opens_room).groupby(to_numbers(table[name]).values).any()
    if len(rooms) > 1 and rooms.all():
        raise CaspError(
            f"Replanning is for one room, but the list has {len(rooms)}. Give --room (room), "
            "or --servers (servers) if they share a queue."
        )


def opening_of(table: pd.DataFrame) -> float | None:
    with withholding_warnings():
        return _read_appointments(table)[2]


def read_allowances(table: pd.DataFrame) -> Floats:
    """Return each row's allowance, or NaN where the list has none."""
    name = find_column(table, "allowance")
    return np.full(len(table), np.nan) if name is None else to_numbers(table[name], decimal=".").values


def _read_running(running: Any, servers: int, unfinished: int) -> Floats:
    each = [] if running is None else [running] if np.ndim(running) == 0 else list(running)
    if len(each) > min(servers, unfinished):
        limit = f"the {servers} of --servers (servers)" if len(each) > servers else f"the {unfinished} unfinished"
        raise CaspError(f"No more jobs can be under way than {limit}, but running has {len(each)}.")
    return np.array([check_number("running", minutes) for minutes in each])


def _read_appointments(table: pd.DataFrame) -> tuple[pd.Series, Floats, float | None]:
    """Return the column of appointments, their minutes after the opening, and the opening if it is known."""
    offsets, clock = (find_column(table, name) for name in ("start_offset", "appointment"))
    if offsets is None and clock is None:
        raise CaspError("Replanning needs a schedule, but the list has no start_offset or appointment. Book it first.")
    is_timed = ~np.all([is_gap(table[name]) for name in (offsets, clock) if name is not None], axis=0)
    if not is_timed.any():
        raise CaspError("Replanning needs a schedule, but no job of the list has a time. Book it first.")
    starts = np.full(len(table), np.nan)
    if offsets is not None:
        starts, is_text = to_numbers(table[offsets], decimal=".")
        refuse_cells(table[offsets], is_text | (starts < -EARLY), "minutes after the opening")
        if clock is None:
            return table[offsets], starts.copy(), None
    told = Times.required(table[clock]).clock
    refuse_cells(table[clock], np.isnan(told) & is_timed, "clock times such as 08:15")
    if np.isnan(starts).all():
        opening = float(round(told[is_timed][0]))
        return table[clock], after_opening(told, opening), opening
    # A time that was changed by hand counts as changed, so the opening is the one that most rows agree on.
    opening = float(pd.Series(np.round(told - starts) % MINUTES_PER_DAY).value_counts(sort=False).idxmax())
    unchanged = is_unchanged(starts, told, opening)
    if unchanged[np.isfinite(starts)].mean() < 0.5:
        warn(f"Columns {clock!r} and {offsets!r} disagree in most rows, and {clock!r} is used. Remove the older one.")
    return table[clock], np.where(unchanged, starts, after_opening(told, opening)), opening


def _read_now(now: Any, opening: float | None) -> float:
    if isinstance(now, Real):
        return check_number("now", now)
    clock = clock_minutes(now, "The present time")
    if opening is None:
        raise CaspError(
            f"The schedule has no clock times, so now must be minutes after the opening, but is {now!r}. "
            "Give a number, or book the list with its opening time."
        )
    return float(after_opening(clock, opening))


def _check_time(now: float, running: float | None, starts: Floats, *, has_begun: bool) -> None:
    since = now - (0.0 if running is None else running)
    remedy = "Check the time: it is HH:MM on a 24-hour clock, or minutes after the opening."
    if (has_begun or running is not None) and since < min(starts.min(), 0) - _EARLY_OPENING:
        job = "A job that is finished" if running is None else f"A job that has run for {running:g} minutes"
        opens = f"opened {now:g} minutes ago" if now >= 0 else f"opens in {-now:g} minutes"
        raise CaspError(f"{job} began before the session, which {opens}. {remedy}")
    if since > 2 * starts.max() + _LONG_DELAY:
        warn(f"The present time is {(now - starts.max()) / 60:.0f} hours after the last appointment. {remedy}")
