"""What all policies can do. Each method hands its terms and the policy's parts to `booking`."""

import datetime as dt
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Self

import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from casp_keras.booking.expecting.expected import Expected, expect_lists
from casp_keras.booking.lists import Request
from casp_keras.booking.replanned_lists import replan_list
from casp_keras.booking.rooms.constraints import RoomColumns
from casp_keras.booking.schedules import schedule_lists
from casp_keras.booking.templates.template import Template
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError
from casp_keras.files.cells.columns import find_column
from casp_keras.files.rights import denying, restrict
from casp_keras.logs.log import Columns
from casp_keras.logs.rota.reading import read_rota
from casp_keras.policies.estimator import Estimator
from casp_keras.policies.parameters import nested_parameters, with_whole_groups
from casp_keras.policies.planned_sessions import list_planner
from casp_keras.policies.templates import template_of
from casp_keras.solvers.next_time import Limits


class NotFitted(CaspError, NotFittedError):
    """The error for a policy that is used before `fit`."""


@dataclass(kw_only=True, repr=False, eq=False)
class Policy(Estimator, BaseEstimator):
    """An estimator that books lists, callers and templates. See `Scheduler` for the arguments."""

    _not_fitted = NotFitted

    def schedule(
        self,
        jobs: Any,
        *,
        opens: str | dt.time | None = None,
        rota: Any = None,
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
        needs: Columns = None,
        earliest: Hashable | None = None,
        latest: Hashable | None = None,
        compare_servers: bool = False,
    ) -> pd.DataFrame:
        """Return a copy of `jobs` with `start_offset` and `allowance` in minutes, and with `opens`, `appointment`.

        Sessions come from those session columns that `jobs` has; without any it is one session.
        Within a session, the order of the rows is the order of the jobs.

        Args:
            opens: When a session opens, unless the rota or the list's column `opens` says.
            rota: Each session's hours, as a table or a file, in place of the policy's own. The jobs of a session
                that is closed or not in it get no time, and the reason in `why_no_time`.
            slot: A grid in place of that of the policy's rules.
            reorder: Choose each session's order too. The rows come back in that order.
            pinned: With `reorder`, the column that marks the jobs that keep their place.
            expect: Add each job's expected and 90th-percentile wait, its session's expected and 90th-percentile
                finish, and where they apply, its overtime and the chances of that and of a no-show.
            breaks: Breaks in place of those of the policy's rules. A rota's are added to them.
            servers: How many share the queue, in place of the number in the policy's rules.
            costs: Costs in place of the policy's own, if it `takes_any_costs`.
            wait_cost_column: A column of wait costs per job, if the policy `takes_any_costs`. The log need not have it.
            target_wait: A promise, in place of the costs: each job gets the first time at which its mean wait is at
                most so many minutes. The result's `attrs["promise"]` says what that costs.
            target_share: Promise a wait within `target_wait` with this chance, such as 0.9, rather than on average.
            rooms: Deal each session into so many rooms, and add `room`, from 1. Each has one server, and its own
                order, finish and overtime. The rows keep their order.
            allowed_rooms: The column that ties jobs to rooms, as in 2, "1;3" or "1-4". An empty cell allows any.
            together: A column, such as the surgeon, whose jobs follow each other in one room. A cell may list several.
            needs: Columns that name what cannot be in two rooms at once, as in "Adams; laser". No two jobs with a name
                in common are booked to overlap, and `clash_chance` says how likely each is to do so by running late.
            earliest, latest: Columns of the clock times between which a job is to start. An empty cell sets no limit.
            compare_servers: Also book with one server or room fewer, and one more. `attrs["servers"]` then has a
                record for each number, with the `mean_wait`, `waiting`, `idle`, `overtime`, `finish` and `cost`.
        """
        rules = {"slot": slot, "breaks": breaks, "servers": servers, "wait_cost": wait_cost_column}
        terms = self.terms_of_call(opens, target_wait, target_share, costs, **rules)
        terms = terms if rooms is None else terms.overruled(servers=1)
        if (terms.costs, terms.rules.amounts) != (self.costs, self.rules.amounts) and not self.takes_any_costs:
            raise CaspError(
                f"This model books only at the costs of its fit, {self.costs}, and with the column of wait costs "
                "that it had then. Fit again: at the new costs, or with the default method, which takes any."
            )
        table = self._as_list(jobs, terms)
        request = Request(
            rota=read_rota(self.rota_or_own(rota), table),
            reorder=reorder,
            pinned=pinned,
            rooms=rooms,
            columns=RoomColumns(
                allowed_rooms=allowed_rooms, together=together, needs=needs, earliest=earliest, latest=latest
            ),
            expect=expect,
            compare_servers=compare_servers,
            servers=servers,
            room_planner=list_planner,
        )
        return schedule_lists(self.booker(terms), table, request)

    def expect(self, jobs: Any, *, booked: Hashable | None = None, **options: Any) -> pd.DataFrame:
        """Return a copy of `jobs` with the columns of `schedule(expect=True)`, for their times as they stand.

        On each list that is likely to overrun, the job whose move or removal helps most has that as its `advice`, and
        the `minutes_saved`. Cancelled jobs and those without a time are left out, with the reason in `why_no_time`.

        Args:
            booked: The column of appointment times. By default it is the policy's own, or else `appointment`.
            options: Any of `opens`, `rota`, `breaks`, `servers`, `costs`, `allowed_rooms`, `needs`, `earliest` and
                `latest`, as in `schedule`. A list whose opening is not known opens with its first appointment.
        """
        return self.expected(jobs, booked=booked, **options).table

    def expected(
        self,
        jobs: Any,
        *,
        booked: Hashable | None = None,
        opens: str | dt.time | None = None,
        rota: Any = None,
        breaks: Sequence[str] | None = None,
        servers: int | None = None,
        costs: Costs | None = None,
        allowed_rooms: Hashable | None = None,
        needs: Columns = None,
        earliest: Hashable | None = None,
        latest: Hashable | None = None,
    ) -> Expected:
        """Return the table of `expect`, and the figures behind it."""
        terms = self.terms_of_call(opens, None, None, costs, breaks=breaks, servers=servers)
        table = self._as_list(jobs, terms)
        if booked is None:
            booked = next((name for name in (self.booked, "appointment") if name and find_column(table, name)), None)
        if booked is None:
            raise CaspError("Name the column of appointment times, with --booked (booked).")
        columns = RoomColumns(allowed_rooms=allowed_rooms, needs=needs, earliest=earliest, latest=latest)
        return expect_lists(self.booker(terms), table, booked, read_rota(self.rota_or_own(rota), table), columns)

    def replan(
        self,
        schedule: Any,
        *,
        now: float | str | dt.time,
        finished: int | str,
        running: float | Sequence[float] | None = None,
        notice: float = 30.0,
        rota: Any = None,
        slot: float | None = None,
        breaks: Sequence[str] | None = None,
        servers: int | None = None,
        room: int | None = None,
        costs: Costs | None = None,
        wait_cost_column: Hashable | None = None,
    ) -> pd.DataFrame:
        """Bring one session's `schedule` up to date, with `moved_by`, the expected starts and what else to expect.

        Args:
            schedule: What `schedule` or `replan` gave. If it has the column of no-shows, those marked do not come.
                A row without a time is an add-on: it gets the place that costs least, and comes back there.
            now: The clock time, or minutes after the opening.
            finished: How many rows from the top are over, or the column that marks them.
            running: For how many minutes the first unfinished job has run. Leave it out if the server is free.
                With several servers, give a number for each job that is under way, from the top.
            notice: Appointments due within so many minutes stay, and no other is moved to within them.
            rota, slot, breaks, servers, costs, wait_cost_column: In place of the policy's own, as `schedule` had them.
            room: The room to replan, in a list with rooms. Its rows are counted, and come back, in order of time.
        """
        rules = {"slot": slot, "breaks": breaks, "servers": 1 if servers is None and room is not None else servers}
        terms = self.terms().as_stated(None, costs, wait_cost=wait_cost_column, **rules)
        table = self._as_list(schedule, terms)
        return replan_list(
            self.booker(terms),
            table,
            now=now,
            finished=finished,
            running=running,
            notice=notice,
            room=room,
            rota=read_rota(self.rota_or_own(rota), table),
        )

    def book(
        self,
        callers: Any,
        diary: Any = None,
        *,
        opens: str | dt.time | None = None,
        rota: Any = None,
        earliest: str | dt.date | None = None,
        status: Hashable | None = None,
        overtime_chance: float = Limits.overtime_chance,
        job_value: float | None = None,
        slot: float | None = None,
        breaks: Sequence[str] | None = None,
        servers: int | None = None,
        costs: Costs | None = None,
        wait_cost_column: Hashable | None = None,
        target_wait: float | None = None,
        target_share: float | None = None,
    ) -> pd.DataFrame:
        """Return a copy of `callers` with the time that each gets, in the order of their calls, or `why_no_time`.

        A time depends only on the diary, the earlier callers and the caller's own features. A caller whose session
        columns are empty or missing gets the first session that has room. One whom the diary already has, with all
        of the same cells and among them a name or a number, keeps that time.

        Callers and templates are timed from the policy's forecast, whatever rule it has for whole lists.

        Args:
            callers: A table or a file, or one caller as a dict.
            diary: The bookings so far, as `book` or `schedule` gave them. A table is left as it is. A file gets the
                new bookings, under a lock, and is made if there is none.
            opens: When a session opens, unless the rota, the diary or a caller's column `opens` says.
            rota: As in `schedule`. Its sessions are on offer whether or not the diary has them, and no others are.
            earliest: Nothing before this date, or date and time, is offered. By default, no time in the past is,
                and a caller without a session gets none before tomorrow.
            status: A column of the diary that marks cancellations, besides `status` and `cancelled`.
            overtime_chance: A session is full if one more job would make overtime more likely than this.
            job_value: It is also full if the overtime that the job adds would cost more than this. By default, that
                is the cost of as much idle time as the job has work.
            slot, breaks, servers, costs, wait_cost_column: In place of the model's own, as in `schedule`.
            target_wait, target_share: A promise, as in `schedule`.
        """
        rules = {"slot": slot, "breaks": breaks, "servers": servers, "wait_cost": wait_cost_column}
        terms = self.terms_of_call(opens, target_wait, target_share, costs, **rules)
        return self.calls(terms, Limits(overtime_chance, job_value), earliest, status, rota).book(callers, diary)

    def offers(
        self,
        callers: Any,
        diary: Any = None,
        *,
        opens: str | dt.time | None = None,
        rota: Any = None,
        earliest: str | dt.date | None = None,
        status: Hashable | None = None,
        overtime_chance: float = Limits.overtime_chance,
        job_value: float | None = None,
        slot: float | None = None,
        breaks: Sequence[str] | None = None,
        servers: int | None = None,
        costs: Costs | None = None,
        wait_cost_column: Hashable | None = None,
        target_wait: float | None = None,
        target_share: float | None = None,
    ) -> pd.DataFrame:
        """Return a caller's row for each time that they could have, the earliest first. Nothing is booked.

        The arguments are those of `book`, which takes the first offer. Each caller is answered as if the others
        had not called. To take another offer, add its row to the diary, or book with its session.
        """
        rules = {"slot": slot, "breaks": breaks, "servers": servers, "wait_cost": wait_cost_column}
        terms = self.terms_of_call(opens, target_wait, target_share, costs, **rules)
        return self.calls(terms, Limits(overtime_chance, job_value), earliest, status, rota).offers(callers, diary)

    def template(
        self,
        mix: Mapping[Any, Mapping[Any, int]],
        *,
        given: Mapping[Any, Any] | None = None,
        opens: str | dt.time | None = None,
        rota: Any = None,
        slot: float | None = None,
        breaks: Sequence[str] | None = None,
        servers: int | None = None,
        costs: Costs | None = None,
        target_wait: float | None = None,
        target_share: float | None = None,
    ) -> Template:
        """Find the order and the length of slots for a mix of kinds of job, whose other features vary as in the log.

        Args:
            mix: A feature, and how many slots each of its values gets: `{"visit": {"new": 3, "follow-up": 8}}`.
            given: What all its jobs have in common: `{"doctor": "Evans", "weekday": "Monday"}`.
            opens: The opening time, which breaks need.
            rota: As in `schedule`. The sessions that fit what is `given` must all have the same hours.
            slot: The grid. By default it is the model's, or else whole minutes.
            breaks, servers, costs: In place of the model's own, as in `schedule`.
            target_wait, target_share: A promise, as in `schedule`.
        """
        call: dict[str, Any] = {
            "opens": opens,
            "target_wait": target_wait,
            "target_share": target_share,
            "costs": costs,
        }
        return template_of(self, mix, given, rota, slot, breaks=breaks, servers=servers, **call)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the settings, and if `deep`, each field of the costs and the rules too."""
        params = super().get_params(deep=deep)
        return params | nested_parameters(params) if deep else params

    def set_params(self, **params: Any) -> Self:
        """Change settings, or single fields: `set_params(costs__idle=5, rules__turnover=2)`."""
        return super().set_params(**with_whole_groups(params, self.get_params(deep=False)))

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

    def __sklearn_clone__(self) -> Self:
        copied = super().__sklearn_clone__()
        copied._costs_when_cloned = self.costs  # noqa: SLF001
        return copied
