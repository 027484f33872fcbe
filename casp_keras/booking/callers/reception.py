"""The tables of a reception: callers and a diary in, times out."""

import datetime as dt
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.booking.appointments import REASON
from casp_keras.booking.callers.calendar import Calendar
from casp_keras.booking.callers.days_off import DaysOff
from casp_keras.booking.callers.desk import Desk
from casp_keras.booking.callers.diary import TIME_COLUMNS, Diary, Statuses, appointment_days
from casp_keras.booking.callers.hours import Hours
from casp_keras.booking.callers.repeats import find_repeats
from casp_keras.booking.callers.session_columns import NONE
from casp_keras.booking.callers.timing import Timing
from casp_keras.booking.timetable import GIVE_OPENING, GIVE_OWN_OPENING, warn_of_overruled
from casp_keras.core.arrays import Bools, Ints
from casp_keras.core.breaks import Breaks
from casp_keras.core.errors import CaspError, warn, withholding_warnings
from casp_keras.core.shifts import Shifts
from casp_keras.core.terms import Terms
from casp_keras.files.cells.columns import find_column, get_column, list_rows, plain_name, uniquely_named
from casp_keras.files.cells.numbers import decimal_mark
from casp_keras.files.cells.times import format_clock
from casp_keras.files.conventions import Conventions
from casp_keras.forecast.callers.traits import NO_JOBS, Traits
from casp_keras.logs.lists import ListReader
from casp_keras.logs.rota.rota import Rota
from casp_keras.logs.shift_columns import shifts_of_sessions
from casp_keras.solvers.next_time import Limits


@dataclass(frozen=True, eq=False, kw_only=True)
class Reception:
    """Books a table of `callers` against a `diary`. `read` returns the traits of a table's rows.

    Attributes:
        timing_for: As in `Desk`.
        diary: Without the ranges of its `days_off`. After its `own_rows` come the sessions that the `rota` adds.
    """

    timing: Timing
    timing_for: Callable[[Terms], Timing]
    limits: Limits
    read: Callable[[pd.DataFrame], Traits]
    reader: ListReader
    statuses: Statuses
    earliest: str | dt.date | None
    callers: pd.DataFrame
    diary: pd.DataFrame
    own_rows: int
    days_off: DaysOff
    rota: Rota | None
    is_file: bool

    def book(self) -> pd.DataFrame:
        booked = self._with_times(np.arange(len(self.callers)), self._answers)
        return booked.assign(**{REASON: self._answers["reason"].to_numpy()})

    def books_all_by(self, day: float) -> bool:
        """Tell whether every caller who names no day gets a time by then."""
        calendar = self._entries.calendar
        sessions = self._answers["session"].to_numpy()
        for column in calendar.columns:
            if column.days is not None:
                days = np.r_[column.days[calendar.firsts], np.inf][sessions]
                return bool((days[np.isnan(column.days[len(self.diary) :])] <= day).all())
        return bool((sessions != NONE).all())

    def new_rows(self) -> pd.DataFrame:
        """Return the callers who were given a time, as the diary's file spells sessions, times and paths."""
        is_new = self._answers["start"].notna().to_numpy() & (self._repeats == NONE)
        sessions = self._answers["session"].to_numpy()[is_new]
        calendar = self._entries.calendar
        rows = calendar.as_in_diary(self.book()[is_new].drop(columns=REASON), sessions, self.own_rows)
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
        calendar = Calendar.of(self.diary, self.callers, self.reader.session)
        shifts = Shifts.none(len(calendar)) if self.rota is None else self.rota.shifts_of(calendar.names)
        columns = {"closes", "breaks", "servers"} - set(map(plain_name, self.reader.features))
        of_diary, of_callers = np.split(calendar.labels, [len(self.diary)])
        for table, labels in ((self.callers, of_callers), (self.diary, of_diary)):
            shifts = shifts.overruled(shifts_of_sessions(table, labels, len(calendar), columns))
        shifts = shifts.overruled(self.days_off.shifts_of(calendar))
        return Diary.read(self.diary, self.callers, calendar, self.timing.terms.opening, self.statuses, shifts)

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
            self._entries,
            self.earliest,
            Conventions.of(self.callers),
            has_diary=self.is_file or self.own_rows > 0,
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

    def _desk(self) -> Desk:
        diary = self._entries
        sessions = self._may_be_had()
        booked = diary.is_booked & np.isin(diary.labels, sessions)
        desk = Desk(
            timing=self.timing,
            timing_for=self.timing_for,
            limits=self.limits,
            diary=diary,
            booked=booked,
            jobs=self._of_bookings(booked),
            traits=self._traits,
            hours=self._hours,
            has_rota=self.rota is not None,
        )
        self._check_hours(desk, sessions[desk.closed[sessions] == ""])
        if self.rota is not None:
            self._warn_of_ruled_out(desk)
        return desk

    def _warn_of_ruled_out(self, desk: Desk) -> None:
        """Name the coming bookings that lie on a closed day, in a break or outside their session's hours."""
        diary = self._entries
        rows = np.flatnonzero(diary.is_booked & np.r_[~self._hours.is_past, False][diary.labels])
        sessions = diary.labels[rows]
        starts = diary.starts[rows]
        shifts = diary.shifts.at(sessions)
        breaks = Breaks.of_kinds([kind.breaks for kind in shifts.kinds], shifts.labels, diary.openings[sessions])
        is_out = (desk.closed[sessions] != "") | (breaks.resume(starts) > starts + 0.5)
        is_out |= (starts < diary.opens_later[sessions] - 0.5) | (starts >= shifts.lengths(diary.openings[sessions]))
        if is_out.any():
            warn(
                f"The diary has bookings on a closed day or outside their session's hours, in "
                f"{list_rows(self.diary.index[rows[is_out]])}. They stand, so move or cancel them."
            )

    def _check_hours(self, desk: Desk, sessions: Ints) -> None:
        """Check the open sessions that some caller may get."""
        names = self._entries.calendar.names
        openings = self._entries.openings
        if len(lacking := sessions[np.isnan(openings[sessions])]) and np.isfinite(openings).any():
            raise CaspError(f"Nothing says when the session {names.in_words(lacking)} opens. {GIVE_OPENING}")
        if len(early := np.intersect1d(names.open_too_early(openings), sessions)):
            raise CaspError(f"The session {names.in_words(early)} would open in the morning. {GIVE_OWN_OPENING}")
        each = desk.terms_of(sessions)
        common = self.timing.terms
        opening = common.opening if common.opening in openings[sessions] else None
        warn_of_overruled(common, [replace(terms, opening=opening) for terms in each])
        has_length = any(terms.costs.session_length is not None for terms in (common, *each))
        if not has_length and self.limits.overtime_chance != Limits.overtime_chance:
            warn("--overtime-chance (overtime_chance) has no effect without a --session-length.")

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
        if np.isfinite(self._entries.openings).any() or self.rota is not None:
            openings = np.r_[self._entries.openings, np.nan][sessions]
            added |= {"appointment": format_clock(openings + starts), "opens": format_clock(openings)}
        table = self._in_sessions(callers, sessions)
        return table.rename(columns={find_column(table, name) or name: name for name in added}).assign(**added)
