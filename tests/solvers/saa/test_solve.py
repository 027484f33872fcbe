import itertools

import numpy as np
import pytest

from casp_keras import CaspError, Costs, SolverError, simulate, solve_saa
from tests.support.events import COMBINATIONS, case_with, run_sessions
from tests.support.reference import run_python, serve_all

KINDS = {
    "smooth": lambda rng, shape: rng.lognormal(2, 0.5, shape),
    "integer": lambda rng, shape: rng.integers(0, 5, shape),
    "tenths": lambda rng, shape: rng.integers(1, 4, shape) / 10,
    "constant": lambda rng, shape: np.full(shape, 7.0),
    "zero": lambda rng, shape: np.zeros(shape),
    "heavy tail": lambda rng, shape: rng.pareto(0.7, shape),
    "unlike jobs": lambda rng, shape: rng.gamma(4, 10.0 ** rng.uniform(-2, 2, shape[1]), shape),
    "correlated": lambda rng, shape: rng.gamma(2, 1, (shape[0], 1)) * np.ones(shape),
    "nearly constant": lambda rng, shape: rng.normal(1000, 0.1, shape),
}


def random_problem(kind, seed):
    rng = np.random.default_rng([seed, len(kind)])
    shape = rng.choice([1, 2, 7, 60, 300]), rng.choice([1, 2, 3, 6, 11])
    durations = KINDS[kind](rng, shape) * rng.choice([1 / 86400, 1, 86400])
    wait, idle, overtime = rng.choice([0, 0.2, 1, 1, 5, 40], 3) * rng.choice([1e-4, 1, 1e4])
    closing = np.median(durations.sum(axis=1)) * rng.uniform(0.5, 1.5)
    costs = Costs(wait, idle, overtime=overtime * (seed % 2), session_length=closing)
    if seed % 3 == 0:
        durations[np.arange(shape[1]) >= rng.integers(1, shape[1] + 1, (shape[0], 1))] = -1
    weights = np.r_[1, rng.integers(0, 4, shape[0] - 1)] if seed % 4 == 0 else None
    return durations, costs, weights


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.parametrize("kind", KINDS)
def test_the_default_agrees_with_the_lp_and_its_bound_is_valid(kind, seed):
    durations, costs, weights = random_problem(kind, seed)
    plan, lp = (solve_saa(durations, costs, weights=weights, method=method) for method in ("auto", "lp"))
    noise = 1e-9 * np.median(durations[:, 0]) * costs.total(1, 1, 1)
    assert plan.cost == pytest.approx(lp.cost, rel=1e-6, abs=noise)
    assert plan.lower_bound <= lp.cost
    assert plan.lower_bound == pytest.approx(plan.cost, rel=1e-6, abs=noise)
    simulated = np.average(simulate(plan.start_times, durations, costs).cost, weights=weights)
    assert plan.cost == pytest.approx(simulated, rel=1e-9, abs=noise)


@pytest.mark.parametrize("method", ["auto", "lp"])
@pytest.mark.parametrize("costs", [Costs(1, 5), Costs(5, 1), Costs(1, 1, overtime=3, session_length=9)])
def test_it_equals_brute_force_on_whole_numbers(method, costs):
    # With whole durations some optimal schedule is whole.
    durations = np.random.default_rng(0).integers(0, 5, (12, 4))
    best = min(serve_all([*three, 0], durations, costs)[0].mean() for three in itertools.product(range(8), repeat=3))
    assert solve_saa(durations, costs, method=method).cost == pytest.approx(best)


def test_a_weight_counts_as_so_many_copies():
    durations, weights = np.random.default_rng(0).gamma(2, 3, (40, 5)), np.arange(40) % 4
    copies = solve_saa(np.repeat(durations, weights, axis=0), Costs())
    assert solve_saa(durations, Costs(), weights=weights).cost == pytest.approx(copies.cost)


def test_a_loose_tolerance_still_gives_a_true_bound():
    durations = np.random.default_rng(0).integers(5, 20, (3000, 15))
    assert solve_saa(durations, Costs(), tolerance=0.9).lower_bound <= solve_saa(durations, Costs()).cost


@pytest.mark.parametrize("method", ["auto", "lp"])
def test_stopping_early_is_an_error(method):
    with pytest.raises(SolverError, match="time_limit"):
        solve_saa(np.random.default_rng(0).gamma(2, 3, (500, 9)), Costs(), method=method, time_limit=1e-9)


@pytest.mark.parametrize(
    ("durations", "options", "message"),
    [
        ([[1, np.nan]], {}, r"durations\[0, 1\] is nan"),
        ([[1, -1, 2]], {}, "must follow the jobs"),
        ([[1, 2], [-1, -1]], {}, r"durations\[1, 0\]"),
        ([[1, 2]], {"weights": [1, 2]}, "one weight"),
        ([[1, 2]], {"weights": [-1]}, "0 or more"),
        ([[1, 2]], {"weights": [0]}, "all are 0"),
        ([[1, 2]], {"method": "fast"}, "'auto', 'lp'"),
    ],
)
def test_bad_input_is_named(durations, options, message):
    with pytest.raises(CaspError, match=message):
        solve_saa(durations, Costs(), **options)


@pytest.mark.slow
def test_the_solvers_load_no_tensorflow_and_it_still_loads_after_them():
    code = """
import sys, casp_keras as casp
casp.solve_saa([[1, 2], [3, 4]], casp.Costs())
casp.solve_dro([[1, 2]] * 2, casp.Costs(), mean=1.5, method="cutting-plane")
print("tensorflow" in sys.modules, float(casp.LindleyPinballLoss()([[3, 1]], [[1, 1]])))
"""
    assert run_python(code) == "False 1.0\n"


@pytest.mark.parametrize("names", [names for names in COMBINATIONS if "slot" not in names], ids="+".join)
def test_under_rules_both_methods_agree_and_no_nearby_schedule_is_cheaper_in_simpy(names):
    _, durations, costs, rules = case_with(names, sessions=25, jobs=5)
    fast, full = (solve_saa(durations, costs, rules=rules, method=method) for method in ("auto", "lp"))
    assert fast.cost == pytest.approx(full.cost, rel=1e-6)
    assert fast.cost == pytest.approx(run_sessions(fast.start_times, durations, costs, rules)["cost"].mean())
    for step in np.random.default_rng(0).normal(0, 0.5, (10, 4)):
        starts = np.r_[0, np.maximum(fast.allowances + step, 0).cumsum()]
        assert run_sessions(starts, durations, costs, rules)["cost"].mean() >= fast.lower_bound
