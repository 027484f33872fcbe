from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import casp_keras as casp
from tests.support.warned import allows

LOG = casp.generate_clinic_log(30)
MIXED = LOG.sample(frac=1, random_state=0)
COLUMNS = {"session": "date", "features": ["visit", "age"]}


@pytest.fixture(scope="module")
def encoder():
    return casp.SessionEncoder(**COLUMNS).fit(LOG, "minutes")


def test_each_session_is_a_row_of_x_and_y_with_its_jobs_in_the_tables_order(encoder):
    x, y = encoder.transform(MIXED, "minutes")
    for session, (_, jobs) in enumerate(MIXED.groupby("date", sort=False)):
        assert_allclose(y[session], np.pad(jobs["minutes"], (0, y.shape[1] - len(jobs)), constant_values=-1), rtol=1e-6)
        assert_array_equal(x[session, : len(jobs)], encoder.transform(jobs)[0])
    assert_array_equal(np.isnan(x).all(axis=-1), y < 0)
    assert_array_equal(encoder.to_rows(MIXED, y), MIXED["minutes"].astype("float32"))


def test_x_tells_the_features_values_at_about_unit_size_and_nothing_of_the_durations(encoder):
    rows = encoder.to_rows(LOG, encoder.transform(LOG))
    assert_array_equal(rows[:, :-1], pd.get_dummies(LOG["visit"])[LOG["visit"].value_counts().index])
    assert np.corrcoef(rows[:, -1], LOG["age"])[0, 1] > 0.999
    assert 0.5 < rows[:, -1].std() < 1.5
    other = casp.SessionEncoder(**COLUMNS).fit(LOG, MIXED["minutes"].to_numpy())
    assert_array_equal(other.transform(LOG), encoder.transform(LOG))


def test_a_freak_number_does_not_flatten_the_others_and_a_gap_is_marked():
    log = LOG.assign(age=np.r_[7e9, np.nan, LOG["age"][2:]])
    own = casp.SessionEncoder(session="date", features=["age"]).fit(log, "minutes")
    rows = own.to_rows(log, own.transform(log))
    assert rows[2:, 0].std() > 0.5
    assert np.abs(rows).max() < 4
    assert np.flatnonzero(rows[:, 1]).tolist() == [1]


def test_a_text_that_was_never_seen_is_known_by_its_words():
    own = casp.SessionEncoder(session="date", features=[], text="visit").fit(LOG, "minutes")
    x = own.transform(pd.DataFrame({"visit": ["a new patient!", "new patient", "test results"]}))[0]
    assert x[0] @ x[1] > 10 * (x[0] @ x[2])


@pytest.mark.parametrize("features", [[], ["interpreter"]])
def test_with_a_number_as_padding_no_job_looks_like_padding(features):
    x, y = casp.SessionEncoder(session="date", features=features, padding=0).fit_transform(LOG, "minutes")
    assert_array_equal(x.any(axis=-1), y >= 0)


def test_no_shows_are_stacked_with_the_durations_and_do_not_set_a_models_scale():
    log = casp.generate_clinic_log(30, no_shows=True)
    own = casp.SessionEncoder(**COLUMNS, no_show="missed")
    x, y = own.fit_transform(log, "minutes")
    missed = (log["missed"] == "yes").to_numpy()
    assert_allclose(own.to_rows(log, y), casp.Rules(no_show=missed).stack(log["minutes"].fillna(0))[0], rtol=1e-6)
    assert_allclose(casp.QuantileHead(y)(x), casp.QuantileHead(log["minutes"][~missed])(x), rtol=1e-5)
    with pytest.raises(casp.CaspError, match="give no_show"):
        casp.SessionEncoder(**COLUMNS).fit(log.drop(columns="missed"), "minutes")


def test_allowances_become_each_rows_time(encoder):
    _, y = encoder.transform(MIXED, "minutes")
    booked = encoder.schedule(MIXED, y[..., None], opens="08:00")
    ends = MIXED.groupby("date")["minutes"].cumsum()
    assert_allclose(booked["start_offset"], ends - MIXED["minutes"], atol=1e-4)
    assert (booked.groupby("date")["appointment"].first() == "08:00").all()
    assert booked[MIXED.columns].equals(MIXED)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda one: one.schedule(LOG.head(2), [[1, 2, 3]]), r"of \(1, 2\), but .* \(1, 3\)"),
        (lambda one: one.schedule(LOG.head(2), [[1, np.nan]]), "gave nan for row 1"),
        (lambda one: one.schedule(LOG.head(2), np.ones((1, 2, 14))), "one allowance"),
        (lambda one: one.schedule(LOG.head(2).assign(allowance=1), [[1, 2]]), "adds a column 'allowance'"),
        (lambda one: one.transform(LOG.assign(age=365 * LOG["age"])), "the log's unit"),
        (lambda one: one.transform(LOG.drop(columns="age")), "'age'"),
        (lambda one: casp.SessionEncoder(**COLUMNS).transform(LOG), "Call fit"),
        (lambda one: casp.SessionEncoder(session="date", features=["minutes"]).fit(LOG, "minutes"), "the duration"),
        (lambda one: casp.SessionEncoder(session=None).fit(LOG, "minutes"), "session must name"),
        (lambda one: casp.SessionEncoder(**COLUMNS, padding=1).fit(LOG, "minutes"), "padding must be"),
        (lambda one: casp.SessionEncoder.load(__file__), "no encoder"),
    ],
)
def test_mistakes_are_refused(encoder, call, message):
    with pytest.raises(casp.CaspError, match=message):
        call(encoder)


@allows("never seen")
def test_a_saved_encoder_encodes_the_same_and_names_no_rare_value(tmp_path):
    log = LOG.assign(visit=["Zelda Quimby", *LOG["visit"][1:]])
    own = casp.SessionEncoder(session="date", features=["age", "date"], text="visit").fit(log, "minutes")
    own.save(tmp_path / "encoder.json")
    assert_array_equal(casp.SessionEncoder.load(tmp_path / "encoder.json").transform(log), own.transform(log))
    assert "zelda" not in (tmp_path / "encoder.json").read_text().lower()


def test_a_stored_encoder_keeps_its_encoding():
    stored = casp.SessionEncoder.load(Path(__file__).parents[1] / "released" / "encoder-1.json")
    jobs = pd.DataFrame({"visit": ["new patient", "follow-up"], "age": [30, 80]})
    assert_allclose(stored.transform(jobs), [[[0.0, 1.0, 0.0, 0.0, -1.0962], [1.0, 0.0, 0.0, 0.0, 1.1875]]], atol=1e-4)
