import numpy as np
import pytest
from scipy import stats

from casp_keras import CaspError, Costs, fit_law, solve_newsvendor, solve_sampled_saa
from tests.support.phase_type import PHASE_TYPE_OPTIMA, PhaseType


@pytest.mark.parametrize(("means", "scvs", "wait", "idle", "optimum"), PHASE_TYPE_OPTIMA)
def test_sampling_reproduces_exact_phase_type_optima(means, scvs, wait, idle, optimum):
    plan = solve_sampled_saa(list(map(PhaseType, means, scvs)), Costs(wait, idle), confidence=0.999)
    assert plan.lower_bound <= optimum <= plan.cost_interval[1]
    assert plan.cost == pytest.approx(optimum, rel=0.015)
    assert plan.gap_interval[1] < 0.005 * optimum


def test_the_gap_interval_covers_the_true_gap_as_often_as_it_says():
    # For an exponential job at costs (1, 1), allowance s costs s - 1 + 2 exp(-s), least at log 2.
    plans = [
        solve_sampled_saa([stats.expon()] * 2, Costs(), scenarios=30, replications=8, seed=seed) for seed in range(40)
    ]
    gaps = [plan.allowances[0] - 1 + 2 * np.exp(-plan.allowances[0]) - np.log(2) for plan in plans]
    assert sum(gap <= plan.gap_interval[1] for gap, plan in zip(gaps, plans, strict=True)) >= 36


def test_the_newsvendor_matches_the_exponentials_closed_form():
    plan = solve_newsvendor(stats.expon(scale=10), Costs(wait=3, idle=1))
    assert (plan.allowances[0], plan.cost) == pytest.approx((10 * np.log(4), 10 * np.log(4)))


@pytest.mark.parametrize("law", [stats.norm(2, 2), stats.poisson(6.5), stats.lognorm(0.5, scale=86400)])
def test_the_newsvendor_and_sampling_agree_also_on_a_truncated_or_discrete_law(law):
    exact = solve_newsvendor(law, Costs(1, 2))
    sampled = solve_sampled_saa([law] * 2, Costs(1, 2), confidence=0.999)
    assert sampled.cost_interval[0] < exact.cost < sampled.cost_interval[1]
    assert sampled.allowances == pytest.approx(exact.allowances, rel=0.04)


def test_a_lognormal_fit_has_the_moments_of_the_logarithms_and_ignores_padding():
    durations = np.random.default_rng(0).lognormal(2, 0.5, 200)
    law = fit_law(np.r_[durations, -1])
    assert (law.args[0], np.log(law.median())) == pytest.approx((np.log(durations).std(), np.log(durations).mean()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_law([3, 3]), "two different"),
        (lambda: fit_law([0, 3]), "durations of 0"),
        (lambda: solve_sampled_saa(stats.expon(), Costs()), "one law per job"),
        (lambda: solve_sampled_saa([5, 5], Costs()), "frozen"),
        (lambda: solve_sampled_saa([stats.norm(-9)] * 2, Costs()), "mostly positive"),
        (lambda: solve_newsvendor(stats.expon(), Costs(1, 0)), "no best allowance"),
        (lambda: solve_newsvendor(stats.expon(), Costs(overtime=1, session_length=3)), "no overtime"),
    ],
)
def test_bad_laws_are_named(call, message):
    with pytest.raises(CaspError, match=message):
        call()
