"""`text`, from a policy's settings to its folder and the command line."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import casp_keras as casp
from tests.support.procedures import generate_theatre_log

LOG = generate_theatre_log(1200, names=400)
MEDIANS = LOG.pop("median")
PAST, FUTURE = LOG[:700], LOG[700:]
SHORT = LOG[:200]


def cost(method, past, future, **settings):
    return -casp.make_policy(method, session="day", **settings).fit(past, "minutes").score(future, "minutes")


@pytest.mark.release
@pytest.mark.parametrize("method", ["ridge-saa", "boosting-saa", "forest-saa", "neighbours-saa", "linear"])
def test_words_make_schedules_of_names_never_seen_cheaper(method):
    # There are only 65 such jobs, so each is drawn many times.
    new = FUTURE[~FUTURE["procedure"].isin(PAST["procedure"])].sample(500, replace=True, random_state=0)
    minutes = MEDIANS[new.index].to_numpy() * np.random.default_rng(0).lognormal(0, 0.25, len(new))
    new = new.assign(day=np.arange(len(new)) // 5, minutes=minutes).reset_index(drop=True)
    with pytest.warns(casp.CaspWarning, match="never seen"):
        as_category = cost(method, PAST, new)
    assert cost(method, PAST, new, text="procedure") < 0.98 * as_category


@pytest.mark.release
@pytest.mark.parametrize(("meaningful", "ratio"), [(True, 0.95), (False, 1.005)])
def test_words_save_a_twentieth_or_cost_next_to_nothing_if_they_mean_nothing(meaningful, ratio):
    log = generate_theatre_log(4000, meaningful=meaningful).drop(columns="median")
    past, future = log[:2000], log[2000:]
    assert cost("ridge-saa", past, future, text="procedure") < ratio * cost("ridge-saa", past, future)


def test_a_text_is_a_feature_unnamed_and_its_model_is_saved_whole(tmp_path):
    policy = casp.RegressionSAA(session="day", features=[], text="Procedure").fit(SHORT, "minutes")
    policy.save(tmp_path)
    new = pd.DataFrame({"procedure": ["Redo knee biopsy", "Redo aorta bypass", None, "?"]})
    assert policy.features_ == ["procedure"]
    assert_allclose(casp.load(tmp_path).predict(new), policy.predict(new), rtol=1e-9)


def test_the_duration_is_refused_as_text():
    with pytest.raises(casp.CaspError, match="'minutes' is the duration"):
        casp.RegressionSAA(session="day", text="minutes").fit(SHORT, "minutes")


def test_a_policy_that_cannot_read_words_says_so():
    with pytest.warns(casp.CaspWarning, match="no account of the words"):
        casp.CategoryMean(session="day", text="procedure").fit(SHORT, "minutes")


@pytest.mark.slow
def test_compare_hands_its_text_to_policies_that_do_not_name_their_own():
    policies = {"given": "ridge-saa", "none": casp.RegressionSAA(text=[])}
    shared = casp.compare(PAST, "minutes", session="day", text="procedure", policies=policies).table["cost"]
    policies = {"given": casp.RegressionSAA(text="procedure"), "none": "ridge-saa"}
    own = casp.compare(PAST, "minutes", session="day", policies=policies).table["cost"]
    assert shared["given"] < shared["none"]
    assert_allclose(own[shared.index], shared)


def test_a_stream_reads_a_text_that_the_features_leave_out(tmp_path):
    SHORT.to_parquet(tmp_path / "log.parquet")
    scheduler = casp.Scheduler(session="day", features=[], text="procedure", max_epochs=1)
    assert scheduler.fit_stream(tmp_path, "minutes").encoder_.has_words


def test_check_passes_the_flag_on_and_fit_reads_free_text_without_a_warning(run_casp, tmp_path):
    log = tmp_path / "log.csv"
    SHORT.assign(procedure=SHORT["procedure"] + " no. " + np.arange(200).astype(str)).to_csv(log, index=False)
    flags = "--duration", "minutes", "--session", "day", "--text", "procedure"
    assert "--text procedure" in run_casp("check", log, *flags)[1]
    code, output, _ = run_casp("fit", log, *flags, "--method", "ridge-saa", "--out", tmp_path / "model")
    assert (code, "runs of characters" in output) == (0, True)
