import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.feature_extraction.text import CountVectorizer

from casp_keras.forecast.encoding import FeatureEncoder, Readings, learn_features
from casp_keras.forecast.words import Vocabulary, runs_of
from casp_keras.logs.sessions import group_by_count


def estimator(texts, durations, missed=None):
    """A function from texts to their estimates."""

    def read(cells):
        table = pd.DataFrame({"note": cells})
        return Readings.of(table, group_by_count(table, 10, None), features).without_layout()

    features = learn_features(pd.DataFrame({"note": texts}), ["note"], text=["note"])
    encoder, _ = FeatureEncoder.fit(read(texts), durations, np.arange(len(texts)) % 10, missed)
    return lambda cells: encoder.estimates(read(cells))


def test_sharing_a_column_leaves_the_likeness_of_texts_as_all_their_runs_give_it():
    texts = ["knee repair", "hip repair", "knee biopsy", "biopsy of the hip", "hip"] * 5
    vocabulary = Vocabulary.learn(pd.Series(texts), 1000)
    runs = CountVectorizer(analyzer="char", ngram_range=(3, 5), binary=True).fit_transform(f" {t} " for t in texts)
    plain = runs.toarray() / np.sqrt(np.maximum(runs.toarray().sum(axis=1, keepdims=True), vocabulary.usual))
    shared = vocabulary.read(pd.Series(texts)).toarray()
    assert shared.shape[1] < plain.shape[1] / 5
    assert_allclose(shared @ shared.T, plain @ plain.T)


@pytest.mark.parametrize(("are_notes", "known"), [(True, [False, False]), (False, [False, True])])
def test_a_rare_word_is_kept_only_if_two_names_share_it_and_never_from_notes(are_notes, known):
    usual = [f"knee pain {row if are_notes else ''}" for row in range(50)]
    vocabulary = Vocabulary.learn(pd.Series([*usual, *["knee quimby"] * 4, "left ulcer", "ulcer, right"]), 1000)
    assert (vocabulary.read(pd.Series(["quimby", "ulcer"])).sum(axis=1) > 0).tolist() == known


def test_accents_punctuation_and_the_width_of_letters_change_no_run():
    assert runs_of("écho-doppler, (\uff43\uff54)") == runs_of("e\u0301cho doppler ct") == runs_of("echo doppler ct")


@pytest.mark.parametrize(
    ("short", "long", "space"), [("check", "surgery", " "), ("膝", "心脏", ""), ("ตรวจ", "ผ่าตัด", "")]
)
def test_a_word_is_found_among_texts_that_never_repeat(short, long, space):
    rng = np.random.default_rng(0)
    is_long = rng.random(400) < 0.5
    texts = [
        space.join([str(rng.integers(10**6)), long if one else short, str(row)]) for row, one in enumerate(is_long)
    ]
    estimates = estimator(texts, rng.gamma(50, np.where(is_long, 0.8, 0.2)))
    assert_allclose(np.exp(estimates([f"77{space}{short}", f"{long}{space}5"])[:, 0]), [10, 40], rtol=0.1)


@pytest.mark.release
def test_words_tell_the_spread_and_who_comes_too():
    rng = np.random.default_rng(0)
    erratic, forgetful = rng.random((2, 1500)) < 0.5
    words = np.where(erratic, "complex", "routine"), np.where(forgetful, "recall", "urgent")
    texts = [f"{first} {row} {second}" for row, (first, second) in enumerate(zip(*words, strict=True))]
    missed = rng.random(1500) < np.where(forgetful, 0.4, 0.05)
    estimates = estimator(texts, rng.lognormal(3, np.where(erratic, 0.6, 0.2)), missed)
    (_, wide, likely), (_, narrow, unlikely) = estimates(["complex 9999 recall", "routine 9999 urgent"])
    assert wide / narrow == pytest.approx(3, rel=0.15)
    assert_allclose(1 / (1 + np.exp([-likely, -unlikely])), [0.4, 0.05], atol=0.06)


@pytest.mark.parametrize("texts", [[None] * 60, [""] * 59 + ["knee"], ["-"] * 60, list(range(60))])
def test_a_column_without_words_gives_the_usual_duration(texts):
    estimates = estimator(texts, np.random.default_rng(0).gamma(100, 0.1, 60))
    assert_allclose(np.exp(estimates(["hip", None, "x" * 100_000])[:, 0]), 10, rtol=0.01)


def test_text_may_have_more_values_than_a_category():
    (note,) = learn_features(pd.DataFrame({"note": np.arange(200_002) // 2}), ["note"], text=["note"])
    assert (len(note.levels), len(note.vocabulary.groups)) == (2500, 1000)
