import numpy as np
import pytest
from scipy.stats import qmc

from casp_keras.files.limits import MAX_JOBS_PER_SESSION
from casp_keras.forecast.draws import SCENARIOS, sobol_ranks


@pytest.mark.parametrize(("jobs", "seed"), [(1, 0), (7, 3), (130, 2**32 - 1), (3 * MAX_JOBS_PER_SESSION + 1, 1)])
def test_the_ranks_are_those_of_scipys_sobol_points(jobs, seed):
    points = qmc.Sobol(jobs, rng=seed).random(SCENARIOS)
    np.testing.assert_array_equal(sobol_ranks.__wrapped__(jobs, seed), (points.T * SCENARIOS).astype(int))
