import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import casp_keras as casp

JOBS = pd.DataFrame(
    {
        "mean": [30, 15, 45, 20, 15, 25, 60, 10.0],
        "std": [12, 3, 20, 4, 6, 5, 15, 2.0],
        "chance": [0.1, 0.3, 0, 0.2, 0.1, 0.4, 0, 0.1],
        "price": [1, 4, np.nan, 1, 2, 1, 1, 0.5],
    }
)
COSTS = casp.Costs(1, 2, overtime=3, session_length=230)
RULES = casp.Rules(no_show="chance", wait_cost="price", turnover=4)


def plan(jobs=JOBS, **options):
    return casp.plan(jobs, mean="mean", std="std", **options)


def draw(jobs, seed, correlation=0.0, scenarios=30_000):
    rng, sigma = np.random.default_rng(seed), np.sqrt(np.log1p((jobs["std"] / jobs["mean"]) ** 2)).to_numpy()
    covariance = correlation + (1 - correlation) * np.eye(len(jobs))
    scores = rng.multivariate_normal(np.zeros(len(jobs)), covariance, scenarios)
    missed = rng.random(scores.shape) < jobs["chance"].to_numpy()
    rules = casp.Rules(no_show=missed, wait_cost=jobs["price"].to_numpy(), turnover=4)
    return jobs["mean"].to_numpy() * np.exp(sigma * scores - sigma**2 / 2), rules


def outcome(booked, costs=COSTS, correlation=0.0):
    durations, rules = draw(booked, 1, correlation)
    return casp.simulate(booked["start_offset"], durations, costs, rules=rules)


def least_cost(costs=COSTS, correlation=0.0):
    durations, rules = draw(JOBS, 0, correlation)
    best = casp.solve_saa(durations, costs, rules=rules, tolerance=1e-3)
    return outcome(JOBS.assign(start_offset=best.start_times), costs, correlation).cost.mean()


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_under_all_rules_the_times_cost_what_those_of_saa_do_and_go_as_expected(correlation):
    booked = plan(costs=COSTS, rules=RULES, correlation=correlation, expect=True)
    replayed = outcome(booked, COSTS, correlation)
    assert replayed.cost.mean() == pytest.approx(least_cost(COSTS, correlation), rel=0.005)
    assert_allclose(booked["expected_wait"], replayed.waiting.mean(axis=0) / (1 - JOBS["chance"]), atol=0.6)
    assert_allclose(booked["overtime_chance"], (replayed.overtime > 0).mean(), atol=0.02)
    assert booked["allowance"].iloc[-1] == 10


@pytest.mark.parametrize("costs", [casp.Costs(1, 300), casp.Costs(1, 0, overtime=2, session_length=300)])
def test_outside_the_planners_range_saa_gives_the_times(costs):
    with pytest.warns(casp.CaspWarning, match="SAA gave the times of this list"):
        booked = plan(costs=costs, rules=RULES)
    assert outcome(booked, costs).cost.mean() == pytest.approx(least_cost(costs), rel=0.005)


def test_each_session_is_planned_as_if_alone_and_rows_keep_their_order():
    jobs = pd.concat([JOBS, JOBS], ignore_index=True).assign(room=list("abcabaabbabdbbaa"))
    jobs.loc[1, "chance"] = 1
    with pytest.warns(casp.CaspWarning, match="SAA gave the times of 1 of the 4 sessions"):
        booked = plan(jobs, session="room", rules=RULES)
    assert booked.index.tolist() == list(range(16))
    for room in "acd":
        alone = plan(jobs[jobs["room"] == room], rules=RULES)
        pd.testing.assert_frame_equal(booked[jobs["room"] == room], alone)


def test_reordering_is_cheaper_and_leaves_pinned_jobs():
    jobs = JOBS.assign(pinned=[True] + [False] * 7)
    booked = plan(jobs, costs=COSTS, rules=RULES, reorder=True, pinned="pinned")
    assert booked.index[0] == 0
    assert outcome(booked).cost.mean() < 0.95 * least_cost()


def test_times_keep_to_a_grid_and_clear_of_a_break():
    booked = plan(rules=casp.Rules(slot=5, breaks=["10:00-10:30"]), opens="08:00")
    assert (booked["start_offset"] % 5 == 0).all()
    assert not booked["appointment"].between("10:00", "10:29").any()
    assert booked["appointment"].iloc[-1] > "10:30"


def test_a_break_leaves_less_time_before_overtime():
    costs = casp.Costs(1, 1, overtime=10, session_length=290)
    with_break = plan(costs=costs, rules=casp.Rules(breaks=["11:50-12:50"]), opens="08:00")
    assert_allclose(
        with_break["start_offset"], plan(costs=casp.Costs(1, 1, overtime=10, session_length=230))["start_offset"]
    )


def test_estimates_are_read_in_any_spelling_and_unit():
    spelt = pd.DataFrame({"mean": ["0:30", "1h", "0,25"], "std": ["6 min", 0.2, 0], "chance": ["10%", None, "0,2"]})
    plain = pd.DataFrame({"mean": [30, 60, 15], "std": [6, 12, 0], "chance": [0.1, 0, 0.2]})
    rules = casp.Rules(no_show="chance")
    assert_allclose(plan(spelt, unit="hours", rules=rules)["allowance"], plan(plain, rules=rules)["allowance"])


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"std": -1}, {}, "'std' must hold a duration.*row 2 has '-1"),
        ({"mean": np.nan}, {}, "row 2 is empty. Correct or remove that row.$"),
        ({"mean": 0}, {}, "0 for a job whose mean is 0"),
        ({"chance": 15}, {"rules": RULES}, "as in 15%"),
        ({}, {"session": "day"}, "no column 'day'"),
        ({}, {"correlation": 2}, "from 0 to 1"),
        ({}, {"costs": casp.Costs(0, 0)}, "both are 0"),
        ({}, {"unit": "days"}, "unit must be"),
    ],
)
def test_bad_input_is_named(changes, options, message):
    jobs = JOBS.copy()
    for name, value in changes.items():
        jobs.loc[2, name] = value
    with pytest.raises(casp.CaspError, match=message):
        plan(jobs, **options)
