"""Which column of a log is which, from their names and their cells."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.files.cells.columns import is_blank, uniquely_named
from casp_keras.files.cells.durations import read_spans
from casp_keras.files.cells.marks import meanings
from casp_keras.files.cells.numbers import to_numbers
from casp_keras.files.cells.text import as_text
from casp_keras.files.cells.times import Times
from casp_keras.logs.handovers import jobs_at_once
from casp_keras.logs.log import DurationColumns

_NAMES = {
    "booked": r"appt|appoint|sched|book|slot|\bdue\b|plan|window|termin|\beta\b",
    "arrived": r"arriv|check(ed)? ?in|regist|sign(ed)? ?in|gate|ankunft",
    "start": r"start|beg[iau]n|\bin\b|seen|open|call|\bfrom\b|roomed",
    "end": r"\bend|finish|\bout\b|depart|clos|left|stop|done|complet|\bto\b|until",
    "duration": r"durat|dauer|\bmin|\bsec|\bhours?\b|\bhrs\b|length|stay|took|time|elapsed",
    "not a duration": r"wait|book|plan|sched|interval|lead|slot|delay|late|expect|estimat|turn|of day",
    "session": r"^(\w+ )?(session|shift|list|block)( id| no| nr| number| name| code)?$",
    "day": r"date|day|night",
    "another day": r"birth|dob|creat|scheduling|booking|referr|request|order|updat|week|working|holiday|ahead|of day",
    "room": r"room|suite|theat|door|dock|berth|chair|doctor|physician|provider|clinician|machine|scanner|\bbay\b",
    "no-show": r"no ?show|missed|\bdna\b|absent",
}
_SAMPLE = 5000


def is_named(column: Hashable, role: str) -> bool:
    return re.search(_NAMES[role], words_of(column)) is not None


def words_of(column: Hashable) -> str:
    """A column's name in lower case, with spaces between its words.

    >>> words_of("CheckIn_time")
    'check in time'
    """
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", str(column)).lower().strip()


def are_slot_lengths(minutes: Floats) -> bool:
    """Whether durations look planned and not measured: a few lengths, each a multiple of five minutes."""
    shares = pd.Series(minutes[minutes % 5 == 0]).value_counts() / len(minutes)
    return len(minutes) >= 30 and shares.head(5).sum() > 0.99


class Statuses(NamedTuple):
    """A column that tells who came, and its values that mark neither them nor no-shows."""

    column: Hashable
    has_no_shows: bool
    others: list[str]


@dataclass(frozen=True, eq=False)
class Guesser:
    """Guesses from the first rows of a table. A guess is None if no column fits."""

    table: pd.DataFrame

    @cached_property
    def _rows(self) -> pd.DataFrame:
        return uniquely_named(self.table).head(_SAMPLE)

    @cached_property
    def _times(self) -> dict[Hashable, Times]:
        """The columns whose filled cells are nearly all dates or times."""
        found = {}
        for name, cells in self._rows.items():
            filled = (meanings(cells.head(500)) != "no").to_numpy()
            if filled.any() and np.isfinite(Times.required(cells.head(500)).first_wall[filled]).mean() > 0.9:
                found[name] = Times.required(cells)
        return found

    @cached_property
    def _clocks(self) -> list[Hashable]:
        """Those with a time of day. 0:25 in a column called "duration" is none."""
        clocks = {name: times.clock for name, times in self._times.items() if np.nansum(times.clock) > 0}
        return [name for name in clocks if not (is_named(name, "duration") and np.nanmedian(clocks[name]) < 240)]

    @cached_property
    def _groups(self) -> list[Hashable]:
        """The other columns in which rows come in twos or more."""
        others = {name: cells for name, cells in self._rows.items() if name not in self._times}
        filled = [name for name, cells in others.items() if is_blank(cells).mean() < 0.1]
        return [name for name in filled if 2 * as_text(others[name]).nunique() <= len(self._rows)]

    def durations(self, given: dict[str, Any]) -> DurationColumns | None:
        """Two times between which jobs took place, or else a column that is named like a duration."""
        lengths = [name for name in self._rows if self._may_be_durations(name)]
        lengths.sort(key=lambda name: ("durat" not in words_of(name), words_of(name).endswith("time")))
        booked = given.get("booked") or self.booked(())
        spans = [
            (start, end)
            for start, end in permutations([name for name in self._clocks if name != booked], 2)
            if given.get("start", start) == start and given.get("end", end) == end and given.get("arrived") != start
            if (is_named(end, "end") or not lengths or "end" in given) and self._follows(start, end)
        ]
        if spans:
            start, end = min(spans, key=lambda span: self._unfitness(span, booked))
            return DurationColumns(start=start, end=end)
        return DurationColumns(duration=lengths[0], unit=self._unit(lengths[0])) if lengths else None

    def start(self, taken: Iterable[Hashable]) -> Hashable | None:
        names = [name for name in self._clocks if name not in taken and is_named(name, "start")]
        return next((name for name in names if not is_named(name, "booked") and not is_named(name, "arrived")), None)

    def booked(self, taken: Iterable[Hashable]) -> Hashable | None:
        """Appointments are named so, or are round minutes or a few fixed times, among columns that are not."""
        names = [name for name in self._clocks if name not in taken and not is_named(name, "end")]
        round_share = {name: _share(self._times[name].clock % 5 == 0, self._times[name].clock) for name in self._clocks}
        named = [name for name in names if is_named(name, "booked") and not is_named(name, "another day")]
        # "Booked at" may be when the call came, which is at any minute and on another day.
        named = [name for name in named if round_share[name] > 0.9 or self._is_near_another(name)]
        if not named and sum(share < 0.8 for share in round_share.values()) >= 2:
            distinct = {name: np.unique(self._times[name].clock).size for name in self._clocks}
            few = np.median(list(distinct.values())) / 5
            named = [name for name in names if round_share[name] > 0.95 or distinct[name] < few]
        return max(named, key=round_share.__getitem__, default=None)

    def arrived(self, taken: Iterable[Hashable], start: Hashable | None) -> Hashable | None:
        names = [name for name in self._clocks if name not in taken and not is_named(name, "end")]
        if start in self._clocks:
            names = [name for name in names if self._follows(name, start)]
        others = [name for name in names if start in self._clocks and not is_named(name, "booked")]
        return next((name for name in names if is_named(name, "arrived")), others[0] if len(others) == 1 else None)

    def session(self, clock: Hashable | None, *, has_starts: bool) -> list[Hashable] | None:
        """A column named so, or the day. Starts show by themselves whether a room belongs to it."""
        named, rooms = ([name for name in self._groups if is_named(name, role)][:1] for role in ("session", "room"))
        day = self.day(clock)
        if day is None or (named and self._rows[named[0]].nunique() >= np.unique(self._days(day)).size):
            return named or rooms or None
        return [day, *named] if has_starts else [day, *named, *rooms]

    def day(self, clock: Hashable | None) -> Hashable | None:
        """A column of dates before one of timestamps. Where the jobs' `clock` has dates, it must go with those."""
        dates = [name for name, one in self._times.items() if not one.is_clock and not is_named(name, "another day")]
        dates.sort(key=lambda name: (name in self._clocks, name != clock, np.unique(self._days(name)).size))
        if clock in dates:
            apart = {name: np.abs(self._days(name) - self._days(clock)) for name in dates}
            dates = [name for name in dates if _mostly(apart[name] <= 1, apart[name])]
        numbered = [name for name in self._groups if is_named(name, "day") and not is_named(name, "another day")]
        return next(iter([*dates, *numbered]), None)

    def statuses(self, took_time: Bools) -> Statuses | None:
        """The first column with no-shows, or else the first with cancellations."""
        found = []
        for name, cells in self.table.loc[:, self._rows.columns].items():
            if as_text(cells.head(_SAMPLE)).nunique() > 30:
                continue
            said = meanings(cells).to_numpy()
            missed = (said == "missed") | ((said == "yes") & is_named(name, "no-show"))
            came, absent = np.isin(said, ("over", "present", "booked", "no")), missed | (said == "cancelled")
            is_sure = "status" in words_of(name) or is_named(name, "no-show") or _mostly(~took_time[absent])
            if absent.any() and is_sure and _mostly((came | absent)[took_time]):
                text = as_text(cells)
                took_place = pd.Series(took_time & came).groupby(text.to_numpy()).transform("mean").to_numpy() > 0.5
                found.append(Statuses(name, missed.any(), text[~missed & ~took_place].value_counts().index.tolist()))
        return max(found, key=lambda statuses: statuses.has_no_shows, default=None)

    def _may_be_durations(self, name: Hashable) -> bool:
        if not is_named(name, "duration") or is_named(name, "not a duration") or name in self._clocks:
            return False
        numbers, is_text = to_numbers(self._rows[name], decimal=".")
        numbers = np.where(is_text, read_spans(self._rows[name]), numbers)
        return bool(np.isfinite(numbers).mean() > 0.3 and np.nanmedian(numbers) > 0)

    def _unit(self, name: Hashable) -> str:
        """By its name. Otherwise jobs of over four hours are likelier to be in seconds."""
        for unit, pattern in {"seconds": r"\bs(ec\w*)?\b", "hours": r"\bh(ours?|rs?)?\b", "minutes": r"\bmin"}.items():
            if re.search(pattern, words_of(name)):
                return unit
        numbers = to_numbers(self._rows[name], decimal=".").values
        return "seconds" if np.isfinite(numbers).any() and np.nanmedian(numbers) > 240 else "minutes"

    def _unfitness(self, span: tuple[Hashable, Hashable], booked: Hashable | None) -> tuple[bool, int, int, float]:
        """The server's span varies, is named so, overlaps least, and is the widest such: wheels in to wheels out."""
        start, end = span
        spans, begins = self._between(start, end), self._times[start].first_wall
        known = np.isfinite(spans)
        day = self.day(None)
        labels = np.zeros(len(spans), np.intp) if day is None else pd.factorize(np.nan_to_num(self._days(day)))[0]
        at_once = jobs_at_once(begins[known], np.maximum(spans[known], 0), labels[known])
        named = sum([is_named(start, "start") and not is_named(start, "arrived"), is_named(end, "end")])
        lengths = [spans, self._between(booked, end)] if booked in self._times else [spans]
        return (
            any(are_slot_lengths(minutes[np.isfinite(minutes)]) for minutes in lengths),
            -named,
            round(np.log(np.quantile(at_once, 0.99)) / 0.4),
            -float(np.nanmedian(spans)),
        )

    def _follows(self, earlier: Hashable, later: Hashable) -> bool:
        spans = self._between(earlier, later)
        return _mostly(spans >= 0, spans) and bool(np.nansum(spans) > 0)

    def _between(self, earlier: Hashable, later: Hashable) -> Floats:
        one, other = self._times[earlier], self._times[later]
        if one.is_clock or other.is_clock:
            return (other.clock - one.clock + MINUTES_PER_DAY / 2) % MINUTES_PER_DAY - MINUTES_PER_DAY / 2
        return other.first_wall - one.first_wall

    def _is_near_another(self, name: Hashable) -> bool:
        gaps = [np.abs(self._between(name, other)) for other in self._clocks if other != name]
        return not gaps or any(_share(gap < 180, gap) > 0.7 for gap in gaps)

    def _days(self, name: Hashable) -> Floats:
        if name not in self._times:
            return pd.factorize(self._rows[name])[0].astype(np.float64)
        return self._times[name].first_days


def _share(marked: Bools, among: Floats) -> float:
    """The share of the rows that have a number in `among`."""
    return float(marked[np.isfinite(among)].sum() / max(np.isfinite(among).sum(), 1))


def _mostly(marked: Bools, among: Floats | None = None) -> bool:
    return _share(marked, np.zeros(len(marked)) if among is None else among) > 0.9
