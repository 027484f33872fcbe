"""A session that is under way: what to expect of the rest, and new times for those who can still be moved."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.booking.expectations import Expectations, offset_and_clock
from casp_keras.booking.grid import is_on_grid
from casp_keras.booking.progress import Progress, read_allowances
from casp_keras.core.arrays import Floats
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, check_number, warn
from casp_keras.core.layout import allowances_behind, lay_out, per_server, until_next
from casp_keras.core.queue import Conditions
from casp_keras.core.replay import Replayed, replay
from casp_keras.core.rules import NO_RULES, Rules, Workload
from casp_keras.files.cells.columns import find_column
from casp_keras.files.cells.times import format_clock
from casp_keras.forecast.outlook import Outlook
from casp_keras.solvers.saa.solve import solve_saa

# Nobody is phoned for a smaller share of the movable appointments' cost. Even without news, the forecast
# would move a network's times for about 2%.
_LEAST_GAIN = 0.03
# A job that has outlasted all but so many scenarios is taken to overrun in proportion, as those do.
_TAIL = 40
_FINEST_GRID = 2
_TIMES_TO_SHOW_A_GRID = 5
_SHORTEST_BREAK = 10


def replan(progress: Progress, outlook: Outlook, conditions: Conditions, costs: Costs, notice: float) -> dict[str, Any]:
    """The columns of the new schedule. The `conditions` are scenarios for the unfinished jobs."""
    rest = _Rest.of(progress, outlook, conditions, costs)
    begun = len(progress.running)
    horizon = max(progress.now + check_number("notice", notice), 0.0)
    new = _move(rest, max(int((rest.starts <= horizon).sum()), begun), horizon)

    expected = Expectations.of(rest.replay(new), rest.workload.served)
    waiting = progress.unfinished[begun:]

    def of_waiting(values: Floats) -> Floats:
        column = np.full(len(progress.starts), np.nan)
        column[waiting] = values[begun:]
        return column

    starts = progress.starts.copy()
    starts[waiting] = new[begun:]
    of_list = Expectations(
        start=of_waiting(expected.start),
        wait=of_waiting(expected.wait),
        p90_wait=of_waiting(expected.p90_wait),
        finish=np.full(len(starts), expected.finish[0]),
        overtime_chance=np.full(len(starts), expected.overtime_chance[0]),
    )
    columns: dict[str, Any] = {"start_offset": starts}
    if progress.opening is not None:
        columns["appointment"] = format_clock(progress.opening + starts)
    columns["moved_by"] = starts - progress.starts
    columns |= offset_and_clock("expected_start", of_list.start, progress.opening)
    return columns | of_list.columns(costs, progress.opening)


@dataclass(frozen=True, eq=False)
class _Rest:
    """Scenarios of the unfinished jobs. Each server is free from now, or from when its running job began.

    The running jobs lead, in the order in which they began.
    """

    starts: Floats
    durations: Floats
    rules: Rules
    conditions: Conditions
    costs: Costs

    @classmethod
    def of(cls, progress: Progress, outlook: Outlook, conditions: Conditions, costs: Costs) -> "_Rest":
        running = -np.sort(-progress.running)
        rows = progress.unfinished.copy()
        rows[: len(running)] = rows[np.argsort(-progress.running, kind="stable")]
        starts = progress.starts[rows]
        durations, rules = outlook.draw(rows)
        here = starts <= progress.now  # Whoever was due by now, and is not marked, is here.
        free = np.full((len(durations), min(conditions.servers, len(rows))), max(progress.now, 0.0))
        free[:, : len(running)] -= running
        # These have begun, whenever they were due. As if due long ago, they come first, and no break puts them off.
        here[: len(running)] = True
        starts[: len(running)] = min(starts.min(), 0.0) - MINUTES_PER_DAY
        for job, minutes in enumerate(running):
            durations[:, job] = minutes + _time_left(outlook.quantiles(rows[job]), minutes, durations[:, job])
        if not len(running) and len(rows) == len(progress.starts) and conditions.late_opening is not None:
            free[:] = np.maximum(conditions.late_opening, progress.now)[:, None]
        if (lateness := conditions.lateness) is not None:
            lateness = np.where(here, 0.0, np.maximum(lateness, progress.now - starts))
        if rules.no_show is not None:
            rules = replace(rules, no_show=rules.no_show & ~here)
        return cls(starts, durations, rules, replace(conditions, lateness=lateness, late_opening=free), costs)

    @cached_property
    def workload(self) -> Workload:
        return Workload.of(self.durations, self.costs, self.rules)

    def replay(self, starts: Floats) -> Replayed:
        return replay(starts, self.durations, self.costs, self.rules, self.conditions)

    def free_after(self, jobs: int) -> Floats:
        """(scenarios, servers): when each will be done with the work of so many punctual jobs."""
        free = np.asarray(self.conditions.late_opening)
        if not jobs:
            return free
        punctual = replace(self.conditions, lateness=None, turnovers=None)
        work = self.workload.work[:, :jobs]
        ends = replay(self.starts[:jobs], work, self.costs, NO_RULES, punctual).began + work
        # Each job took the earliest of these times, and put a later one in its place.
        return np.sort(np.c_[free, ends], axis=1)[:, -free.shape[1] :]


def _time_left(quantiles: Floats, running: float, draws: Floats) -> Floats:
    """What is left of a job that has run so long, in the same ranks as the `draws` of its whole duration."""
    longer = quantiles[quantiles > running]
    if len(longer) < _TAIL:
        longer = quantiles[-_TAIL:] * running / quantiles[-_TAIL]
    ranks = np.argsort(np.argsort(draws, kind="stable"))
    return longer[ranks * len(longer) // len(draws)] - running


def _move(rest: _Rest, fixed: int, horizon: float) -> Floats:
    """The best start times that keep the first `fixed`, and put no other before the `horizon` or in a break."""
    starts = rest.starts
    costs = rest.costs
    workload = rest.workload
    breaks = rest.conditions.breaks
    slot = rest.rules.slot
    if fixed == len(starts):
        return starts
    # To the movable jobs, the fixed ones are one job for each server, which begins at the horizon.
    origin = float(breaks.resume(horizon))
    origin = origin if slot is None else slot * np.ceil(origin / slot - 1e-9)
    backlog = np.maximum(rest.free_after(fixed) - origin, 0.0)
    closing = None if costs.session_length is None else max(costs.session_length - origin, 0.0)
    prices = workload.every_price(costs)
    servers = backlog.shape[1]
    plan = solve_saa(
        np.c_[backlog, workload.work[:, fixed:]],
        replace(costs, session_length=closing),
        rules=Rules(wait_cost=np.c_[0 * backlog, prices[:, fixed:]], slot=slot, servers=servers),
        tolerance=1e-4,
    )
    means = np.r_[backlog.mean(axis=0), rest.durations[:, fixed:].mean(axis=0)]
    allowances = per_server(np.r_[plan.allowances, means[-1]], means, servers, slot)
    later = lay_out(
        allowances[None], servers=servers, breaks=replace(breaks, opening=breaks.opening + origin), slot=slot
    )
    moved = np.r_[starts[:fixed], origin + later[0, servers:]]
    gain = rest.replay(starts).cost.mean() - rest.replay(moved).cost.mean()
    in_break = (breaks.resume(starts[fixed:]) > starts[fixed:] + 1e-3).any()
    return moved if in_break or gain > _LEAST_GAIN * plan.cost + 1e-9 else starts


def warn_if_off_grid(old: Floats, new: Floats, slot: float | None) -> None:
    """A list does not say on which grid it was booked, but its times show it."""
    step = np.gcd.reduce(np.round(old * 60).astype(np.int64)) / 60
    if step < _FINEST_GRID or len(set(old)) < _TIMES_TO_SHOW_A_GRID or (slot and is_on_grid(old, slot).all()):
        return
    if not is_on_grid(new, step).all():
        warn(f"The old times were {step:g}-minute steps, and the new are not. To keep a grid, give --slot (slot).")


def check_breaks(table: pd.DataFrame, progress: Progress, conditions: Conditions, *, has_moves: bool) -> None:
    """Refuse to move anybody on a list with other breaks, which show as the time that its allowances leave out."""
    starts = progress.starts[progress.unfinished]
    breaks = conditions.breaks
    servers = conditions.servers
    allowances = read_allowances(table)
    has_other: bool | np.bool_ = False
    # A time that was changed by hand moves no other, so the last two must both show the break.
    if servers == 1 and len(starts) == len(table):
        spare = until_next(np.maximum(starts, 0), breaks) - allowances[:-1]
        has_other = min(np.nansum(spare[:-1]), np.nansum(spare)) >= _SHORTEST_BREAK
    elif servers > 1 and find_column(table, "moved_by") is None and np.isfinite(allowances).all():
        spare = progress.starts - lay_out(allowances[None], servers=servers, breaks=breaks)[0]
        has_other = spare[-2:].min() >= _SHORTEST_BREAK
    known = " and ".join(map(str, breaks.windows)) or "none"
    message = f"The list seems to be booked around other breaks than the model's ({known}). Give them with --break."
    # One time in a break may have been put there by hand, and is moved out. Several show a list without that break.
    in_breaks = (breaks.resume(starts) > starts + 1).sum()
    if has_moves and np.isfinite(allowances).any() and (has_other or in_breaks > 1):
        raise CaspError(f"{message} If the model's are right, remove the list's column 'allowance'.")
    if has_other or in_breaks:
        warn(message)


def other_servers(table: pd.DataFrame, progress: Progress, conditions: Conditions, slot: float | None) -> int | None:
    """The number of servers for which a list's allowances lead to its times, if that is not the expected one."""
    allowances = read_allowances(table)[None]

    def fits(servers: int) -> bool:
        starts = lay_out(allowances, servers=servers, breaks=conditions.breaks, slot=slot)
        return np.allclose(starts, progress.starts, rtol=0, atol=0.1)

    if not np.isfinite(allowances).all() or fits(conditions.servers):
        return None
    return next(filter(fits, range(1, int((progress.starts == 0).sum()) + 1)), None)


def updated(table: pd.DataFrame, columns: dict[str, Any], progress: Progress, conditions: Conditions) -> pd.DataFrame:
    """The list with its new columns, allowances to match, and no figure left over from before."""
    if find_column(table, "allowance") is not None:
        allowances = read_allowances(table).copy()
        rows = progress.unfinished
        starts = columns["start_offset"][None, rows]
        real = np.full((1, len(rows)), True)
        allowances[rows] = allowances_behind(
            starts, real, conditions.breaks, conditions.servers, allowances[None, rows]
        )[0]
        columns = columns | {"allowance": allowances}
    if "overtime_chance" not in columns and (stale := find_column(table, "overtime_chance")) is not None:
        table = table.drop(columns=[stale])
    return table.rename(columns={find_column(table, name) or name: name for name in columns}).assign(**columns)
