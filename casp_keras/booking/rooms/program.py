"""One session's rooms and times under its needs and windows, as a constraint program for CP-SAT."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from ortools.sat.python import cp_model

from casp_keras.booking.rooms.constraints import PER_FURTHER_ROOM, Constraints
from casp_keras.booking.rooms.ties import Team, UnmetTies
from casp_keras.booking.timetable import openings_of
from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.errors import SolverError
from casp_keras.core.layout import clear_of
from casp_keras.core.terms import Terms
from casp_keras.files.cells.columns import list_rows
from casp_keras.solvers.interruption import interruptible

# CP-SAT's own measure of work, which gives one result on any machine: to improve a deal, and to find any.
_WORK = 0.2
_WORK_FOR_ANY = 20.0
# What counts as much as a minute of waiting and one of idling: these many of each.
_PER_MINUTE_CUT = 5.0
_PER_MOVE = 1.0
_PER_MINUTE_LATER = 0.05
_RESOLUTION = 200
_FOUND = (cp_model.OPTIMAL, cp_model.FEASIBLE)


class Placed(NamedTuple):
    """Each job's room, from 1, and its start in minutes after midnight."""

    rooms: Ints
    begins: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Day:
    """One session's `rows`, as they were `dealt` without the constraints, and the `terms` of each room.

    Attributes:
        slots: How long each job is to hold its room and its needs.
        work, means: Where a window forces it, a job holds its room only for its work, and its needs for its mean.
    """

    rows: Ints
    teams: Sequence[Team]
    terms: Sequence[Terms]
    constraints: Constraints
    dealt: Placed
    slots: Floats
    work: Floats
    means: Floats

    @cached_property
    def is_met(self) -> bool:
        begins = self.dealt.begins
        overlaps = self.constraints.overlapping(self.rows, begins, begins + self.means)
        return not (overlaps | self.constraints.outside(self.rows, begins)).any()

    def rearranged(self) -> Placed:
        """Return the cheapest rooms and times that are found, or refuse constraints that cannot be met."""
        # The deal is well balanced, so first only the orders change. That is a far smaller search.
        everyone = np.full(len(self.rows), True)
        program = _Program(self, everyone, self.dealt.rooms)
        program.price()
        status, any_way = program.solve(self.dealt, _WORK)
        program = _Program(self, everyone)
        if any_way is None:
            status, any_way = program.solve(self.dealt, _WORK_FOR_ANY)
        if status == cp_model.INFEASIBLE:
            raise UnmetTies(
                f"The jobs in {list_rows(self.constraints.index[self.rows[self._conflict()]])} cannot all start within "
                "their windows, given their needs, their rooms, and any breaks and grid. Widen a window, or move a job."
            )
        if any_way is None:
            raise SolverError("No way to keep all windows was found, though there may be one. Widen the tightest.")
        program.price()
        return program.solve(any_way, _WORK)[1] or any_way

    def retimed(self, placed: Placed) -> Placed:
        """Return the best times at which jobs keep these rooms, and their order in each room and for each need."""
        program = _Program(self, np.full(len(self.rows), True), placed.rooms)
        program.keep_order(placed)
        program.price()
        return program.solve(placed, _WORK)[1] or placed

    def _conflict(self) -> Bools:
        """Mark jobs that cannot be booked together, and that can if any one of them is left out."""
        kept = np.isfinite(self.constraints.latest[self.rows])
        for team in self.teams:
            kept[list(team.jobs)] = kept[list(team.jobs)].any()
        for job in np.flatnonzero(kept):
            kept[job] = False
            kept[job] = _Program(self, kept).solve(self.dealt, _WORK)[0] != cp_model.INFEASIBLE
        return kept


