import numpy as np
import pytest
from numpy.testing import assert_allclose

from casp_keras import CaspError, Costs, simulate
from casp_keras.core.recursion import to_start_times
from tests.support.reference import random_case, serve_all


@pytest.mark.parametrize("seed", range(30))
def test_equals_a_walk_through_each_session(seed):
    durations, allowances, costs = random_case(seed)
    outcome = simulate(to_start_times(allowances), durations, costs)
    totals = [outcome.cost, outcome.waiting.sum(axis=1), outcome.idle.sum(axis=1), outcome.overtime]
    assert_allclose(totals, serve_all(allowances, durations, costs), atol=1e-9)


def test_times_are_reported_at_the_job_that_meets_them():
    outcome = simulate([0, 10, 20, 0], [[12, 5, 9, -1]], Costs(overtime=10, session_length=25))
    assert outcome.waiting.tolist() == [[0, 2, 0, 0]]
    assert outcome.idle.tolist() == [[0, 0, 3, 0]]
    assert outcome.means() == {"cost": 45, "waiting": 2, "idle": 3, "overtime": 4}


def test_long_run_waiting_is_that_of_the_d_m_1_queue():
    # With arrivals every 2 and unit service rate, the mean wait is r / (1 - r), where r = exp(2 (r - 1)).
    durations = np.random.default_rng(0).exponential(size=(2000, 200))
    waiting = simulate(2.0 * np.arange(200), durations, Costs()).waiting[:, 50:]
    assert waiting.mean() == pytest.approx(0.203188 / (1 - 0.203188), rel=0.03)


@pytest.mark.parametrize(
    ("starts", "durations", "message"),
    [
        ([0, 1], [[1, 2, 3]], "n start times"),
        ([5, 6], [[1, 2]], "first start time must be 0"),
        ([0, 6, 3], [[1, 2, 3]], "must not decrease"),
        ([0, np.nan], [[1, 2]], "finite"),
        ([0, 1], [[1, np.nan]], r"durations\[0, 1\] is nan"),
        ([0, 1], [["a", "b"]], "numbers"),
        ([], [[]], "empty"),
    ],
)
def test_bad_arrays_are_named(starts, durations, message):
    with pytest.raises(CaspError, match=message):
        simulate(starts, durations, Costs())
