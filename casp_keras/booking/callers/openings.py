"""When each session of a diary opens. Its bookings' `start_offset` counts from then."""

from functools import partial

import numpy as np
import pandas as pd

from casp_keras.booking.callers.calendar import Calendar
from casp_keras.booking.callers.session_columns import NONE
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.files.cells.clocks import unwrap_clock
from casp_keras.files.cells.columns import get_column, refuse_cells
from casp_keras.files.cells.hours import read_clock
from casp_keras.logs.column_names import is_named


def declared_openings(table: pd.DataFrame, calendar: Calendar, offsets: Floats, told: Floats) -> Floats:
    """Return the opening that each session's rows without a time give it, or NaN."""
    labels = calendar.labels[: len(table)]
    declared = np.where(np.isnan(offsets) & np.isnan(told) & (labels != NONE), read_clock(table, "opens"), np.nan)
    openings = _commonest(labels, declared, len(calendar), None)
    if (differs := np.abs(declared - np.r_[openings, np.nan][labels]) > 0).any():
        rows = np.isin(labels, labels[differs]) & np.isfinite(declared)
        hint = "For two sessions a day, fit with a second --session column."
        refuse_cells(get_column(table, "opens"), rows, "one opening for each session", hint)
    return openings


def read_openings(
    table: pd.DataFrame,
    callers: pd.DataFrame,
    calendar: Calendar,
    offsets: Floats,
    told: Floats,
    known: Floats,
    opens: float | None,
) -> Floats:
    """Return each session's opening time, from the first source that has one.

    `known` has first the `declared_openings`, and then those of a rota. `opens` is the flag.
    """
    labels = calendar.labels[: len(table)]
    commonest = partial(_commonest, labels, sessions=len(calendar), preferred=opens)
    # A booking that was moved to another session still has the opening of its old one, so a row without a time wins.
    openings, of_rota = known
    of_bookings = commonest(read_clock(table, "opens")), commonest(np.round(told - offsets) % MINUTES_PER_DAY)
    of_callers = np.r_[np.full(len(table), np.nan), read_clock(callers, "opens")][calendar.firsts]
    for times in (*of_bookings, of_callers, of_rota):
        openings = np.where(np.isnan(openings), times, openings)
    if opens is not None:
        return np.nan_to_num(openings, nan=opens)
    if (rows := np.isfinite(told) & np.r_[np.isnan(openings), False][labels]).any():
        np.fmin.at(openings, labels[rows], unwrap_clock(told[rows], labels[rows]))
    others = [column for column in calendar.columns if column.days is None]
    # Another doctor may open at the same time, but another part of the day does not.
    for columns in (others, [one for one in others if not is_named(one.name, "staff", "room")]):
        if np.isnan(openings).any():
            openings = _shared(openings, calendar, [one.keys[calendar.firsts] for one in columns], len(table))
    return openings


def _shared(openings: Floats, calendar: Calendar, keys: list[Ints], diary_rows: int) -> Floats:
    """Fill in the opening that all sessions with the same keys share: the diary's, and those of earlier callers."""
    is_in_diary = calendar.firsts < diary_rows
    groups = keys or [np.zeros(len(openings), np.intp)]
    extremes = []
    for extreme, gap in (("min", np.inf), ("max", -np.inf)):
        of_diary = pd.Series(openings).where(is_in_diary).groupby(groups).transform(extreme)
        known = pd.Series(np.where(is_in_diary, of_diary, openings)).fillna(gap)
        extremes.append(known.groupby(groups).transform(f"cum{extreme}").to_numpy())
    earliest, latest = extremes
    return np.where(np.isnan(openings) & (earliest == latest), earliest, openings)


def _commonest(labels: Ints, times: Floats, sessions: int, preferred: float | None) -> Floats:
    """Return each session's commonest time. `preferred` wins a tie, since the other may have been changed by hand."""
    known = np.isfinite(times) & (labels != NONE)
    commonest = np.full(sessions, np.nan)
    values, codes = np.unique(times[known], return_inverse=True)
    if len(values):
        votes = np.bincount(labels[known] * len(values) + codes, minlength=sessions * len(values))
        votes = votes.reshape(sessions, -1) * (1 + 0.01 * (values == preferred))
        commonest = np.where(votes.any(axis=1), values[votes.argmax(axis=1)], np.nan)
    return commonest
