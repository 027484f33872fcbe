"""Appointment times from each job's estimated duration, without a log."""

import datetime as dt
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from casp_keras.core.arrays import Floats
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, check_number, warn
from casp_keras.core.quantiles import SCORES, log_variance, lognormal
from casp_keras.core.rules import NO_RULES, Rules
from casp_keras.files.cells.columns import get_column, refuse_cells
from casp_keras.files.cells.durations import read_estimates
from casp_keras.files.cells.marks import read_chances
from casp_keras.files.cells.times import clock_minutes
from casp_keras.forecast.outlook import Outlook
from casp_keras.forecast.sampling import LEVELS
from casp_keras.logs.log import Columns, as_names
from casp_keras.logs.sessions import Sessions
from casp_keras.policies.base import Policy
from casp_keras.policies.planned_sessions import plan_sessions, shipped_planner

_USUAL_COSTS = Costs()


def plan(
    jobs: Any,
    *,
    mean: Hashable,
    std: Hashable,
    unit: str = "minutes",
    session: Columns = None,
    correlation: float = 0.0,
    costs: Costs = _USUAL_COSTS,
    rules: Rules = NO_RULES,
    opens: str | dt.time | None = None,
    reorder: bool = False,
    pinned: Hashable | None = None,
    expect: bool = False,
    rooms: int | None = None,
    allowed_rooms: Hashable | None = None,
    together: Hashable | None = None,
    compare_servers: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """A copy of `jobs`, a table or a file, with the columns of `Scheduler.schedule`, from estimates alone.

    The pretrained planner gives the times. A list unlike those of its training gets them from SAA, with a warning.

    Args:
        mean, std: The columns of each job's mean duration and its standard deviation. Durations are lognormal.
        unit: That of plain numbers in those columns.
        session: The column or columns that name a session. Without any, the list is one.
        correlation: Between any two jobs of a session, as on a slow day.
        costs, rules: As for `Scheduler`, except that the column `rules.no_show` has each job's chance of not coming.
        opens, reorder, pinned, expect, rooms, allowed_rooms, together, compare_servers: As in `Scheduler.schedule`.
        seed: Fixes the scenarios behind a grid, an order, expectations and SAA.

    >>> jobs = pd.DataFrame({"minutes": [30, 15, 20], "give or take": [0, 0, 5]})
    >>> plan(jobs, mean="minutes", std="give or take", opens="08:00")["appointment"].tolist()
    ['08:00', '08:30', '08:45']
    """
    estimates: dict[str, Any] = {"mean": mean, "std": std, "unit": unit, "correlation": correlation}
    policy = _Estimated(costs=costs, rules=rules, session=session, seed=seed, opens=opens, **estimates)
    arranging: dict[str, Any] = {"reorder": reorder, "pinned": pinned, "rooms": rooms, "together": together}
    # Given again, so that they are not passed over in silence for rooms.
    servers = rules.servers if rules.servers > 1 else None
    return policy.schedule(
        jobs,
        opens=opens,
        expect=expect,
        servers=servers,
        allowed_rooms=allowed_rooms,
        compare_servers=compare_servers,
        **arranging,
    )


@dataclass(kw_only=True, repr=False, eq=False)
class _Estimated(Policy):
    """A policy that reads its forecast from the list itself, and so has nothing to learn."""

    mean: Hashable
    std: Hashable
    unit: str
    correlation: float
    opens: str | dt.time | None
    _fitted: bool = field(default=True, init=False)

    def __post_init__(self) -> None:
        self.check_settings()
        if check_number("The correlation", self.correlation) > 1:
            raise CaspError(f"The correlation must be from 0 to 1, but is {self.correlation:g}.")

    def columns_to_schedule(self) -> list[Hashable]:
        return [self.mean, self.std, *super().columns_to_schedule()]

    def sessions_to_schedule(self, table: pd.DataFrame, *, but: str | None = None) -> Sessions:
        for name in as_names(self.session, but=but):
            get_column(table, name)
        return super().sessions_to_schedule(table, but=but)

    def _forecast_columns(self, outlook: Outlook) -> dict[str, Floats]:
        return {}

    def _outlook(self, table: pd.DataFrame, sessions: Sessions) -> Outlook:
        return self._lognormal_outlook(table, *self._moments(table))

    def _lognormal_outlook(self, table: pd.DataFrame, mean: Floats, std: Floats) -> Outlook:
        chances = None if self.rules.no_show is None else read_chances(get_column(table, self.rules.no_show))
        variance = log_variance(mean, std)
        with np.errstate(divide="ignore"):  # A job may take no time.
            logits = special.logit(0 * mean if chances is None else chances)
            estimates = np.column_stack([np.log(mean) - variance / 2, np.sqrt(variance), logits])
        rules = self._read_rules(table, chances)
        errors = special.ndtri(LEVELS)
        return Outlook(estimates, np.zeros(estimates.shape), rules, self.seed, errors, self.correlation, least_spread=0)

    def _moments(self, table: pd.DataFrame) -> tuple[Floats, Floats]:
        mean, std = (read_estimates(get_column(table, name), self.unit) for name in (self.mean, self.std))
        refuse_cells(get_column(table, self.std), (mean == 0) & (std > 0), "0 for a job whose mean is 0")
        return mean, std

    def _allowances(self, table: pd.DataFrame, sessions: Sessions) -> Floats:
        mean, std = self._moments(table)
        opening = None if self.opens is None else clock_minutes(self.opens)
        outlook = self._lognormal_outlook(table, mean, std)
        costs = self._costs_without_breaks(opening)
        planner = shipped_planner(self.rules.servers, "float64")
        allowances, unusual = plan_sessions(planner, lognormal(mean, std, SCORES), mean, sessions, outlook, costs)
        for trait, count in unusual.items():
            which = "this list" if len(sessions) == 1 else f"{count:,} of the {len(sessions):,} sessions"
            warn(f"The planner is not made for lists with {trait}, so SAA gave the times of {which}.")
        return allowances
