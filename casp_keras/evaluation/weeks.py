"""Where each session of a log lies in the week of its doctor or room."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from casp_keras.core.breaks import Window
from casp_keras.files.cells.days import weekday_of
from casp_keras.files.cells.hours import holds_parts_of_day
from casp_keras.files.cells.text import as_text
from casp_keras.logs.column_names import is_named
from casp_keras.logs.log import Log
from casp_keras.logs.session_names import SessionNames
from casp_keras.logs.sessions import name_key


def shifts_of_week(log: Log, session: Sequence[Hashable]) -> pd.DataFrame | None:
    """Return for each session `who` has it, its `weekday` and `part` of the day, and its hours on the clock.

    Those are `opens`, `closes` (NaN without a rota), `breaks` and the `first` appointment. Without dates or without a
    clock, there is no week.
    """
    firsts = log.sessions.rows[:, 0]
    names = SessionNames.of(log.table, firsts, session)
    # Where day and month are in doubt, they are read so as to span the shortest time.
    days = min(names.days.values(), key=np.ptp, default=None)
    if days is None or log.run.opening is None or np.isnan(days).any():
        return None
    who = pd.Series("", range(len(firsts)))
    part = pd.Series("", range(len(firsts)))
    for name, cells in names.cells.items():
        keys = name_key(cells)
        spelt = as_text(cells).groupby(keys).transform("first").to_numpy(object)
        if holds_parts_of_day(cells) or is_named(name, "session"):
            part += " " + spelt
        else:
            who += np.where(who == "", "", ", ") + (f"{name} " + spelt if all(map(str.isdigit, spelt)) else spelt)
    first = log.run.opening[firsts]
    hours = {"first": first, "opens": first, "closes": np.nan}
    breaks = [tuple(map(Window.read, log.run.breaks))] * len(firsts)
    if log.run.shifts is not None:
        shifts = log.run.shifts.at(firsts)
        opens = np.where(np.isnan(shifts.values("opening")), first, shifts.values("opening"))
        hours |= {"opens": opens, "closes": opens + shifts.lengths(opens)}
        breaks = [shifts.of(session).breaks for session in range(len(firsts))]
    return pd.DataFrame({"who": who, "weekday": weekday_of(days), "part": part, "breaks": breaks, **hours})
