"""The times at which each session of a diary can take a caller: not in the past, and not on another day."""

import datetime as dt
from dataclasses import dataclass, replace
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from casp_keras.booking.callers.calendar import Calendar
from casp_keras.booking.callers.diary import Diary
from casp_keras.booking.clock_changes import until_it_exists
from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.errors import CaspError
from casp_keras.core.shifts import LONGEST_NIGHT
from casp_keras.files.cells.times import Times
from casp_keras.files.conventions import Conventions

# A diary whose last session is more days ago than this is a replay of history, and not one in use.
_DAYS_IN_USE = 90


@dataclass(frozen=True, eq=False, kw_only=True)
class Hours:
    """When each session can take a caller. Arrays have one value per session, and times are minutes after its opening.

    Attributes:
        first: The first start time on offer, which is infinite for a session that is over.
        end: Start times lie before this.
        is_for_anyone: Whether it may be given to a caller who has not named it.
        is_past: Whether its date lies before today.
        opens_at: Its opening in minutes since 1970, on the clock of the `zone`; NaN if that is not known.
    """

    first: Floats
    end: Floats
    is_for_anyone: Bools
    is_past: Bools
    opens_at: Floats
    zone: str | None = None

    @classmethod
    def of(
        cls,
        diary: Diary,
        earliest: str | dt.date | None,
        conventions: Conventions,
        *,
        has_diary: bool,
        has_length: bool,
    ) -> "Hours":
        """Work out the hours from now and from `earliest` on. Sessions without a length end with their day."""
        calendar = diary.calendar
        openings = diary.openings
        closes = np.nan_to_num(diary.shifts.lengths(openings), nan=np.inf)
        days = calendar.days
        if days is None and earliest is not None:
            raise CaspError(f"Booking from {earliest} needs a session column of dates. Leave out --from (earliest).")
        if days is None:
            zeros = np.zeros(len(calendar))
            return cls(first=diary.opens_later, end=closes, is_for_anyone=zeros == 0, is_past=zeros > 0, opens_at=zeros)
        now = _now(conventions.timezone)
        today = now // MINUTES_PER_DAY
        grace = _DAYS_IN_USE if has_diary and earliest is None else 0
        is_in_use = (days >= today - grace).any()
        first = _minutes_until(now, days, openings) if is_in_use else np.zeros(len(days))
        if earliest is not None:
            moment = _read_moment(earliest, conventions)
            if moment % MINUTES_PER_DAY and np.isnan(openings[days == moment // MINUTES_PER_DAY]).any():
                raise CaspError(f"Booking from {earliest} needs the clock. Give the opening time with --opens (opens).")
            first = np.maximum(first, _minutes_until(moment, days, openings))
        end = _until_next_session(calendar, days * MINUTES_PER_DAY + np.nan_to_num(openings))
        if not has_length:
            day_ends = np.maximum(MINUTES_PER_DAY - np.nan_to_num(openings), LONGEST_NIGHT)
            closes = np.where(np.isinf(closes), day_ends, closes)
        return cls(
            first=np.maximum(first, diary.opens_later),
            end=np.minimum(end, closes),
            is_for_anyone=days > today if is_in_use and earliest is None else np.isfinite(first),
            is_past=days < today,
            opens_at=days * MINUTES_PER_DAY + openings,
            zone=conventions.timezone,
        )

    def at(self, sessions: Ints) -> "Hours":
        arrays: dict[str, Any] = {name: one[sessions] for name, one in vars(self).items() if name != "zone"}
        return replace(self, **arrays)

    def existing(self, starts: Floats) -> Floats:
        """Move each session's start time out of an hour that the clocks skip."""
        return starts if self.zone is None else starts + until_it_exists(self.opens_at + starts, self.zone)


def first_day_on_offer(earliest: str | dt.date | None, conventions: Conventions) -> float:
    moment = _now(conventions.timezone) if earliest is None else _read_moment(earliest, conventions)
    return moment // MINUTES_PER_DAY


def _now(zone: str | None) -> float:
    """Return the next whole minute since 1970, on the zone's clock or else on this machine's."""
    now = dt.datetime.now(None if zone in (None, "UTC") else ZoneInfo(str(zone))).replace(tzinfo=dt.UTC)
    return float(np.ceil(now.timestamp() / 60))


def _read_moment(moment: str | dt.date, conventions: Conventions) -> float:
    times = Times.required(conventions.attach(pd.Series([str(moment)])))
    if len(days := np.unique([*times.days.values()])) > 1 or np.isnan(days[0]):
        raise CaspError(f"--from (earliest) is a date such as 2025-03-31 or 2025-03-31 10:30, not {moment!r}.")
    return float(days[0] * MINUTES_PER_DAY + np.nan_to_num(times.clock[0]))


def _minutes_until(moment: float, days: Floats, openings: Floats) -> Floats:
    """Return the minutes from each opening to `moment`: infinite for an earlier day's, unless it runs overnight."""
    day, clock = divmod(moment, MINUTES_PER_DAY)
    minutes = moment - days * MINUTES_PER_DAY - openings
    runs_on = (minutes < LONGEST_NIGHT) & (clock > 0)
    return np.where((days < day) & ~runs_on, np.inf, np.fmax(minutes, 0.0))


def _until_next_session(calendar: Calendar, opens_at: Floats) -> Floats:
    """Return the minutes from each session's opening to that of the next session that differs only in its date."""
    others = [column.keys[calendar.firsts] for column in calendar.columns if column.days is None]
    times = pd.Series(opens_at).sort_values()
    following = times.groupby([keys[times.index] for keys in others] or np.zeros(len(times))).shift(-1)
    return (following - times).where(following > times, np.inf).sort_index().to_numpy()
