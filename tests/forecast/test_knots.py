import numpy as np
import pytest

from casp_keras.forecast.knots import choose_knots


@pytest.mark.parametrize("count", [1, 2, 4, 9, 10, 50, 3000])
@pytest.mark.parametrize("rows", [1, 4])
def test_knots_span_record_numbers_and_are_none_of_them(count, rows):
    numbers = np.random.default_rng(count).choice(np.arange(1_000_001, 9_000_000, 2), count, replace=False)
    knots = choose_knots(np.r_[np.repeat(numbers, rows), np.nan])
    assert knots[0] < numbers.min() <= numbers.max() < knots[-1]
    assert all(knot % 1000 == 0 for knot in knots)


def test_common_values_stay_and_a_rare_extreme_is_rounded_outwards():
    ages = np.r_[17, np.repeat([23, 41, 87], 30), 103]
    assert choose_knots(ages) == [10, 23, 41, 87, 110]


def test_rounded_knots_still_follow_a_skewed_measurement():
    values = np.random.default_rng(0).lognormal(0, 2, 5000)
    shares = np.histogram(values, choose_knots(values))[0] / len(values)
    assert shares.max() < 0.1
