"""The model of `Scheduler`, as a Keras model, and at other costs than those of its fit."""

import copy
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import casp_keras as casp
from tests.support.warned import allows

pytestmark = allows("begin after it closes")
RELEASED = Path(__file__).parents[1] / "released" / "format-3"
FEATURES = ["visit", "age", "days_ahead"]
OTHER = casp.Costs(3, 1, overtime=2, session_length=150)
AS_INPUTS = {"wait_cost": 3, "idle_cost": 1, "overtime_cost": 2, "session_length": 150}


@pytest.fixture(scope="module")
def log():
    return casp.generate_clinic_log(150, no_shows=True)


@pytest.fixture(scope="module")
def jobs(log):
    return log[log["date"] == log["date"].iloc[0]]


@pytest.fixture(scope="module", params=[pytest.param(None, marks=pytest.mark.slow), "wait_cost"])
def ruled(request, log):
    """With random corrections, as if tuning had found much."""
    rules = casp.Rules(no_show="missed", turnover=2, wait_cost=request.param)
    fitted = casp.Scheduler(costs=casp.Costs(1, 2), session="date", features=FEATURES, rules=rules, max_epochs=1)
    kernel = fitted.fit(log, "minutes").model_.forecast.corrections.kernel
    kernel.assign(np.random.default_rng(0).normal(0, 0.1, kernel.shape))
    return fitted


def test_the_keras_model_books_what_schedule_does_at_any_costs(ruled, jobs):
    features, unpriced = ruled.encode(jobs), jobs.assign(wait_cost=np.nan)
    assert_allclose(ruled.model_(features)[0], ruled.predict(jobs), atol=2e-3)
    other = ruled.schedule(unpriced, costs=OTHER)["allowance"]
    assert_allclose(ruled.model_({"features": features, **AS_INPUTS})[0], other, atol=2e-3)
    assert np.abs(other - ruled.predict(unpriced)).max() > 1


def test_its_export_takes_costs_and_says_when_they_are_out_of_range(ruled, jobs, tmp_path):
    ruled.export(tmp_path)
    serve = tf.saved_model.load(tmp_path).signatures["with_costs"]
    prices = np.resize([np.nan, 9, 0.5], len(jobs))
    inputs = {name: np.float32([jobs[name]] * 3) for name in FEATURES[1:]} | {
        "visit": [list(jobs["visit"])] * 3,
        "mask": np.full((3, len(jobs)), True),
        "wait_cost": np.float32([prices, np.full(len(jobs), 3), prices]),
        "idle_cost": np.float32([np.nan, 1, 1000]),
        "overtime_cost": np.float32([np.nan, 2, 0]),
        "session_length": np.float32([np.nan, 150, np.nan]),
    }
    served = serve(**{name: tf.constant(values) for name, values in inputs.items()})
    priced = ruled.schedule(jobs.assign(urgency=prices), wait_cost_column="urgency")
    other = ruled.schedule(jobs.assign(wait_cost=np.nan), costs=OTHER)
    assert_allclose(served["start_times"][:2], [priced["start_offset"], other["start_offset"]], atol=0.02)
    assert served["in_range"].numpy().tolist() == [True, True, False]
    with pytest.raises(tf.errors.InvalidArgumentError, match="idle cost must be finite"):
        serve(**{name: tf.constant(values) for name, values in (inputs | {"idle_cost": [-1.0] * 3}).items()})


def test_files_and_copies_hold_the_whole_model(ruled, jobs, tmp_path):
    features = ruled.encode(jobs)
    ruled.model_.save(tmp_path / "m.keras")
    ruled.model_.save_weights(tmp_path / "m.weights.h5")
    ruled.save(tmp_path / "folder")
    blank = type(ruled.model_).from_config(ruled.model_.get_config())
    blank.build(features.shape)
    blank.load_weights(tmp_path / "m.weights.h5")
    opened = casp.load(tmp_path / "folder")
    for model in (keras.saving.load_model(tmp_path / "m.keras"), blank, copy.deepcopy(ruled.model_), opened.model_):
        assert_allclose(model(features), ruled.model_(features), rtol=1e-6)
    pd.testing.assert_frame_equal(opened.importances_, ruled.importances_)


@pytest.mark.slow
def test_it_takes_ragged_batches_and_converts_to_tflite(ruled, log, tmp_path):
    features = ruled.encode(log[:40])
    ragged = tf.ragged.boolean_mask(features, ~np.isnan(features[:, :, 0]))
    assert_allclose(ruled.model_.predict(ragged, verbose=0), ruled.model_(features), atol=1e-3)
    ruled.model_.export(tmp_path)
    lite = tf.lite.TFLiteConverter.from_saved_model(str(tmp_path), signature_keys=["serving_default"]).convert()
    booked = tf.lite.Interpreter(model_content=lite).get_signature_runner()(features=features)["allowances"]
    assert_allclose(booked, ruled.model_(features), atol=1e-2)


@pytest.mark.slow
def test_further_training_moves_the_expectations_with_the_times(fitted, clinic):
    scheduler, later = copy.deepcopy(fitted), clinic[1].assign(minutes=1.5 * clinic[1]["minutes"])
    days = [day["minutes"].to_numpy() for _, day in later.groupby("date")]
    _, y = casp.pad_sessions([day[:, None] for day in days], days)
    scheduler.model_.fit(scheduler.encode(later), y, epochs=15, verbose=0)
    true, stale = (scheduler.simulate(log, "minutes").waiting.sum() / len(log) for log in (later, clinic[1]))
    assert abs(scheduler.schedule(later, expect=True)["expected_wait"].mean() - true) < abs(stale - true) / 2
    assert scheduler.predict_quantiles(later)[0.5].mean() > 1.3 * fitted.predict_quantiles(later)[0.5].mean()


