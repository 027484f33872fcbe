from itertools import permutations

import numpy as np
import pytest

from casp_keras import CaspError, Costs, Rules, simulate, solve_order, solve_saa
from casp_keras.solvers import order as order_module


class Clinic:
    """Unlike jobs. Odd seeds have no-shows, priorities, turnover and overtime."""

    def __init__(self, jobs, seed):
        self.rng = rng = np.random.default_rng([jobs, seed])
        self.medians, self.spreads = rng.uniform(6, 25, jobs), rng.uniform(0.1, 0.6, jobs)
        self.has_rules = seed % 2 == 1
        self.misses, self.wait_costs = rng.uniform(0, 0.3, jobs), rng.choice([1, 1, 4], jobs)
        overtime = {"overtime": 2, "session_length": 1.1 * self.medians.sum()} if self.has_rules else {}
        self.costs = Costs(1, rng.choice([0.3, 1, 5]), **overtime)

    def draw(self, count):
        durations = self.medians * np.exp(self.spreads * self.rng.normal(size=(count, len(self.medians))))
        missed = self.rng.random(durations.shape) < self.misses
        return durations, Rules(no_show=missed, wait_cost=self.wait_costs, turnover=2) if self.has_rules else Rules()

    def plan(self, order, durations, rules):
        order = list(order)
        return solve_saa(durations[:, order], self.costs, rules=rules.at((..., order)), tolerance=1e-3)

    def score(self, order, plan, durations, rules):
        order = list(order)
        return simulate(plan.start_times, durations[:, order], self.costs, rules=rules.at((..., order))).cost.mean()


def gap_to_the_best_order(jobs, seed):
    """Every order is solved. The 20 best, and the chosen one, are solved on more draws and scored on fresh ones."""
    clinic = Clinic(jobs, seed)
    rough, sample, fresh = clinic.draw(1000), clinic.draw(8000), clinic.draw(100_000)
    finalists = sorted(permutations(range(jobs)), key=lambda order: clinic.plan(order, *rough).cost)[:20]
    best = min(clinic.score(order, clinic.plan(order, *sample), *fresh) for order in finalists)
    chosen = solve_order(sample[0], clinic.costs, rules=sample[1])
    return clinic.score(chosen.order, chosen, *fresh) / best - 1


@pytest.mark.release
@pytest.mark.parametrize(
    ("jobs", "seed"),
    [(3, 1), (4, 0), (4, 3), (5, 1), *(pytest.param(*case, marks=pytest.mark.release) for case in [(6, 0), (7, 1)])],
)
def test_the_order_is_within_one_percent_of_the_best_of_all_on_fresh_draws(jobs, seed):
    assert gap_to_the_best_order(jobs, seed) < 0.01


def test_moves_alone_find_it_too_as_they_must_for_long_lists(monkeypatch):
    monkeypatch.setattr(order_module, "_ALL_ORDERS", 0)
    assert gap_to_the_best_order(5, 3) < 0.01


def test_it_beats_least_variance_first_on_a_long_list():
    clinic = Clinic(12, 1)
    sample, fresh = clinic.draw(4000), clinic.draw(50_000)
    chosen = solve_order(sample[0], clinic.costs, rules=sample[1])
    by_variance = np.argsort(((sample[0] + 2) * ~sample[1].no_show).var(axis=0))
    rival = clinic.score(by_variance, clinic.plan(by_variance, *sample), *fresh)
    assert clinic.score(chosen.order, chosen, *fresh) < 0.98 * rival


def test_pinned_jobs_stay_and_the_plan_is_on_the_grid():
    durations = np.random.default_rng(0).normal(30, [8, 6, 4, 2, 1], (500, 5)).clip(0)
    plan = solve_order(durations, Costs(), rules=Rules(slot=5), pinned=[0, 3])
    allowed = [[0, a, b, 3, c] for a, b, c in permutations([1, 2, 4])]
    assert plan.order.tolist() == min(allowed, key=lambda order: solve_saa(durations[:, order], Costs()).cost)
    assert (plan.start_times % 5 == 0).all()
    assert plan.cost == pytest.approx(simulate(plan.start_times, durations[:, plan.order], Costs()).cost.mean())


def test_jobs_that_are_alike_keep_their_order():
    assert solve_order(np.full((3, 4), 10.0), Costs()).order.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("durations", "pinned", "message"), [([[1, 2]], [2], "below"), ([[1, -1]], [], "padded"), ([[1] * 101], [], "100")]
)
def test_bad_input_is_named(durations, pinned, message):
    with pytest.raises(CaspError, match=message):
        solve_order(durations, Costs(), pinned=pinned)
