"""Bringing a booked list up to date. Its times show the terms that it was booked under."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.booking.add_ons import in_new_order, place_add_ons
from casp_keras.booking.booker import Booker
from casp_keras.booking.clock_changes import refuse_skipped_hour
from casp_keras.booking.grid import is_on_grid
from casp_keras.booking.progress import Progress, opening_of, read_allowances, refuse_rooms, rows_of_room
from casp_keras.booking.replanning import replan
from casp_keras.booking.timetable import Timetable
from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.errors import CaspError, warn
from casp_keras.core.layout import allowances_behind, lay_out, until_next
from casp_keras.core.shifts import Shift
from casp_keras.core.terms import Terms
from casp_keras.files.cells.columns import find_column, get_column, is_blank, list_rows
from casp_keras.logs.rota.rota import Rota

_FINEST_GRID = 2
_TIMES_TO_SHOW_A_GRID = 5
_SHORTEST_BREAK = 10
_MAY_BE_STALE = ("expected_overtime", "overtime_chance", "clash_chance")


def replan_list(
    booker: Booker,
    table: pd.DataFrame,
    *,
    now: Any,
    finished: int | str,
    running: Any,
    notice: float,
    room: int | None,
    rota: Rota | None,
) -> pd.DataFrame:
    """Replan a list as `Policy.replan` describes. Its times must fit the rules that the user has not stated."""
    stated = booker.terms.stated
    if room is not None:
        table = rows_of_room(table, room)
    elif "servers" not in stated:
        refuse_rooms(table)
    table = _in_one_session(table, booker.reader.session_columns(table, None))
    sessions = booker.reader.sessions(table)
    if len(sessions) > 1:
        raise CaspError(f"Replanning is for one session, but the list has {len(sessions)}. Keep the rows of one.")
    timetable = Timetable(replace(booker.terms, opening=opening_of(table)), booker.reader, rota)
    terms = (
        timetable.of_sessions(table, sessions)[0] if room is None else timetable.of_rooms(table, sessions, room)[0][-1]
    )
    if terms.closed:
        raise CaspError(f"{terms.closed} So {timetable.names(table, sessions).in_words(np.r_[0])} cannot be replanned.")
    progress = Progress.read(table, now, finished, running, terms)
    terms = _from_opening_of_list(terms, progress)
    outlook = booker.outlook(table, sessions)
    is_timed = np.isfinite(progress.starts)
    as_booked = _of_rows(progress, is_timed)
    if "servers" not in stated and (found := _other_servers(table[is_timed], as_booked, terms)):
        raise CaspError(
            f"The list seems to be booked for --servers {found}, and the model has {terms.rules.servers}. "
            "Give --servers (servers)."
        )
    add_ons = progress.unfinished[~is_timed[progress.unfinished]]
    progress = place_add_ons(progress, outlook, terms)
    columns = replan(progress, outlook, terms, notice)
    columns["moved_by"][add_ons] = np.nan
    starts = columns["start_offset"]
    refuse_skipped_hour(starts, table, booker.reader.session, progress.opening)
    if "slot" not in stated:
        _warn_if_off_grid(as_booked.starts, starts[np.isfinite(starts)], terms.rules.slot)
    if "breaks" not in stated:
        _check_breaks(table[is_timed], as_booked, terms, has_moves=bool(np.nan_to_num(columns["moved_by"]).any()))
    is_late = (starts + 0.5 >= (terms.costs.session_length or np.inf)) & (columns["moved_by"] != 0)
    if is_late.any():
        warn(f"The new times in {list_rows(table.index[is_late])} are after the session closes.")
    return _updated(table, columns, progress, terms, outlook.means()).iloc[in_new_order(progress, add_ons)]


def _in_one_session(table: pd.DataFrame, columns: Sequence[Hashable]) -> pd.DataFrame:
    """Fill the session cells that an add-on's row leaves empty."""
    for cells in (get_column(table, name) for name in columns):
        if (is_empty := is_blank(cells)).any() and not is_empty.all():
            table = table.copy(deep=False)
            table[cells.name] = cells.mask(is_empty, cells[~is_empty].iloc[0])
    return table


