"""The methods of `Scheduler` for a clinic that has no list in advance. They need TensorFlow only for images."""

import datetime as dt
from collections.abc import Hashable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import asdict, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from casp_keras.booking.callers.diary import Statuses
from casp_keras.booking.callers.timing import Timing
from casp_keras.booking.templates.search import SlotSearch, slot_lengths
from casp_keras.booking.templates.template import Template, make_template, read_mix
from casp_keras.core.arrays import Floats
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError
from casp_keras.core.promise import Promise
from casp_keras.files.cells.columns import distinct_labels, get_column
from casp_keras.files.cells.times import clock_minutes, kind_of_times
from casp_keras.files.conventions import Conventions
from casp_keras.files.rights import denying
from casp_keras.files.sharing import SharedTable, locked
from casp_keras.forecast.callers.blind import POSITIONS
from casp_keras.forecast.callers.demand import Demand
from casp_keras.forecast.callers.mixture import Mixture
from casp_keras.forecast.callers.prospects import FOR_COSTS, FOR_PROMISES, Prospects
from casp_keras.forecast.callers.traits import Traits, usual_layout
from casp_keras.forecast.encoding import Readings
from casp_keras.forecast.fitted import Forecast
from casp_keras.logs.log import Log, as_names
from casp_keras.policies.learned.reception import TIME_COLUMNS, Reception
from casp_keras.policies.learned.settings import NetworkSettings
from casp_keras.solvers.next_time import Limits


