"""What a diary's rows say: who has which time, and who has cancelled."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from casp_keras.booking.appointments import EARLY, after_opening, is_unchanged
from casp_keras.booking.callers.calendar import Calendar
from casp_keras.booking.callers.openings import declared_openings, read_openings
from casp_keras.booking.callers.session_columns import NONE
from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.errors import CaspError
from casp_keras.core.shifts import Shifts
from casp_keras.files.cells.columns import find_column, get_column, in_words, list_rows, refuse_cells, to_labels
from casp_keras.files.cells.hours import read_clock
from casp_keras.files.cells.marks import meanings
from casp_keras.files.cells.numbers import to_numbers
from casp_keras.files.cells.text import as_text, contains, matches
from casp_keras.files.cells.times import Times
from casp_keras.files.summaries import are_labels

TIME_COLUMNS = ("start_offset", "appointment")
# A time typed by hand is refused beyond these limits: minutes before the opening, and after it if past midnight.
_TOO_EARLY = 60
_TOO_LATE = 600
_EARLY_MORNING = 6 * 60
# Next to a word for "cancelled", these phrases make it unclear whether the time is free.
_DOUBT = (
    r"(now|still|is|will be) (attending|coming)|confirmed|filled|: *no$|/.*requested|\b(if|unless|undone)\b"
    r"|declined\W+(sms|text|remind|interpret|transport|to )"
)
_END_OF_RANGE = r"(?i)\d[:h]\d\d\s*(?:[ap]m)?\s*(?:[-\u2013\u2014]|to)\s*(\d\d?[:h]\d\d\s*(?:[ap]m)?)\s*$"


@dataclass(frozen=True, eq=False)
class Diary:
    """A diary's bookings, with one value for each row. A row without a time only says that its session exists.

    Attributes:
        starts: Minutes after the session's opening; NaN for a row without a time.
        ends: Likewise the end of an appointment that is written as a range, and otherwise its start.
        openings: For each session of the calendar, on the clock; NaN if that is not known.
        shifts: For each session, the rest of its hours.
        opens_later: For each session, the minutes by which the rota now opens it later than its bookings say.
    """

    calendar: Calendar
    labels: Ints
    starts: Floats
    ends: Floats
    is_cancelled: Bools
    openings: Floats
    shifts: Shifts
    opens_later: Floats

    @classmethod
    def read(
        cls,
        table: pd.DataFrame,
        callers: pd.DataFrame,
        calendar: Calendar,
        opens: float | None,
        statuses: "Statuses",
        shifts: Shifts,
    ) -> "Diary":
        """Read a diary. Where `appointment` and `start_offset` disagree, the time that the caller was told counts.

        The `shifts` are what a rota and the days off say of each session.
        """
        labels = calendar.labels[: len(table)]
        offsets = _offsets(table)
        told = read_clock(table, "appointment")
        is_timed = np.isfinite(offsets) | np.isfinite(told)
        is_cancelled = statuses.cancelled(table)
        lost = is_timed & (labels == NONE) & ~is_cancelled
        for _, cells in table[lost & np.isnan(told)].items():  # A row of totals has only a sum of offsets.
            lost &= ~table.index.isin(cells.index[are_labels(as_text(cells))])
        if lost.any():
            names = in_words([repr(column.name) for column in calendar.columns])
            raise CaspError(
                f"Each booking in the diary needs its session in {names}, but that is empty or no date in "
                f"{list_rows(table.index[lost])}. Correct it."
            )
        declared = declared_openings(table, calendar, offsets, told)
        of_rota = shifts.values("opening")
        openings = read_openings(table, callers, calendar, offsets, told, np.array([declared, of_rota]), opens)
        opening = np.r_[openings, np.nan][labels]
        _check_days(table, calendar, labels, told < opening - EARLY, is_cancelled)
        is_by_hand = np.isfinite(told) & ~is_unchanged(offsets, told, opening)
        starts = np.where(is_by_hand, after_opening(told, opening), offsets)
        is_far = (starts < -_TOO_EARLY) | ((starts > _TOO_LATE) & (told < opening))
        # A booking stands though the rota has changed since.
        is_before_rota = is_far & (opening == np.r_[of_rota, np.nan][labels]) & (told >= _EARLY_MORNING)
        starts = np.where(is_before_rota, np.nan, starts)
        is_far &= ~is_before_rota
        if (unlikely := is_by_hand & is_far & ~is_cancelled).any():
            rule = "times within their session, on a 24-hour clock or as in 01:10 +1 for the next day"
            refuse_cells(get_column(table, "appointment"), unlikely, rule)
        later = np.where(np.isnan(declared), np.fmax(of_rota - openings, 0.0), 0.0)
        starts = np.where(labels != NONE, starts, np.nan)
        return cls(
            calendar, labels, starts, starts + lengths_of_ranges(table, told), is_cancelled, openings, shifts, later
        )

    @property
    def is_booked(self) -> Bools:
        return np.isfinite(self.starts) & ~self.is_cancelled


@dataclass(frozen=True)
class Statuses:
    """The columns that may hold a status: one that the user has `named`, and the model's of `no_shows`.

    Any word that is not known leaves a booking as it is, since a time handed out twice does more harm than a gap. So
    does a no-show, which is known only once its time has passed.
    """

    named: Hashable | None
    no_shows: Hashable | None

    def cancelled(self, table: pd.DataFrame) -> Bools:
        marks = self._says(table, ["cancelled", self.named], "yes")
        return marks | self._says(table, ["status", "cancelled", self.named, self.no_shows], "cancelled")

    def columns(self, table: pd.DataFrame) -> list[pd.Series]:
        names = (find_column(table, name) for name in ("status", self.named) if name is not None)
        return [get_column(table, name) for name in dict.fromkeys(names) if name is not None]

    def closed(self, table: pd.DataFrame) -> Bools:
        return self._says(table, ["status", self.named], r"closed\b.*")

    @staticmethod
    def _says(table: pd.DataFrame, names: list[Hashable | None], pattern: str) -> Bools:
        found = [get_column(table, name) for name in names if name is not None and find_column(table, name) is not None]
        plainly = (matches(meanings(cells), pattern) & ~contains(to_labels(cells), _DOUBT) for cells in found)
        return np.any([np.full(len(table), False), *plainly], axis=0)


def appointment_days(table: pd.DataFrame) -> list[Floats]:
    """Return the date that each appointment is written with, or NaN, under each order of dates that fits."""
    if find_column(table, "appointment") is None:
        return [np.full(len(table), np.nan)]
    readings = Times.required(get_column(table, "appointment")).days.values()
    return [np.where(days > 0, days, np.nan) for days in readings]  # A date up to 1970 is a placeholder.


def _check_days(table: pd.DataFrame, calendar: Calendar, labels: Ints, is_night: Bools, is_cancelled: Bools) -> None:
    """Refuse an appointment with another date than its session's, since nobody can tell which day is taken.

    An appointment past midnight (`is_night`) may have the next day's date.
    """
    readings = appointment_days(table)
    if not np.isfinite(readings[0]).any():
        return
    cells = get_column(table, "appointment")
    wrong = []
    for days in readings:
        earliest = pd.Series(days).groupby(labels).transform("min")
        own = earliest if calendar.days is None else np.r_[calendar.days, np.nan][labels]
        later = np.asarray(days - own)
        wrong.append(np.isfinite(later) & (later != 0) & ~((later == 1) & is_night) & ~is_cancelled)
    refuse_cells(cells, min(wrong, key=np.sum), "times on the date of their session")


def lengths_of_ranges(table: pd.DataFrame, told: Floats) -> Floats:
    """Return the minutes that an appointment such as 08:00-09:00 holds, and 0 for others."""
    if find_column(table, "appointment") is None:
        return np.zeros(len(table))
    ends = as_text(get_column(table, "appointment")).str.extract(_END_OF_RANGE)[0]
    lengths = Times.of(ends).clock - told if ends.notna().any() else np.zeros(len(table))
    return np.where(lengths > 0, lengths, 0.0)


def _offsets(table: pd.DataFrame) -> Floats:
    if find_column(table, "start_offset") is None:
        return np.full(len(table), np.nan)
    cells = get_column(table, "start_offset")
    offsets, is_text = to_numbers(cells, decimal=".")
    refuse_cells(cells, is_text | (offsets < -EARLY), "minutes after the opening, or nothing")
    return offsets
