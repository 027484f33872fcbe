"""What a room's list would cost, for thousands of lists at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby

import numpy as np
import pandas as pd

from casp_keras.booking.booker import Booker
from casp_keras.booking.orders import Anywhere
from casp_keras.booking.rooms.constraints import PER_FURTHER_ROOM
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.layout import lay_out
from casp_keras.core.queue import AS_PLANNED, Queue
from casp_keras.core.terms import Terms
from casp_keras.forecast.outlook import Outlook
from casp_keras.solvers.scenarios import BLOCK

# Returns the allowances for (lists, jobs) rows of the table.
Planner = Callable[[Ints], Floats]
Order = tuple[int, ...]

# Jobs this many places apart have the same draws, and no longer list is forecast.
_POSITIONS = 48
# How many forecasts of a job in a place are made, at most, for more sizes of list than the usual one.
_MOST_FORECASTS = 12_000
_NEAR_SIZES = (0, 1, -1, 2, -2)
# Once a room is off its even finish by this share of its hours, a minute more costs as much as waiting and idling.
_LEEWAY = 0.1


class Draws:
    """Scenarios of a session's jobs in any place of a list.

    Attributes:
        mean, variance: The mean and the variance of each job's work, in the middle of a usual list.
        effort: How many jobs have been priced with them so far.
    """

    def __init__(self, booker: Booker, jobs: pd.DataFrame, rooms: int) -> None:
        usual = min(-(-len(jobs) // rooms), _POSITIONS)
        sizes = [usual + more for more in _NEAR_SIZES if 1 <= usual + more <= len(jobs)]
        self.anywhere = Anywhere.of(booker, jobs, sizes[: max(_MOST_FORECASTS // (len(jobs) * usual), 1)])
        self._costs = booker.terms.costs
        self._drawn: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}
        work, _ = self.at(usual, (usual - 1) // 2)
        self.mean = work.mean(axis=-1)
        self.variance = work.var(axis=-1)
        self.effort = 0

    def at(self, size: int, position: int) -> tuple[Floats, Floats]:
        """Return the (jobs, scenarios) work and prices of waiting in this place."""
        rows = self.anywhere.at(size, position)
        own = position % _POSITIONS
        if (key := (int(rows[0]), own)) not in self._drawn:
            drawn = self.anywhere.outlook.placements(rows[:, None], self._costs, slice(own, own + 1), _POSITIONS)
            rules = drawn.rules
            comes = np.True_ if rules.no_show is None else ~rules.no_show
            work = (drawn.durations + rules.extra_work) * comes
            prices = np.asarray(comes * (self._costs.wait if rules.wait_cost is None else rules.wait_cost), np.float32)
            self._drawn[key] = work[:, 0].astype(np.float32), np.broadcast_to(prices, work.shape)[:, 0]
        return self._drawn[key]


@dataclass(eq=False)
class Pricing:
    """Prices one room's lists, by replaying the planner's times in scenarios. Jobs are indices into the session.

    Attributes:
        even_share: If overtime has no price, the share of its hours that each room is to fill.
        needs: What each job needs. A list costs more for each that it has, which keeps those of one need in few rooms.
    """

    draws: Draws
    terms: Terms
    planner: Planner
    even_share: float | None
    needs: Sequence[frozenset[str]]
    _known: dict[int, dict[Order, float]] = field(default_factory=dict)

    @classmethod
    def of_rooms(
        cls,
        booker: Booker,
        jobs: pd.DataFrame,
        needs: Sequence[frozenset[str]],
        each: Sequence[Terms],
        planner_for: Callable[[Outlook, Costs], Planner],
    ) -> list["Pricing"]:
        """Return each room's pricing. Rooms with the same terms share one, and a closed room has any."""
        usable = [terms for terms in each if not terms.closed]
        draws = Draws(booker, jobs, len(usable))
        hours = [terms.costs_without_breaks.session_length or 0.0 for terms in usable]
        share = float(draws.mean.sum() / sum(hours)) if all(hours) and not usable[0].costs.overtime else None
        planners = {
            costs: planner_for(draws.anywhere.outlook, costs) for costs in {one.to_plan.costs for one in usable}
        }
        pricings = {terms: cls(draws, terms, planners[terms.to_plan.costs], share, needs) for terms in usable}
        return [pricings.get(terms, pricings[usable[0]]) for terms in each]

    @cached_property
    def hours(self) -> float:
        """The minutes for which the room is open, or 1 if it has no closing time."""
        return self.terms.costs_without_breaks.session_length or 1.0

    def costs(self, orders: Sequence[Order], scenarios: int) -> Floats:
        known = self._known.setdefault(scenarios, {(): float(self._of_unevenness(np.zeros(1))[0])})
        for _, alike in groupby(sorted({*orders} - known.keys(), key=lambda order: (len(order), order)), key=len):
            jobs = np.array(new := list(alike))
            size = jobs.shape[1]
            rows = np.column_stack([self.draws.anywhere.at(size, place)[jobs[:, place]] for place in range(size)])
            starts = lay_out(self.planner(rows), breaks=self.terms.breaks)
            parts = np.array_split(np.arange(len(jobs)), 4 * len(jobs) * scenarios // BLOCK + 1)
            costs = [self._played(jobs[some], rows[some, -1], starts[some], scenarios) for some in parts]
            known.update(zip(new, (np.concatenate(costs) + self._of_needs(new)).tolist(), strict=True))
            self.draws.effort += jobs.size
        return np.array([known[order] for order in orders])

    def _played(self, jobs: Ints, last_rows: Ints, starts: Floats, scenarios: int) -> Floats:
        """Return each list's mean cost, in single precision: most of the search's time is spent here."""
        prices = self.terms.costs
        breaks = self.terms.breaks
        size = jobs.shape[1]
        queue = Queue((len(jobs), scenarios), size, AS_PLANNED, np.float32)
        queue.serve(queue.free_since, self.draws.at(size, 0)[0][jobs[:, 0], :scenarios])
        costs = np.zeros(len(jobs))
        for position in range(1, size):
            work, of_waiting = (values[jobs[:, position], :scenarios] for values in self.draws.at(size, position))
            start = starts[:, [position]].astype(np.float32)
            began = queue.begins(start, start)
            costs += np.einsum("ls,ls->l", began - start, of_waiting)
            costs += prices.idle * (began - queue.free_since).sum(axis=1)
            if breaks:
                costs -= prices.idle * breaks.between(queue.free_since, began).sum(axis=1)
            queue.serve(began, work)
        # Nothing is added to the last job's work.
        extra = np.reshape(self.draws.anywhere.outlook.rules.at(last_rows).extra_work, (-1, 1))
        overtime = np.maximum(queue.free_since - ((prices.session_length or 0.0) + extra).astype(np.float32), 0)
        costs += prices.overtime * overtime.sum(axis=1)
        return costs / scenarios + self._of_unevenness(queue.free_since.mean(axis=1))

    def _of_needs(self, orders: list[Order]) -> Floats | float:
        if not any(self.needs):
            return 0.0
        counts = np.array([len(frozenset[str]().union(*(self.needs[job] for job in order))) for order in orders])
        return (self.terms.costs.wait + self.terms.costs.idle) * PER_FURTHER_ROOM * counts

    def _of_unevenness(self, finishes: Floats) -> Floats:
        if self.even_share is None:
            return np.zeros(len(finishes))
        off = finishes - self.terms.breaks.between(0.0, finishes) - self.even_share * self.hours
        return (self.terms.costs.wait + self.terms.costs.idle) * off**2 / (2 * _LEEWAY * self.hours)
