"""For each list that is likely to overrun, the one job to bring forward, to move or to take off."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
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
_LEAST_GAP = 15.0
# Of changes that save within so many minutes of each other, that of the shortest and then the latest job is named.
_AS_GOOD = 0.5


class Advice(NamedTuple):
    """A `row` to take off its list, and any list to move it `to`, at a `start` after that list's opening.

    A row that is moved to its own list is brought forward, and so are those after it.

    Attributes:
        saved: The expected minutes of overrun that this saves, on both lists together.
        chance: The chance that its own list then still overruns.
        calls_forward: Whether later jobs of that list get earlier times.
    """

    row: int
    saved: float
    chance: float
    calls_forward: bool
    to: int | None = None
    start: float = np.nan


class _Variant(NamedTuple):
    """The list of this `number`, with other `rows` at these `starts`."""

    number: int
    rows: Ints
    starts: Floats


class _Change(NamedTuple):
    """Some `advice`, and the lists as it leaves them: its row's own, and any other."""

    advice: Advice
    variants: tuple[_Variant, ...]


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
        """Prefer closing a gap, and then a move, if no list is likely to overrun after it. Neither cancels anybody.

        The lists that overrun most choose first, and no list takes more than one job.
        """
        firsts = self.booked.lists.rows[:, 0]
        likely = np.flatnonzero(self.expected.overtime_chance[firsts] >= LIKELY)
        likely = likely[np.argsort(-self.expected.overtime[firsts[likely]], kind="stable")].tolist()
        sooner = self._priced(dict(chain(*map(self._without_gap, likely))))
        removals = self._priced({row: self._without(number, row) for number in likely for row in self._longest(number)})
        kinds = [
            [one for one in map(self._in_own_list, sooner) if one.advice.chance < LIKELY],
            self._moves([one for one in removals if one.advice.chance < LIKELY]),
            removals,
        ]
        chosen: list[_Change] = []
        for number in likely:
            if (
                best := next(filter(None, (self._best(changes, number, chosen) for changes in kinds)), None)
            ) is not None:
                chosen.append(best)
        return [change.advice for change in chosen]

    def _best(self, changes: list[_Change], number: int, chosen: list[_Change]) -> _Change | None:
        """Return the change to this list that saves most, among those that go with the `chosen` ones."""
        taken = {one.advice.to for one in chosen} - {None}
        made = [variant for one in chosen for variant in one.variants]
        own = [one for one in changes if one.variants[0].number == number and one.advice.to not in taken]
        own = [one for one in own if one.advice.saved > 0 and self._is_allowed(*one.variants, made=made)]
        most = max((one.advice.saved for one in own), default=0.0)
        as_good = [one for one in own if one.advice.saved > most - _AS_GOOD]
        starts = self.booked.starts
        return min(as_good, key=lambda one: (round(self._means[one.advice.row]), -starts[one.advice.row]), default=None)

    def _priced(self, variants: dict[int, _Variant]) -> list[_Change]:
        """Judge for each row a variant of its own list."""
        changes = []
        for (row, one), (overtime, chance) in zip(variants.items(), self._judged([*variants.values()]), strict=True):
            calls_forward = bool((one.starts < self.booked.starts[one.rows] - 1)[one.rows != row].any())
            changes.append(_Change(Advice(row, self.expected.overtime[row] - overtime, chance, calls_forward), (one,)))
        return changes

    def _moves(self, removals: list[_Change]) -> list[_Change]:
        tried = [(one, joined) for one in removals for joined in self._joined(one.advice.row, *one.variants)]
        moves = []
        for (removal, joined), (overtime, chance) in zip(tried, self._judged([one for _, one in tried]), strict=True):
            saved = removal.advice.saved - overtime + self.expected.overtime[joined.rows[0]]
            if chance < LIKELY:
                advice = removal.advice._replace(saved=saved, to=joined.number, start=joined.starts[-1])
                moves.append(_Change(advice, (*removal.variants, joined)))
        return moves

    def _in_own_list(self, change: _Change) -> _Change:
        ((number, rows, starts),) = change.variants
        return change._replace(advice=change.advice._replace(to=number, start=starts[rows == change.advice.row][0]))

    def _without_gap(self, number: int) -> Iterator[tuple[int, _Variant]]:
        """Yield the row after the list's longest idle stretch, and the list without that stretch, if there is one."""
        terms = self.booked.each[number]
        rows = self._lists[number]
        starts = self.booked.starts[rows]
        free = (self.expected.start + self._means + self.outlook.rules.extra_work)[rows[:-1]]
        idle = starts[1:] - free - terms.breaks.between(free, starts[1:])
        slot = terms.rules.slot or _USUAL_GRID
        if terms.rules.servers == 1 and idle.max(initial=0) >= _LEAST_GAP:
            allowances = self.booked.allowances[rows]
            allowances[idle.argmax()] -= slot * (idle.max() // slot)
            yield int(rows[idle.argmax() + 1]), self._closed_up(number, rows, allowances)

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
        rows = self._lists[number][self._lists[number] != row]
        as_they_are = _Variant(number, rows, self.booked.starts[rows])
        forward = self._closed_up(number, rows, self.booked.allowances[rows]) if len(rows) else as_they_are
        return forward if self._is_allowed(forward) else as_they_are

    def _closed_up(self, number: int, rows: Ints, allowances: Floats) -> _Variant:
        """Lay these rows out from the list's first time. None is put off, or called before its window."""
        terms = self.booked.each[number]
        first = self.booked.starts[self._lists[number][0]]
        breaks = replace(terms.breaks, opening=terms.breaks.opening + first)
        starts = first + lay_out(allowances[None], servers=terms.rules.servers, breaks=breaks)[0]
        starts = np.fmax.accumulate(np.fmax(starts, self.constraints.earliest[rows] - (terms.opening or 0.0)))
        return _Variant(number, rows, np.minimum(starts, self.booked.starts[rows]))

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
            if self._is_allowed(left, joined):
                yield joined

    def _is_allowed(self, *variants: _Variant, made: Sequence[_Variant] = ()) -> bool:
        """Tell whether the variants break no further constraint, once others are `made`, and none with a moved job."""
        if not self.constraints:
            return True
        numbers = np.flatnonzero(self.booked.days == self.booked.days[variants[0].number]).tolist()
        now = {one: _Variant(one, self._lists[one], self.booked.starts[self._lists[one]]) for one in numbers}
        now |= {one.number: one for one in made if one.number in now}
        moved = {one.rows[-1] for one in variants[1:]}
        return self._at_fault(now | {one.number: one for one in variants}) <= self._at_fault(now) - moved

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