def _from_opening_of_list(terms: Terms, progress: Progress) -> Terms:
    """Count from the opening that the list's times count from, which may be its first appointment."""
    if progress.opening is None or terms.opening is None or terms.opening == progress.opening:
        return terms
    closing = terms.opening + (terms.costs.session_length or 0.0) if terms.closes else None
    return terms.during(Shift(opening=progress.opening, closing=closing))


def _of_rows(progress: Progress, rows: Bools) -> Progress:
    """Return the progress of the list without the other rows."""
    unfinished = progress.unfinished[rows[progress.unfinished]]
    return replace(progress, starts=progress.starts[rows], unfinished=(rows.cumsum() - 1)[unfinished])


def _warn_if_off_grid(old: Floats, new: Floats, slot: float | None) -> None:
    """Warn if the new times leave a grid that the old ones show."""
    step = np.gcd.reduce(np.round(old * 60).astype(np.int64)) / 60
    if step < _FINEST_GRID or len(set(old)) < _TIMES_TO_SHOW_A_GRID or (slot and is_on_grid(old, slot).all()):
        return
    if not is_on_grid(new, step).all():
        warn(f"The old times were {step:g}-minute steps, and the new are not. To keep a grid, give --slot (slot).")


def _check_breaks(table: pd.DataFrame, progress: Progress, terms: Terms, *, has_moves: bool) -> None:
    """Refuse to move anybody on a list with other breaks, which show as the time that its allowances leave out."""
    starts = progress.starts[progress.unfinished]
    breaks = terms.breaks
    servers = terms.rules.servers
    allowances = read_allowances(table)
    has_other: bool | np.bool_ = False
    # A time that was changed by hand moves no other, so the last two must both show the break.
    if servers == 1 and len(starts) == len(table):
        spare = until_next(np.maximum(starts, 0), breaks) - allowances[:-1]
        has_other = len(spare) > 0 and min(np.nansum(spare[:-1]), np.nansum(spare)) >= _SHORTEST_BREAK
    elif servers > 1 and find_column(table, "moved_by") is None and np.isfinite(allowances).all():
        spare = progress.starts - lay_out(allowances[None], servers=servers, breaks=breaks)[0]
        has_other = spare[-2:].min() >= _SHORTEST_BREAK
    known = " and ".join(map(str, breaks.windows)) or "none"
    message = f"The list seems to be booked around other breaks than those known ({known}). Give them with --break."
    # One time in a break may have been put there by hand, and is moved out. Several show a list without that break.
    in_breaks = (breaks.resume(starts) > starts + 1).sum()
    if has_moves and np.isfinite(allowances).any() and (has_other or in_breaks > 1):
        raise CaspError(f"{message} If those known are right, remove the list's column 'allowance'.")
    if has_other or in_breaks:
        warn(message)


def _other_servers(table: pd.DataFrame, progress: Progress, terms: Terms) -> int | None:
    """Find the number of servers for which a list's allowances lead to its times, if that is not the expected one."""
    allowances = read_allowances(table)[None]

    def fits(servers: int) -> bool:
        starts = lay_out(allowances, servers=servers, breaks=terms.breaks, slot=terms.rules.slot)
        return np.allclose(starts, progress.starts, rtol=0, atol=0.1)

    if not np.isfinite(allowances).all() or fits(terms.rules.servers):
        return None
    return next(filter(fits, range(1, int((progress.starts == 0).sum()) + 1)), None)


def _updated(
    table: pd.DataFrame, columns: dict[str, Any], progress: Progress, terms: Terms, means: Floats
) -> pd.DataFrame:
    """Return the list with its new columns, allowances to match, and no figure left over from before."""
    if find_column(table, "allowance") is not None:
        allowances = read_allowances(table).copy()
        rows = progress.unfinished
        starts = columns["start_offset"][None, rows]
        allowances[rows] = np.where(np.isnan(columns["moved_by"][rows]), means[rows], allowances[rows])
        real = np.full((1, len(rows)), True)
        allowances[rows] = allowances_behind(starts, real, terms.breaks, terms.rules.servers, allowances[None, rows])[0]
        columns = columns | {"allowance": allowances}
    stale = (find_column(table, name) for name in _MAY_BE_STALE if name not in columns)
    table = table.drop(columns=[name for name in stale if name is not None])
    return table.rename(columns={find_column(table, name) or name: name for name in columns}).assign(**columns)
