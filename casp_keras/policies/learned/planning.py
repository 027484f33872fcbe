"""Appointment times from each job's estimated duration, without a log."""

import datetime as dt
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from casp_keras.booking.appointments import ROOM
from casp_keras.booking.booker import Booker
from casp_keras.booking.lists import Request
from casp_keras.booking.rooms.constraints import RoomColumns
from casp_keras.booking.schedules import schedule_lists
from casp_keras.core.arrays import Floats
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, check_number, warn
from casp_keras.core.promise import Promise
from casp_keras.core.rules import NO_RULES, Rules, check_rules, refuse_learned
from casp_keras.core.terms import Terms
from casp_keras.files.cells.columns import get_column
from casp_keras.files.cells.marks import read_chances
from casp_keras.files.cells.times import clock_minutes
from casp_keras.forecast.draws import LEVELS
from casp_keras.forecast.given import Durations, MomentColumns, QuantileColumns, forecast_columns
from casp_keras.forecast.outlook import Outlook
from casp_keras.logs.lists import ListReader, read_rules
from casp_keras.logs.log import Columns, as_names
from casp_keras.logs.reader import Reader
from casp_keras.logs.rota.reading import read_rota
from casp_keras.logs.sessions import Sessions
from casp_keras.policies.planned_sessions import list_planner, plan_sessions, shipped_planner

_USUAL_COSTS = Costs()


def plan(
    jobs: Any,
    *,
    mean: Hashable | None = None,
    std: Hashable | None = None,
    quantiles: Mapping[float, Hashable] | None = None,
    unit: str = "minutes",
    session: Columns = None,
    correlation: float = 0.0,
    costs: Costs = _USUAL_COSTS,
    rules: Rules = NO_RULES,
    opens: str | dt.time | None = None,
    rota: Any = None,
    reorder: bool = False,
    pinned: Hashable | None = None,
    expect: bool = False,
    target_wait: float | None = None,
    target_share: float | None = None,
    rooms: int | None = None,
    allowed_rooms: Hashable | None = None,
    together: Hashable | None = None,
    needs: Columns = None,
    earliest: Hashable | None = None,
    latest: Hashable | None = None,
    compare_servers: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """Return a copy of `jobs`, a table or a file, with the columns of `Scheduler.schedule`, from estimates alone.

    The pretrained planner gives the times. A list unlike those of its training gets them from SAA, with a warning.

    Args:
        mean, std: The columns of each job's mean duration and its standard deviation. Durations are lognormal.
        quantiles: In place of those, a column for each of two levels or more, as in `{0.1: "p10", 0.9: "p90"}`.
        unit: That of plain numbers in those columns.
        session: The column or columns that name a session. Without any, the list is one.
        correlation: Between any two jobs of a session, as on a slow day.
        costs, rules: As for `Scheduler`, except that the column `rules.no_show` has each job's chance of not coming.
        target_wait, target_share: A promise, as in `Scheduler.schedule`.
        opens, rota, reorder, pinned, expect, compare_servers: As in `schedule`.
        rooms, allowed_rooms, together, needs, earliest, latest: Likewise.
        seed: Fixes the scenarios behind a grid, an order, expectations and SAA.

    >>> jobs = pd.DataFrame({"minutes": [30, 15, 20], "give or take": [0, 0, 5]})
    >>> plan(jobs, mean="minutes", std="give or take", opens="08:00")["appointment"].tolist()
    ['08:00', '08:30', '08:45']
    """
    reader = Reader(costs=costs, rules=refuse_learned(check_rules(rules)), session=session, seed=seed)
    reader.check_settings()
    columns = forecast_columns(mean, std, quantiles)
    lists = ListReader(columns=[*columns.names, *reader.columns_to_schedule()], session=as_names(session))
    estimates = _Estimates(columns, unit, correlation, seed)
    table = lists.table(jobs)
    request = Request(
        rota=read_rota(rota, table),
        reorder=reorder,
        pinned=pinned,
        rooms=rooms,
        columns=RoomColumns(
            allowed_rooms=allowed_rooms, together=together, needs=needs, earliest=earliest, latest=latest
        ),
        expect=expect,
        compare_servers=compare_servers,
        servers=rules.servers,
        room_planner=list_planner,
        shows_no_show_chance=False,
    )
    for name in as_names(session, but=None if rooms is None else ROOM):
        get_column(table, name)
    opening = None if opens is None else clock_minutes(opens)
    terms = Terms(rules=rules, promise=Promise.of(target_wait, target_share))
    terms = terms.as_stated(opening, costs, servers=rules.servers if rules.servers > 1 else None)
    booker = Booker(terms=terms, reader=lists, forecast=estimates.outlook, planner=estimates.allowances)
    return schedule_lists(booker, table, request)


@dataclass(frozen=True)
class _Estimates:
    """A forecast that is read from the list itself, and the pretrained planner's times for it."""

    columns: MomentColumns | QuantileColumns
    unit: str
    correlation: float
    seed: int

    def __post_init__(self) -> None:
        if check_number("The correlation", self.correlation) > 1:
            raise CaspError(f"The correlation must be from 0 to 1, but is {self.correlation:g}.")

    def outlook(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Outlook:
        return self._outlook(self.columns.read(table, self.unit), table, terms)

    def allowances(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Floats:
        durations = self.columns.read(table, self.unit)
        outlook = self._outlook(durations, table, terms)
        planner = shipped_planner(terms.rules.servers, is_precise=True)
        allowances, unusual = plan_sessions(
            planner, durations.quantiles, durations.mean, sessions, outlook, terms.costs
        )
        for trait, count in unusual.items():
            which = "this list" if len(sessions) == 1 else f"{count:,} of the {len(sessions):,} sessions"
            warn(f"The planner is not made for lists with {trait}, so SAA gave the times of {which}.")
        return allowances

    def _outlook(self, durations: Durations, table: pd.DataFrame, terms: Terms) -> Outlook:
        chances = None if terms.rules.no_show is None else read_chances(get_column(table, terms.rules.no_show))
        logits = special.logit(np.zeros(len(table)) if chances is None else chances)
        estimates = np.column_stack([durations.log_median, durations.spread, logits])
        return Outlook(
            estimates,
            rules=read_rules(table, terms, chances),
            seed=self.seed,
            errors=special.ndtri(LEVELS),
            correlation=self.correlation,
            least_spread=0,
            corrections=durations.corrections,
        )
