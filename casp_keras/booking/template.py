"""A template: the order and the length of slots for a mix of kinds of job, and what other ways of booking it cost."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.booking.callers.timing import DECIMALS, Timing
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, check_count
from casp_keras.core.layout import lay_out, until_next
from casp_keras.core.replay import Conditions, replay
from casp_keras.core.rules import Rules, Workload
from casp_keras.core.threads import one_blas_thread
from casp_keras.files.cells.times import format_clock
from casp_keras.files.writing import write_table
from casp_keras.forecast.callers.mixture import Mixture
from casp_keras.forecast.callers.traits import Traits
from casp_keras.forecast.sampling import SCENARIOS
from casp_keras.solvers.grid import round_optimally
from casp_keras.solvers.linear import Deadline
from casp_keras.solvers.order import MAX_JOBS, neighbours, search_order
from casp_keras.solvers.saa.descent import descend
from casp_keras.solvers.saa.solve import solve_saa
from casp_keras.solvers.scenarios import Scenarios

# On a grid, so many orders times their jobs are tried one by one.
_JOBS_TO_TRY = 1500
_SEARCH_SCENARIOS = 1024
# The ways of booking are priced on so many lists of jobs, which share the scenarios among them.
_LISTS, _ROUNDS = 64, 4
_EQUAL_LENGTHS = np.linspace(0.3, 2.2, 96)


@dataclass(frozen=True, eq=False, repr=False)
class Template:
    """The result of `Scheduler.template`. Times are minutes.

    Attributes:
        slots: A row for each slot, in order: its kind of job, its `start_offset`, its length as `allowance`, and with
            an opening time, its `appointment`.
        costs: A row for each way to book the same mix, with a session's `cost`, `idle`, `overtime` and `finish`, and
            a job's `mean_wait`. These are expectations under the model's forecast, and no replay of the log. The rows
            are the `template`; `equal slots` of the best length and `a time for each caller`, both in the order of the
            calls; and `a time for each job` of a list in the template's order.
    """

    slots: pd.DataFrame
    costs: pd.DataFrame

    def write(self, path: str | PathLike[str]) -> None:
        """Write the slots as CSV, TSV or an xlsx sheet that is ready to print."""
        write_table(self.slots, Path(path))

    def __repr__(self) -> str:
        return f"{self.slots.to_string(index=False)}\n\n{self.costs.round(1).to_string()}"


def read_mix(mix: object) -> tuple[pd.Series, Ints]:
    """The feature's values, under its name, and for each slot the place of its value among them."""
    if not (isinstance(mix, Mapping) and len(mix) == 1 and isinstance(next(iter(mix.values())), Mapping)):
        raise CaspError(f"mix is one feature with a count of its values, as {{'visit': {{'new': 3}}}}, not {mix!r}.")
    ((name, counts),) = mix.items()
    numbers = [check_count(f"The number of slots for {value!r}", count, least=0) for value, count in counts.items()]
    if not 2 <= sum(numbers) <= MAX_JOBS:
        raise CaspError(f"A template has from 2 to {MAX_JOBS} slots, but the mix has {sum(numbers):,}.")
    return pd.Series(list(counts), dtype=object, name=name), np.repeat(np.arange(len(numbers)), numbers)


def slot_lengths(mixture: Mixture, order: Ints, costs: Costs) -> Floats:
    """The best for this order of kinds. The last slot is its job's mean duration, in whole steps of any grid."""
    durations, rules = mixture.session(mixture.any_jobs(order))
    last = durations[:, -1].mean()
    allowances = solve_saa(durations, costs, rules=rules, tolerance=1e-4).allowances
    return np.r_[allowances, last if rules.slot is None else rules.slot * np.ceil(last / rules.slot)]


