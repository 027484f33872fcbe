"""What all policies share: booking a list, replanning it, and being saved."""

import datetime as dt
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from casp_keras.booking import replanning
from casp_keras.booking.clock_changes import on_the_clock, refuse_skipped_hour
from casp_keras.booking.expectations import Expectations
from casp_keras.booking.order import best_order
from casp_keras.booking.progress import Progress, refuse_rooms, rows_of_room
from casp_keras.booking.rooms.dealing import ROOM, Dealing, check_rooms
from casp_keras.booking.rooms.ties import Ties, UnmetTies
from casp_keras.booking.staffing import expected_totals
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.breaks import Breaks
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, warn, withholding_warnings
from casp_keras.core.layout import allowances_behind, lay_out
from casp_keras.core.promise import Promise
from casp_keras.core.recursion import to_start_times
from casp_keras.files.cells.columns import find_column, get_column, in_words, list_rows, plain_name
from casp_keras.files.cells.marks import read_marks
from casp_keras.files.cells.times import clock_minutes, format_clock
from casp_keras.files.rights import denying, restrict
from casp_keras.logs.log import as_names
from casp_keras.logs.sessions import Sessions
from casp_keras.policies.estimator import Estimator
from casp_keras.policies.planned_sessions import list_planner


class _Request(NamedTuple):
    """How a list is to be booked, beyond the costs and the rules."""

    opening: float | None
    promise: Promise | None
    reorder: bool
    pinned: Hashable | None
    rooms: int | None
    ties: Ties

    def check(self, servers: int | None) -> None:
        has_ties = self.ties.allowed is not None or self.ties.together is not None
        check_rooms(self.rooms, servers, has_ties=has_ties, has_pins=self.pinned is not None)
        if self.pinned is not None and not self.reorder:
            raise CaspError(
                f"Jobs are pinned when others are reordered, but {self.pinned!r} came alone. Give reorder too."
            )


class _Booked(NamedTuple):
    """A table in its final order, its `sessions` and their `lists`, and each row's room, start time and allowance.

    With a promise, `price` is what that costs.
    """

    table: pd.DataFrame
    sessions: Sessions
    lists: Sessions
    rooms: Ints | None
    offsets: Floats
    allowances: Floats
    price: dict[str, Any] | None = None


