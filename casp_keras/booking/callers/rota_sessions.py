"""The sessions that a rota offers to callers, though the diary has no row for them yet."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from casp_keras.booking.callers.calendar import Calendar
from casp_keras.booking.callers.session_columns import NONE
from casp_keras.core.arrays import Floats
from casp_keras.files.cells.columns import find_column, is_blank
from casp_keras.files.cells.days import format_date
from casp_keras.logs.column_names import is_named
from casp_keras.logs.rota.rota import Rota


def with_rota_sessions(
    diary: pd.DataFrame, callers: pd.DataFrame, session: Sequence[Hashable], rota: Rota, days: Floats
) -> pd.DataFrame:
    """Add a row for each of the rota's sessions on these days, and on those that callers ask for."""
    calendar = Calendar.of(diary, callers, session)
    date = calendar.names.date or next((name for name in session if _may_hold_dates(name, calendar)), None)
    is_named_in_full = len(calendar.columns) == len(session) and (calendar.labels[len(diary) :] != NONE).all()
    if date is None or is_named_in_full:
        return diary
    asked = [column.days[len(diary) :] for column in calendar.columns if column.days is not None]
    days = np.unique(np.concatenate([days, *asked]))
    cells = {column.name: column.cells for column in calendar.columns}
    known = {name: pd.Series(cells.get(name, []), dtype=object).drop_duplicates() for name in session if name != date}
    known = {name: own for name, own in known.items() if rota.tells_apart(name) or not is_blank(own).all()}
    rows = rota.sessions_on(days[np.isfinite(days)], known, calendar.names.days)
    codes, distinct = pd.factorize(rows.index)
    rows = rows.assign(**{str(date): np.array(list(map(format_date, distinct)), dtype=object)[codes]})
    rows = rows.rename(columns={name: find_column(diary, name) or name for name in rows})
    whole = pd.concat([diary, rows.set_axis(-1 - np.arange(len(rows)))])
    whole.attrs = diary.attrs or callers.attrs
    return whole


def _may_hold_dates(name: Hashable, calendar: Calendar) -> bool:
    """Tell whether a session column that nobody has filled in yet is the one for dates."""
    is_filled = any(column.name == name and (column.keys != NONE).any() for column in calendar.columns)
    return is_named(name, "day") and not is_named(name, "another day") and not is_filled
