"""What a template costs beside other ways to book its mix, on scenarios that no time was chosen on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from casp_keras.booking.templates.search import SlotSearch
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.layout import Slots
from casp_keras.core.promise import could_wait
from casp_keras.core.replay import replay
from casp_keras.core.rules import Rules, Workload
from casp_keras.forecast.callers.traits import Traits
from casp_keras.forecast.sampling import SCENARIOS

# So many lists of jobs share each round of scenarios among them.
_LISTS = 64
_ROUNDS = 4
_EQUAL_LENGTHS = np.r_[np.linspace(0.3, 2.2, 96), np.linspace(2.3, 6, 12)]


def costs_of_ways(search: SlotSearch, order: Ints, starts: Floats, last_slot: float) -> pd.DataFrame:
    """As in `Template.costs`. Each way of booking has the same jobs."""
    rng = np.random.default_rng([search.mixture.seed, 6])
    levels = rng.permuted(np.tile((np.arange(_LISTS) + 0.5) / _LISTS, (len(order), 1)), axis=1).T
    listed = search.mixture.jobs(order, levels)
    calls = listed.at((np.arange(_LISTS)[:, None], rng.random(levels.shape).argsort(axis=1)))
    in_order, as_called = (_Simulation(search, jobs) for jobs in (listed, calls))
    of_callers = search.timing.in_turn(calls, np.full(levels.shape, True), search.conditions.breaks)
    lists = [listed.at(np.s_[one, :, None]) for one in range(_LISTS)]
    equal = [as_called.run(times) for times in as_called.equal_slots()]
    if search.timing.keeper is None:
        of_lists = search.laid_out(np.array([np.r_[search.solved(jobs)[0], last_slot] for jobs in lists]))
        best_equal = min(equal, key=lambda row: row["cost"])
    else:
        of_lists = np.array([search.promised(jobs) for jobs in lists])
        is_kept = search.timing.keeper.promise.is_kept
        best_equal = min(equal, key=lambda row: row["finish"] if is_kept(row["promise"]) else np.inf)
    rows = {
        "template": in_order.run(starts),
        "equal slots": best_equal,
        "a time for each caller": as_called.run(of_callers),
        "a time for each job": in_order.run(of_lists),
    }
    return pd.DataFrame(rows).T


@dataclass(frozen=True, eq=False)
class _Simulation:
    """Sessions of some (lists, positions) jobs."""

    search: SlotSearch
    jobs: Traits

    @property
    def _list_of_scenario(self) -> Ints:
        """Each list has a run of Sobol points, since only those are spread evenly."""
        return np.arange(SCENARIOS) * _LISTS // SCENARIOS

    @cached_property
    def _scenarios(self) -> tuple[Floats, Rules]:
        mixture = self.search.mixture
        jobs = self.jobs.at(self._list_of_scenario).map(np.transpose)
        durations, rules = zip(*(mixture.session(jobs, turn) for turn in range(1, _ROUNDS + 1)), strict=True)
        per_job = {name: np.concatenate([one.per_job[name] for one in rules]) for name in rules[0].per_job}
        return np.concatenate(durations), replace(rules[0], **per_job)

    def run(self, starts: Floats) -> dict[str, float]:
        """With one schedule for all lists, or one for each."""
        durations, rules = self._scenarios
        costs = self.search.timing.costs
        starts = starts if starts.ndim == 1 else starts[np.tile(self._list_of_scenario, _ROUNDS)]
        outcome = replay(starts, durations, costs, rules, self.search.conditions.repeated(_ROUNDS, durations.shape[1]))
        means = outcome.means()
        served = Workload.of(durations, costs, rules).served
        means |= {"mean_wait": float(outcome.waiting[served].mean()), "finish": float(outcome.finish.mean())}
        row = {name: means[name] for name in ("cost", "mean_wait", "idle", "overtime", "finish")}
        if (keeper := self.search.timing.keeper) is None:
            return row
        waits = outcome.waiting[could_wait(served, self.search.conditions.servers)]
        return row | {"promise": float(keeper.promise.scores(waits).mean()) if len(waits) else np.nan}

    def equal_slots(self) -> Floats:
        """A schedule for each of many lengths of slot. On the grid they differ by at most a step."""
        durations, rules = self._scenarios
        lengths = _EQUAL_LENGTHS * Workload.of(durations, self.search.timing.costs, rules).work[:, :-1].mean()
        slot = cast(float, rules.slot)
        places = np.arange(durations.shape[1])
        lengths = np.r_[lengths, slot * np.unique(np.round(lengths / slot))]
        ways = [slots for length in lengths for slots in Slots.each_way(length, rules.servers)]
        return self.search.laid_out(np.array([slots.allowances(places, rules.servers, slot) for slots in ways]))