@pytest.mark.slow
def test_a_dense_network_gives_the_same_times_whatever_the_unit_of_the_wait_costs():
    log = casp.generate_clinic_log(30, no_shows=True)
    settings = {"session": "date", "features": ["visit"], "loss": "squared", "max_epochs": 1}
    rules = casp.Rules(no_show="missed", wait_cost="wait_cost")

    def allowances(unit):
        priced = log.assign(wait_cost=unit * log["wait_cost"])
        scheduler = casp.Scheduler(costs=casp.Costs(unit, unit), rules=rules, **settings)
        return scheduler.fit(priced, "minutes").predict(priced)

    assert_allclose(allowances(64), allowances(1), rtol=0.01)


@pytest.mark.slow
def test_a_dense_network_that_was_trained_further_warns_of_its_stale_forecast(clinic):
    scheduler = casp.Scheduler(session="date", loss="squared", max_epochs=1).fit(clinic[0], "minutes")
    jobs = clinic[0].head(5)
    scheduler.schedule(jobs, expect=True)
    scheduler.model_.train_on_batch(scheduler.encode(jobs), np.float32([jobs["minutes"]]))
    with pytest.warns(casp.CaspWarning, match="trained further"):
        scheduler.schedule(jobs, expect=True)


@pytest.mark.parametrize("costs", [casp.Costs(1, 6), casp.Costs(6, 1), OTHER], ids=str)
def test_one_fit_books_at_other_costs_as_well_as_saa_on_its_forecast(fitted, clinic, costs):
    jobs = clinic[1].head(12).drop(columns="date")
    levels = np.random.default_rng(0).uniform(size=(len(jobs), 8000))
    draws = np.array([fitted.predict_quantiles(jobs, own).iloc[job] for job, own in enumerate(levels)]).T

    def cost(booked):
        return casp.simulate(booked["start_offset"].to_numpy(), draws, costs).cost.mean()

    least = casp.solve_saa(draws, costs).cost
    assert cost(fitted.schedule(jobs, costs=costs)) < 1.02 * least < cost(fitted.schedule(jobs))


def test_costs_beyond_the_planners_range_are_solved_exactly(fitted, clinic):
    booked = fitted.schedule(clinic[1].head(5), costs=casp.Costs(0, 1), expect=True)
    assert (booked["allowance"][:-1] <= fitted.predict_quantiles(clinic[1].head(5), 0.01)[0.01][:-1]).all()


@pytest.mark.parametrize(
    ("costs", "message"),
    [
        ({"idle_cost": -1}, "idle_cost"),
        ({"overtime_cost": 2}, "session_length"),
        ({"wait_cost": [1, 2, 3]}, "wait_cost must be a number"),
    ],
)
def test_the_model_refuses_costs_that_make_no_sense(fitted, clinic, costs, message):
    with pytest.raises(casp.CaspError, match=message):
        fitted.model_({"features": fitted.encode(clinic[1].head(3)), **costs})


@pytest.mark.release
def test_without_session_effects_slow_days_do_not_shape_the_times(clinic):
    log = clinic[0].assign(minutes=clinic[0]["minutes"] * (1 + clinic[0].groupby("date").ngroup() % 2))
    settings = {"session": "date", "features": ["visit"], "max_epochs": 1}
    on, off = (casp.Scheduler(session_effects=one, **settings).fit(log, "minutes") for one in (True, False))
    assert float(off.model_.forecast.correlation.numpy()) == off.forecast_.correlation == 0
    assert on.forecast_.correlation > 0.2


@allows("A session has 241 jobs")
def test_a_list_too_long_for_saa_stays_with_the_planner(fitted, clinic):
    jobs = clinic[0].head(241).drop(columns="date")
    assert_allclose(fitted.predict(jobs), fitted.model_(fitted.encode(jobs))[0], rtol=1e-3)


@pytest.mark.parametrize("name", ["ieo", "best-slots", "linear"])
@pytest.mark.parametrize("change", [{"costs": casp.Costs(7, 1)}, {"wait_cost_column": "urgency"}], ids=str)
@allows("'>89'")
def test_a_model_that_is_bound_to_its_costs_says_so(name, change):
    model, jobs = casp.load(RELEASED / name), pd.read_csv(RELEASED / "allowances.csv").assign(urgency=2)
    assert len(model.schedule(jobs, costs=model.costs)) == len(jobs)
    with pytest.raises(casp.CaspError, match="only at the costs of its fit"):
        model.schedule(jobs, **change)


def test_the_commands_take_costs_for_one_list(fitted, clinic, run_casp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted.save("model")
    jobs = clinic[1].head(12).drop(columns="date").assign(urgency=np.resize([1, 8, None], 12))
    jobs.to_csv("jobs.csv", index=False)
    flags = ["--wait-cost", 4, "--wait-cost-column", "urgency"]
    assert run_casp("schedule", "model", "jobs.csv", *flags, "--out", "list.csv")[0] == 0
    expected = fitted.schedule(jobs, costs=casp.Costs(4, 2), wait_cost_column="urgency")
    assert_allclose(pd.read_csv("list.csv")["start_offset"], expected["start_offset"], atol=1e-3)

    def moved(*costs):
        assert run_casp("replan", "model", "list.csv", "--now", 0, "--finished", 0, *costs, "--out", "new.csv")[0] == 0
        return pd.read_csv("new.csv")["moved_by"].iloc[-1]

    assert (moved(*flags), moved("--idle-cost", 8) < -10) == (0, True)
