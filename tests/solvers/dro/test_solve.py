import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from casp_keras import CaspError, Costs, Rules, SolverError, estimate_moments, simulate, solve_dro, solve_saa
from tests.support.reference import serve_all

METHODS = ["auto", "cutting-plane"]
FIVE = [1, 2, 3, 4, 5]
# Solved with RSOME 1.3.1 over every point of the joint support. The last job is free to choose.
OPTIMA = [
    ([FIVE], [3], [1], Costs(2, 1), 1.25),
    ([FIVE] * 3, [3] * 3, [1] * 3, Costs(1, 1), 3.75),
    ([FIVE] * 3, [3] * 3, [1] * 3, Costs(5, 1), 6.0),
    (
        [[1, 2, 4, 7], [2, 3, 5, 6], [1, 3, 4, 8], [2, 4, 5, 9]],
        [3, 4, 3.5, 5],
        [1.5, 1.2, 1.8, 2],
        Costs(1, 2),
        10.603333333,
    ),
]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("supports", "mean", "std", "costs", "optimum"), OPTIMA)
def test_it_reproduces_independent_optima(method, supports, mean, std, costs, optimum):
    plan = solve_dro([*supports, [1]], costs, mean=[*mean, 1], std=[*std, 0], method=method)
    assert (plan.cost, plan.lower_bound) == pytest.approx((optimum, optimum))


def random_problem(seed):
    rng = np.random.default_rng(seed)
    unit = rng.choice([1e-3, 1, 3600])
    supports = [unit * rng.choice(15, rng.integers(1, 7), replace=False) for _ in range(rng.integers(1, 5))]
    laws = [rng.dirichlet(np.ones(len(support))) for support in supports]
    if seed % 5 == 0:
        laws[0] = np.eye(len(laws[0]))[0]
    orders = [(1, 2), (1,), (1, 2, 3), (2, 4), (1, 2)][rng.integers(5)]
    moments = {q: [law @ support**q for law, support in zip(laws, supports, strict=True)] for q in orders}
    wait, idle = rng.choice([0, 0.5, 1, 5], 2)
    return (
        supports,
        moments,
        Costs(wait, idle, overtime=2 * (seed % 2), session_length=6 * unit * len(supports)),
        unit,
    )


@pytest.mark.parametrize("seed", [*range(30), 205])
@pytest.mark.parametrize("method", METHODS)
def test_the_schedule_and_the_worst_case_are_a_saddle_point(method, seed):
    supports, moments, costs, unit = random_problem(seed)
    plan = solve_dro(supports, costs, moments=moments, method=method)
    cost = pytest.approx(plan.cost, rel=1e-6, abs=1e-7 * unit)

    assert all(np.isin(column, support).all() for column, support in zip(plan.scenarios.T, supports, strict=True))
    for order, values in moments.items():
        assert_allclose(plan.probabilities @ plan.scenarios**order, values, rtol=1e-6, atol=1e-7 * unit**order)
    assert plan.probabilities @ simulate(plan.start_times, plan.scenarios, costs).cost == cost
    assert solve_saa(plan.scenarios, costs, weights=plan.probabilities).cost == cost

    joint = np.array(list(itertools.product(*supports))) / unit
    rows = np.vstack([np.ones(len(joint)), *(joint.T**order for order in moments)])
    targets = np.concatenate([[1], *(np.divide(values, unit**order) for order, values in moments.items())])
    gains = serve_all(np.r_[plan.allowances, 0], joint * unit, costs)[0] / unit
    assert -linprog(-gains, A_eq=rows, b_eq=targets).fun * unit == cost


@pytest.mark.parametrize("points", [2, 3, 20])
def test_a_logs_moments_are_possible_and_its_worst_case_is_no_better_than_the_log(points):
    durations = np.random.default_rng(0).lognormal(2, 0.6, (200, 5))
    durations[0, 0], durations[:50, -1] = 900, -1
    supports, moments = estimate_moments(durations, points=points, orders=(1, 2, 3))
    assert_allclose(moments[2], (np.ma.masked_less(durations, 0) ** 2).mean(axis=0))
    assert all(len(support) <= points + 4 for support in supports)
    assert solve_dro(supports, Costs(), moments=moments).cost > solve_saa(durations, Costs()).cost


