import numpy as np
from numpy.testing import assert_allclose

from casp_keras.core.quantiles import LEVELS
from casp_keras.datasets.lists import RandomLists


def test_the_draws_follow_what_the_planner_is_told():
    inputs, durations, missed = RandomLists.create(1024, 6, seed=0).batch(300, 2, 6)
    real = ~np.isnan(inputs["quantiles"][:, :, 0])
    assert ((durations >= 0) == real[:, None]).all()
    assert_allclose(missed.mean(axis=1), inputs["no_show"], atol=0.005)
    for level, quantiles in zip(LEVELS, np.moveaxis(inputs["quantiles"], -1, 0), strict=True):
        assert ((durations < 0.999 * quantiles[:, None]).mean(axis=1)[real] < level + 0.04).all()
        assert ((durations <= 1.001 * quantiles[:, None]).mean(axis=1)[real] > level - 0.04).all()

    medians = inputs["quantiles"][:, None, :2, LEVELS.index(0.5)]
    varies = (np.isclose(durations[:, :, :2], medians, rtol=1e-4).mean(axis=1) < 0.02).all(axis=1)
    above = durations[varies, :, :2] > medians[varies]
    # Sheppard's formula for two normal scores that both exceed their medians.
    expected = 0.25 + np.arcsin(inputs["correlation"][varies]) / (2 * np.pi)
    assert_allclose(above.all(axis=2).mean(axis=1), expected, atol=0.025)
