import numpy as np
import pytest
from numpy.testing import assert_allclose

from casp_keras import CaspError, Costs, solve_saa
from casp_keras.solvers.next_time import Limits, Lookahead, Overtime, best_time

ALONE = Lookahead(np.float32(0), np.float32(0), np.float32(1))


@pytest.mark.parametrize(("wait", "idle"), [(1, 1), (1, 4), (9, 1)])
def test_with_nobody_to_follow_the_time_is_the_newsvendors_quantile(wait, idle):
    free = np.random.default_rng(0).lognormal(3, 0.5, 4096)
    time = best_time(free, 0 * free, np.float64(wait), ALONE, Costs(wait, idle), 0.0, None)
    assert time == pytest.approx(np.quantile(free, wait / (wait + idle)), rel=2e-3)


@pytest.mark.parametrize("slot", [None, 5])
@pytest.mark.parametrize("seed", range(5))
def test_no_other_time_has_a_lower_cost(seed, slot):
    rng = np.random.default_rng(seed)
    free, work, (price, idle, spread_price) = rng.gamma(4, 8, 300), rng.gamma(3, 4, 300), rng.uniform(0.2, 3, 3)

    def cost(start):
        begins = np.maximum(free, start)
        spread = np.hypot(begins.std(), work.std())
        return price * (begins - start).mean() + idle * (begins.mean() + spread_price * spread)

    time = best_time(free, work, price, ALONE._replace(spread_price=spread_price), Costs(1, idle), 0.0, slot)
    assert cost(time) <= min(map(cost, np.arange(0, 150, slot or 0.05))) + 1e-4
    assert slot is None or time % slot == 0


@pytest.mark.parametrize("costs", [Costs(1, 1), Costs(1, 5), Costs(5, 1)])
def test_typical_jobs_get_the_times_that_saa_gives_a_session_of_their_size(costs):
    work = np.random.default_rng(0).lognormal(2.5, 0.4, (8, 4096))
    ahead, free, starts = Lookahead.of(work, np.array([8]), costs.wait, costs), work[0], [0.0]
    for position in range(1, 8):
        starts.append(best_time(free, work[position], np.float64(costs.wait), ahead.at(position), costs, 0.0, None))
        free = np.maximum(free, starts[-1]) + work[position]
    assert_allclose(np.diff(starts), solve_saa(work.T, costs).allowances, atol=0.15)


@pytest.mark.parametrize("costs", [Costs(1, 0), Costs(0, 1), Costs(1, 1, overtime=5, session_length=0)])
def test_certain_durations_and_extreme_costs_give_finite_prices(costs):
    for work in (np.full((6, 64), 10.0), np.random.default_rng(0).gamma(2, 5, (6, 64))):
        assert np.isfinite(Lookahead.of(work, np.array([1, 3, 500]), costs.wait, costs)).all()


def test_a_job_is_refused_for_either_reason_alone():
    overtime = Overtime.of(np.array([90.0, 95, 104, 80]), np.array([100.0, 106, 114, 95]), 100)
    assert overtime == (0.5, 4)
    costs = Costs(1, 2, overtime=3, session_length=100)
    assert Limits().allow(overtime, 6, costs)
    assert not Limits().allow(overtime, 5.9, costs)
    assert not Limits(overtime_chance=0.49).allow(overtime, 6, costs)
    assert Limits(job_value=12).allow(overtime, 1, costs)


def test_a_chance_in_percent_is_refused():
    with pytest.raises(CaspError, match="from 0 to 1, but is 50"):
        Limits(overtime_chance=50)
