"""The rows of a diary that are no bookings, but close days or block hours. They are read as rows of a rota are."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from casp_keras.booking.callers.calendar import Calendar
from casp_keras.booking.callers.diary import TIME_COLUMNS, Statuses, lengths_of_ranges
from casp_keras.core.arrays import Bools
from casp_keras.core.errors import warn
from casp_keras.core.shifts import CLOSED, Shift, Shifts
from casp_keras.files.cells.columns import (
    describe_cells,
    find_column,
    get_column,
    is_blank,
    is_gap,
    list_rows,
    plain_name,
)
from casp_keras.files.cells.days import DayRanges, is_range_of_dates
from casp_keras.files.cells.hours import read_clock, read_days_off, window_between
from casp_keras.files.cells.marks import meanings
from casp_keras.files.cells.text import as_text, contains
from casp_keras.logs.column_names import is_named
from casp_keras.logs.lists import ListReader
from casp_keras.logs.rota.rota import Rota


@dataclass(frozen=True, eq=False)
class DaysOff:
    """Those `rows` of a diary, with the shift that each gives to the sessions that it names."""

    rows: pd.DataFrame
    shifts: Shifts

    @classmethod
    def split(cls, diary: pd.DataFrame, reader: ListReader, statuses: Statuses) -> tuple["DaysOff", pd.DataFrame]:
        """Find a diary's days off. Also return the diary without their ranges of days and of time."""
        session = [name for name in (find_column(diary, name) for name in reader.session) if name is not None]
        told = read_clock(diary, "appointment")
        is_timed = _any_filled(diary, TIME_COLUMNS)
        has_job = _has_job(diary, reader)
        is_cancelled = statuses.cancelled(diary)
        is_closed = statuses.closed(diary)
        begins = told
        ends = told + lengths_of_ranges(diary, told)
        closes = is_closed | (is_cancelled & ~is_timed & ~has_job)
        for cells in statuses.columns(diary):
            is_off, is_unknown = read_days_off(cells)
            closes |= is_off & ~is_timed & ~(has_job & (meanings(cells).isin(("cancelled", "missed")).to_numpy()))
            if (is_unknown := is_unknown & ~is_timed & ~has_job & _any_filled(diary, session)).any():
                warn(
                    f"In the diary's {cells.name!r}, {describe_cells(cells, is_unknown)}, which is taken as "
                    "closed. If it is not, write open."
                )
            closes |= is_unknown
            if (is_blocked := contains(as_text(cells), "(?i)block")).any():
                begins = np.where(is_blocked & ~is_timed, read_clock(diary, "opens"), begins)
                ends = np.where(is_blocked & ~is_timed, read_clock(diary, "closes"), ends)
                has_job = has_job & ~is_blocked
                if (has_no_end := is_blocked & is_timed & ~(ends > begins)).any():
                    warn(
                        f"The diary's {list_rows(diary.index[has_no_end])} is blocked for one job's time only. "
                        "Write a range, as in 09:00-11:00."
                    )
        blocks = (ends > begins) & ~has_job & ~is_cancelled & ~is_closed
        closes &= ~blocks
        if session and (names_nothing := closes & ~_any_filled(diary, session)).any():
            warn(f"The diary's {list_rows(diary.index[names_nothing])} names no day and no session, so it closes none.")
            closes &= ~names_nothing

        windows = [Shift(breaks=(window_between(*times),)) for times in zip(begins[blocks], ends[blocks], strict=True)]
        kinds = {kind: place for place, kind in enumerate(dict.fromkeys([Shift(closed=CLOSED), *windows]))}
        labels = np.zeros(len(diary), np.intp)
        labels[blocks] = [kinds[one] for one in windows]
        is_off = closes | blocks
        rest = _emptied(diary, blocks & is_timed, TIME_COLUMNS)
        rest = _emptied(rest, blocks & ~is_timed, ("opens", "closes"))
        for name in session:
            is_range = is_off.copy()
            is_range[is_off] = is_range_of_dates(diary[name][is_off])
            rest = _emptied(rest, is_range, [name])
        return cls(diary[is_off], Shifts(list(kinds), labels[is_off])), rest

    def shifts_of(self, calendar: Calendar) -> Shifts:
        """Return what the rows say of each session."""
        if self.rows.empty:
            return Shifts.none(len(calendar))
        names = calendar.names
        has_dates = names.date is not None and find_column(self.rows, names.date) is not None
        dates = get_column(self.rows, names.date) if has_dates else pd.Series(None, self.rows.index, object)
        rota = Rota(cells=self.rows, dates=dates, days=DayRanges.read(dates), shifts=self.shifts, title="diary")
        return rota.changes_to(names)


def _has_job(diary: pd.DataFrame, reader: ListReader) -> Bools:
    """Mark the rows that fill a job's own feature, or say who it is."""
    people = [name for name in diary if is_named(name, "person", "serial")]
    of_sessions = set(map(plain_name, reader.session))
    return _any_filled(diary, [name for name in (*reader.features, *people) if plain_name(name) not in of_sessions])


def _any_filled(diary: pd.DataFrame, names: Sequence[Hashable]) -> Bools:
    wanted = set(map(plain_name, names))
    filled = (~is_gap(cells) & ~is_blank(cells) for name, cells in diary.items() if plain_name(name) in wanted)
    return np.any([np.full(len(diary), False), *filled], axis=0)


def _emptied(diary: pd.DataFrame, rows: Bools, names: Sequence[Hashable]) -> pd.DataFrame:
    if not rows.any():
        return diary
    diary = diary.copy(deep=False)
    for name in filter(None, (find_column(diary, name) for name in names)):
        diary[name] = diary[name].mask(rows)
    return diary
