"""The order and the times of a template's slots."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from typing import cast

import numpy as np

from casp_keras.booking.polish import polish
from casp_keras.booking.promises import promised_starts
from casp_keras.booking.walk_ins import with_room
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.layout import allowances_behind, lay_out, up_to_grid
from casp_keras.core.replay import serve
from casp_keras.core.rules import Workload
from casp_keras.core.scenarios import Scenarios
from casp_keras.core.terms import Terms
from casp_keras.forecast.callers.mixture import Mixture
from casp_keras.forecast.sampling import best_allowances
from casp_keras.solvers.deadline import Deadline
from casp_keras.solvers.grid import round_optimally
from casp_keras.solvers.order import neighbours, search_order
from casp_keras.solvers.saa.descent import descend
from casp_keras.solvers.scenarios import ScaledScenarios

# The budget for trying orders one by one on a grid: orders times jobs.
_JOBS_TO_TRY = 1500
_SEARCH_SCENARIOS = 1024
_STRETCHES = np.linspace(0.7, 1.3, 25)
_LAYOUTS_TO_POLISH = 3


def slot_lengths(scenarios: Scenarios, terms: Terms) -> Floats:
    """Return the best allowances. The last slot is its job's mean duration, in whole steps of any grid."""
    allowances, _ = best_allowances(scenarios, terms.to_plan.costs)
    return with_room(np.r_[allowances[:-1], up_to_grid(allowances[-1], terms.rules.slot)], scenarios, terms)


@dataclass(frozen=True, eq=False)
class SlotSearch:
    """The search for a template. An order has the kind of job of each slot."""

    mixture: Mixture
    terms: Terms

    def draw(self, order: Ints) -> Scenarios:
        return self.mixture.draw(self.mixture.any_jobs(order), self.terms)

    def times(self, order: Ints) -> tuple[Floats, Floats]:
        """Return each slot's start and length."""
        terms = self.terms
        scenarios = self.draw(order)
        allowances = slot_lengths(scenarios, terms)
        if terms.promise is not None:
            starts = promised_starts(scenarios, terms.promise)
        elif terms.breaks:  # The solver ignores breaks.
            starts = self._polished(scenarios, allowances)
        else:
            starts = self.laid_out(allowances[None])[0]
        real = np.full((1, len(order)), True)
        return starts, allowances_behind(starts[None], real, terms.breaks, terms.rules.servers, allowances[None])[0]

    def solved(self, drawn: Scenarios) -> tuple[Floats, float]:
        """Return nearly the best allowances on the grid, but for the last job's, and their cost."""
        some = Scenarios(drawn.durations[:_SEARCH_SCENARIOS], drawn.rules.at(slice(_SEARCH_SCENARIOS)))
        slot = some.rules.slot
        if some.rules.servers > 1:
            allowances, cost = best_allowances(some, self.terms.costs, drawn.durations.mean(axis=0))
            return allowances[:-1], cost
        scenarios = ScaledScenarios.of(some.durations, self.terms.costs, rules=some.rules)
        allowances = descend(scenarios, Deadline(None))
        if slot is not None:
            allowances = round_optimally(scenarios, allowances, slot / scenarios.unit) * slot / scenarios.unit
        return allowances * scenarios.unit, scenarios.cost_and_gradient(allowances)[0] * scenarios.unit * scenarios.rate

    def laid_out(self, allowances: Floats) -> Floats:
        rules = self.terms.rules
        return lay_out(allowances, servers=rules.servers, breaks=self.terms.breaks, slot=rules.slot)

    def best_order(self, kinds: Ints) -> Ints:
        """Find the best order off the grid, and then try those near the cheapest, since a grid may favour another."""
        best = kinds[search_order(self.mixture.placements(kinds, self.terms.costs), np.full(len(kinds), False))]
        if self.terms.breaks:  # They move the times by more than the grid does.
            return best
        tried = {tuple(best): self.solved(self.draw(best))[1]}
        for order in islice(_nearest_first(tried), _JOBS_TO_TRY // len(kinds)):
            tried[order] = self.solved(self.draw(np.array(order)))[1]
        return np.array(min(tried, key=tried.__getitem__))

    def _polished(self, scenarios: Scenarios, allowances: Floats) -> Floats:
        """Improve the best of some tighter and looser layouts, which put other numbers of slots before a break."""
        step = cast(float, scenarios.rules.slot)
        breaks = self.terms.breaks
        punctual = replace(scenarios.conditions, lateness=None, turnovers=None, late_opening=None)
        scenarios = replace(scenarios, conditions=punctual)
        workload = Workload.of(scenarios.durations, self.terms.costs, replace(scenarios.rules, turnover=0.0))

        @cache
        def known_cost(starts: tuple[float, ...]) -> float:
            outcome = serve(np.array(starts), workload, self.terms.costs, punctual, scenarios.rules.turnover)
            return float(outcome.cost.mean())

        def cost(starts: Floats) -> float:
            return known_cost(tuple(starts))

        ends = step * np.round(np.outer(_STRETCHES, np.r_[0, allowances.cumsum()]) / step)
        layouts = sorted(np.unique(self.laid_out(np.diff(ends)), axis=0), key=cost)[:_LAYOUTS_TO_POLISH]
        return min((polish(starts, cost, step, breaks) for starts in layouts), key=cost)


def _nearest_first(tried: dict[tuple[int, ...], float]) -> Iterator[tuple[int, ...]]:
    """Yield untried orders, each one move from the cheapest tried order that has any. The caller adds to `tried`."""
    moves = np.array(neighbours(len(next(iter(tried)))))
    exhausted = set()
    moves = moves[np.argsort((moves != np.arange(moves.shape[1])).sum(axis=1), kind="stable")]
    while open_ := [order for order in tried if order not in exhausted]:
        centre = min(open_, key=tried.__getitem__)
        if (untried := next((one for one in map(tuple, np.array(centre)[moves]) if one not in tried), None)) is None:
            exhausted.add(centre)
        else:
            yield untried