@pytest.mark.parametrize("method", METHODS)
def test_stopping_early_is_an_error(method):
    with pytest.raises(SolverError, match="time_limit"):
        solve_dro([FIVE] * 4, Costs(), mean=3, std=1, method=method, time_limit=1e-9)


@pytest.mark.parametrize(
    ("supports", "options", "message"),
    [
        ([FIVE] * 2, {"mean": [3, 6]}, r"No distribution on supports\[1\]"),
        ([FIVE] * 2, {"mean": 3, "std": 2.001}, "No distribution"),
        ([FIVE] * 2, {"mean": 2.5, "std": 0.4}, "No distribution"),
        ([FIVE] * 2, {"mean": [3, np.nan]}, r"mean\[1\] is nan"),
        ([FIVE] * 2, {"mean": 3, "std": -1}, r"std\[0\] is -1"),
        ([FIVE] * 2, {"mean": [3] * 3}, "each of the 2 supports"),
        ([FIVE] * 2, {"std": 1}, "in one way"),
        ([FIVE] * 2, {"moments": {0.5: 1}}, "order"),
        ([[1, np.nan]] * 2, {"mean": 1}, "finite"),
        (FIVE, {"mean": 3}, "list of possible durations"),
    ],
)
def test_bad_input_is_named(supports, options, message):
    with pytest.raises(CaspError, match=message):
        solve_dro(supports, Costs(), **options)


@pytest.mark.parametrize("method", ["auto", "cutting-plane"])
def test_with_wait_costs_turnover_and_overtime_the_plan_and_its_worst_case_answer_each_other(method):
    costs, rules = Costs(1, 2, overtime=3, session_length=50), Rules(wait_cost=[1, 6, 0, np.nan], turnover=2)
    supports = [[4, 9, 13, 25]] * 4
    plan = solve_dro(supports, costs, rules=rules, mean=11, std=5, method=method)
    assert solve_saa(plan.scenarios, costs, rules=rules, weights=plan.probabilities).cost == pytest.approx(plan.cost)

    joint = np.array(list(itertools.product(*supports)), dtype=float)
    moments = np.vstack([np.ones(len(joint)), joint.T, joint.T**2])
    losses = simulate(plan.start_times, joint, costs, rules=rules).cost
    assert -linprog(-losses, A_eq=moments, b_eq=[1] + [11] * 4 + [146] * 4).fun == pytest.approx(plan.cost)


@pytest.mark.parametrize("rules", [Rules(slot=5), Rules(no_show=[0, 1])])
def test_rules_that_it_cannot_honour_are_refused(rules):
    with pytest.raises(CaspError, match="neither no-shows nor a slot grid"):
        solve_dro([[1, 2]] * 2, Costs(), rules=rules, mean=1.5)


@pytest.mark.parametrize(("wait", "idle"), [(1, 5), (1, 10), (0.1, 0.3), (3, 21)])
def test_an_idle_cost_that_some_waits_add_up_to_is_solved_like_its_neighbour(wait, idle):
    durations = np.random.default_rng(0).lognormal(2.4, 0.5, 3000)
    for jobs in (9, 14, 19, 24):
        supports, moments = estimate_moments(durations, jobs=jobs, points=15)
        exact, near = (solve_dro(supports, Costs(wait, rate), moments=moments) for rate in (idle, idle * 1.001))
        assert exact.cost == pytest.approx(near.cost, rel=0.001)


@pytest.mark.slow
def test_the_cutting_planes_do_not_stall_on_six_jobs():
    problem = {"supports": [np.linspace(1, 15, 10)] * 6, "costs": Costs(), "mean": np.linspace(5, 7, 6), "std": 2.2}
    by_cuts = solve_dro(**problem, method="cutting-plane", time_limit=300)
    assert by_cuts.cost == pytest.approx(solve_dro(**problem).cost)
