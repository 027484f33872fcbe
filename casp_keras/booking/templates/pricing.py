"""What a template costs beside other ways to book its mix, on scenarios that no time was chosen on."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from casp_keras.booking.callers.timing import Timing
from casp_keras.booking.promises import promised_starts
from casp_keras.booking.templates.search import SlotSearch
from casp_keras.booking.walk_ins import with_room
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.layout import Slots
from casp_keras.core.promise import could_wait
from casp_keras.core.scenarios import Scenarios
from casp_keras.core.terms import Terms
from casp_keras.forecast.callers.traits import Traits
from casp_keras.forecast.draws import SCENARIOS

# Each round of scenarios is divided among this many lists of jobs.
_LISTS = 32
_ROUNDS = 4
# Equal slots are screened on so many scenarios, and a few are judged on all.
_SCREENED = 256
_FINALISTS = 8
# Each list has a run of Sobol points, since only those are spread evenly.
_LIST_OF_SCENARIO = np.arange(SCENARIOS) * _LISTS // SCENARIOS
_EQUAL_LENGTHS = np.r_[np.linspace(0.3, 2.2, 96), np.linspace(2.3, 6, 12)]


def costs_of_ways(search: SlotSearch, timing: Timing, order: Ints, starts: Floats, last_slot: float) -> pd.DataFrame:
    """Return the table of `Template.costs`. Each way of booking has the same jobs."""
    terms = search.terms
    promise = terms.promise
    rng = np.random.default_rng([search.mixture.seed, 6])
    levels = rng.permuted(np.tile((np.arange(_LISTS) + 0.5) / _LISTS, (len(order), 1)), axis=1).T
    listed = search.mixture.jobs(order, levels)
    calls = listed.at((np.arange(_LISTS)[:, None], rng.random(levels.shape).argsort(axis=1)))
    in_order = _draw(search, listed)
    as_called = _draw(search, calls)
    of_callers = timing.in_turn(calls, np.full(levels.shape, True), terms.breaks)
    lists = (search.mixture.draw(listed.at(np.s_[one, :, None]), terms) for one in range(_LISTS))
    if promise is None:
        of_lists = search.laid_out(
            np.array([with_room(np.r_[search.solved(one)[0], last_slot], one, terms) for one in lists])
        )
    else:
        of_lists = np.array([promised_starts(one, promise) for one in lists])
    each_scenario = np.tile(_LIST_OF_SCENARIO, _ROUNDS)
    rows = {
        "template": _run(in_order, starts, terms),
        "equal slots": _best_equal_slots(search, as_called),
        "a time for each caller": _run(as_called, of_callers[each_scenario], terms),
        "a time for each job": _run(in_order, of_lists[each_scenario], terms),
    }
    return pd.DataFrame(rows).T


def _draw(search: SlotSearch, lists: Traits) -> Scenarios:
    """Draw several rounds of scenarios, each divided among the `lists` of (lists, positions) jobs."""
    jobs = lists.at(_LIST_OF_SCENARIO).map(np.transpose)
    rounds = [search.mixture.draw(jobs, search.terms, turn) for turn in range(1, _ROUNDS + 1)]
    durations = np.concatenate([one.durations for one in rounds])
    per_job: dict[str, Any] = {
        name: np.concatenate([one.rules.per_job[name] for one in rounds]) for name in rounds[0].rules.per_job
    }
    conditions = rounds[0].conditions.at(np.tile(np.arange(SCENARIOS), _ROUNDS))
    return Scenarios(durations, replace(rounds[0].rules, **per_job), conditions)


def _run(scenarios: Scenarios, starts: Floats, terms: Terms) -> dict[str, float]:
    outcome = scenarios.replay(starts, terms.costs)
    served = scenarios.served
    means = outcome.means() | {"mean_wait": float(outcome.waiting[served].mean()), "finish": outcome.finish.mean()}
    row = {name: means[name] for name in ("cost", "mean_wait", "idle", "overtime", "finish")}
    if terms.promise is None:
        return row
    waits = outcome.waiting[could_wait(served, terms.rules.servers)]
    return row | {"promise": float(terms.promise.scores(waits).mean()) if len(waits) else np.nan}


def _best_equal_slots(search: SlotSearch, scenarios: Scenarios) -> dict[str, float]:
    """Return the figures of the cheapest equal slots, or of the first to finish that keep a promise."""
    terms = search.terms
    promise = terms.promise
    schedules = np.unique(_equal_slots(search, scenarios), axis=0)
    few = scenarios.at(np.flatnonzero(np.arange(SCENARIOS) % (SCENARIOS // _LISTS) < _SCREENED // _LISTS))
    screened = pd.DataFrame([_run(few, times, terms) for times in schedules])
    if promise is None:
        finalists = np.argsort(screened["cost"].to_numpy())[:_FINALISTS]
        return min((_run(scenarios, schedules[one], terms) for one in finalists), key=lambda row: row["cost"])
    in_turn = np.argsort(screened["finish"].to_numpy())
    first = int(screened["promise"].map(promise.is_kept).to_numpy()[in_turn].argmax())
    rows = (_run(scenarios, schedules[one], terms) for one in in_turn[max(first - _FINALISTS, 0) :])
    return next((row for row in rows if promise.is_kept(row["promise"])), _run(scenarios, schedules[0], terms))


def _equal_slots(search: SlotSearch, scenarios: Scenarios) -> Floats:
    """Return a schedule for each of many lengths of slot. On the grid they differ by at most a step."""
    servers = scenarios.rules.servers
    slot = cast(float, scenarios.rules.slot)
    lengths = _EQUAL_LENGTHS * scenarios.workload(search.terms.costs).work[:, :-1].mean()
    lengths = np.r_[lengths, slot * np.unique(np.round(lengths / slot))]
    places = np.arange(scenarios.durations.shape[1])
    ways = [slots for length in lengths for slots in Slots.each_way(length, servers)]
    return search.laid_out(np.array([slots.allowances(places, servers, slot) for slots in ways]))
