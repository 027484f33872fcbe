"""The best time for one more job, when nobody knows how many will follow.

Later times can shift along with this one, so all that it passes on to them is the uncertainty about when its job ends.
That uncertainty is priced by position, so that a session of typical jobs gets exactly the times that SAA would give it.
`xp` is NumPy or `keras.ops`, and scenarios run along the last axis.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from casp_keras.core.arrays import PADDING, Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, check_number
from casp_keras.core.queue import Conditions
from casp_keras.core.recursion import to_start_times
from casp_keras.core.replay import replay
from casp_keras.core.rules import NO_RULES, Rules
from casp_keras.core.threads import one_blas_thread
from casp_keras.solvers.deadline import Deadline
from casp_keras.solvers.saa.descent import descend
from casp_keras.solvers.scenarios import ScaledScenarios
from casp_keras.solvers.shared_queue import SharedQueue

# A position that a smaller share of the sessions reaches is too rare to learn from.
_RARELY_REACHED = 0.05
_TINY = 1e-6


class Lookahead(NamedTuple):
    """The effect of the jobs that may still be booked on the job at each position.

    Attributes:
        spread_price: The cost of a unit of standard deviation in the job's end, divided by the idle cost.
        rest_mean, rest_std: The mean and standard deviation of the time from the job's expected end, had it not
            waited, to the end of the session.
    """

    spread_price: Any
    rest_mean: Any
    rest_std: Any

    @classmethod
    @one_blas_thread
    def of(cls, work: Floats, sizes: Ints, price: float, costs: Costs, servers: int = 1) -> "Lookahead":
        """Work out the lookahead from typical jobs' (positions, scenarios) `work` and their `price` of waiting.

        `sizes` are the numbers of jobs that sessions have.
        """
        usual = max(int(np.quantile(sizes, 1 - _RARELY_REACHED)), 2)
        jobs = min(usual, len(work))
        costs = replace(costs, wait=price)
        drawn = np.resize(sizes, work.shape[1])[np.random.default_rng(0).permutation(work.shape[1])]
        is_booked = np.arange(jobs) < np.maximum(drawn, 2)[:, None]
        work = work[:jobs].T.astype(np.float64)
        starts = _best_starts(np.where(is_booked, work, PADDING), costs, servers)
        waits = replay(starts, work, costs, NO_RULES, Conditions(servers=servers)).waiting
        finish = np.where(is_booked, starts + waits + work, 0.0).max(axis=1, keepdims=True)

        late = np.mean(finish > (costs.session_length or 0.0) + 0 * work, axis=0, where=is_booked)
        idle = costs.idle + costs.overtime * late
        on_time = np.mean(waits <= 0, axis=0)
        # At these times, the slope of what `best_time` minimises is 0.
        slope_of_spread = on_time * waits.mean(axis=0) / (np.sqrt(waits.var(axis=0) + work.var(axis=0)) + _TINY)
        spread_price = np.maximum(idle * on_time - price * (1 - on_time), 0) / (idle * slope_of_spread + _TINY)
        spread_price[~waits.any(axis=0)] = 0.0
        rest = finish - starts - work.mean(axis=0)
        columns = spread_price, rest.mean(axis=0, where=is_booked), rest.std(axis=0, where=is_booked) + _TINY
        # A session that is longer than usual may end at any point, so its later positions count as the middle one.
        known = jobs if usual == jobs else jobs // 2
        middle = jobs // 2
        return cls(*(np.r_[column[:known], column[middle]].astype(np.float32) for column in columns))

    def at(self, positions: Any, xp: Any = np) -> "Lookahead":
        return Lookahead(*(xp.take(column, xp.minimum(positions, len(column) - 1)) for column in self))


def _best_starts(work: Floats, costs: Costs, servers: int) -> Floats:
    if servers > 1:
        return SharedQueue.of(work, costs, Rules(servers=servers)).descend(Deadline(None))
    scenarios = ScaledScenarios.of(work, costs)
    return to_start_times(np.r_[descend(scenarios, Deadline(None)) * scenarios.unit, 0.0])


def best_time(
    free: Any, work: Any, price: Any, ahead: Lookahead, costs: Costs, closing: Any, slot: float | None, xp: Any = np
) -> Any:
    """Return the best start time for a job of this `work` and `price` of waiting, given when the server is `free`.

    Overtime begins at `closing`: the session length, less any breaks that are still to come.
    """
    centre = xp.mean(free, axis=-1)
    # Times are centred on their mean, since float32 would lose the variance of times late in the day.
    times = xp.sort(free - _each(centre), axis=-1)
    idle = costs.idle + 0 * centre
    if costs.overtime:  # Idle time now makes the session end later.
        excess = (centre + xp.mean(work, axis=-1) + ahead.rest_mean - closing) / ahead.rest_std
        idle = idle + costs.overtime * (1 + xp.tanh(0.85 * excess)) / 2  # Approximates the normal CDF.

    def cost(start: Any, mean: Any, square: Any) -> Any:
        """Return the cost of a start time, from the `mean` and the mean `square` of when the job begins."""
        spread = xp.sqrt(xp.maximum(square - mean * mean, 0.0) + _each(xp.var(work, axis=-1)))
        return _each(price) * (mean - start) + _each(idle) * (mean + _each(ahead.spread_price) * spread)

    best = _cheapest(times, cost(times, _mean_if_raised(times, xp), _mean_if_raised(times * times, xp)), xp)
    if slot is None:
        return centre + best
    either = slot * (xp.floor(_each(centre + best) / slot) + np.array([0, 1], np.float32))
    starts = either - _each(centre)
    begins = xp.maximum(xp.expand_dims(times, -2), _each(starts))
    return _cheapest(either, cost(starts, xp.mean(begins, axis=-1), xp.mean(begins * begins, axis=-1)), xp)


class Overtime(NamedTuple):
    """The `chance` that a session runs over with one more job, and the expected overtime that the job `adds`."""

    chance: Any
    adds: Any

    @classmethod
    def of(cls, before: Any, after: Any, closing: float, xp: Any = np) -> "Overtime":
        """Measure the overtime from scenarios of the session's finish, `before` and `after` the job is added."""
        adds = xp.maximum(after, closing) - xp.maximum(before, closing)
        return cls(xp.mean(xp.where(after > closing, 1.0, 0.0), axis=-1), xp.mean(adds, axis=-1))