@dataclass(frozen=True, eq=False)
class TemplateSearch:
    """An order has the kind of job of each slot. `conditions` are scenarios of how one session runs."""

    mixture: Mixture
    timing: Timing
    conditions: Conditions

    @one_blas_thread
    def template(self, values: pd.Series, kinds: Ints, opening: float | None) -> Template:
        """For jobs of these `kinds`, which are places among the `values` of a feature."""
        order = self._best_order(kinds)
        allowances = slot_lengths(self.mixture, order, self.timing.costs)
        starts = self._laid_out(allowances[None])[0]
        if self.timing.rules.servers == 1:
            allowances[:-1] = until_next(starts, self.conditions.breaks)
        times: dict[str, Any] = {"start_offset": starts.round(DECIMALS), "allowance": allowances.round(DECIMALS)}
        if opening is not None:
            times["appointment"] = format_clock(opening + starts)
        slots = values.iloc[order].reset_index(drop=True).to_frame().assign(**times)
        return Template(slots, self._costs(order, starts, allowances[-1]))

    def _best_order(self, kinds: Ints) -> Ints:
        """The best off the grid, and then orders near the cheapest so far, since a grid may favour another."""
        best = kinds[search_order(self.mixture.placements(kinds, self.timing.costs), np.full(len(kinds), False))]
        tried = {tuple(best): self._solved(self.mixture.any_jobs(best))[1]}
        for order in islice(_nearest_first(tried), _JOBS_TO_TRY // len(kinds)):
            tried[order] = self._solved(self.mixture.any_jobs(np.array(order)))[1]
        return np.array(min(tried, key=tried.__getitem__))

    def _costs(self, order: Ints, starts: Floats, last_slot: float) -> pd.DataFrame:
        """On scenarios that no time was chosen on, with the same jobs in each way of booking."""
        rng = np.random.default_rng([self.mixture.seed, 6])
        levels = rng.permuted(np.tile((np.arange(_LISTS) + 0.5) / _LISTS, (len(order), 1)), axis=1).T
        listed = self.mixture.jobs(order, levels)
        calls = listed.at((np.arange(_LISTS)[:, None], rng.random(levels.shape).argsort(axis=1)))
        in_order, as_called = (_Simulation(self, jobs) for jobs in (listed, calls))
        of_each = [np.r_[self._solved(listed.at((one, slice(None), None)))[0], last_slot] for one in range(_LISTS)]
        rows = {
            "template": in_order.run(starts),
            "equal slots": min(map(as_called.run, self._equal_slots(as_called)), key=lambda row: row["cost"]),
            "a time for each caller": as_called.run(self.timing.in_turn(calls, levels > 0, self.conditions.breaks)),
            "a time for each job": in_order.run(self._laid_out(np.array(of_each))),
        }
        return pd.DataFrame(rows).T

    def _solved(self, jobs: Traits) -> tuple[Floats, float]:
        """Nearly the best allowances on the grid for (positions, scenarios) jobs, and their cost."""
        durations, rules = self.mixture.session(jobs)
        some, slot = slice(_SEARCH_SCENARIOS), rules.slot
        scenarios = Scenarios.of(durations[some], self.timing.costs, rules=rules.at(some))
        allowances = descend(scenarios, Deadline(None))
        if slot is not None:
            allowances = round_optimally(scenarios, allowances, slot / scenarios.unit) * slot / scenarios.unit
        return allowances * scenarios.unit, scenarios.cost_and_gradient(allowances)[0] * scenarios.unit * scenarios.rate

    def _equal_slots(self, simulation: "_Simulation") -> Iterator[Floats]:
        """Start times for slots of many lengths. On a grid they differ by at most a step."""
        durations, rules = simulation.scenarios
        work, slot = Workload.of(durations, self.timing.costs, rules).work[:, :-1].mean(), rules.slot
        lengths = work * _EQUAL_LENGTHS
        for length in lengths if slot is None else np.r_[lengths, np.unique(np.round(lengths / slot)) * slot]:
            ends = length * np.arange(durations.shape[1] + 1)
            yield self._laid_out(np.diff(ends if slot is None else slot * np.round(ends / slot))[None])[0]

    def _laid_out(self, allowances: Floats) -> Floats:
        rules = self.timing.rules
        return lay_out(allowances, servers=rules.servers, breaks=self.conditions.breaks, slot=rules.slot)


@dataclass(frozen=True, eq=False)
class _Simulation:
    """Sessions of some (lists, positions) jobs. The lists take turns among the scenarios."""

    search: TemplateSearch
    jobs: Traits

    @cached_property
    def scenarios(self) -> tuple[Floats, Rules]:
        mixture, jobs = self.search.mixture, self.jobs.at(np.arange(SCENARIOS) % _LISTS).map(np.transpose)
        durations, rules = zip(*(mixture.session(jobs, turn) for turn in range(1, _ROUNDS + 1)), strict=True)
        per_job = {name: np.concatenate([one.per_job[name] for one in rules]) for name in rules[0].per_job}
        return np.concatenate(durations), replace(rules[0], **per_job)

    def run(self, starts: Floats) -> dict[str, float]:
        """With one schedule for all lists, or one for each."""
        (durations, rules), costs = self.scenarios, self.search.timing.costs
        conditions = self.search.conditions.repeated(_ROUNDS, durations.shape[1])
        outcome = replay(np.resize(starts, durations.shape), durations, costs, rules, conditions)
        means, served = outcome.means(), Workload.of(durations, costs, rules).served
        means |= {"mean_wait": float(outcome.waiting[served].mean()), "finish": float(outcome.finish.mean())}
        return {name: means[name] for name in ("cost", "mean_wait", "idle", "overtime", "finish")}


def _nearest_first(tried: dict[tuple[int, ...], float]) -> Iterator[tuple[int, ...]]:
    """Untried orders, each one move from the cheapest that still has such a neighbour. `tried` grows meanwhile."""
    moves, exhausted = np.array(neighbours(len(next(iter(tried))))), set()
    moves = moves[np.argsort((moves != np.arange(moves.shape[1])).sum(axis=1), kind="stable")]
    while open_ := [order for order in tried if order not in exhausted]:
        centre = min(open_, key=tried.__getitem__)
        if (untried := next((one for one in map(tuple, np.array(centre)[moves]) if one not in tried), None)) is None:
            exhausted.add(centre)
        else:
            yield untried
