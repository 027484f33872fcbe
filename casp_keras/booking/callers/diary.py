"""What a diary's rows say: who has which time, who has cancelled, and when each session opens."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from casp_keras.booking.appointments import EARLY, after_opening, is_unchanged
from casp_keras.booking.callers.calendar import NONE, Calendar
from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.errors import CaspError
from casp_keras.files.cells.columns import find_column, get_column, in_words, is_gap, list_rows, refuse_cells
from casp_keras.files.cells.marks import meanings
from casp_keras.files.cells.numbers import to_numbers
from casp_keras.files.cells.times import Times

_GONE = ("cancelled", "missed")


@dataclass(frozen=True, eq=False)
class Diary:
    """One value for each of its rows. A row without a time only says that its session exists.

    Attributes:
        starts: Minutes after the session's opening; NaN for a row without a time.
        is_gone: Marked as cancelled, or as not coming.
        openings: For each session of the calendar, on the clock; NaN if that is not known.
    """

    calendar: Calendar
    labels: Ints
    starts: Floats
    is_gone: Bools
    openings: Floats

    @classmethod
    def read(
        cls, table: pd.DataFrame, callers: pd.DataFrame, calendar: Calendar, opens: float | None, is_gone: Bools
    ) -> "Diary":
        """Where a row's `appointment` and its `start_offset` disagree, the time that the caller was told counts."""
        labels, offsets, told = calendar.labels[: len(table)], _offsets(table), _clock(table, "appointment")
        is_timed = np.isfinite(offsets) | np.isfinite(told)
        if (lost := is_timed & (labels == NONE) & ~is_gone).any():
            names = in_words([repr(column.name) for column in calendar.columns])
            raise CaspError(
                f"Each booking in the diary needs its session in {names}, but {list_rows(table.index[lost])} lack(s) "
                "that. Fill it in."
            )
        sessions, is_in = len(calendar), labels != NONE
        implied = np.round(told - offsets) % MINUTES_PER_DAY
        stated = _commonest(labels[is_in], _clock(table, "opens")[is_in], sessions, opens)
        openings = np.where(np.isnan(stated), _commonest(labels[is_in], implied[is_in], sessions, opens), stated)
        for_new = np.r_[np.full(len(table), np.nan), _clock(callers, "opens")][calendar.firsts]
        openings = np.where(np.isnan(openings), for_new, openings)
        if opens is None:
            first_told = np.full(sessions, np.nan)
            np.fmin.at(first_told, labels[is_in], told[is_in])
            openings = np.where(np.isnan(openings), first_told, openings)
            opens = _only(openings[calendar.firsts < len(table)])
        openings[np.isnan(openings)] = opens

        opening = np.r_[openings, np.nan][labels]
        starts = np.where(np.isnan(told) | is_unchanged(offsets, told, opening), offsets, after_opening(told, opening))
        return cls(calendar, labels, np.where(is_in, starts, np.nan), is_gone, openings)

    @property
    def is_booked(self) -> Bools:
        return np.isfinite(self.starts) & ~self.is_gone


def read_gone(table: pd.DataFrame, status: Hashable | None, marks: Iterable[Hashable]) -> Bools:
    """Who has a `status` such as "cancelled" or "DNA", or a yes in one of the columns of `marks`.

    Any other word leaves the booking as it is, since a time that is handed out twice does more harm than a gap.
    """
    said = {"status": _GONE} | dict.fromkeys(marks, (*_GONE, "yes"))
    if status is not None and len(table):
        said[get_column(table, status).name] = (*_GONE, "yes")
    is_gone = np.full(len(table), False)
    for name, words in said.items():
        if find_column(table, name) is not None:
            is_gone |= meanings(get_column(table, name)).isin(words).to_numpy()
    return is_gone


def _offsets(table: pd.DataFrame) -> Floats:
    if find_column(table, "start_offset") is None:
        return np.full(len(table), np.nan)
    cells = get_column(table, "start_offset")
    offsets, is_text = to_numbers(cells, decimal=".")
    refuse_cells(cells, is_text | (offsets < -EARLY), "minutes after the opening, or nothing")
    return offsets


def _clock(table: pd.DataFrame, name: str) -> Floats:
    if find_column(table, name) is None:
        return np.full(len(table), np.nan)
    cells = get_column(table, name)
    clock = Times.required(cells).clock
    if len(unread := cells[np.isnan(clock) & cells.notna().to_numpy()]):
        refuse_cells(unread, ~is_gap(unread), "clock times such as 08:15, or nothing")
    return clock


def _commonest(labels: Ints, times: Floats, sessions: int, preferred: float | None) -> Floats:
    """Each session's commonest time. The `preferred` one wins a tie, since the other may have been changed by hand."""
    known, commonest = np.isfinite(times), np.full(sessions, np.nan)
    values, codes = np.unique(times[known], return_inverse=True)
    if len(values):
        votes = np.bincount(labels[known] * len(values) + codes, minlength=sessions * len(values))
        votes = votes.reshape(sessions, -1) * (1 + 0.01 * (values == preferred))
        commonest = np.where(votes.any(axis=1), values[votes.argmax(axis=1)], np.nan)
    return commonest


def _only(openings: Floats) -> float:
    known = np.unique(openings[np.isfinite(openings)])
    return float(known[0]) if len(known) == 1 else np.nan
