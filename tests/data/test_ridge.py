import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import BayesianRidge

from casp_keras.data.ridge import fit_ridge


def fit(columns, groups, target):
    design = sparse.csr_array(np.c_[np.ones(len(target)), columns])
    return fit_ridge(design, np.r_[0, groups], target, np.arange(len(target)) % 5)


def test_one_group_is_scikit_learns_bayesian_ridge():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(200, 30))
    target = 3 + columns @ rng.normal(0, 0.1, 30) + rng.normal(size=200)
    assert_allclose(fit(columns, [1] * 30, target)[0][1:], BayesianRidge().fit(columns, target).coef_, atol=2e-3)


def test_a_useless_group_is_shrunk_away_and_a_useful_one_is_not():
    rng = np.random.default_rng(1)
    columns, effects = rng.normal(size=(300, 60)), rng.normal(size=10)
    coefficients = fit(columns, [1] * 10 + [2] * 50, columns[:, :10] @ effects + rng.normal(size=300))[0]
    assert_allclose(coefficients[1:11], effects, atol=0.2)
    assert np.abs(coefficients[11:]).max() < 0.04
