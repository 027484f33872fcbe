"""Guessing which column of a log is which, from their names and their cells."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.errors import CaspError
from casp_keras.files.cells.clocks import are_clock_numbers
from casp_keras.files.cells.columns import in_words, is_blank, is_gap, uniquely_named
from casp_keras.files.cells.durations import MINUTES_PER, read_spans
from casp_keras.files.cells.hours import holds_parts_of_day
from casp_keras.files.cells.marks import attendance
from casp_keras.files.cells.numbers import to_numbers
from casp_keras.files.cells.text import as_text, matches
from casp_keras.files.cells.times import Times
from casp_keras.logs.column_names import is_named, words_of
from casp_keras.logs.handovers import jobs_at_once
from casp_keras.logs.log import DurationColumns
from casp_keras.logs.walk_ins import lacks_appointment

_SAMPLE = 5000
# A column with fewer of its cells filled in plays no role.
_FILLED = 0.3
# Few jobs take more minutes than this.
_LONG_JOB = 240
_UNITS = {"seconds": r"\bs(e[ck]\w*)?\b", "hours": r"\b(h|hours?|hrs?|stunden)\b", "minutes": r"\bmin"}


def holds_times(cells: pd.Series) -> bool:
    """Tell whether nearly all filled cells are dates or times. Numbers such as 1435 need a further sign to count."""
    filled = cells[~lacks_appointment(cells)].head(500)
    if filled.empty or np.isfinite(Times.required(filled).first_wall).mean() <= 0.9:
        return False
    if not are_clock_numbers(filled):
        return True
    hours, minutes = np.divmod(pd.Series(to_numbers(filled, decimal=".").values).dropna().unique(), 100)
    is_event = is_named(cells.name, "clock", "booked", "arrived", "start", "end")
    is_event &= not is_named(cells.name, "whole duration") and not re.search(_UNITS["seconds"], words_of(cells.name))
    # Other numbers would end in 60 to 99 too, or like those of rooms, in little more than 01 to 20.
    is_varied = len(minutes) >= 20 and len(set(minutes)) >= 4 and minutes.max() < 60 and (minutes >= 30).mean() > 0.25
    return np.ptp(hours) >= 2 and (is_varied or is_event)


def to_amounts(cells: pd.Series) -> Floats:
    """Read numbers as they are, and lengths of time such as 0:25 as minutes."""
    numbers, is_text = to_numbers(cells, decimal=".")
    return np.where(is_text, read_spans(cells), numbers) if is_text.any() else numbers


def are_slot_lengths(minutes: Floats) -> bool:
    """Tell whether durations look planned and not measured: a few lengths, each a multiple of five minutes."""
    minutes = minutes[minutes > 0]
    shares = pd.Series(minutes[minutes % 5 == 0]).value_counts() / len(minutes)
    return len(minutes) >= 30 and shares.head(5).sum() > 0.99


class Statuses(NamedTuple):
    """A column that tells who came. `others` are its values that mark neither a job that took place nor a no-show."""

    column: Hashable
    has_no_shows: bool
    others: list[str]


@dataclass(frozen=True, eq=False)
class Guesser:
    """Guesses the roles of columns from the first rows of a table. A guess is None if no column fits."""

    table: pd.DataFrame

    @cached_property
    def _rows(self) -> pd.DataFrame:
        return uniquely_named(self.table).head(_SAMPLE)

    @cached_property
    def _times(self) -> dict[Hashable, Times]:
        columns = {name: cells for name, cells in self._rows.items() if (~is_gap(cells)).mean() > _FILLED}
        return {name: Times.required(cells) for name, cells in columns.items() if holds_times(cells)}

    @cached_property
    def _clocks(self) -> list[Hashable]:
        """The columns with a time of day. 0:25 in a column called "duration" does not count."""
        clocks = {name: times.clock for name, times in self._times.items() if np.nansum(times.clock) > 0}
        spans = [name for name in clocks if is_named(name, "duration") and np.nanmedian(clocks[name]) < _LONG_JOB]
        return [name for name in clocks if name not in spans or not self._times[name].is_clock]

    @cached_property
    def _groups(self) -> list[Hashable]:
        """The columns other than times that are mostly filled, and have two rows or more to a value on average."""
        others = {name: cells for name, cells in self._rows.items() if name not in self._times}
        filled = [name for name, cells in others.items() if is_blank(cells).mean() < 0.1]
        return [name for name in filled if 2 * as_text(others[name]).nunique() <= len(self._rows)]

    def durations(self, given: dict[str, Any], unit: str | None) -> DurationColumns:
        """Find two times between which jobs took place, or a column of lengths. Refuse where the log leaves it open."""
        lengths = [] if "end" in given else self._lengths()
        booked = given.get("booked") or self.booked(())
        spans = [span for span in permutations(self._clocks, 2) if booked not in span and self._may_be_job(span, given)]
        is_measured = any(not are_slot_lengths(to_amounts(self._rows[name])) for name in lengths)
        named = [span for span in spans if is_named(span[1], "end") or not is_measured]
        if named:
            start, end = min(named, key=lambda span: self._unfitness(span, booked))
            # From check-in to check-out includes the wait, unless the log's own durations say otherwise.
            may_hold_wait = is_measured and is_named(start, "arrived")
            if not may_hold_wait or any(self._unit_of(name, start, end) for name in lengths):
                return DurationColumns(start=start, end=end)
        if len(lengths) != 1:
            candidates = f"Each of {in_words(list(map(repr, lengths)))} could be" if lengths else "No column looks like"
            raise CaspError(
                f"{candidates} the jobs' durations. Name the time for which a job holds its server with --duration, "
                f"or with --start and --end. The columns are {', '.join(map(repr, self.table.columns[:40]))}."
            )
        for start, end in spans:
            if shown := self._unit_of(lengths[0], start, end):
                return DurationColumns(duration=lengths[0], unit=unit or shown, start=start)
        return DurationColumns(duration=lengths[0], unit=unit or self._unit(lengths[0]))

    def start(self, taken: Iterable[Hashable]) -> Hashable | None:
        names = [name for name in self._clocks if name not in taken and is_named(name, "start")]
        return next((name for name in names if not is_named(name, "booked", "arrived", "end")), None)

    def booked(self, taken: Iterable[Hashable], start: Hashable | None = None) -> Hashable | None:
        """Find the column of appointments: by its name, or else by round minutes or few times where others vary."""
        names = [name for name in self._clocks if name not in taken]
        round_share = {name: _share(self._times[name].clock % 5 == 0, self._times[name].clock) for name in self._clocks}
        named = [name for name in names if is_named(name, "booked", "clock")]
        named = [name for name in named if not is_named(name, "another day", "outcome")]
        # "Appointment start" may be when it really began, and "Booked at" when the call came, on another day.
        real = [name for name in named if is_named(name, "start", "end", "clock") and not is_named(name, "foreseen")]
        named = [name for name in named if round_share[name] > 0.9 or (name not in real and self._is_near(name))]
        if named and start in self._clocks:  # A timetable has the arrival too, and a diary the slot's end.
            alike = [name for name in named if is_named(name, "end") == is_named(start, "end")] or named
            return min(alike, key=lambda name: np.nanmedian(np.abs(self._between(name, start))))
        if not named and sum(share < 0.8 for share in round_share.values()) >= 2:
            distinct = {name: np.unique(self._times[name].clock).size for name in self._clocks}
            few = np.median(list(distinct.values())) / 5
            named = [name for name in names if round_share[name] > 0.95 or distinct[name] < few]
            named = [name for name in named if not is_named(name, "another day")]
        ends = [name for name in named if is_named(name, "end") and not any(self._follows(name, one) for one in named)]
        return max((name for name in named if name not in ends), key=round_share.__getitem__, default=None)

    def arrived(self, taken: Iterable[Hashable], start: Hashable | None) -> Hashable | None:
        names = [name for name in self._clocks if name not in taken and not is_named(name, "end", "foreseen")]
        if start in self._clocks:
            names = [name for name in names if self._follows(name, start)]
        others = [name for name in names if start in self._clocks and not is_named(name, "booked", "another day")]
        return next((name for name in names if is_named(name, "arrived")), others[0] if len(others) == 1 else None)

    def session(self, clock: Hashable | None, *, has_starts: bool) -> list[Hashable] | None:
        """Find the columns that name a session: one that is called so, or the day.

        A room or a doctor is added to the day only without starts, since starts show whether one is needed.
        """
        parts = [name for name in self._groups if holds_parts_of_day(self._rows[name])]
        named = self._named("session")[:1] or parts[:1]
        servers = self._named("room", "staff")[:1]
        day = self.day(clock)
        if not day or (named and self._rows[named[0]].nunique() >= np.unique(self._labels(day)).size):
            return named or servers or None
        return [*day, *named] if has_starts else [*day, *named, *servers]

    def day(self, clock: Hashable | None = None) -> list[Hashable]:
        """Find the columns that name the day: dates, else timestamps, else numbers such as a month and its day.

        Where the jobs' `clock` has dates, the day must go with those.
        """
        days = {name: times.first_days for name, times in self._times.items() if not times.is_clock}
        dates = [name for name in days if np.isfinite(days[name]).mean() > 0.8 and not is_named(name, "another day")]
        dates += [clock] if clock in days else []
        dates.sort(key=lambda name: (name in self._clocks, name != clock, np.unique(days[name]).size))
        if clock in dates:
            apart = {name: np.abs(days[name] - days[clock]) for name in dates}
            dates = [name for name in dates if _mostly(apart[name] <= 1, apart[name])]
        numbered = [name for name in self._named("day") if not is_named(name, "another day", "duration")]
        # A day case is a kind of job, and Monday is many days.
        numbered = [name for name in numbered if matches(as_text(self._rows[name]), r".*\d.*").mean() > 0.9]
        numbered = [name for name in numbered if self._rows[name].nunique() > 2]
        return dates[:1] or ([*self._named("period"), numbered[0]] if numbered else [])

    def statuses(self, took_time: Bools) -> Statuses | None:
        """Find the column with the most no-shows, or else with the most cancellations."""
        found = {}
        for name, cells in self.table.loc[:, self._rows.columns].items():
            if as_text(cells.head(_SAMPLE)).nunique() > 30:
                continue
            said = attendance(cells).to_numpy()
            missed = (said == "missed") | ((said == "yes") & is_named(name, "no-show"))
            absent = missed | (said == "cancelled")
            # A diary may keep the slot's length for those who did not come. Then only the name can tell.
            is_status = "status" in words_of(name) and not {"over", "present", "booked"}.isdisjoint(said)
            is_status |= is_named(name, "no-show")
            is_borne_out = _mostly(~took_time[absent]) and absent.sum() > 0.1 * (~took_time).sum()
            if absent.any() and (is_borne_out or (is_status and not is_named(name, "foreseen"))):
                text = as_text(cells)
                took_place = pd.Series(took_time & ~absent).groupby(text.to_numpy()).transform("mean").to_numpy() > 0.5
                others = text[~missed & ~took_place].value_counts().index.tolist()
                found[missed.sum(), absent.sum()] = Statuses(name, missed.any(), others)
        return found[max(found)] if found else None

    def _named(self, *roles: str) -> list[Hashable]:
        return [name for name in self._groups if is_named(name, *roles)]

    def _lengths(self) -> list[Hashable]:
        """List the columns that are most like a job's whole duration, as measured."""
        merits = {}
        for name in self._rows:
            is_candidate = is_named(name, "duration") and not is_named(name, "not a duration", "foreseen")
            if is_candidate and name not in self._clocks:
                amounts = to_amounts(self._rows[name])
                if (amounts > 0).mean() > _FILLED:
                    merits[name] = (not are_slot_lengths(amounts), is_named(name, "whole duration"))
        best = [name for name in merits if merits[name] == max(merits.values())]
        # The same durations in another unit are no rival.
        likeness = pd.DataFrame({name: to_amounts(self._rows[name]) for name in best}).corr()
        return best[:1] if (likeness > 0.995).all(axis=None) else best

    def _may_be_job(self, span: tuple[Hashable, Hashable], given: dict[str, Any]) -> bool:
        """Tell whether two columns may be a job's start and end.

        That rules out a wait, which ends with the start, and times that were only planned or are about the record.
        """
        start, end = span
        if given.get("start", start) != start or given.get("end", end) != end or given.get("arrived") == start:
            return False
        is_wait = is_named(end, "start") and not is_named(end, "end", "arrived") and "call" not in words_of(end)
        is_wait |= is_named(end, "arrived") and not is_named(end, "end") and not is_named(start, "end")
        guessed = [name for name in span if name not in given.values()]
        is_other = any(is_named(name, "another day") and not is_named(name, "start", "end") for name in guessed)
        is_other |= any(is_named(name, "foreseen") for name in guessed)
        return ("end" in given or not is_wait) and not is_other and self._follows(start, end)

    def _unit_of(self, length: Hashable, start: Hashable, end: Hashable) -> str | None:
        """Find the unit in which a column is the time from `start` to `end`."""
        amounts = to_amounts(self._rows[length])
        spans = self._between(start, end)
        errors = {unit: np.abs(amounts * minutes - spans) for unit, minutes in MINUTES_PER.items()}
        return next((unit for unit, error in errors.items() if _share(error <= 1.01, error) > 0.7), None)

    def _unit(self, name: Hashable) -> str:
        """Tell the unit by the name, or by whether a day has room for so many minutes."""
        for unit, pattern in _UNITS.items():
            if re.search(pattern, words_of(name)):
                return unit
        numbers = pd.Series(to_numbers(self._rows[name], decimal=".").values)
        usual = numbers[numbers > 0].median()
        day = self.day()
        servers = self._named("room", "staff")[:1]
        work = numbers.groupby(self._labels([*day, *servers])).sum().median()
        if work > MINUTES_PER_DAY and (usual > _LONG_JOB or (usual > 60 and day and servers)):
            return "seconds"
        if usual > _LONG_JOB or usual < 3:
            raise CaspError(
                f"The durations seem to be in {name!r}, but nothing shows whether its usual {usual:g} is seconds, "
                "minutes or hours. Say which with --unit."
            )
        return "minutes"

    def _unfitness(self, span: tuple[Hashable, Hashable], booked: Hashable | None) -> tuple[float, ...]:
        """Rank a span, best lowest. A job's own varies, is named so, is filled in, overlaps least, and is widest."""
        start, end = span
        spans = self._between(start, end)
        begins = self._times[start].first_wall
        known = np.isfinite(spans)
        at_once = jobs_at_once(begins[known], np.maximum(spans[known], 0), self._labels(self.day())[known])
        named = sum([is_named(start, "start") and not is_named(start, "arrived"), is_named(end, "end")])
        lengths = [spans, self._between(booked, end)] if booked in self._times else [spans]
        return (
            any(map(are_slot_lengths, lengths)),
            -named,
            -round(np.log(known.mean()) / 0.5),
            round(np.log(np.quantile(at_once, 0.99)) / 0.4),
            -float(np.nanmedian(spans)),
        )

    def _follows(self, earlier: Hashable, later: Hashable) -> bool:
        spans = self._between(earlier, later)
        return _mostly(spans >= 0, spans) and bool(np.nansum(spans) > 0)

    def _between(self, earlier: Hashable, later: Hashable) -> Floats:
        one = self._times[earlier]
        other = self._times[later]
        if one.is_clock or other.is_clock:
            return (other.clock - one.clock + MINUTES_PER_DAY / 2) % MINUTES_PER_DAY - MINUTES_PER_DAY / 2
        return other.first_wall - one.first_wall

    def _is_near(self, name: Hashable) -> bool:
        """Tell whether a time is usually within hours of another of its row."""
        gaps = [np.abs(self._between(name, other)) for other in self._clocks if other != name]
        return not gaps or any(_share(gap < 180, gap) > 0.7 for gap in gaps)

    def _labels(self, columns: list[Hashable]) -> Ints:
        """Number the groups of rows that agree in the `columns`. A timestamp counts by its date."""
        labels = np.zeros(len(self._rows), np.intp)
        for name in columns:
            values = self._times[name].first_days if name in self._times else self._rows[name]
            labels, _ = pd.factorize(labels * (len(labels) + 1) + pd.factorize(values)[0])
        return labels


def _share(marked: Bools, among: Floats) -> float:
    """Return the share of `marked` rows among those that have a number in `among`."""
    return float(marked[np.isfinite(among)].sum() / max(np.isfinite(among).sum(), 1))


def _mostly(marked: Bools, among: Floats | None = None) -> bool:
    return _share(marked, np.zeros(len(marked)) if among is None else among) > 0.9
