"""Reading a rota from a table or a file."""

from collections.abc import Hashable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.core.errors import CaspError, warn
from casp_keras.core.shifts import CLOSED, Shift, Shifts
from casp_keras.files.cells.columns import (
    describe_cells,
    find_column,
    get_column,
    is_gap,
    nearest_column,
    plain_name,
    refuse_cells,
    uniquely_named,
)
from casp_keras.files.cells.days import DayRanges, read_weekdays, weekday_of
from casp_keras.files.cells.hours import read_days_off, window_between
from casp_keras.files.cells.text import as_text, contains, distinct_texts
from casp_keras.files.cells.times import kind_of_times
from casp_keras.files.conventions import Conventions
from casp_keras.files.reading import read_file
from casp_keras.logs.column_names import is_named
from casp_keras.logs.log import as_table
from casp_keras.logs.rota.rota import Rota
from casp_keras.logs.shift_columns import SHIFT_COLUMNS, shifts_of_rows

_OWN_COLUMNS = (*SHIFT_COLUMNS, "status", "weekday")
_HOURS_AS_TYPED = {
    r"^([01]?\d|2[0-4])[.,]([0-5]\d)$": r"\1:\2",
    r"^([01]?\d|2[0-4])(\.0)?$": r"\1:00",
    r"^(12(:00)? ?)?(noon|midday)$": "12:00",
    r"^(12(:00)? ?)?midnight$": "00:00",
}
_LIKE_A_DAY = r"(?i)\d[-/.]\d+[-/.]\d|\d [a-z]{3}|[a-z]{3}\w* \d|^\s*(?:mon|tue|wed|thu|fri)"


def read_rota(source: Any, jobs: pd.DataFrame | None = None) -> Rota | None:
    """Read a rota, unless `source` is None or one already. A file is taken to be written as that of the `jobs` is."""
    if source is None or isinstance(source, Rota):
        return source
    try:
        return _of_table(_table(source, Conventions() if jobs is None else Conventions.of(jobs)))
    except CaspError as error:
        raise CaspError(f"In the rota: {error}") from error


def _table(source: Any, like: Conventions) -> pd.DataFrame:
    if not isinstance(source, str | PathLike):
        return as_table(source)
    conventions = Conventions(encoding=like.encoding, date_order=like.date_order)
    return read_file(Path(source), [*_OWN_COLUMNS, "date"], conventions, is_sparse=True)


def _of_table(table: pd.DataFrame) -> Rota:
    _check_headings(table)
    table = _with_plain_hours(table)
    date = _date_column(table)
    dates = pd.Series(None, table.index, object, "date") if date is None else get_column(table, date)
    days = DayRanges.read(dates)
    if find_column(table, "weekday") is not None:
        days = _on_weekdays(days, get_column(table, "weekday"))
    shifts = shifts_of_rows(table)
    if find_column(table, "status") is not None:
        shifts = _with_days_off(shifts, get_column(table, "status"))
    if (says_nothing := np.array([kind == Shift() for kind in shifts.kinds])[shifts.labels]).any():
        hint = "For a day off, write closed under status."
        is_filled = ~table[says_nothing].isna().all(axis=1).to_numpy()
        refuse_cells(get_column(table, "opens")[says_nothing], is_filled, "when the session opens", hint)
    cells = table.loc[:, [name != date and plain_name(name) not in _OWN_COLUMNS for name in table]]
    return Rota(cells=uniquely_named(cells), dates=dates, days=days, shifts=shifts)


def _check_headings(table: pd.DataFrame) -> None:
    get_column(table, "opens")
    get_column(table, "closes")
    others = table.loc[:, [plain_name(name) not in _OWN_COLUMNS for name in table]]
    for name in _OWN_COLUMNS:
        if find_column(table, name) is None and (near := nearest_column(others, name, 0.8)) is not None:
            raise CaspError(f"The column {near!r} would not be read. Call it {name!r}.")


def _with_plain_hours(table: pd.DataFrame) -> pd.DataFrame:
    """Spell 8.30, 13 and noon as clock times, and move a word such as OFF from the hours to the status."""
    for name in ("opens", "closes"):
        cells = get_column(table, name)
        codes, typed = distinct_texts(cells)
        text = typed.str.strip().str.lower()
        plain = text.replace(_HOURS_AS_TYPED, regex=True)
        is_off = read_days_off(text)[0] & ~contains(text, r"\d")
        if (is_changed := ((plain != text).to_numpy() | is_off)[codes]).any():
            table = table.copy(deep=False)
            table[cells.name] = cells.astype(object).mask(is_changed, plain.mask(is_off, "").to_numpy()[codes])
        if is_off[codes].any():
            status = find_column(table, "status") or "status"
            table[status] = np.where(is_off[codes], "closed", table.get(status, ""))
    return table


def _date_column(table: pd.DataFrame) -> Hashable | None:
    """Find the one column of days, which has the name of the model's own, or is called "date"."""
    found = []
    for name, cells in table.items():
        if plain_name(name) in _OWN_COLUMNS or (is_named(name, "another day") and not is_named(name, "day")):
            continue
        sample = cells[cells.notna()].head(200)
        names_days = is_named(name, "day") and contains(as_text(sample), _LIKE_A_DAY).any()
        if plain_name(name) == "date" or names_days or kind_of_times(sample[~is_gap(sample)]) == "date":
            found.append(name)
    if len(found) > 1:
        raise CaspError(
            f"One column holds the days, but both {found[0]!r} and {found[1]!r} do. Write a range in one cell, as in "
            "2027-03-26 to 2027-03-29, and call a column of weekdays 'weekday'."
        )
    return found[0] if found else None


def _on_weekdays(days: DayRanges, cells: pd.Series) -> DayRanges:
    """Keep the days that are among each row's weekdays. That may also show the order of the dates."""
    weekdays = days.weekdays & read_weekdays(cells)
    wrong = {}
    for order, first in days.first.items():
        is_one_date = first == days.last[order]
        wrong[order] = is_one_date & (weekdays >> weekday_of(np.where(is_one_date, first, 0)) & 1 == 0)
    refuse_cells(cells, min(wrong.values(), key=np.sum), "the weekday of the row's date, or nothing")
    orders = [order for order in wrong if not wrong[order].any()]
    return DayRanges({one: days.first[one] for one in orders}, {one: days.last[one] for one in orders}, weekdays)


def _with_days_off(shifts: Shifts, statuses: pd.Series) -> Shifts:
    is_off, is_unknown = read_days_off(statuses)
    if is_unknown.any():
        warn(
            f"In the rota's {statuses.name!r}, {describe_cells(statuses, is_unknown)}, which is taken as closed. "
            "If it is not, write open."
        )
    return Shifts(
        [*shifts.kinds, *map(_time_off, shifts.kinds)], shifts.labels + len(shifts.kinds) * (is_off | is_unknown)
    )


def _time_off(shift: Shift) -> Shift:
    """Return what a row means if it is marked as off: its hours are blocked, or without any, the whole session."""
    if shift.opening is not None and shift.closing is not None:
        return Shift(breaks=(window_between(shift.opening, shift.closing),))
    return shift if shift.breaks and replace(shift, breaks=()) == Shift() else Shift(closed=CLOSED)
