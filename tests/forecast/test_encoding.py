import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from casp_keras import CaspError, CaspWarning
from casp_keras.forecast.encoding import FeatureEncoder, Readings, learn_features
from casp_keras.logs.sessions import group_by_count
from tests.support.warned import allows

ROWS = 2000


def fit(table, durations, folds=None):
    """Returns the encoding of the training rows, and a function from a table to expected durations."""

    def read(rows):
        return Readings.of(rows, group_by_count(rows, 10, None), features)

    features = learn_features(table, table.columns)
    encoder, encoded = FeatureEncoder.fit(read(table), durations, np.arange(ROWS) % 10 if folds is None else folds)
    return encoded, lambda rows: np.exp(encoder.encode(read(pd.DataFrame(rows)))[:, 0])


@allows("never seen in the log")
def test_one_special_value_of_a_number_is_found():
    rng = np.random.default_rng(0)
    visit = rng.geometric(0.2, ROWS)
    _, expected = fit(pd.DataFrame({"visit": visit}), rng.gamma(20, np.where(visit == 3, 1.0, 0.5)))
    assert_allclose(expected({"visit": [2, 3, 4, 1000]}), [10, 20, 10, 10], rtol=0.04)


def test_an_identifier_does_not_hand_the_network_its_duration():
    durations = np.random.default_rng(0).lognormal(2, 0.5, ROWS)
    encoded, _ = fit(pd.DataFrame({"id": [f"p{row}" for row in range(ROWS)]}), durations)
    assert np.corrcoef(encoded[:, 0], np.log(durations))[0, 1] < 0.05


def test_held_out_durations_touch_no_encoding():
    rng = np.random.default_rng(0)
    table, durations = pd.DataFrame({"kind": rng.choice(list("abc"), ROWS)}), rng.gamma(5, 2, ROWS)
    folds = np.arange(ROWS) % 10 - 1
    assert_allclose(fit(table, durations, folds)[0], fit(table, np.where(folds < 0, 99, durations), folds)[0])


@allows("never seen in the log")
def test_an_unseen_level_of_a_column_with_only_common_ones_is_an_average_job():
    rng = np.random.default_rng(0)
    day = rng.choice(["mon", "tue"], ROWS, p=[0.8, 0.2])
    _, expected = fit(pd.DataFrame({"day": day}), rng.gamma(20, np.where(day == "mon", 0.5, 0.8)))
    assert 10 < expected({"day": ["sun"]})[0] < 16


def test_a_few_words_leave_a_column_numeric_with_a_warning():
    ages = pd.DataFrame({"age": [*map(str, range(20, 89)), ">89"]})
    (age,) = learn_features(ages, ["age"])
    assert age.numeric
    with pytest.warns(CaspWarning, match="row 69 has '>89'"):
        age.read(ages["age"])


def test_yes_and_no_are_read_in_a_column_of_ones_and_zeros():
    flag = np.arange(ROWS) % 2
    _, expected = fit(pd.DataFrame({"flag": flag}), np.random.default_rng(0).gamma(20, 0.5 + flag))
    assert_allclose(expected({"flag": ["yes", "FALSE"]}), [30, 10], rtol=0.05)


def test_many_unseen_levels_give_a_warning():
    (day,) = learn_features(pd.DataFrame({"day": ["Monday", "Friday"] * 9}), ["day"])
    with pytest.warns(CaspWarning, match="row 0 has 'Mon'"):
        day.read(pd.Series(["Mon", "Fri"]))


def test_an_effect_of_two_columns_together_is_found():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"surgeon": rng.choice(["a", "b"], ROWS), "procedure": rng.choice(["x", "y"], ROWS)})
    slow = (table["surgeon"] == "a") == (table["procedure"] == "x")
    _, expected = fit(table, rng.gamma(20, np.where(slow, 1.0, 0.5)))
    assert_allclose(expected({"surgeon": list("aabb"), "procedure": list("xyxy")}), [20, 10, 10, 20], rtol=0.05)


@allows("never seen in the log")
def test_a_declared_category_has_no_order():
    table = pd.DataFrame({"code": np.repeat([27447, 27448, 66982], 20)})
    (quantity,), (category,) = (learn_features(table, ["code"], declared) for declared in ([], ["code"]))
    assert (quantity.numeric, category.numeric, category.knots) == (True, False, [])
    assert category.read(pd.Series([" 27447.0", 66982, "27449"]))[0].tolist() == [0, 2, 3]


def test_a_feature_of_too_many_categories_is_refused():
    with pytest.raises(CaspError, match="at most 100,000 categories"):
        learn_features(pd.DataFrame({"id": np.arange(200_002) // 2}), ["id"], ["id"])
