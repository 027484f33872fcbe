"""Checks of the columns that callers and a diary have."""

from collections.abc import Hashable

import pandas as pd

from casp_keras.booking.callers.diary import TIME_COLUMNS, Statuses
from casp_keras.core.errors import CaspError
from casp_keras.files.cells.columns import find_column, get_column, is_blank, list_rows, plain_name, uniquely_named
from casp_keras.files.cells.times import kind_of_times
from casp_keras.logs.column_names import is_named
from casp_keras.logs.lists import ListReader


def check_callers(callers: pd.DataFrame, reader: ListReader, statuses: Statuses) -> None:
    for name, near in reader.misnamed(callers).items():
        if kind_of_times(callers[near]) == "date":
            raise CaspError(f"The callers' days belong in a column {name!r}. Rename {near!r}, or add an empty one.")
    reader.warn_of_misnamed(callers)
    if name := next((name for name in TIME_COLUMNS if _is_filled(callers, name)), None):
        raise CaspError(
            f"Booking adds a column {name!r}, but the callers have one. Rename or remove it, or if they "
            "have their times already, give them as the diary."
        )
    if (cancelled := statuses.cancelled(callers)).any():
        raise CaspError(f"The callers in {list_rows(callers.index[cancelled])} have cancelled. Remove them.")


def check_diary(diary: pd.DataFrame, callers: pd.DataFrame, reader: ListReader, statuses: Statuses) -> None:
    """Refuse a diary whose days or times are under other headings, since its bookings would go unseen."""
    if statuses.named is not None and len(diary):
        get_column(diary, statuses.named)
    own = [*TIME_COLUMNS, "opens", *reader.session, *reader.features]
    if len(diary) and all(find_column(diary, name) is None for name in own):
        raise CaspError(f"A diary has some of the columns {own}, but this one has {list(diary.columns)}.")
    known = set(map(plain_name, [*own, *callers.columns]))
    others = uniquely_named(diary[[name for name in diary if plain_name(name) not in known]])
    has_times = any(find_column(diary, name) is not None for name in TIME_COLUMNS)
    of_jobs = {*map(plain_name, reader.features)} - {*map(plain_name, reader.session)}
    times = (cells for name, cells in others.items() if is_named(name, "booked", "clock", "start"))
    has_jobs = any(_is_filled(diary, name) for name in of_jobs)
    if not has_times and (has_jobs or any(kind_of_times(cells) == "clock" for cells in times)):
        raise CaspError("The diary has jobs, but no column of their times. Name that column 'appointment'.")
    lacking = [name for name in reader.session if is_named(name, "day") and find_column(diary, name) is None]
    days = [name for name in others if is_named(name, "day") and not is_named(name, "another day")]
    if lacking and days:
        raise CaspError(f"The diary's days belong in a column {lacking[0]!r}. Rename {days[0]!r}.")


def _is_filled(table: pd.DataFrame, name: Hashable) -> bool:
    return find_column(table, name) is not None and not is_blank(get_column(table, name)).all()
