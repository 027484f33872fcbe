import unicodedata

import numpy as np
import pandas as pd
import pytest

import casp_keras as casp
from casp_keras.forecast.features import Feature

NUMBERS = pd.Series(np.arange(100) % 50, name="pallets").astype(str)


def with_cells(cells, *others):
    return pd.concat([cells, pd.Series(others, name=cells.name)], ignore_index=True)


@pytest.mark.parametrize("gap", ["\\N", "-", "--", "?", ".", "(null)", "<NULL>", "NaT", "n.a.", "\N{EM DASH}"])
def test_a_marker_for_a_gap_is_an_empty_cell_among_numbers(gap):
    (feature,), (plain,) = (Feature.of_column(with_cells(NUMBERS, *[one] * 150)) for one in (gap, ""))
    assert (feature, feature.reading) == (plain, "numbers from 0 to 50; 150 gaps")


def test_one_word_among_numbers_is_unknown_and_many_make_categories_with_a_warning():
    assert Feature.of_column(with_cells(NUMBERS, *["not weighed"] * 150))[0].numeric
    with pytest.warns(casp.CaspWarning, match="mostly numbers, but is read as categories"):
        assert not Feature.of_column(with_cells(NUMBERS, *"abcdefghij"))[0].numeric


@pytest.mark.parametrize(
    "spellings",
    [
        ("contrôle", unicodedata.normalize("NFD", "contrôle")),
        ("CT", "\uff23\uff34"),
        ("straße", "STRASSE"),
        ("new", "ne\u200bw"),
        ("Crohn's", "Crohn\u2019s"),
        ("follow-up", "follow\u2013up"),
        ("yes", "Y"),
        ("", "\\N"),
    ],
)
def test_two_spellings_of_a_category_are_one_level(spellings):
    cells = pd.Series([*spellings, spellings[0]] * 10, name="kind")
    (feature,) = Feature.of_column(cells)
    assert (feature.counts, set(feature.read(cells)[0])) == ([30], {0})


def test_codes_that_only_look_like_answers_or_gaps_stay_apart():
    assert len(Feature.of_column(pd.Series(["N", "0", "R", "-", "+", "", "NAT"] * 3))[0].levels) == 7


def log_of(kinds):
    return pd.DataFrame({"kind": kinds, "minutes": np.random.default_rng(0).gamma(9, 2, len(kinds))})


@pytest.mark.parametrize("slip", ["Review.", "Reveiw", "Reviews", "Révïew", "follow up", "Followup"])
def test_a_value_that_is_all_but_a_common_one_gets_a_warning_in_a_log_and_on_a_list(slip):
    usual, policy = ["Review", "follow-up"] * 30, casp.RegressionSAA(features=["kind"])
    with pytest.warns(casp.CaspWarning, match=f"row 60 has '{slip}'.* If it means"):
        policy.read_log(log_of([*usual, slip]), "minutes")
    with pytest.warns(casp.CaspWarning, match=f"row 60 has '{slip}'.* If it means"):
        policy.fit(log_of(usual), "minutes").predict(log_of([*usual, slip]))


@pytest.mark.parametrize(
    "kinds", [("room 1", "room 2"), ("hepatitis b", "hepatitis c"), ("ER+", "ER-"), ("hip", "lip"), ("1.5 T", "15 T")]
)
def test_a_rare_value_that_means_something_else_gets_no_warning(kinds):
    log = log_of([kinds[0]] * 60 + [kinds[1]])
    assert casp.RegressionSAA(features=["kind"]).read_log(log, "minutes").findings == []
