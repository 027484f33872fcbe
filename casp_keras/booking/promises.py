"""The tightest times that keep a promise to every job, and what those cost.

Each job is booked at the first time at which its wait meets the target (Benjaafar, Chen, Wang and Yan, 2023).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from casp_keras.booking.queues import GrowingLists
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.errors import warn
from casp_keras.core.layout import DECIMALS, clear_of, up_to_grid
from casp_keras.core.promise import Promise
from casp_keras.core.queue import Conditions
from casp_keras.core.replay import replay
from casp_keras.core.rules import Rules
from casp_keras.files.cells.times import format_shift
from casp_keras.forecast.callers.blind import Drawn

_ROUNDS = 10


@dataclass(frozen=True, eq=False)
class Keeper:
    """`margins` by position, the last for all later ones, make up for jobs that are served out of their turn."""

    promise: Promise
    margins: Floats

    def time(self, free: Floats, positions: Ints | int, slot: float | None) -> Floats:
        """The first job keeps to the opening, even if the server tends to be late."""
        earliest = self.promise.earliest(free) + self.margins[np.minimum(positions, len(self.margins) - 1)]
        return up_to_grid(earliest, slot) * (positions > 0)


class SessionScenarios(NamedTuple):
    """(scenarios, jobs) durations with their rules, and how the session runs."""

    durations: Floats
    rules: Rules
    conditions: Conditions

    def promised(self, promise: Promise, holes: Floats | None = None) -> Floats:
        """Each job's start time. `holes` is the time that stays empty after each."""
        return self._in_turn(self.keeper(promise), self.rules.slot, holes)

    def keeper(self, promise: Promise) -> Keeper:
        """A job that comes late may find later ones ahead of it. The replay shows what that adds to its wait."""
        keeper = Keeper(promise, np.zeros(self.durations.shape[1]))
        conditions = self.conditions
        if conditions.lateness is None or conditions.habits.queue == "booked":
            return keeper
        for _ in range(_ROUNDS):
            waits = replay(self._in_turn(keeper, None, None), self.durations, Costs(), self.rules, conditions).waiting
            of_each = (own[came] if came.any() else own for own, came in zip(waits.T, self._served.T, strict=True))
            keeper = replace(keeper, margins=keeper.margins + [promise.excess(own) for own in of_each])
        return keeper

    def finishes(self, starts: Floats) -> Floats:
        """(scenarios, jobs) when each job and all before it are over."""
        began = replay(starts, self.durations, Costs(), self.rules, self.conditions).began
        return np.maximum.accumulate(began + self.durations * self._served, axis=1)

    @property
    def _served(self) -> Any:
        return np.full(self.durations.shape, True) if self.rules.no_show is None else ~self.rules.no_show

    def _in_turn(self, keeper: Keeper, slot: float | None, holes: Floats | None) -> Floats:
        scenarios, jobs = self.durations.shape
        served = self._served
        work = (self.durations + self.rules.extra_work) * served
        starts = np.zeros(jobs)
        lists = GrowingLists((1, scenarios), jobs, self.conditions, self.rules.turnover)
        latest = np.zeros(1)
        for job in range(jobs):
            earliest = np.maximum(keeper.time(lists.free, job, slot), latest)
            latest = clear_of(self.conditions.breaks, earliest, work[:, job].mean() * (job > 0), slot).round(DECIMALS)
            starts[job] = latest[0] + 0.0
            drawn = Drawn(self.durations[:, job], served[:, job], work[:, job], price=None)
            lists.add(latest, drawn, None if holes is None else holes[[job]])
        return starts


class Price(NamedTuple):
    """Of a promise, for a session of so many `jobs`. Times are expected minutes after its opening.

    Attributes:
        finish_without: When it ends if it is booked at the costs instead.
        jobs_that_fit: With the promise, into the session's length; None without one.
    """

    jobs: float
    finish: float
    finish_without: float
    jobs_that_fit: float | None = None

    @classmethod
    def of(cls, session: SessionScenarios, promised: Floats, priced: Floats, length: float | None) -> "Price":
        """A job fits if it is over in time at least as often as not."""
        finishes = session.finishes(promised)
        fit = None if length is None else int((np.median(finishes, axis=0) <= length).sum())
        return cls(len(promised), float(finishes[:, -1].mean()), float(session.finishes(priced)[:, -1].mean()), fit)

    @classmethod
    def of_all(cls, prices: list["Price"], length: float | None) -> "Price":
        """Their mean. It warns of the sessions whose jobs do not all fit."""
        if length is None:
            return cls(*np.mean([price[:-1] for price in prices], axis=0).tolist())
        if over := [price for price in prices if (price.jobs_that_fit or 0) < price.jobs]:
            fit = f"only {over[0].jobs_that_fit:,} of the {over[0].jobs:,} jobs fit"
            where = "" if len(prices) == 1 else f" in {len(over):,} of the {len(prices):,} sessions. In the first"
            warn(f"The promise cannot be kept within {length:g} minutes{where}: {fit}. The rest are booked later.")
        return cls(*np.mean(np.array(prices, float), axis=0).tolist())

    def in_words(self) -> str:
        later = round(self.finish - self.finish_without)
        jobs = self.jobs * self.finish_without / max(self.finish, 1e-9)
        session = f"A session of {self.jobs:,.3g} jobs"
        if not later:
            return f"{session} ends at the same time as it would without the promise."
        change = format_shift(later)
        return f"{session} ends {change} than without the promise. In the same time it would hold {jobs:,.1f} jobs."


def shortest_slots(mean_score: Callable[[float], float], promise: Promise, longest: float) -> float:
    """The least length of equal slots that keeps the promise on average, or the `longest` if none does."""
    low = 0.0
    high = longest
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (low, middle) if promise.is_kept(mean_score(middle)) else (middle, high)
    return high
