import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import BayesianRidge

from casp_keras.forecast.ridge import Ridge


def fit(blocks, target):
    return Ridge([np.ones((len(target), 1)), *blocks], np.arange(len(target)) % 5).fit(target)


def test_one_group_is_scikit_learns_bayesian_ridge():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(200, 30))
    target = 3 + columns @ rng.normal(0, 0.1, 30) + rng.normal(size=200)
    assert_allclose(fit([columns], target)[0][1], BayesianRidge().fit(columns, target).coef_, atol=2e-3)


def test_a_useless_group_is_shrunk_away_and_a_useful_one_is_not():
    rng = np.random.default_rng(1)
    columns, effects = rng.normal(size=(300, 60)), rng.normal(size=10)
    _, useful, useless = fit(np.hsplit(columns, [10]), columns[:, :10] @ effects + rng.normal(size=300))[0]
    assert_allclose(useful, effects, atol=0.2)
    assert np.abs(useless).max() < 0.04


def test_sparse_blocks_give_what_dense_ones_do():
    rng = np.random.default_rng(2)
    first, second, third = rng.normal(size=(3, 100, 4))
    target = first[:, 0] + 2 * second[:, 1] - third[:, 2] + rng.normal(size=100)
    dense, mixed = (fit([form(first), second, form(third)], target) for form in (np.asarray, sparse.csr_array))
    assert_allclose(np.hstack(mixed[0]), np.hstack(dense[0]))
    assert_allclose(mixed[1], dense[1])


def test_predictions_without_two_folds_owe_nothing_to_either_and_use_the_others():
    rng = np.random.default_rng(3)
    columns = rng.normal(size=(50, 3))
    target = columns[:, 0] + rng.normal(size=50)
    folds = np.arange(50) % 5
    ridge = Ridge([np.ones((50, 1)), columns], folds)
    ridge.fit(target)
    before = ridge.predict_without_each_fold(target)
    after = ridge.predict_without_each_fold(target + 9 * (folds == 1))
    is_unused = (np.arange(5)[:, None] == 1) | (folds == 1)
    is_own = np.arange(5)[:, None] == folds
    assert np.isnan(before[is_own]).all()
    assert (np.isclose(before, after) == is_unused)[~is_own].all()