@dataclass(kw_only=True, repr=False, eq=False)
class Policy(Estimator):
    """An estimator from a table of jobs to their allowances, in minutes. See `Scheduler` for the arguments."""

    def schedule(
        self,
        jobs: Any,
        *,
        opens: str | dt.time | None = None,
        slot: float | None = None,
        reorder: bool = False,
        pinned: Hashable | None = None,
        expect: bool = False,
        breaks: Sequence[str] | None = None,
        servers: int | None = None,
        costs: Costs | None = None,
        wait_cost_column: Hashable | None = None,
        target_wait: float | None = None,
        target_share: float | None = None,
        rooms: int | None = None,
        allowed_rooms: Hashable | None = None,
        together: Hashable | None = None,
        compare_servers: bool = False,
    ) -> pd.DataFrame:
        """A copy of `jobs` with `start_offset` and `allowance` in minutes, and with `opens`, `appointment`.

        Sessions come from those session columns that `jobs` has; without any it is one session.
        Within a session, the order of the rows is the order of the jobs.

        Args:
            slot: A grid in place of that of the policy's rules.
            reorder: Choose each session's order too. The rows come back in that order.
            pinned: With `reorder`, the column that marks the jobs that keep their place.
            expect: Add each job's expected and 90th-percentile wait, its session's expected finish,
                and where they apply, the chances of overtime and of a no-show.
            breaks: Breaks in place of those of the policy's rules. Any need `opens`.
            servers: Likewise how many share the queue.
            costs: In place of the policy's own, if it `takes_any_costs`.
            wait_cost_column: Likewise the column of each job's own wait cost. The log need not have had one.
            target_wait: A promise, in place of the costs: each job gets the first time at which its mean wait is at
                most so many minutes. The result's `attrs["promise"]` says what that costs.
            target_share: Makes it the wait that is not exceeded with this chance, such as 0.9.
            rooms: Deal each session into so many rooms, and add `room`, from 1. Each has one server, and its own
                order, finish and overtime. The rows keep their order.
            allowed_rooms: The column that ties jobs to rooms, as in 2, "1;3" or "1-4". An empty cell allows any.
            together: A column, such as the surgeon, whose jobs follow each other in one room.
            compare_servers: Also book with one server or room fewer, and one more. `attrs["servers"]` then has a
                record for each number, with the `mean_wait`, `waiting`, `idle`, `overtime`, `finish` and `cost`.
        """
        promise = Promise.of(target_wait, target_share)
        opening = None if opens is None else clock_minutes(opens)
        own_servers = servers if rooms is None else 1
        policy = self._adjusted(costs, slot=slot, breaks=breaks, servers=own_servers, wait_cost=wait_cost_column)
        if (policy.costs, policy.rules.amounts) != (self.costs, self.rules.amounts) and not self.takes_any_costs:
            raise CaspError(
                f"This model books only at the costs of its fit, {self.costs}, and with the column of wait costs "
                "that it had then. Fit again: at the new costs, or with the default method, which takes any."
            )
        table = policy._as_list(jobs)
        request = _Request(opening, promise, reorder, pinned, rooms, Ties.read(table, allowed_rooms, together))
        request.check(servers)
        booked = policy._booked(table, request)
        added = policy._columns(booked, opening, expect=expect)
        added = on_the_clock(added, booked.table, as_names(self.session), opening, bool(policy.rules.breaks))
        if promise is None:
            _warn_if_past_closing(booked, policy.costs.session_length)
        given_rooms = None if rooms is None else find_column(table, ROOM)
        is_filled_in = allowed_rooms is not None and get_column(table, allowed_rooms).name == given_rooms
        result = booked.table if given_rooms is None else booked.table.rename(columns={given_rooms: ROOM})
        _refuse_taken(result.drop(columns=ROOM) if is_filled_in else result, added)
        result = result.assign(**added)
        if booked.price is not None:
            result.attrs = result.attrs | {"promise": booked.price}
        if compare_servers:
            result.attrs = result.attrs | {"servers": policy._staffing(table, request, booked)}
        return result

    def replan(
        self,
        schedule: Any,
        *,
        now: float | str | dt.time,
        finished: int | str,
        running: float | Sequence[float] | None = None,
        notice: float = 30.0,
        slot: float | None = None,
        breaks: Sequence[str] | None = None,
        servers: int | None = None,
        room: int | None = None,
        costs: Costs | None = None,
        wait_cost_column: Hashable | None = None,
    ) -> pd.DataFrame:
        """One session's `schedule` brought up to date, with `moved_by`, the expected starts and what else to expect.

        Args:
            schedule: What `schedule` or `replan` gave. If it has the column of no-shows, those marked do not come.
            now: The clock time, or minutes after the opening.
            finished: How many rows from the top are over, or the column that marks them.
            running: For how many minutes the first unfinished job has run. Leave it out if the server is free.
                With several servers, give a number for each job that is under way, from the top.
            notice: Appointments due within so many minutes stay, and no other is moved to within them.
            slot, breaks, servers, costs, wait_cost_column: In place of the policy's own, as `schedule` had them.
            room: Of a list with rooms, the one to replan. Its rows count, and come back, by their times.
        """
        servers = 1 if servers is None and room is not None else servers
        policy = self._adjusted(costs, slot=slot, breaks=breaks, servers=servers, wait_cost=wait_cost_column)
        table = policy._as_list(schedule)
        if room is not None:
            table = rows_of_room(table, room)
        elif servers is None:
            refuse_rooms(table)
        if len(sessions := self.sessions_to_schedule(table)) > 1:
            raise CaspError(f"Replanning is for one session, but the list has {len(sessions)}. Keep the rows of one.")
        progress = Progress.read(table, now, finished, running, policy.rules)
        outlook = policy._outlook(table, sessions)
        conditions = policy._conditions(progress.opening, len(progress.unfinished))
        if servers is None and (found := replanning.other_servers(table, progress, conditions, policy.rules.slot)):
            raise CaspError(
                f"The list seems to be booked for --servers {found}, and the model has {conditions.servers}. "
                "Give --servers (servers)."
            )
        columns = replanning.replan(progress, outlook, conditions, policy.costs, notice)
        refuse_skipped_hour(columns["start_offset"], table, as_names(self.session), progress.opening)
        if slot is None:
            replanning.warn_if_off_grid(progress.starts, columns["start_offset"], self.rules.slot)
        if breaks is None:
            replanning.check_breaks(table, progress, conditions, has_moves=bool(columns["moved_by"].any()))
        return replanning.updated(table, columns, progress, conditions)

    @property
    def can_be_saved(self) -> bool:
        """False for policies that hold trees or an estimator of yours, since model folders hold no code."""
        return self._saved is not None

    def save(self, path: str | PathLike[str]) -> None:
        """Write a model folder that `casp_keras.load` and the command line open."""
        from casp_keras.storage.folders import save

        self._check_fitted()
        if not self.can_be_saved:
            raise CaspError(f"A model folder holds only data, but {self!r} holds fitted trees or code.")
        with denying(self.denied_):
            save(self, Path(path))
            restrict(Path(path))

    def _booked(self, table: pd.DataFrame, request: _Request) -> _Booked:
        pauses = Breaks.of(self.rules.breaks, request.opening)
        rooms = None
        if request.rooms is None:
            sessions = lists = self.sessions_to_schedule(table)
            if request.reorder:
                table = self._reordered(table, sessions, request.pinned)
        else:
            sessions = self._sessions_to_deal(table)
            rooms, lists = self._dealt(table, Dealing.of(sessions, request.rooms, request.ties), request.opening)
        booked = _Booked(table, sessions, lists, rooms, *self._laid_out(table, lists, pauses))
        if request.promise is None:
            return booked
        promised = self._promised_lists(table, lists, [request.opening] * len(lists), self.rules.breaks)
        starts = promised.starts(request.promise)
        offsets = lists.unpad(starts)
        allowances = lists.unpad(promised.allowances(starts, pauses))
        price = promised.price(offsets, booked.offsets, self.costs.session_length)
        return booked._replace(offsets=offsets, allowances=allowances, price=price._asdict())

    def _reordered(self, table: pd.DataFrame, sessions: Sessions, pinned: Hashable | None) -> pd.DataFrame:
        stays = np.full(len(table), False)
        if pinned is not None:
            stays = read_marks(get_column(table, pinned), "keeps its place", ("pinned", "fixed"))
        return table.iloc[best_order(sessions, self._outlook(table, sessions), self.costs, stays)]

    def _sessions_to_deal(self, table: pd.DataFrame) -> Sessions:
        if ROOM in map(plain_name, getattr(self, "features_", ())):
            raise CaspError("Rooms are to be chosen, but the model takes the room as a feature. Fit it without that.")
        sessions = self.sessions_to_schedule(table, but=ROOM)
        names = [repr(name) for name in self._session_columns(table, but=ROOM)]
        if len(names) > 1 and len(sessions) > 1:
            warn(
                f"Each session, by {in_words(names)}, has all rooms to itself. If one of those is the room, remove it."
            )
        return sessions

    def _dealt(self, table: pd.DataFrame, dealing: Dealing, opening: float | None) -> tuple[Ints, Sessions]:
        outlook = self._outlook(table, dealing.in_turn()).unplaced()
        planner = list_planner(outlook, self._costs_without_breaks(opening))
        return dealing.best(outlook, self.costs, Breaks.of(self.rules.breaks, opening), planner)

    def _laid_out(self, table: pd.DataFrame, sessions: Sessions, breaks: Breaks) -> tuple[Floats, Floats]:
        """Each row's start time and allowance on a list."""
        allowances = sessions.pad(self._checked_allowances(table, sessions), 0)
        if self._has_own_times(table):
            starts = to_start_times(allowances)
        else:
            starts = lay_out(allowances, servers=self.rules.servers, breaks=breaks, slot=self.rules.slot)
        if breaks:
            allowances = allowances_behind(starts, sessions.real, breaks, self.rules.servers, allowances)
        return sessions.unpad(starts), sessions.unpad(allowances)

    def _columns(self, booked: _Booked, opening: float | None, *, expect: bool) -> dict[str, Any]:
        added: dict[str, Any] = {} if booked.rooms is None else {ROOM: booked.rooms}
        added |= {"start_offset": booked.offsets, "allowance": booked.allowances}
        if opening is not None:
            added["appointment"] = format_clock(opening + booked.offsets)
        if not expect:
            return added
        outlook = self._outlook(booked.table, booked.lists)
        conditions = partial(self._conditions, opening)
        expected = Expectations.of_list(booked.offsets, booked.lists, outlook, conditions, self.costs)
        return added | expected.columns(self.costs, opening) | self._forecast_columns(outlook)

    def _staffing(self, table: pd.DataFrame, request: _Request, booked: _Booked) -> list[dict[str, float]]:
        own = request.rooms or self.rules.servers
        records = []
        for count in range(max(own - 1, 1), own + 2):
            policy = self if request.rooms else self._adjusted(None, servers=count)
            try:
                with withholding_warnings():  # They would seem to be about the list that was asked for.
                    other = request._replace(rooms=request.rooms and count)
                    one = booked if count == own else policy._booked(table, other)
                    outlook = policy._outlook(one.table, one.lists)
            except UnmetTies:
                warn(f"The ties cannot be met without room {own}, so one room fewer is not compared.")
                continue
            conditions = partial(policy._conditions, request.opening)
            totals = expected_totals(one.offsets, one.sessions, one.lists, outlook, conditions, self.costs)
            records.append({"servers": count, **totals})
        return records


def _warn_if_past_closing(booked: _Booked, length: float | None) -> None:
    if length and (is_late := booked.offsets >= length).any():
        warn(
            f"Not all jobs fit into the session's {length:g} minutes: those in "
            f"{list_rows(booked.table.index[is_late])} begin after it closes."
        )


def _refuse_taken(table: pd.DataFrame, added: dict[str, Any]) -> None:
    if taken := [name for name in added if name in table.columns]:
        rest = f", and {in_words([repr(name) for name in taken[1:]])} too" if taken[1:] else ""
        ties = " If it ties jobs to rooms, name it with --allowed-rooms (allowed_rooms)." if ROOM in taken else ""
        raise CaspError(
            f"The schedule adds a column {taken[0]!r}, but the jobs have one. Rename or remove it{rest}.{ties}"
        )
