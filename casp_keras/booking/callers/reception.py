"""The tables of a reception: callers and a diary in, times out."""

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
from casp_keras.booking.callers.diary import Diary, Statuses, appointment_days
from casp_keras.booking.callers.hours import Hours
from casp_keras.booking.callers.repeats import find_repeats
from casp_keras.booking.callers.session_columns import NONE
from casp_keras.booking.callers.timing import Timing
from casp_keras.core.arrays import Bools, Ints
from casp_keras.core.errors import CaspError, warn, withholding_warnings
from casp_keras.files.cells.columns import find_column, get_column, is_blank, list_rows, plain_name, uniquely_named
from casp_keras.files.cells.numbers import decimal_mark
from casp_keras.files.cells.times import format_clock, kind_of_times
from casp_keras.files.conventions import Conventions
from casp_keras.forecast.callers.traits import NO_JOBS, Traits
from casp_keras.logs.column_names import is_named
from casp_keras.logs.lists import ListReader
from casp_keras.solvers.next_time import Limits

REASON = "why_no_time"
TIME_COLUMNS = ("start_offset", "appointment")


@dataclass(frozen=True, eq=False, kw_only=True)
class Reception:
    """Books a table of `callers` against a `diary`. `read` returns the traits of a table's rows."""

    timing: Timing
    limits: Limits
    read: Callable[[pd.DataFrame], Traits]
    reader: ListReader
    statuses: Statuses
    earliest: str | dt.date | None
    callers: pd.DataFrame
    diary: pd.DataFrame
    is_file: bool

    def book(self) -> pd.DataFrame:
        booked = self._with_times(np.arange(len(self.callers)), self._answers)
        return booked.assign(**{REASON: self._answers["reason"].to_numpy()})

    def new_rows(self) -> pd.DataFrame:
        """Return the callers who were given a time, as the diary's file spells sessions, times and paths."""
        is_new = self._answers["start"].notna().to_numpy() & (self._repeats == NONE)
        sessions = self._answers["session"].to_numpy()[is_new]
        calendar = self._entries.calendar
        rows = calendar.as_in_diary(self.book()[is_new].drop(columns=REASON), sessions, len(self.diary))
        if calendar.days is not None and np.isfinite(appointment_days(self.diary)[0]).any():
            minutes = np.floor(self._hours.opens_at[sessions] + rows["start_offset"] + 0.5)
            rows["appointment"] = pd.to_datetime(minutes, unit="m").dt.strftime("%Y-%m-%d %H:%M")
        own = find_column(self.diary, "start_offset")
        if own is not None and decimal_mark(get_column(self.diary, own)) == ",":
            # With three decimals, they would look like thousands.
            spelt = (f"{start:.4f}".replace(".", ",") for start in rows["start_offset"])
            rows["start_offset"] = [start.removesuffix(",0000") for start in spelt]
        folder, there = (Path(Conventions.of(table).folder).absolute() for table in (self.callers, self.diary))
        if self.reader.image is not None and folder != there:
            paths = get_column(rows, self.reader.image)
            rows[paths.name] = [os.path.relpath(folder / str(path).strip(), there) for path in paths]
        return rows

    def offers(self) -> pd.DataFrame:
        desk = self._desk()
        each = [desk.offers(caller) for caller in range(len(self.callers))]
        return self._with_times(np.repeat(np.arange(len(each)), [len(one) for one in each]), pd.concat(each))

    @cached_property
    def _entries(self) -> Diary:
        self._check_columns()
        calendar = Calendar.of(self.diary, self.callers, self.reader.session)
        return Diary.read(self.diary, self.callers, calendar, self.timing.terms.opening, self.statuses)

    @cached_property
    def _answers(self) -> pd.DataFrame:
        answers = self._desk().book_all(self._repeats == NONE)
        is_repeat = self._repeats != NONE
        if is_repeat.any():
            rows = self._repeats[is_repeat]
            answers.loc[is_repeat, "session"] = self._entries.labels[rows]
            answers.loc[is_repeat, "start"] = self._entries.starts[rows]
            warn(
                f"The diary already has the callers in {list_rows(self.callers.index[is_repeat])}, as its "
                f"{list_rows(self.diary.index[rows])}. They keep those times, and are not booked again. For a further "
                "appointment, name another session or change one of their cells."
            )
        is_unnamed = self._entries.calendar.labels[len(self.diary) :] == NONE
        sessions = answers["session"][is_unnamed & (answers["session"] != NONE)]
        if self.is_file and self.earliest is None and self._hours.is_past[sessions].any():
            warn("All sessions are long past, so these times are a replay of history. Add rows for coming sessions.")
        return answers

    @cached_property
    def _hours(self) -> Hours:
        return Hours.of(
            self._entries.calendar,
            self._entries.openings,
            self.earliest,
            Conventions.of(self.callers),
            has_diary=self.is_file or len(self.diary) > 0,
            has_length=self.timing.costs.session_length is not None,
        )

    @cached_property
    def _repeats(self) -> Ints:
        """For each caller, the diary's row that already gives them a time that is not past, or else `NONE`."""
        diary = self._entries
        rows = np.flatnonzero(diary.is_booked & np.r_[np.isfinite(self._hours.first), False][diary.labels])
        rewritten = set(map(plain_name, [*self.reader.session, *TIME_COLUMNS, "opens", REASON, self.reader.image]))
        callers = uniquely_named(self.callers[[name for name in self.callers if plain_name(name) not in rewritten]])

        def may_have(caller: int) -> Bools:
            return diary.calendar.agreeing_with(len(self.diary) + caller)[diary.labels[rows]]

        amounts = self.timing.rules.per_job.values()
        return np.r_[rows, NONE][
            find_repeats(callers, self.diary.iloc[rows], [*self.reader.features, *amounts], may_have)
        ]

    def _check_columns(self) -> None:
        if name := next((name for name in TIME_COLUMNS if _is_filled(self.callers, name)), None):
            raise CaspError(
                f"Booking adds a column {name!r}, but the callers have one. Rename or remove it, or if they "
                "have their times already, give them as the diary."
            )
        if (cancelled := self.statuses.cancelled(self.callers)).any():
            raise CaspError(f"The callers in {list_rows(self.callers.index[cancelled])} have cancelled. Remove them.")
        if self.statuses.named is not None and len(self.diary):
            get_column(self.diary, self.statuses.named)
        self._warn_of_idle_arguments()
        self._check_headings()

    def _warn_of_idle_arguments(self) -> None:
        if self.statuses.named is not None and not len(self.diary) and not self.is_file:
            warn("--status (status) has no effect without a diary.")
        if self.timing.costs.session_length is None and self.limits.overtime_chance != Limits.overtime_chance:
            warn("--overtime-chance (overtime_chance) has no effect without a --session-length.")
        if not self.timing.costs.overtime and self.limits.job_value is not None:
            warn("--job-value (job_value) has no effect without an --overtime-cost.")

    def _check_headings(self) -> None:
        """Refuse a diary whose days or times are under other headings, since its bookings would go unseen."""
        own = [*TIME_COLUMNS, "opens", *self.reader.session, *self.reader.features]
        if len(self.diary) and all(find_column(self.diary, name) is None for name in own):
            raise CaspError(f"A diary has some of the columns {own}, but this one has {list(self.diary.columns)}.")
        known = set(map(plain_name, [*own, *self.callers.columns]))
        others = uniquely_named(self.diary[[name for name in self.diary if plain_name(name) not in known]])
        has_times = any(find_column(self.diary, name) is not None for name in TIME_COLUMNS)
        of_jobs = {*map(plain_name, self.reader.features)} - {*map(plain_name, self.reader.session)}
        times = (cells for name, cells in others.items() if is_named(name, "booked", "clock", "start"))
        has_jobs = any(_is_filled(self.diary, name) for name in of_jobs)
        if not has_times and (has_jobs or any(kind_of_times(cells) == "clock" for cells in times)):
            raise CaspError("The diary has jobs, but no column of their times. Name that column 'appointment'.")
        lacking = [
            name for name in self.reader.session if is_named(name, "day") and find_column(self.diary, name) is None
        ]
        days = [name for name in others if is_named(name, "day") and not is_named(name, "another day")]
        if lacking and days:
            raise CaspError(f"The diary's days belong in a column {lacking[0]!r}. Rename {days[0]!r}.")

    def _desk(self) -> Desk:
        diary = self._entries
        calendar = self._entries.calendar
        sessions = self._may_be_had()
        if (lacks := np.isnan(diary.openings[sessions])).any() and np.isfinite(diary.openings).any():
            row = calendar.firsts[sessions[lacks][0]]
            named = ", ".join(str(column.cells[row]) for column in calendar.columns)
            raise CaspError(f"Nothing says when the session {named} opens. Give --opens (opens), or a column 'opens'.")
        if (
            self.timing.terms.opening is not None
            and len(sessions)
            and self.timing.terms.opening not in diary.openings[sessions]
        ):
            warn("--opens (opens) has no effect, since the diary or the callers say when these sessions open.")
        booked = diary.is_booked & np.isin(diary.labels, sessions)
        return Desk(
            timing=self.timing,
            limits=self.limits,
            diary=diary,
            booked=booked,
            jobs=self._of_bookings(booked),
            traits=self._traits,
            hours=self._hours,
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
        """Return the sessions that some caller may get. The features of other sessions' jobs need not be read."""
        diary = self._entries
        asked = diary.calendar.labels[len(self.diary) :]
        rows = (len(self.diary) + np.flatnonzero(asked == NONE)).tolist()
        on_offer = [diary.calendar.on_offer(row, diary.openings, self._hours.is_for_anyone) for row in rows]
        return np.unique(np.concatenate([asked[asked != NONE], *on_offer]))

    def _traits(self, callers: Ints, sessions: Ints) -> Traits:
        if self._of_all_callers is not None:
            return self._of_all_callers.at(callers)
        return self.read(self._in_sessions(callers, sessions))

    @cached_property
    def _of_all_callers(self) -> Traits | None:
        """The traits of all callers, or None if a caller's features depend on the session that they get."""
        is_open = (self._entries.calendar.labels[len(self.diary) :] == NONE).any()
        shared = {*map(plain_name, self.reader.features)} & {*map(plain_name, self.reader.session)}
        return None if is_open and shared else self.read(self.callers)

    def _in_sessions(self, callers: Ints, sessions: Ints) -> pd.DataFrame:
        return self._entries.calendar.filled_in(self.callers.iloc[callers], len(self.diary) + callers, sessions)

    def _with_times(self, callers: Ints, answers: pd.DataFrame) -> pd.DataFrame:
        sessions = answers["session"].to_numpy(np.intp)
        starts = answers["start"].to_numpy(float)
        added: dict[str, Any] = {"start_offset": starts}
        if np.isfinite(self._entries.openings).any():
            openings = np.r_[self._entries.openings, np.nan][sessions]
            added |= {"appointment": format_clock(openings + starts), "opens": format_clock(openings)}
        table = self._in_sessions(callers, sessions)
        return table.rename(columns={find_column(table, name) or name: name for name in added}).assign(**added)


def _is_filled(table: pd.DataFrame, name: Hashable) -> bool:
    return find_column(table, name) is not None and not is_blank(get_column(table, name)).all()