@dataclass(frozen=True)
class Limits:
    """The limits at which a session is full. By default a job is worth the idle time that its work would fill."""

    overtime_chance: float = 0.5
    job_value: float | None = None

    def __post_init__(self) -> None:
        if check_number("The chance of overtime", self.overtime_chance) > 1:
            raise CaspError(f"The chance of overtime must be from 0 to 1, but is {self.overtime_chance:g}.")
        if self.job_value is not None:
            check_number("A job's value", self.job_value)

    def value(self, mean_work: Any, costs: Costs) -> Any:
        return (costs.idle or costs.wait) * mean_work if self.job_value is None else self.job_value + 0 * mean_work

    def allow(self, overtime: Overtime, mean_work: Any, costs: Costs) -> Any:
        is_worth_it = costs.overtime * overtime.adds <= self.value(mean_work, costs)
        return is_worth_it & (overtime.chance <= self.overtime_chance)


def _each(values: Any) -> Any:
    return values[..., None]


def _mean_if_raised(ranked: Any, xp: Any) -> Any:
    """Return, for each of the sorted values, the mean of all the values if the smaller ones were raised to it."""
    count = ranked.shape[-1]
    later = xp.sum(ranked, axis=-1, keepdims=True) - xp.cumsum(ranked, axis=-1)
    return (np.arange(1, count + 1, dtype=np.float32) * ranked + later) / count


def _cheapest(candidates: Any, costs: Any, xp: Any) -> Any:
    return xp.take_along_axis(candidates, _each(xp.argmin(costs, axis=-1)), axis=-1)[..., 0]
