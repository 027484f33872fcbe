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

from casp_keras.booking.callers.calendar import NONE, Calendar
from casp_keras.booking.callers.desk import Desk
from casp_keras.booking.callers.diary import Diary, read_gone
from casp_keras.booking.callers.timing import Timing
from casp_keras.core.arrays import Bools, Ints
from casp_keras.core.errors import CaspError, withholding_warnings
from casp_keras.core.replay import Conditions
from casp_keras.files.cells.columns import find_column, get_column, is_blank, plain_name
from casp_keras.files.cells.times import format_clock
from casp_keras.files.conventions import Conventions
from casp_keras.forecast.callers.traits import NO_JOBS, Traits
from casp_keras.solvers.next_time import Limits

REASON = "why_no_time"
TIME_COLUMNS = ("start_offset", "appointment")


@dataclass(frozen=True, eq=False, kw_only=True)
class Reception:
    """`read` gives the traits of a table's rows from its `features`, and `marks` are columns that mark a no-show."""

    timing: Timing
    limits: Limits
    conditions: Conditions
    read: Callable[[pd.DataFrame], Traits]
    features: list[Hashable]
    session: list[Hashable]
    marks: list[Hashable]
    status: Hashable | None
    opens: float | None
    earliest: str | dt.date | None
    callers: pd.DataFrame
    diary: pd.DataFrame

    def book(self) -> pd.DataFrame:
        answers = self._desk().book_all()
        return self._with_times(np.arange(len(self.callers)), answers).assign(**{REASON: answers["reason"].to_numpy()})

    def offers(self) -> pd.DataFrame:
        desk = self._desk()
        each = [desk.offers(caller) for caller in range(len(self.callers))]
        return self._with_times(np.repeat(np.arange(len(each)), [len(one) for one in each]), pd.concat(each))

    @cached_property
    def _entries(self) -> Diary:
        calendar = Calendar.of(self.diary, self.callers, self.session)
        is_gone = read_gone(self.diary, self.status, ["cancelled", *self.marks])
        return Diary.read(self.diary, self.callers, calendar, self.opens, is_gone)

    def _desk(self) -> Desk:
        for name in TIME_COLUMNS:
            if find_column(self.callers, name) is not None and not is_blank(get_column(self.callers, name)).all():
                raise CaspError(
                    f"Booking adds a column {name!r}, but the callers have one. Rename or remove it, or if they "
                    "have their times already, give them as the diary."
                )
        diary, calendar = self._entries, self._entries.calendar
        booked = diary.is_booked & self._may_be_had()
        try:
            with withholding_warnings():  # They were given when these jobs were booked.
                jobs = self.read(self.diary[booked]) if booked.any() else NO_JOBS
        except CaspError as error:
            raise CaspError(f"In the diary: {error}") from error
        return Desk(
            timing=self.timing,
            limits=self.limits,
            conditions=self.conditions,
            diary=diary,
            booked=booked,
            jobs=jobs,
            traits=self._traits,
            earliest=None if self.earliest is None else calendar.minutes_until(self.earliest, diary.openings),
        )

    def _may_be_had(self) -> Bools:
        """The diary's rows in a session that some caller may get. The others' features need not be read."""
        diary = self._entries
        asked = diary.calendar.labels[len(self.diary) :]
        if (asked != NONE).all():
            return np.isin(diary.labels, asked)
        rows, skips = (len(self.diary) + np.flatnonzero(asked == NONE)).tolist(), self.earliest is None
        on_offer = [diary.calendar.on_offer(row, diary.openings, skips_the_past=skips) for row in rows]
        return np.isin(diary.labels, np.concatenate([asked, *on_offer]))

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


def for_diary(booked: pd.DataFrame, diary: pd.DataFrame, image: Hashable | None) -> pd.DataFrame:
    """The callers who have a time, with the paths of their images as seen from the diary's folder."""
    rows = booked[booked["start_offset"].notna()].drop(columns=REASON)
    folder, there = (Path(Conventions.of(table).folder).absolute() for table in (booked, diary))
    if image is None or folder == there:
        return rows
    paths = get_column(rows, image)
    return rows.assign(**{str(paths.name): [os.path.relpath(folder / str(path).strip(), there) for path in paths]})
