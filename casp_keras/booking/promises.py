"""The tightest times that keep a promise to every job, and what those cost.

Each job is booked at the first time at which its wait meets the target (Benjaafar, Chen, Wang and Yan, 2023).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from casp_keras.booking.queues import GrowingLists
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.errors import warn
from casp_keras.core.layout import DECIMALS, clear_of, up_to_grid
from casp_keras.core.promise import Promise
from casp_keras.core.scenarios import Scenarios
from casp_keras.files.cells.times import format_shift
from casp_keras.forecast.callers.blind import Drawn

_ROUNDS = 10
# Times are written to the nearest minute.
_CLOSE_ENOUGH = 0.25


@dataclass(frozen=True, eq=False)
class Keeper:
    """Finds start times that keep a `promise`.

    `margins` make up for jobs that are served out of turn. Each position has one, and later positions use the last.
    """

    promise: Promise
    margins: Floats

    @classmethod
    def of(cls, scenarios: Scenarios, promise: Promise) -> "Keeper":
        """Find the margins. A job may find later ones or a walk-in ahead of it, which only the replay shows."""
        keeper = cls(promise, np.zeros(scenarios.durations.shape[1]))
        conditions = scenarios.conditions
        if conditions.walk_ins is None and (conditions.lateness is None or conditions.habits.queue == "booked"):
            return keeper
        for _ in range(_ROUNDS):
            waits = scenarios.replay(_in_turn(scenarios, keeper, None, None), Costs()).waiting
            of_each = (own[came] if came.any() else own for own, came in zip(waits.T, scenarios.served.T, strict=True))
            excess = np.array([promise.excess(own) for own in of_each])
            keeper = cls(promise, keeper.margins + excess)
            if np.abs(excess[1:]).max(initial=0) < _CLOSE_ENOUGH:
                break
        return keeper

    def time(self, free: Floats, positions: Ints | int, slot: float | None) -> Floats:
        """Return the first time that keeps the promise. The first job has the opening, even if the server is late."""
        earliest = self.promise.earliest(free) + self.margins[np.minimum(positions, len(self.margins) - 1)]
        return up_to_grid(earliest, slot) * (positions > 0)


def promised_starts(scenarios: Scenarios, promise: Promise, holes: Floats | None = None) -> Floats:
    """Return each job's start time. `holes` is the time that stays empty after each."""
    return _in_turn(scenarios, Keeper.of(scenarios, promise), scenarios.rules.slot, holes)


def _in_turn(scenarios: Scenarios, keeper: Keeper, slot: float | None, holes: Floats | None) -> Floats:
    count, jobs = scenarios.durations.shape
    served = scenarios.served
    work = (scenarios.durations + scenarios.rules.extra_work) * served
    starts = np.zeros(jobs)
    lists = GrowingLists((1, count), jobs, scenarios.conditions, scenarios.rules.turnover)
    latest = np.zeros(1)
    for job in range(jobs):
        earliest = np.maximum(keeper.time(lists.free, job, slot), latest)
        latest = clear_of(scenarios.conditions.breaks, earliest, work[:, job].mean() * (job > 0), slot).round(DECIMALS)
        starts[job] = latest[0] + 0.0
        drawn = Drawn(scenarios.durations[:, job], served[:, job], work[:, job], price=None)
        lists.add(latest, drawn, None if holes is None else holes[[job]])
    return starts


def _finishes(scenarios: Scenarios, starts: Floats) -> Floats:
    """Return the (scenarios, jobs) times by which each job and all before it are over."""
    began = scenarios.replay(starts, Costs()).began
    return np.maximum.accumulate(began + scenarios.durations * scenarios.served, axis=1)


class Price(NamedTuple):
    """What a promise costs a session with this number of `jobs`. Times are expected minutes after its opening.

    Attributes:
        finish_without: When the session ends if it is booked for the least cost instead.
        jobs_that_fit: How many jobs fit into the session's length with the promise; None if it has no length.
    """

    jobs: float
    finish: float
    finish_without: float
    jobs_that_fit: float | None = None

    @classmethod
    def of(cls, session: Scenarios, promised: Floats, priced: Floats, costs: Costs) -> "Price":
        """Compare two sets of start times. A job fits if it is over in time at least as often as not."""
        length = costs.session_length
        finishes = _finishes(session, promised)
        fit = None if length is None else int((np.median(finishes, axis=0) <= length).sum())
        return cls(len(promised), float(finishes[:, -1].mean()), float(_finishes(session, priced)[:, -1].mean()), fit)

    @classmethod
    def of_all(cls, prices: Sequence["Price"], lengths: Sequence[float | None]) -> "Price":
        """Return the mean of the prices, and warn of the sessions whose jobs do not all fit into their lengths."""
        pairs = zip(prices, lengths, strict=True)
        if over := [
            (one, length) for one, length in pairs if length is not None and (one.jobs_that_fit or 0) < one.jobs
        ]:
            first, length = over[0]
            number = next(number for number, one in enumerate(prices, 1) if one is first)
            fit = f"only {first.jobs_that_fit:,} of the {first.jobs:,} jobs fit"
            where = (
                "" if len(prices) == 1 else f" in {len(over):,} of the {len(prices):,} sessions. In session {number:,}"
            )
            within = f"{length:g} minutes" if len(set(lengths)) == 1 else "the hours"
            warn(f"The promise cannot be kept within {within}{where}: {fit}. The rest are booked later.")
        known = prices if None not in lengths else [price[:-1] for price in prices]
        return cls(*np.mean(np.array(known, float), axis=0).tolist())

    def in_words(self) -> str:
        later = round(self.finish - self.finish_without)
        jobs = self.jobs * self.finish_without / max(self.finish, 1e-9)
        session = f"A session of {self.jobs:,.3g} jobs"
        if not later:
            return f"{session} ends at the same time as it would without the promise."
        change = format_shift(later)
        return f"{session} ends {change} than without the promise. In the same time it would hold {jobs:,.1f} jobs."


def shortest_slots(mean_score: Callable[[float], float], promise: Promise, longest: float) -> float:
    """Return the shortest equal slot length that keeps the promise on average, or the `longest` if none does."""
    low = 0.0
    high = longest
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (low, middle) if promise.is_kept(mean_score(middle)) else (middle, high)
    return high
