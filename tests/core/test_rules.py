from dataclasses import fields

import numpy as np
import pytest
from numpy.testing import assert_allclose

from casp_keras import CaspError, Costs, Rules, simulate
from casp_keras.core.recursion import to_start_times
from casp_keras.core.replay import cost_and_gradient
from casp_keras.core.rules import RULES, Workload
from tests.support.events import COMBINATIONS, case_with, run_sessions


@pytest.mark.parametrize("names", COMBINATIONS, ids="+".join)
def test_the_simulator_agrees_with_simpy(names):
    for seed in range(2):
        starts, durations, costs, rules = case_with(names, seed)
        outcome, events = simulate(starts, durations, costs, rules=rules), run_sessions(starts, durations, costs, rules)
        assert_allclose(outcome.idle.sum(axis=1), events["idle"], atol=1e-9)
        for name in ("cost", "waiting", "overtime", "finish"):
            assert_allclose(getattr(outcome, name), events[name], atol=1e-9, err_msg=name)


@pytest.mark.parametrize("names", [names for names in COMBINATIONS if "slot" not in names], ids="+".join)
def test_the_gradient_agrees_with_finite_differences(names):
    _, durations, costs, rules = case_with(names)
    allowances = np.random.default_rng(0).uniform(1, 20, durations.shape)
    cost, gradient = cost_and_gradient(allowances, Workload.of(durations, costs, rules), costs)
    steps = 1e-6 * np.eye(durations.shape[1])
    stepped = [run_sessions(to_start_times(allowances + step), durations, costs, rules)["cost"] for step in steps]
    assert_allclose(gradient.T, (stepped - cost) / 1e-6, atol=1e-4)


def test_the_server_waits_for_a_last_no_show_and_turns_over_only_between_jobs():
    rules = Rules(no_show=[0, 0, 1], turnover=3)
    outcome = simulate([0, 10, 30], [[10, 10, np.nan]], Costs(session_length=25), rules=rules)
    assert (outcome.waiting.tolist(), outcome.idle.tolist()) == ([[0, 3, 0]], [[0, 0, 7]])
    assert (outcome.finish, outcome.overtime) == (30, 5)


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"no_show": [0.2, 0]}, r"no_show\[0, 0\] is 0.2"),
        ({"no_show": "missed"}, "Only a policy"),
        ({"no_show": [1]}, "shape"),
        ({"wait_cost": [1, -2]}, r"wait_cost\[0, 1\] is -2"),
        ({"turnover": -1}, "turnover"),
        ({"slot": 0}, "slot"),
    ],
)
def test_bad_rules_are_named(rules, message):
    with pytest.raises(CaspError, match=message):
        simulate([0, 1], [[1, 2]], Costs(), rules=Rules(**rules))


def test_each_rule_is_both_a_field_and_an_entry():
    assert [field.name for field in fields(Rules)] == list(RULES)
