"""The columns `opens`, `closes`, `breaks` and `servers`, in a rota, a list or a diary."""

from collections.abc import Container
from dataclasses import replace

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY, Window
from casp_keras.core.errors import CaspError
from casp_keras.core.shifts import Shift, Shifts
from casp_keras.files.cells.columns import find_column, get_column, list_rows, refuse_cells
from casp_keras.files.cells.hours import AFTERNOON, read_breaks, read_clock
from casp_keras.files.cells.numbers import to_numbers

SHIFT_COLUMNS = ("opens", "closes", "breaks", "servers")
_HALF_DAY = 12 * 60


def shifts_of_rows(table: pd.DataFrame, columns: Container[str] = SHIFT_COLUMNS) -> Shifts:
    """Read each row's shift from those of the `columns` that the table has."""
    table = table[[find_column(table, name) for name in SHIFT_COLUMNS if name in columns and find_column(table, name)]]
    if table.columns.empty:
        return Shifts.none(len(table))
    opening = read_clock(table, "opens")
    closing = read_clock(table, "closes")
    if (is_backwards := (closing <= opening) & (opening < AFTERNOON)).any():
        rule = "times after the opening, on a 24-hour clock or as in 01:00 +1 for the next day"
        refuse_cells(get_column(table, "closes"), is_backwards, rule)
    closing = closing + MINUTES_PER_DAY * (closing <= opening)
    codes, breaks = np.zeros(len(table), np.intp), [tuple[Window, ...]()]
    if find_column(table, "breaks") is not None:
        codes, breaks = read_breaks(get_column(table, "breaks"))
    values = pd.DataFrame({"opening": opening, "closing": closing, "breaks": codes, "servers": _servers(table)})
    labels = values.groupby(list(values), dropna=False, sort=False).ngroup().to_numpy()
    kinds = [
        Shift(
            opening=None if np.isnan(row.opening) else row.opening,
            closing=None if np.isnan(row.closing) else row.closing,
            breaks=breaks[row.breaks],
            servers=None if np.isnan(row.servers) else int(row.servers),
        )
        for row in values.iloc[np.unique(labels, return_index=True)[1]].itertuples()
    ]
    if (is_unclear := np.array([_has_break_on_12_hours(kind) for kind in kinds])[labels]).any():
        refuse_cells(get_column(table, "breaks"), is_unclear, "times on a 24-hour clock, such as 13:00-14:00")
    return Shifts(kinds, labels)


def shifts_of_sessions(table: pd.DataFrame, labels: Ints, sessions: int, columns: Container[str]) -> Shifts:
    """Read each session's shift from its rows. One filled cell is enough, and a negative label is no session."""
    of_rows = shifts_of_rows(table, columns)
    says_something: Bools = np.array([kind != Shift() for kind in of_rows.kinds])[of_rows.labels] & (labels >= 0)
    pairs = pd.DataFrame({"session": labels, "kind": of_rows.labels})[says_something].drop_duplicates()
    shifts: dict[int, Shift] = {}
    for row, session, kind in pairs.itertuples():
        known = shifts.get(session, Shift())
        new = of_rows.kinds[kind]
        if new.overruled(replace(known, breaks=())) != replace(known.overruled(new), breaks=new.breaks):
            rows = [*pairs.index[(pairs["session"] == session) & (pairs.index <= row)]]
            raise CaspError(
                f"A session has one set of hours, but {list_rows(table.index[rows])} give it different ones. "
                "Correct that. For two sessions a day, fit with a second --session column."
            )
        shifts[session] = known.overruled(new)
    kinds = {kind: place for place, kind in enumerate(dict.fromkeys([Shift(), *shifts.values()]))}
    own = np.zeros(sessions, np.intp)
    own[list(shifts)] = [kinds[shift] for shift in shifts.values()]
    return Shifts(list(kinds), own)


def _servers(table: pd.DataFrame) -> Floats:
    if find_column(table, "servers") is None:
        return np.full(len(table), np.nan)
    cells = get_column(table, "servers")
    numbers, is_text = to_numbers(cells)
    hint = "For a session that takes nobody, write closed under status."
    refuse_cells(cells, is_text | (numbers < 1) | (numbers % 1 > 0), "whole numbers of 1 or more, or nothing", hint)
    return numbers


def _has_break_on_12_hours(shift: Shift) -> bool:
    """Tell whether a break such as 1:00-2:00 lies before the session, and would lie in it 12 hours later."""
    if shift.opening is None or shift.closing is None:
        return False
    ends = [window.begins + window.length for window in shift.breaks]
    return any(
        end <= shift.opening < end + _HALF_DAY < shift.closing < MINUTES_PER_DAY and end < 7 * 60 for end in ends
    )
