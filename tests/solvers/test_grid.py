from dataclasses import replace
from itertools import combinations_with_replacement, product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from casp_keras import Costs, Rules, simulate, solve_saa
from casp_keras.solvers.deadline import Deadline
from casp_keras.solvers.grid import best_on_grid, round_optimally
from casp_keras.solvers.scenarios import ScaledScenarios
from tests.support.events import COMBINATIONS, case_with


def mean_costs(schedules, durations, costs, rules, weights=None):
    """Each schedule on all scenarios, in one call."""
    tiled = {
        name: np.tile(np.broadcast_to(one, durations.shape), (len(schedules), 1)) for name, one in rules.per_job.items()
    }
    starts = np.repeat(schedules, len(durations), axis=0)
    outcome = simulate(starts, np.tile(durations, (len(schedules), 1)), costs, rules=replace(rules, **tiled))
    return np.average(outcome.cost.reshape(len(schedules), -1), axis=1, weights=weights)


@pytest.mark.parametrize("names", [names for names in COMBINATIONS if "slot" in names], ids="+".join)
@pytest.mark.parametrize("seed", range(4))
def test_grid_saa_equals_brute_force(names, seed):
    _, durations, costs, rules = case_with(names, seed, sessions=15, jobs=5, padded=seed == 3)
    weights = np.random.default_rng(seed).random(15) if seed == 2 else None
    schedules = 5 * np.array([(0, *slots) for slots in combinations_with_replacement(range(20), 4)])
    least = mean_costs(schedules, durations, costs, rules, weights).min()
    plan = solve_saa(durations, costs, rules=rules, weights=weights)
    assert (plan.start_times % 5 == 0).all()
    assert_allclose([plan.cost, plan.lower_bound], least, rtol=1e-8)
    assert_allclose(mean_costs([plan.start_times], durations, costs, rules, weights), least)

    # The cuts alone get there too, from any schedule.
    scenarios = ScaledScenarios.of(durations, costs, weights, rules)
    slots = best_on_grid(scenarios, np.array([40.0, 0, 0, 30]) / scenarios.unit, 5 / scenarios.unit, Deadline(None))
    assert_allclose(mean_costs([5 * np.r_[0, slots.cumsum()]], durations, costs, rules, weights), least)


@pytest.mark.parametrize("seed", range(6))
def test_rounding_finds_the_best_of_the_neighbouring_grid_points(seed):
    (free, *_), durations, costs, rules = case_with(("no_show", "overtime"), seed, sessions=30, jobs=8, padded=False)
    corners = np.array(list(product(*zip(np.floor(free / 5), np.ceil(free / 5), strict=True))))
    least = mean_costs(5 * corners[(np.diff(corners) >= 0).all(axis=1)], durations, costs, rules).min()
    scenarios = ScaledScenarios.of(durations, costs, rules=rules)
    slots = round_optimally(scenarios, np.diff(free) / scenarios.unit, 5 / scenarios.unit)
    assert_allclose(mean_costs([5 * np.r_[0, slots.cumsum()]], durations, costs, rules), least)


def test_the_grid_does_not_drift_as_rounded_allowances_do():
    plan = solve_saa(np.full((1, 21), 12.0), Costs(), rules=Rules(slot=5))
    assert np.abs(plan.start_times - 12 * np.arange(21)).max() <= 10
    assert plan.cost < 0.2 * simulate(10 * np.arange(21), np.full(21, 12.0), Costs()).cost


@pytest.mark.parametrize(("durations", "costs"), [([[7.0]], Costs()), ([[7.0, 3]], Costs(0, 0)), ([[0.0, 0]], Costs())])
def test_degenerate_sessions_are_on_the_grid(durations, costs):
    plan = solve_saa(durations, costs, rules=Rules(slot=5))
    assert (plan.start_times % 5 == 0).all()
    assert plan.cost == 0
