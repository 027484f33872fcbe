"""A session that is under way: what to expect of the rest, and new times for those who can still be moved."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, check_count, check_number
from casp_keras.core.rules import Rules, Workload
from casp_keras.core.simulation import serve
from casp_keras.data.cells import find_column, get_column, refuse_cells
from casp_keras.data.marks import read_marks, read_no_shows
from casp_keras.data.numbers import to_numbers
from casp_keras.data.times import MINUTES_PER_DAY, Times, clock_minutes, format_clock
from casp_keras.policies.booking import Expectations, offset_and_clock
from casp_keras.policies.forecast import Outlook
from casp_keras.solvers.saa import solve_saa

# Nobody is phoned for a smaller share of the movable appointments' cost. Even without news, the forecast
# would move a network's times for about 2%.
_LEAST_GAIN = 0.03
# A job that has outlasted all but so many scenarios is taken to overrun in proportion, as those do.
_TAIL = 40
# A clock time up to this long before the opening is before it, and not on the next day.
_EARLY = 240


@dataclass(frozen=True, eq=False)
class Progress:
    """Where a session stands. Times are minutes after its `opening`, which is on the clock if that is known.

    Attributes:
        starts: Each row's appointment.
        done: The rows that are finished.
        absent: The rows that are known not to come.
        running: How long the first other row has been served; None if the server is free.
    """

    starts: Floats
    opening: float | None
    now: float
    done: Bools
    absent: Bools
    running: float | None

    @classmethod
    def read(
        cls, table: pd.DataFrame, now: Any, finished: int | Hashable, running: float | None, no_show: Hashable | None
    ) -> "Progress":
        starts, opening = _read_appointments(table)
        if isinstance(finished, str):
            done = read_marks(get_column(table, finished), "is finished", ("done", "finished", "seen", "completed"))
        elif (count := check_count("finished", finished, least=0)) <= len(table):
            done = np.arange(len(table)) < count
        else:
            raise CaspError(f"At most the list's {len(table)} jobs can be finished, but finished is {count}.")
        is_marked = no_show is not None and find_column(table, no_show) is not None
        absent = read_no_shows(get_column(table, no_show)) if is_marked else np.zeros(len(table), dtype=bool)
        if (done | absent).all():
            raise CaspError("Replanning needs a job that is still to be done, but all are finished or did not come.")
        minutes = _read_now(now, opening)
        # Opening a little early is no mistake.
        if running is not None and check_number("running", running) > max(minutes, 0) + 15:
            raise CaspError(
                f"A job that has run for {running:g} minutes began before the session, which opened {minutes:g} "
                "minutes ago. Check the time, and give running in minutes."
            )
        return cls(starts, opening, minutes, done, absent, running)


def replan(progress: Progress, outlook: Outlook, costs: Costs, notice: float) -> dict[str, Any]:
    """The columns of the new schedule."""
    rows = np.flatnonzero(~progress.done & ~progress.absent)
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
    starts = _in_order(starts, waiting)
    session = (np.full(len(starts), values[0]) for values in (expected.finish, expected.overtime_chance))
    columns: dict[str, Any] = {"start_offset": starts}
    if progress.opening is not None:
        columns["appointment"] = format_clock(progress.opening + starts)
    columns["moved_by"] = starts - progress.starts
    columns |= offset_and_clock("expected_start", starts + waits[0], progress.opening)
    return columns | Expectations(*waits, *session).columns(costs, progress.opening)


def _rest_of_session(progress: Progress, outlook: Outlook, costs: Costs) -> Workload:
    """Scenarios of the time gone by, as one job, and of the jobs still to be done."""
    rows = np.flatnonzero(~progress.done & ~progress.absent)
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


def _in_order(starts: Floats, waiting: Any) -> Floats:
    """Rows that are out of the queue give way to those in it, so that the list can be replanned again."""
    queued = np.isin(np.arange(len(starts)), waiting)
    latest = np.minimum.accumulate(np.where(queued, starts, np.inf)[::-1])[::-1]
    return np.maximum.accumulate(np.minimum(starts, latest))


def _read_appointments(table: pd.DataFrame) -> tuple[Floats, float | None]:
    offsets, clock = (find_column(table, name) for name in ("start_offset", "appointment"))
    if offsets is None and clock is None:
        raise CaspError("Replanning needs a schedule, but the list has no start_offset or appointment. Book it first.")
    starts, opening = np.zeros(len(table)), None
    if offsets is not None:
        starts = to_numbers(table[offsets], decimal=".")[0]
        refuse_cells(table[offsets], ~(starts >= 0), "minutes after the opening")
    if clock is not None:
        told = Times.of(table[clock]).clock
        refuse_cells(table[clock], np.isnan(told), "clock times such as 08:15")
        opening = float(np.round(told[0] - starts[0]))
        told = (told - opening + _EARLY) % MINUTES_PER_DAY - _EARLY
        # A time that was changed by hand counts as changed.
        starts = told if offsets is None else np.where(np.abs(told - starts) < 0.51, starts, told)
    cells = table[offsets if clock is None else clock]
    refuse_cells(cells, np.diff(starts, prepend=0) < 0, "the times of one session, in order")
    return starts, opening


def _read_now(now: Any, opening: float | None) -> float:
    if isinstance(now, Real):
        return check_number("now", now)
    clock = clock_minutes(now, "The present time")
    if opening is None:
        raise CaspError(
            f"The schedule has no clock times, so now must be minutes after the opening, but is {now!r}. "
            "Give a number, or book the list with its opening time."
        )
    return (clock - opening + _EARLY) % MINUTES_PER_DAY - _EARLY
