"""A session that is under way: what to expect of the rest, and new times for those who can still be moved."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats
from casp_keras.core.costs import Costs
from casp_keras.core.errors import check_number, warn
from casp_keras.core.rules import Rules, Workload
from casp_keras.core.simulation import serve
from casp_keras.data.cells import find_column
from casp_keras.data.numbers import to_numbers
from casp_keras.data.progress import Progress
from casp_keras.data.times import format_clock
from casp_keras.policies.booking import Expectations, is_on_grid, offset_and_clock
from casp_keras.policies.forecast import Outlook
from casp_keras.solvers.saa import solve_saa

# Nobody is phoned for a smaller share of the movable appointments' cost. Even without news, the forecast
# would move a network's times for about 2%.
_LEAST_GAIN = 0.03
# A job that has outlasted all but so many scenarios is taken to overrun in proportion, as those do.
_TAIL = 40
_FINEST_GRID, _TIMES_TO_SHOW_A_GRID = 2, 5


def replan(progress: Progress, outlook: Outlook, costs: Costs, notice: float) -> dict[str, Any]:
    """The columns of the new schedule."""
    rows = progress.unfinished
    workload = _rest_of_session(progress, outlook, costs)
    # The first job stands for the time gone by. One that is running has begun, whenever it was due.
    old = np.r_[0.0, progress.starts[rows]]
    begun = 1 + (progress.running is not None)
    old[:begun] = 0
    horizon = max(progress.now + check_number("notice", notice), 0.0)
    new = _move(old, max(int((old <= horizon).sum()), begun), horizon, workload, costs, outlook.rules.slot)

    expected = Expectations.of(new, workload, costs)
    starts, waits = progress.starts.copy(), np.full((2, len(progress.starts)), np.nan)
    waiting = rows[begun - 1 :]
    starts[waiting], waits[:, waiting] = new[begun:], (expected.wait[begun:], expected.p90_wait[begun:])
    session = (np.full(len(starts), values[0]) for values in (expected.finish, expected.overtime_chance))
    columns: dict[str, Any] = {"start_offset": starts}
    if progress.opening is not None:
        columns["appointment"] = format_clock(progress.opening + starts)
    columns["moved_by"] = starts - progress.starts
    columns |= offset_and_clock("expected_start", starts + waits[0], progress.opening)
    return columns | Expectations(*waits, *session).columns(costs, progress.opening)


def _rest_of_session(progress: Progress, outlook: Outlook, costs: Costs) -> Workload:
    """Scenarios of the time gone by, as one job, and of the jobs still to be done."""
    rows = progress.unfinished
    durations, rules = outlook.draw(rows)
    if rules.no_show is not None:  # Whoever was due by now, and is not marked, is here.
        here = progress.starts[rows] <= progress.now
        here[0] |= progress.running is not None
        rules = replace(rules, no_show=rules.no_show & ~here)
    if progress.running is not None:
        durations[:, 0] = _time_left(outlook.quantiles(rows[0]), progress.running, durations[:, 0])
    real, served, work, prices = Workload.of(durations, costs, rules)
    prices = np.full(work.shape, costs.wait) if prices is None else prices
    prices[:, 0] *= progress.running is None
    always, past = np.full(len(work), True), np.full(len(work), max(progress.now, 0.0))
    return Workload(np.c_[always, real], np.c_[always, served], np.c_[past, work], np.c_[0 * past, prices])


def _time_left(quantiles: Floats, running: float, draws: Floats) -> Floats:
    """What is left of a job that has run so long, in the same ranks as the `draws` of its whole duration."""
    longer = quantiles[quantiles > running]
    if len(longer) < _TAIL:
        longer = quantiles[-_TAIL:] * running / quantiles[-_TAIL]
    return longer[np.argsort(np.argsort(draws, kind="stable")) * len(longer) // len(draws)] - running


def _move(starts: Floats, fixed: int, horizon: float, workload: Workload, costs: Costs, slot: float | None) -> Floats:
    """The best start times that keep the first `fixed`, and put no other before the `horizon`."""
    if fixed == len(starts):
        return starts

    def replay(times: Floats) -> Any:
        part = Workload(*(np.asarray(values)[:, : len(times)] for values in workload))
        return serve(np.broadcast_to(times, part.work.shape), part, costs)

    # To the movable jobs, the fixed ones are one job that begins at the horizon.
    origin = horizon if slot is None else slot * np.ceil(horizon / slot - 1e-9)
    backlog = np.maximum(replay(starts[:fixed]).finish - origin, 0.0)
    closing = None if costs.session_length is None else max(costs.session_length - origin, 0.0)
    plan = solve_saa(
        np.c_[backlog, workload.work[:, fixed:]],
        replace(costs, session_length=closing),
        rules=Rules(wait_cost=np.asarray(workload.prices)[:, fixed - 1 :], slot=slot),
        tolerance=1e-4,
    )
    moved = np.r_[starts[:fixed], origin + plan.start_times[1:]]
    gain = replay(starts).cost.mean() - replay(moved).cost.mean()
    return moved if gain > _LEAST_GAIN * plan.cost + 1e-9 else starts


def warn_if_off_grid(old: Floats, new: Floats, slot: float | None) -> None:
    """A list does not say on which grid it was booked, but its times show it."""
    step = np.gcd.reduce(np.round(old * 60).astype(np.int64)) / 60
    if step < _FINEST_GRID or len(set(old)) < _TIMES_TO_SHOW_A_GRID or (slot and is_on_grid(old, slot).all()):
        return
    if not is_on_grid(new, step).all():
        warn(f"The old times were {step:g}-minute steps, and the new are not. To keep a grid, give --slot (slot).")


def updated(table: pd.DataFrame, columns: dict[str, Any], progress: Progress) -> pd.DataFrame:
    """The list with its new columns, allowances to match, and no figure left over from before."""
    if (name := find_column(table, "allowance")) is not None:
        allowances, rows = to_numbers(table[name], decimal=".")[0].copy(), progress.unfinished
        allowances[rows[:-1]] = np.maximum(np.diff(columns["start_offset"][rows]), 0)
        columns = columns | {"allowance": allowances}
    if "overtime_chance" not in columns and (stale := find_column(table, "overtime_chance")) is not None:
        table = table.drop(columns=[stale])
    return table.rename(columns={find_column(table, name) or name: name for name in columns}).assign(**columns)
