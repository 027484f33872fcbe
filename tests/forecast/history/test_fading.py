import numpy as np
import pytest
from numpy.testing import assert_allclose

from casp_keras.forecast.history.fading import Ledger


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("half_life", [0.5, 7, 1e9])
def test_the_sums_are_those_of_a_plain_loop(seed, half_life):
    rng = np.random.default_rng(seed)
    count = [0, 1, 5, 60, 300, 300][seed]
    keys = rng.integers(5, size=count).astype(np.uint64)
    days = rng.integers(-20, 60, count)
    values = rng.normal(size=(count, 2))
    asked_keys = rng.integers(7, size=50).astype(np.uint64)
    asked_days = rng.integers(-30, 80, 50)
    expected = np.zeros((50, 2))
    for place, (key, day) in enumerate(zip(asked_keys, asked_days, strict=True)):
        for own_key, own_day, own in zip(keys, days, values, strict=True):
            if own_key == key != 0 and own_day <= day:
                expected[place] += own * 0.5 ** ((day - own_day) / half_life)
    ledger = Ledger(keys, days, values)
    assert_allclose(ledger.sums(ledger.find(asked_keys, asked_days), half_life), expected, atol=1e-12)
