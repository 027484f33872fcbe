import numpy as np
import pytest
from scipy import stats

from casp_keras import CaspError, Costs, fit_law, solve_newsvendor, solve_sampled_saa

# Means, squared coefficients of variation, wait and idle cost, and the exact optimum, as computed
# with Roshanmahes/Adaptive-Schedule at df0cdfb.
PHASE_TYPE_OPTIMA = [
    ([1.0] * 5, [0.25] * 5, 0.5, 0.5, 0.9409736),
    ([1.0] * 5, [0.25] * 5, 0.2, 0.8, 0.669826),
    ([1.0] * 5, [0.5] * 5, 0.5, 0.5, 1.3370048),
    ([1.0] * 5, [0.5] * 5, 0.2, 0.8, 0.9128732),
    ([1.0] * 5, [1.0] * 5, 0.5, 0.5, 1.8812616),
    ([1.0] * 5, [1.0] * 5, 0.2, 0.8, 1.2103464),
    ([1.0] * 5, [1.5] * 5, 0.5, 0.5, 2.1814559),
    ([1.0] * 5, [1.5] * 5, 0.2, 0.8, 1.3113669),
    ([1.0] * 10, [0.25] * 10, 0.5, 0.5, 2.269865),
    ([1.0] * 10, [0.5] * 10, 0.5, 0.5, 3.267105),
    ([1.0] * 10, [0.5] * 10, 0.2, 0.8, 2.49211),
    ([1.0] * 10, [1.0] * 10, 0.5, 0.5, 4.6935437),
    ([1.0] * 10, [1.0] * 10, 0.2, 0.8, 3.4399251),
    ([1.0] * 10, [1.5] * 10, 0.2, 0.8, 3.9414745),
    ([1.0] * 20, [0.25] * 20, 0.5, 0.5, 4.9555559),
    ([1.0] * 20, [0.25] * 20, 0.2, 0.8, 4.1638976),
    ([1.0] * 20, [0.5] * 20, 0.5, 0.5, 7.1767224),
    ([1.0] * 20, [1.0] * 20, 0.5, 0.5, 10.4118091),
    ([1.0] * 20, [1.0] * 20, 0.2, 0.8, 8.320846),
    ([1.0] * 20, [1.5] * 20, 0.2, 0.8, 9.9308887),
    ([1.0] * 2, [1.0] * 2, 0.8, 0.2, 0.3218876),
    ([1.0] * 3, [1.0] * 3, 0.5, 0.5, 0.8198576),
    ([1.0] * 10, [0.4] * 10, 0.8, 0.2, 1.9935065),
    ([10.0, 20, 15, 30, 12, 25], [0.3, 0.6, 1.0, 0.2, 1.4, 0.5], 0.5, 0.5, 29.6697682),
]


class PhaseType:
    """A mixture of two Erlang laws, or of two exponentials, with a given mean and variation."""

    def __init__(self, mean, scv):
        if scv < 1:
            k = int(1 / scv)
            self.first = ((k + 1) * scv - np.sqrt((k + 1) * (1 - k * scv))) / (scv + 1)
            self.parts = [stats.gamma(shape, scale=mean / (k + 1 - self.first)) for shape in (k, k + 1)]
        else:
            self.first = (1 + np.sqrt((scv - 1) / (scv + 1))) / 2
            self.parts = [stats.expon(scale=mean / 2 / share) for share in (self.first, 1 - self.first)]

    def rvs(self, size, random_state):
        draws = [part.rvs(size=size, random_state=random_state) for part in self.parts]
        return np.where(random_state.random(size) < self.first, *draws)

    def cdf(self, x):
        return self.first * self.parts[0].cdf(x) + (1 - self.first) * self.parts[1].cdf(x)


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
