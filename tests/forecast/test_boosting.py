import numpy as np
from numpy.testing import assert_allclose

from casp_keras.forecast.boosting import Tree, apply_trees, fit_trees

_rng = np.random.default_rng(0)
ANSWERS, NOISE, FOLDS = _rng.random((3000, 12)) < 0.5, _rng.normal(0, 0.3, 3000), np.arange(3000) % 10
ALL_THREE = ANSWERS[:, :3].all(axis=1) - 1 / 8


def test_a_tree_reads_its_answers_as_a_binary_number():
    answers = np.array([[True, False, True], [False, True, False]])
    assert Tree([2, 1, 1, 0], list(range(16))).apply(answers).tolist() == [9, 6]


def test_an_effect_of_three_columns_together_is_found_also_out_of_fold():
    trees, held_out = fit_trees(ANSWERS, ALL_THREE + NOISE, FOLDS)
    for effects in (apply_trees(trees, ANSWERS), held_out):
        assert np.std(effects - ALL_THREE) < 0.05


def test_noise_gets_no_trees():
    trees, held_out = fit_trees(ANSWERS, NOISE, FOLDS)
    assert (trees, held_out.any()) == ([], False)


def test_a_column_that_never_varied_changes_nothing_when_it_does():
    trees, _ = fit_trees(np.c_[np.full(3000, False), ANSWERS], ANSWERS[:, 0] + NOISE, FOLDS)
    assert trees
    assert_allclose(*(apply_trees(trees, np.c_[np.full(3000, new), ANSWERS]) for new in (False, True)))


def test_the_sample_of_a_long_log_holds_every_position():
    rng, is_second = np.random.default_rng(0), np.arange(40_000) % 2 == 1
    trees, _ = fit_trees(is_second[:, None], rng.normal(is_second - 0.5, 0.3), np.arange(40_000) // 2 % 10)
    assert_allclose(apply_trees(trees, np.array([[False], [True]])), [-0.5, 0.5], atol=0.02)