class _Program:
    """The constraints on the `kept` jobs of a day, in any `rooms` or in these.

    Times are steps of the grid, from the first room's opening.
    """

    def __init__(self, day: Day, kept: Bools, rooms: Ints | None = None) -> None:
        self._day = day
        self._model = model = cp_model.CpModel()
        usable = [terms for terms in day.terms if not terms.closed]
        self._step = usable[0].rules.slot or 1.0
        self._origin = float(np.nan_to_num(openings_of(usable)).min())
        self._openings = self._steps(np.nan_to_num(openings_of(day.terms)) - self._origin)
        earliest = self._steps(np.fmax(day.constraints.earliest[day.rows] - self._origin, 0))
        in_room = np.maximum(self._steps(np.c_[day.slots, np.minimum(day.slots, day.work)]), 1)
        in_use = self._steps(np.c_[np.maximum(day.slots, day.means), day.means])
        breaks = sum(window.length + 60 for terms in usable for window in terms.breaks.windows)
        self._horizon = int(max(*earliest, *self._openings) + in_use[:, 0].sum() + len(kept) + self._steps(2 * breaks))
        latest = np.fmin(np.floor((day.constraints.latest[day.rows] - self._origin) / self._step + 1e-6), self._horizon)

        self._starts = [model.new_int_var(0, self._horizon, "") for _ in kept]
        may_be_cut = int(np.isfinite(day.constraints.latest[day.rows]).any())
        self._is_cut = [model.new_int_var(0, may_be_cut, "") for _ in kept]
        self._cuts = np.diff(in_room + in_use)[:, 0] / -2
        self._in_room = list(map(self._interval, range(len(kept)), in_room.tolist()))
        self._in_use = list(map(self._interval, range(len(kept)), in_use.tolist()))
        for job in np.flatnonzero(kept):
            model.add_linear_constraint(self._starts[job], int(earliest[job]), int(latest[job]))
        for jobs in day.constraints.sharing(day.rows):
            model.add_no_overlap(self._in_use[job] for job in jobs if kept[job])

        self._rooms: dict[int, dict[int, Any]] = {}
        self._spans: list[list[tuple[Any, Any, int]]] = [[] for _ in day.terms]
        for team in day.teams:
            if jobs_kept := [job for job in team.jobs if kept[job]]:
                own = np.flatnonzero(team.rooms) if rooms is None else rooms[jobs_kept[:1]] - 1
                self._add_team(jobs_kept, own, int(in_room[jobs_kept, -may_be_cut].sum()))
        for spans in self._spans:
            model.add_no_overlap(span for span, _, _ in spans)

    def keep_order(self, placed: Placed) -> None:
        of_rooms = [np.flatnonzero(placed.rooms == room) for room in np.unique(placed.rooms)]
        for jobs in (*of_rooms, *self._day.constraints.sharing(self._day.rows)):
            for one, other in pairwise(jobs[np.argsort(placed.begins[jobs], kind="stable")]):
                self._model.add(self._starts[one] <= self._starts[other])

    def price(self) -> None:
        """Minimise idle time, a later finish than the deal's, cut slots, changes of room and changes to the deal."""
        day = self._day
        model = self._model
        costs = next(terms for terms in day.terms if not terms.closed).costs
        unit = costs.wait + costs.idle
        dealt_ends = self._steps(day.dealt.begins + day.slots - self._origin)
        priced: list[tuple[Any, float]] = []
        for room, (spans, terms) in enumerate(zip(self._spans, day.terms, strict=True)):
            opening = int(self._openings[room])
            end = model.new_int_var(opening, 2 * self._horizon, "")
            model.add(end >= opening + sum(least * is_here for _, is_here, least in spans))
            for span, is_here, _ in spans:
                model.add(end >= span.end_expr()).only_enforce_if(is_here)
            closing = opening + self._steps(terms.costs.session_length or self._horizon * self._step)
            as_dealt = dealt_ends[day.dealt.rooms == room + 1].max(initial=opening)
            priced.append((end, costs.idle / unit))
            for limit, price in ((as_dealt, 1.0), (closing, costs.overtime / unit or 1.0)):
                beyond = model.new_int_var(0, 2 * self._horizon, "")
                model.add(beyond >= end - int(limit))
                priced.append((beyond, price))
        # By Smith's rule, these weights keep the order of the deal, in which steady jobs lead.
        lateness = 1 - (day.dealt.begins - self._origin) / (self._step * dealt_ends.max() + 1)
        priced += zip(self._starts, _PER_MINUTE_LATER * lateness * day.slots / max(day.slots.mean(), 1e-9), strict=True)
        priced += zip(self._is_cut, _PER_MINUTE_CUT * self._cuts, strict=True)
        priced += [
            (self._rooms[job].get(room - 1, 0), -_PER_MOVE / self._step) for job, room in enumerate(day.dealt.rooms)
        ]
        for jobs in day.constraints.sharing(day.rows):
            for room in sorted({room for job in jobs for room in self._rooms[job]}):
                is_visited = model.new_bool_var("")
                model.add_max_equality(is_visited, [self._rooms[job].get(room, 0) for job in jobs])
                priced.append((is_visited, PER_FURTHER_ROOM / self._step))
        model.minimize(sum(int(np.ceil(_RESOLUTION * self._step * price)) * value for value, price in priced))

    def solve(self, hint: Placed, work: float) -> tuple[Any, Placed | None]:
        model = self._model
        model.clear_hints()
        for start, begins in zip(self._starts, self._steps(hint.begins - self._origin), strict=True):
            model.add_hint(start, int(begins))
        for job in (team.jobs[0] for team in self._day.teams if team.jobs[0] in self._rooms):
            for room, is_here in self._rooms[job].items():
                model.add_hint(is_here, room + 1 == hint.rooms[job])
        solver = cp_model.CpSolver()
        settings = {"max_deterministic_time": work, "catch_sigint_signal": False, "num_workers": 1}
        for name, value in settings.items():
            setattr(solver.parameters, name, value)
        status = interruptible(lambda: solver.solve(model), solver.stop_search)
        if status not in _FOUND:
            return status, None
        rooms = hint.rooms.copy()
        for job, own in self._rooms.items():
            rooms[job] = 1 + next(room for room, is_here in own.items() if solver.boolean_value(is_here))
        return status, Placed(rooms, self._origin + self._step * np.array([*map(solver.value, self._starts)]))

    def _add_team(self, jobs: list[int], rooms: Ints, least: int) -> None:
        """Let the jobs follow each other in one of the rooms, and start clear of that room's breaks."""
        model = self._model
        first = self._in_room[jobs[0]]
        span = first.start_expr(), first.size_expr(), first.end_expr()
        if len(jobs) > 1:
            span = tuple(model.new_int_var(0, 2 * self._horizon, "") for _ in range(3))
            model.add_min_equality(span[0], [self._starts[job] for job in jobs])
            model.add_max_equality(span[2], [self._in_room[job].end_expr() for job in jobs])
            model.add_no_overlap(self._in_room[job] for job in jobs)
        chosen = {room: model.new_bool_var("") for room in rooms.tolist()}
        model.add_exactly_one(chosen.values())
        self._rooms |= dict.fromkeys(jobs, chosen)
        for room, is_here in chosen.items():
            self._spans[room].append((model.new_optional_interval_var(*span, is_here, ""), is_here, least))
            for job in jobs:
                model.add_linear_expression_in_domain(self._starts[job], self._open(room, job)).only_enforce_if(is_here)

    def _open(self, room: int, job: int) -> cp_model.Domain:
        """Return the steps at which a job can start in a room."""
        terms = self._day.terms[room]
        if not terms.breaks:
            return cp_model.Domain(int(self._openings[room]), self._horizon)
        steps = np.arange(self._openings[room], self._horizon + 1)
        times = self._origin + self._step * steps - (terms.opening or 0.0)
        is_clear = clear_of(terms.breaks, times, self._day.slots[job] * (times > 0), None) == times
        return cp_model.Domain.from_values(steps[is_clear].tolist())

    def _interval(self, job: int, lengths: list[int]) -> Any:
        """Return an interval from the job's start, of the first length or, if the job is cut, the second."""
        whole, cut = lengths
        end = self._model.new_int_var(0, self._horizon + whole, "")
        return self._model.new_interval_var(self._starts[job], whole - (whole - cut) * self._is_cut[job], end, "")

    def _steps(self, minutes: Any) -> Any:
        return np.ceil(np.asarray(minutes) / self._step - 1e-6).astype(np.int64)
