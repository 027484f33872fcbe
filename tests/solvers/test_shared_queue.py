from dataclasses import replace
from itertools import combinations_with_replacement, permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import casp_keras as casp
from casp_keras.solvers.shared_queue import SharedQueue
from tests.support.events import case_with

EVERY_RULE = ("no_show", "wait_cost", "turnover", "overtime")
COSTS, TWO = casp.Costs(1, 2), casp.Rules(servers=2)
DURATIONS = np.random.default_rng(0).gamma([4, 9, 2, 16, 6], [3, 1, 4, 1, 1], (400, 5))


def mean_cost(starts, durations=DURATIONS, costs=COSTS, rules=TWO):
    return casp.simulate(starts, durations, costs, rules=rules).cost.mean()


@pytest.mark.parametrize("servers", [2, 3, 9])
def test_the_cost_and_its_gradient_are_those_of_the_replay(servers):
    _, durations, costs, rules = case_with(EVERY_RULE, servers, sessions=40)
    costs, rules = replace(costs, session_length=25), replace(rules, servers=servers)
    starts = np.r_[0, np.random.default_rng(0).uniform(1, 6, 6).cumsum()]
    queue = SharedQueue.of(durations, costs, rules)
    assert queue.cost(starts) == pytest.approx(mean_cost(starts, durations, costs, rules))
    slopes = [(queue.cost(starts + step) - queue.cost(starts - step)) / 2e-6 for step in 1e-6 * np.eye(7)[1:]]
    assert_allclose(queue._gradient(queue._replay(starts))[1:], slopes, atol=1e-5)


@pytest.mark.parametrize("slot", [None, 3])
def test_descent_is_no_dearer_than_the_best_of_a_grid_and_claims_no_bound(slot):
    grid = [(0, 0, *times) for times in combinations_with_replacement(range(0, 33, 3), 3)]
    plan = casp.solve_saa(DURATIONS, COSTS, rules=replace(TWO, slot=slot))
    assert plan.cost == pytest.approx(mean_cost(plan.start_times))
    assert plan.cost <= min(map(mean_cost, grid)) + 1e-9
    assert plan.lower_bound == 0
    assert slot is None or not (plan.start_times % slot).any()


def test_certain_jobs_neither_wait_nor_leave_a_server_idle():
    plan = casp.solve_saa([[30, 10, 25, 20, 5]], COSTS, rules=TWO)
    assert (plan.start_times.tolist(), plan.cost) == ([0, 0, 10, 30, 35], 0)


def test_with_a_server_for_each_job_all_begin_at_once():
    assert not casp.solve_saa(DURATIONS, COSTS, rules=casp.Rules(servers=7)).start_times.any()


def test_the_order_is_within_a_percent_of_the_best_of_all():
    plan = casp.solve_order(DURATIONS, COSTS, rules=TWO)
    orders = [order for order in permutations(range(5)) if order[0] < order[1]]
    assert plan.cost < 1.01 * min(casp.solve_saa(DURATIONS[:, order], COSTS, rules=TWO).cost for order in orders)


def test_methods_that_prove_their_result_for_one_server_refuse_more():
    with pytest.raises(casp.CaspError, match="one server"):
        casp.solve_saa(DURATIONS, COSTS, rules=TWO, method="lp")
    with pytest.raises(casp.CaspError, match="one server"):
        casp.solve_dro([[1, 2, 3]] * 2, COSTS, mean=2, rules=TWO)
