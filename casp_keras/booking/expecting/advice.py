"""For each list that is likely to overrun, the one job to move to another list or to take off."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from casp_keras.booking.booker import Booker
from casp_keras.booking.expectations import Expectations, draw_list
from casp_keras.booking.expecting.as_booked import AsBooked
from casp_keras.booking.rooms.constraints import Constraints
from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.errors import withholding_warnings
from casp_keras.core.layout import clear_of, lay_out, up_to_grid
from casp_keras.forecast.outlook import Outlook
from casp_keras.logs.sessions import Sessions

LIKELY = 0.5
# The longest jobs of a list are tried, and each in the other lists that have most time to spare.
_MOST_JOBS = 20
_MOST_LISTS = 4
_USUAL_GRID = 5.0
# Of changes that save within so many minutes of each other, that of the shortest job is named.
_AS_GOOD = 0.5


class Advice(NamedTuple):
    """A `row` to take off its list, and any list to move it `to`, at a `start` after that list's opening.

    Attributes:
        saved: The expected minutes of overrun that this saves, on both lists together.
        chance: The chance that its own list then still overruns.
    """

    row: int
    saved: float
    chance: float
    to: int | None = None
    start: float = np.nan


class _Variant(NamedTuple):
    """The list of this `number`, with other `rows` at these `starts`."""

    number: int
    rows: Ints
    starts: Floats


@dataclass(frozen=True, eq=False)
class Adviser:
    """Tries changes to the `booked` lists. `allowed` marks for each row the lists that it may join, if not all."""

    booker: Booker
    booked: AsBooked
    outlook: Outlook
    expected: Expectations
    constraints: Constraints
    allowed: Bools | None

    def advice(self) -> list[Advice]:
        """Prefer a move after which neither list is likely to overrun, since nobody's case is then cancelled.

        The lists that overrun most choose first, and no list takes more than one job.
        """
        firsts = self.booked.lists.rows[:, 0]
        likely = np.flatnonzero(self.expected.overtime_chance[firsts] >= LIKELY)
        likely = likely[np.argsort(-self.expected.overtime[firsts[likely]], kind="stable")].tolist()
        tried = {row: self._without(number, row) for number in likely for row in self._longest(number)}
        removals = {
            row: Advice(row, self.expected.overtime[row] - overtime, chance)
            for row, (overtime, chance) in zip(tried, self._judged(list(tried.values())), strict=True)
        }
        joined = [one for row in tried if removals[row].chance < LIKELY for one in self._joined(row, tried[row])]
        moves = []
        for (number, rows, starts), (overtime, chance) in zip(joined, self._judged(joined), strict=True):
            removal = removals[rows[-1]]
            saved = removal.saved - overtime + self.expected.overtime[firsts[number]]
            if chance < LIKELY and saved > 0:
                moves.append(removal._replace(saved=saved, to=number, start=starts[-1]))

        advice: list[Advice] = []
        for number in likely:
            taken = {one.to for one in advice}
            own = [one for one in moves if tried[one.row].number == number and one.to not in taken]
            own = own or [removals[row] for row in self._longest(number)]
            most = max(one.saved for one in own)
            if as_good := [one for one in own if one.saved > max(most - _AS_GOOD, 0)]:
                advice.append(min(as_good, key=lambda one: (self._means[one.row], -one.saved)))
        return advice

    @cached_property
    def _means(self) -> Floats:
        return self.outlook.means()

    @cached_property
    def _lists(self) -> list[Ints]:
        return list(self.booked.lists.each())

    def _longest(self, number: int) -> list[int]:
        rows = self._lists[number]
        return rows[np.argsort(-self._means[rows], kind="stable")[:_MOST_JOBS]].tolist()

    def _without(self, number: int, row: int) -> _Variant:
        """Take a row off its list, and call the later jobs forward unless that breaks a constraint."""
        terms = self.booked.each[number]
        rows = self._lists[number]
        first = self.booked.starts[rows[0]]
        rows = rows[rows != row]
        as_they_are = _Variant(number, rows, self.booked.starts[rows])
        if not len(rows):
            return as_they_are
        breaks = replace(terms.breaks, opening=terms.breaks.opening + first)
        closed_up = first + lay_out(self.booked.allowances[None, rows], servers=terms.rules.servers, breaks=breaks)[0]
        closed_up = np.fmax.accumulate(np.fmax(closed_up, self.constraints.earliest[rows] - (terms.opening or 0.0)))
        forward = as_they_are._replace(starts=np.minimum(closed_up, as_they_are.starts))
        return forward if self._is_allowed(forward, but=row) else as_they_are

    def _joined(self, row: int, left: _Variant) -> Iterator[_Variant]:
        """Yield other lists of the day with the row at their end, for when their last job is expected to be over."""
        firsts = self.booked.lists.rows[:, 0]
        may_join = (self.booked.days == self.booked.days[left.number]) & (
            self.expected.overtime_chance[firsts] < LIKELY
        )
        numbers = np.flatnonzero(may_join if self.allowed is None else may_join & self.allowed[row]).tolist()
        taken = {one: self.expected.finish[firsts[one]] - self.booked.each[one].costs.session_length for one in numbers}
        for number in sorted(numbers, key=taken.__getitem__)[:_MOST_LISTS]:
            terms = self.booked.each[number]
            rows = self._lists[number]
            free = self.expected.finish[rows[-1]] + self.outlook.rules.at(rows[-1]).extra_work
            slot = terms.rules.slot or _USUAL_GRID
            start = up_to_grid(np.fmax(free, self.constraints.earliest[[row]] - (terms.opening or 0.0)), slot)
            start = clear_of(terms.breaks, start, self._means[[row]], slot)
            joined = _Variant(number, np.r_[rows, row], np.r_[self.booked.starts[rows], start])
            if self._is_allowed(left, joined, but=row):
                yield joined

    def _is_allowed(self, *variants: _Variant, but: int) -> bool:
        """Tell whether the variants break only constraints that are broken now, and none with the row `but`."""
        if not self.constraints:
            return True
        numbers = np.flatnonzero(self.booked.days == self.booked.days[variants[0].number]).tolist()
        now = {
            number: _Variant(number, self._lists[number], self.booked.starts[self._lists[number]]) for number in numbers
        }
        return self._at_fault(now | {one.number: one for one in variants}) <= self._at_fault(now) - {but}

    def _at_fault(self, day: dict[int, _Variant]) -> set[int]:
        rows = np.concatenate([one.rows for one in day.values()])
        begins = np.concatenate([one.starts + (self.booked.each[one.number].opening or 0.0) for one in day.values()])
        lists = np.concatenate([np.full(len(one.rows), one.number) for one in day.values()])
        overlaps = self.constraints.overlapping(rows, begins, begins + self._means[rows], lists)
        return set(rows[overlaps | self.constraints.outside(rows, begins)].tolist())

    def _judged(self, variants: list[_Variant]) -> list[tuple[float, float]]:
        """Return each variant's expected overrun and its chance of one, by the forecast for its own order and room."""
        judged = [(0.0, 0.0)] * len(variants)
        filled = {place: one for place, one in enumerate(variants) if len(one.rows)}
        if not filled:
            return judged
        lists = Sessions.from_lengths([len(one.rows) for one in filled.values()])
        table = self.booked.table.iloc[np.concatenate([one.rows for one in filled.values()])].copy()
        numbers = lists.per_row(np.array([one.number for one in filled.values()]))
        for name, cells in self.booked.names.cells.items():
            table[name] = cells.array.take(numbers)
        with withholding_warnings():
            outlook = self.booker.outlook(table, lists)
        for (place, one), rows in zip(filled.items(), lists.each(), strict=True):
            terms = self.booked.each[one.number]
            overtime = draw_list(outlook, rows, terms, one.starts[0]).replay(one.starts, terms.costs).overtime
            judged[place] = float(overtime.mean()), float((overtime > 0).mean())
        return judged
