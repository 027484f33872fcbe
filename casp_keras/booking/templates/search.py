"""The order and the times of a template's slots."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import cast

import numpy as np

from casp_keras.booking.callers.timing import Timing
from casp_keras.booking.polish import polish
from casp_keras.booking.promises import Keeper, SessionScenarios
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.layout import allowances_behind, lay_out, per_server
from casp_keras.core.queue import Conditions
from casp_keras.core.replay import replay
from casp_keras.forecast.callers.mixture import Mixture
from casp_keras.forecast.callers.traits import Traits
from casp_keras.solvers.grid import round_optimally
from casp_keras.solvers.linear import Deadline
from casp_keras.solvers.order import neighbours, search_order
from casp_keras.solvers.saa.descent import descend
from casp_keras.solvers.saa.solve import solve_saa
from casp_keras.solvers.scenarios import Scenarios

# On a grid, so many orders times their jobs are tried one by one.
_JOBS_TO_TRY = 1500
_SEARCH_SCENARIOS = 1024
_STRETCHES = np.linspace(0.7, 1.3, 25)
_LAYOUTS_TO_POLISH = 3


def slot_lengths(mixture: Mixture, order: Ints, costs: Costs) -> Floats:
    """The best for this order of kinds. The last slot is its job's mean duration, in whole steps of any grid."""
    durations, rules = mixture.session(mixture.any_jobs(order))
    last = durations[:, -1].mean()
    allowances = solve_saa(durations, costs, rules=rules, tolerance=1e-4).allowances
    steps = np.r_[allowances, last if rules.slot is None else rules.slot * np.ceil(last / rules.slot)]
    return per_server(steps, durations.mean(axis=0), rules.servers, rules.slot)


@dataclass(frozen=True, eq=False)
class SlotSearch:
    """An order has the kind of job of each slot. `conditions` are scenarios of how one session runs."""

    mixture: Mixture
    timing: Timing
    conditions: Conditions

    def times(self, order: Ints) -> tuple[Floats, Floats]:
        """Each slot's start and length."""
        allowances = slot_lengths(self.mixture, order, self.timing.costs)
        if self.timing.keeper is not None:
            starts = self.promised(self.mixture.any_jobs(order))
        elif self.conditions.breaks:  # The solver knows none.
            starts = self._polished(order, allowances)
        else:
            starts = self.laid_out(allowances[None])[0]
        real = np.full((1, len(order)), True)
        breaks = self.conditions.breaks
        servers = self.timing.rules.servers
        return starts, allowances_behind(starts[None], real, breaks, servers, allowances[None])[0]

    def promised(self, jobs: Traits) -> Floats:
        """The start times that keep the promise of the `timing` to (positions, scenarios) jobs."""
        promise = cast(Keeper, self.timing.keeper).promise
        return SessionScenarios(*self.mixture.session(jobs), self.conditions).promised(promise)

    def solved(self, jobs: Traits) -> tuple[Floats, float]:
        """Nearly the best allowances on the grid for (positions, scenarios) jobs, and their cost."""
        durations, rules = self.mixture.session(jobs)
        some = slice(_SEARCH_SCENARIOS)
        slot = rules.slot
        if rules.servers > 1:
            plan = solve_saa(durations[some], self.timing.costs, rules=rules.at(some))
            return per_server(np.r_[plan.allowances, 0], durations.mean(axis=0), rules.servers, slot)[:-1], plan.cost
        scenarios = Scenarios.of(durations[some], self.timing.costs, rules=rules.at(some))
        allowances = descend(scenarios, Deadline(None))
        if slot is not None:
            allowances = round_optimally(scenarios, allowances, slot / scenarios.unit) * slot / scenarios.unit
        return allowances * scenarios.unit, scenarios.cost_and_gradient(allowances)[0] * scenarios.unit * scenarios.rate

    def laid_out(self, allowances: Floats) -> Floats:
        rules = self.timing.rules
        return lay_out(allowances, servers=rules.servers, breaks=self.conditions.breaks, slot=rules.slot)

    def best_order(self, kinds: Ints) -> Ints:
        """The best off the grid, and then orders near the cheapest so far, since a grid may favour another."""
        best = kinds[search_order(self.mixture.placements(kinds, self.timing.costs), np.full(len(kinds), False))]
        tried = {tuple(best): self.solved(self.mixture.any_jobs(best))[1]}
        for order in islice(_nearest_first(tried), _JOBS_TO_TRY // len(kinds)):
            tried[order] = self.solved(self.mixture.any_jobs(np.array(order)))[1]
        return np.array(min(tried, key=tried.__getitem__))

    def _polished(self, order: Ints, allowances: Floats) -> Floats:
        """From the best of some tighter and looser layouts, which put other numbers of slots before a break."""
        durations, rules = self.mixture.session(self.mixture.any_jobs(order))
        step = cast(float, rules.slot)
        breaks = self.conditions.breaks
        punctual = Conditions(servers=self.timing.rules.servers, breaks=breaks, habits=self.conditions.habits)

        def cost(starts: Floats) -> float:
            return float(replay(starts, durations, self.timing.costs, rules, punctual).cost.mean())

        ends = step * np.round(np.outer(_STRETCHES, np.r_[0, allowances.cumsum()]) / step)
        layouts = sorted(self.laid_out(np.diff(ends)), key=cost)[:_LAYOUTS_TO_POLISH]
        return min((polish(starts, cost, step, breaks) for starts in layouts), key=cost)


def _nearest_first(tried: dict[tuple[int, ...], float]) -> Iterator[tuple[int, ...]]:
    """Untried orders, each one move from the cheapest that still has such a neighbour. `tried` grows meanwhile."""
    moves = np.array(neighbours(len(next(iter(tried)))))
    exhausted = set()
    moves = moves[np.argsort((moves != np.arange(moves.shape[1])).sum(axis=1), kind="stable")]
    while open_ := [order for order in tried if order not in exhausted]:
        centre = min(open_, key=tried.__getitem__)
        if (untried := next((one for one in map(tuple, np.array(centre)[moves]) if one not in tried), None)) is None:
            exhausted.add(centre)
        else:
            yield untried
