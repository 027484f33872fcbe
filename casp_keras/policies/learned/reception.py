"""The part of `Scheduler.book` and `Scheduler.offers` that deals with tables: callers and a diary in, times out."""

import datetime as dt
import os
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.booking.callers.calendar import Calendar
from casp_keras.booking.callers.desk import Desk
from casp_keras.booking.callers.diary import Diary, Statuses
from casp_keras.booking.callers.session_columns import NONE
from casp_keras.booking.callers.timing import Timing
from casp_keras.core.arrays import Bools, Ints
from casp_keras.core.errors import CaspError, warn, withholding_warnings
from casp_keras.files.cells.columns import find_column, get_column, is_blank, list_rows, plain_name
from casp_keras.files.cells.numbers import decimal_mark
from casp_keras.files.cells.times import format_clock
from casp_keras.files.conventions import Conventions
from casp_keras.forecast.callers.traits import NO_JOBS, Traits
from casp_keras.solvers.next_time import Limits

REASON = "why_no_time"
TIME_COLUMNS = ("start_offset", "appointment")


@dataclass(frozen=True, eq=False, kw_only=True)
class Reception:
    """`read` gives the traits of a table's rows from its `features`."""

    timing: Timing
    limits: Limits
    read: Callable[[pd.DataFrame], Traits]
    features: list[Hashable]
    session: list[Hashable]
    statuses: Statuses
    opens: float | None
    earliest: str | dt.date | None
    callers: pd.DataFrame
    diary: pd.DataFrame

    def book(self) -> pd.DataFrame:
        booked = self._with_times(np.arange(len(self.callers)), self._answers)
        return booked.assign(**{REASON: self._answers["reason"].to_numpy()})

    def new_rows(self, image: Hashable | None) -> pd.DataFrame:
        """The callers who have a time, as the diary's file spells sessions and numbers, and would find their images."""
        has_time = self._answers["start"].notna().to_numpy()
        sessions = self._answers["session"].to_numpy()[has_time]
        rows = self._entries.calendar.as_in_diary(self.book()[has_time].drop(columns=REASON), sessions, len(self.diary))
        own = find_column(self.diary, "start_offset")
        if own is not None and decimal_mark(get_column(self.diary, own)) == ",":
            # With three decimals, they would look like thousands.
            spelt = (f"{start:.4f}".replace(".", ",") for start in rows["start_offset"])
            rows["start_offset"] = [start.removesuffix(",0000") for start in spelt]
        folder, there = (Path(Conventions.of(table).folder).absolute() for table in (self.callers, self.diary))
        if image is not None and folder != there:
            paths = get_column(rows, image)
            rows[paths.name] = [os.path.relpath(folder / str(path).strip(), there) for path in paths]
        return rows

    def offers(self) -> pd.DataFrame:
        desk = self._desk()
        each = [desk.offers(caller) for caller in range(len(self.callers))]
        return self._with_times(np.repeat(np.arange(len(each)), [len(one) for one in each]), pd.concat(each))

    @cached_property
    def _entries(self) -> Diary:
        self._check_columns()
        calendar = Calendar.of(self.diary, self.callers, self.session)
        return Diary.read(self.diary, self.callers, calendar, self.opens, self.statuses)

    @cached_property
    def _answers(self) -> pd.DataFrame:
        return self._desk().book_all()

    def _check_columns(self) -> None:
        def is_filled(table: pd.DataFrame, name: Hashable) -> bool:
            return find_column(table, name) is not None and not is_blank(get_column(table, name)).all()

        if name := next((name for name in TIME_COLUMNS if is_filled(self.callers, name)), None):
            raise CaspError(
                f"Booking adds a column {name!r}, but the callers have one. Rename or remove it, or if they "
                "have their times already, give them as the diary."
            )
        if (cancelled := self.statuses.cancelled(self.callers)).any():
            raise CaspError(f"The callers in {list_rows(self.callers.index[cancelled])} have cancelled. Remove them.")
        if self.statuses.named is not None and len(self.diary):
            get_column(self.diary, self.statuses.named)
        has_times = any(find_column(self.diary, name) is not None for name in TIME_COLUMNS)
        of_jobs = {*map(plain_name, self.features)} - {*map(plain_name, self.session)}
        if not has_times and any(is_filled(self.diary, name) for name in of_jobs):
            raise CaspError("The diary has jobs, but no column of their times. Name that column 'appointment'.")

    def _desk(self) -> Desk:
        diary, calendar, sessions = self._entries, self._entries.calendar, self._may_be_had()
        if (lacks := np.isnan(diary.openings[sessions])).any() and np.isfinite(diary.openings).any():
            row = calendar.firsts[sessions[lacks][0]]
            named = ", ".join(str(column.cells[row]) for column in calendar.columns)
            raise CaspError(f"Nothing says when the session {named} opens. Give --opens (opens), or a column 'opens'.")
        booked, earliest = diary.is_booked & np.isin(diary.labels, sessions), None
        if self.earliest is not None:
            earliest = calendar.minutes_until(self.earliest, diary.openings, Conventions.of(self.callers))
        return Desk(
            timing=self.timing,
            limits=self.limits,
            diary=diary,
            booked=booked,
            jobs=self._of_bookings(booked),
            traits=self._traits,
            earliest=earliest,
        )

    def _of_bookings(self, booked: Bools) -> Traits:
        try:
            with withholding_warnings() as messages:
                jobs = self.read(self.diary[booked]) if booked.any() else NO_JOBS
        except CaspError as error:
            raise CaspError(f"In the diary: {error}") from error
        for message in messages:
            warn(f"In the diary: {message}")
        return jobs

    def _may_be_had(self) -> Ints:
        """The sessions that some caller may get. The features of the others' jobs need not be read."""
        diary = self._entries
        asked = diary.calendar.labels[len(self.diary) :]
        rows, skips = (len(self.diary) + np.flatnonzero(asked == NONE)).tolist(), self.earliest is None
        on_offer = [diary.calendar.on_offer(row, diary.openings, skips_the_past=skips) for row in rows]
        return np.unique(np.concatenate([asked[asked != NONE], *on_offer]))

    def _traits(self, callers: Ints, sessions: Ints) -> Traits:
        if self._of_all_callers is not None:
            return self._of_all_callers.at(callers)
        return self.read(self._in_sessions(callers, sessions))

    @cached_property
    def _of_all_callers(self) -> Traits | None:
        """None if a caller's features depend on the session that they get."""
        is_open = (self._entries.calendar.labels[len(self.diary) :] == NONE).any()
        shared = {*map(plain_name, self.features)} & {*map(plain_name, self.session)}
        return None if is_open and shared else self.read(self.callers)

    def _in_sessions(self, callers: Ints, sessions: Ints) -> pd.DataFrame:
        return self._entries.calendar.filled_in(self.callers.iloc[callers], len(self.diary) + callers, sessions)

    def _with_times(self, callers: Ints, answers: pd.DataFrame) -> pd.DataFrame:
        sessions, starts = answers["session"].to_numpy(np.intp), answers["start"].to_numpy(float)
        added: dict[str, Any] = {"start_offset": starts}
        if np.isfinite(self._entries.openings).any():
            openings = np.r_[self._entries.openings, np.nan][sessions]
            added |= {"appointment": format_clock(openings + starts), "opens": format_clock(openings)}
        table = self._in_sessions(callers, sessions)
        return table.rename(columns={find_column(table, name) or name: name for name in added}).assign(**added)