@dataclass(kw_only=True, repr=False, eq=False)
class BooksCallers(NetworkSettings):
    """These use the model's forecast, without the network's corrections, which are tuned for whole lists."""

    demand_ = cast(Demand | None, None)
    longest_session_ = 0

    def book(
        self,
        callers: Any,
        diary: Any = None,
        *,
        opens: str | dt.time | None = None,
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
        """A copy of `callers` with the time that each gets, in the order of their calls, or else `why_no_time`.

        A time depends only on the diary, the earlier callers and the caller's own features. A caller whose session
        columns are empty or missing gets the first session that has room. One whom the diary already has, with all
        of the same cells and among them a name or a number, keeps that time.

        Args:
            callers: A table or a file, or one caller as a dict.
            diary: The bookings so far, as `book` or `schedule` gave them. A table is left as it is. A file gets the
                new bookings, under a lock, and is made if there is none.
            opens: When a session opens, unless the diary or a caller's column `opens` says.
            earliest: Nothing before this date, or date and time, is offered. By default, no time in the past is,
                and a caller without a session gets none before tomorrow.
            status: A column of the diary that marks cancellations, besides `status` and `cancelled`.
            overtime_chance: A session is full if one more job would make overtime more likely than this.
            job_value: It is also full if the overtime that the job adds would cost more than this. By default, that
                is the cost of as much idle time as the job has work.
            slot, breaks, servers, costs, wait_cost_column: In place of the model's own, as in `schedule`.
            target_wait, target_share: A promise, as in `schedule`.
        """
        policy = self._adjusted(costs, slot=slot, breaks=breaks, servers=servers, wait_cost=wait_cost_column)
        table = policy._as_callers(callers)
        limits = Limits(overtime_chance, job_value)
        timing = policy._timing(Promise.of(target_wait, target_share))
        with locked(Path(diary)) if _is_file(diary) else nullcontext():
            file = policy._open_diary(diary, table)
            reception = policy._reception(timing, table, diary, file, opens, earliest, status, limits)
            booked = reception.book()
            if timing.keeper is not None:
                booked.attrs = booked.attrs | {"promise": timing.price(policy._usual_size)._asdict()}
            # Last, so that nothing can fail once the callers are booked.
            if file is not None and len(rows := reception.new_rows()):
                with denying(Conventions.of(table).denied):
                    file.add(rows)
        return booked

    def offers(
        self,
        callers: Any,
        diary: Any = None,
        *,
        opens: str | dt.time | None = None,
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
        """A caller's row for each time that they could have, the earliest first. Nothing is booked.

        The arguments are those of `book`, which takes the first offer. Each caller is answered as if the others
        had not called. To take another offer, add its row to the diary, or book with its session.
        """
        policy = self._adjusted(costs, slot=slot, breaks=breaks, servers=servers, wait_cost=wait_cost_column)
        table = policy._as_callers(callers)
        limits = Limits(overtime_chance, job_value)
        timing = policy._timing(Promise.of(target_wait, target_share))
        if _is_file(diary) and not Path(diary).exists():
            raise CaspError(f"There is no diary {diary}. Check the name and the folder.")
        file = policy._open_diary(diary, table)
        return policy._reception(timing, table, diary, file, opens, earliest, status, limits).offers()

    def template(
        self,
        mix: Mapping[Any, Mapping[Any, int]],
        *,
        opens: str | dt.time | None = None,
        slot: float | None = None,
        breaks: Sequence[str] | None = None,
        servers: int | None = None,
        costs: Costs | None = None,
        target_wait: float | None = None,
        target_share: float | None = None,
    ) -> Template:
        """The order and the length of slots for a mix of kinds of job, whose other features vary as in the log.

        Args:
            mix: A feature, and how many slots each of its values gets: `{"visit": {"new": 3, "follow-up": 8}}`.
            opens: The opening time, which breaks need.
            slot: The grid. By default it is the model's, or else whole minutes.
            breaks, servers, costs: In place of the model's own, as in `schedule`.
            target_wait, target_share: A promise, as in `schedule`.
        """
        values, kinds = read_mix(mix)
        slot = (self.rules.slot or 1.0) if slot is None else slot
        policy = self._adjusted(costs, slot=slot, breaks=breaks, servers=servers)
        opening = None if opens is None else clock_minutes(opens)
        mixture = policy._mixture(values, must_be_known=True)
        timing = policy._timing(Promise.of(target_wait, target_share))
        search = SlotSearch(mixture, timing, policy._conditions(opening, len(kinds)))
        return replace(make_template(search, values, kinds, opening), _denied=self.denied_)

    # The next serve the package's other layers.

    def book_log_in_turn(self, log: Log, promise: Promise | None = None) -> Floats:
        """The (sessions, jobs) start times that the log's jobs would have had as callers, had none been refused."""
        sessions = log.sessions
        holes = None if log.run.holes is None else log.sessions.pad(log.run.holes, 0)
        jobs = self._traits(log.table).at(sessions.rows)
        breaks = log.run.breaks_of(sessions)
        return self._timing(promise).in_turn(jobs, sessions.real, breaks, holes)

    def book_log_by_kind(self, log: Log, column: Hashable, promise: Promise | None = None) -> tuple[Floats, Floats]:
        """As `book_log`, had each session had a template for its own mix of this feature, in its own order."""
        cells = get_column(log.table, column)
        _, firsts, kinds = np.unique(distinct_labels(cells)[0], return_index=True, return_inverse=True)
        mixture = self._mixture(cells.iloc[firsts], must_be_known=False)
        sessions = log.sessions
        if promise is not None:
            lists = replace(self._lists_of_log(log), draw=lambda rows: mixture.session(mixture.any_jobs(kinds[rows])))
            return lists.of_log(log, promise)
        allowances = sessions.unpad(sessions.map(lambda rows: slot_lengths(mixture, kinds[rows], self.costs)))
        return allowances, log.start_times(allowances)

    def to_state(self) -> dict[str, Any]:
        demand = self.demand_
        return super().to_state() | {"demand_": None if demand is None or demand.by_level is None else asdict(demand)}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if state["demand_"] is not None:
            self.demand_ = Demand.from_config(state["demand_"])
        elif self.forecast_ is not None:
            self.demand_ = Demand.assumed(self.forecast_, self.longest_session_)

    def _forecast_and_demand(self) -> tuple[Forecast, Demand]:
        return self._checked_forecast(), cast(Demand, self.demand_)

    @property
    def _usual_size(self) -> int:
        return int(np.clip(np.median(self._forecast_and_demand()[1].sizes), 2, POSITIONS))

    def _timing(self, promise: Promise | None = None) -> Timing:
        scenarios = FOR_COSTS if promise is None else FOR_PROMISES
        prospects = Prospects.of(*self._forecast_and_demand(), self.costs, self.rules.common, self.seed, scenarios)
        conditions = self.routine_.draw(scenarios, POSITIONS, self.rules, 0.0, self.seed)
        return Timing(prospects, self.costs, self.rules, conditions).keeping(promise, self._usual_size)

    def _traits(self, table: pd.DataFrame) -> Traits:
        forecast, demand = self._forecast_and_demand()
        readings = Readings.laid_out(table, usual_layout(demand.sizes, len(table)), forecast.encoder.features)
        return Traits.of(forecast, readings, self._known_effect(table), self._read_rules(table), self.costs)

    def _mixture(self, values: pd.Series, *, must_be_known: bool) -> Mixture:
        forecast, demand = self._forecast_and_demand()
        kinds = demand.jobs_with(forecast.encoder, values, self.rules, self.costs, must_be_known=must_be_known)
        return Mixture(forecast, demand.sizes, kinds, self.rules, self.seed)

    def _as_callers(self, callers: Any) -> pd.DataFrame:
        is_one = isinstance(callers, Mapping | pd.Series) and not any(np.ndim(cell) for cell in dict(callers).values())
        return self._as_list([dict(callers)] if is_one else callers)

    def _open_diary(self, diary: Any, callers: pd.DataFrame) -> SharedTable | None:
        if not _is_file(diary):
            return None
        wanted = [*self.columns_to_schedule(), *TIME_COLUMNS, "opens"]
        key = ["appointment", *map(str, as_names(self.session)[:1])]
        return SharedTable.read(Path(diary), wanted, Conventions.of(callers), key)

    def _reception(
        self,
        timing: Timing,
        callers: pd.DataFrame,
        diary: Any,
        file: SharedTable | None,
        opens: str | dt.time | None,
        earliest: str | dt.date | None,
        status: Hashable | None,
        limits: Limits,
    ) -> Reception:
        diary = diary if file is None else file.table
        for name, near in self._misnamed_sessions(callers).items():
            if kind_of_times(callers[near]) == "date":
                raise CaspError(f"The callers' days belong in a column {name!r}. Rename {near!r}, or add an empty one.")
        self._warn_of_misnamed_sessions(callers)
        return Reception(
            timing=timing,
            limits=limits,
            read=self._traits,
            features=list(self.features_),
            session=as_names(self.session),
            statuses=Statuses(status, self.rules.no_show),
            opens=None if opens is None else clock_minutes(opens),
            earliest=earliest,
            callers=callers,
            diary=self._as_list(diary) if diary is not None and len(diary) else _without_rows(diary),
            is_file=file is not None,
            image=self.image,
        )


def _is_file(diary: Any) -> bool:
    return isinstance(diary, str | PathLike)


def _without_rows(diary: Any) -> pd.DataFrame:
    return diary if isinstance(diary, pd.DataFrame) else pd.DataFrame()
