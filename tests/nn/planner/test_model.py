import json
import pickle

import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import casp_keras as casp
from casp_keras.nn.model import PlannerModel, QueuePlannerModel
from tests.support.phase_type import PHASE_TYPE_OPTIMA
from tests.support.planned import Problem, gap_to_optimum
from tests.support.reference import run_python

TIMES, COSTS = ("mean", "std", "session_length"), ("wait_cost", "idle_cost", "overtime_cost")
each_seed = pytest.mark.parametrize("seed", range(5))


def random_lists(seed, sessions=4):
    rng = np.random.default_rng(seed)
    shape = sessions, rng.integers(2, 30)
    mean = rng.uniform(5, 60, shape)
    return {
        "mean": mean,
        "std": mean * rng.uniform(0.15, 0.8, shape),
        "no_show": rng.uniform(0, 0.4, shape),
        "wait_cost": rng.uniform(0.5, 3, shape),
        "idle_cost": rng.uniform(0.3, 8, sessions),
        "overtime_cost": rng.uniform(0, 5, sessions),
        "session_length": mean.sum(axis=1),
        "correlation": rng.uniform(0, 0.5, sessions),
    }


def scaled(inputs, names, factor):
    return inputs | {name: inputs[name] * factor for name in names}


@each_seed
@pytest.mark.parametrize("factor", [1e-6, 60, 1e9])
def test_allowances_scale_with_the_unit_of_time_and_not_with_that_of_cost(planner, seed, factor):
    inputs = random_lists(seed)
    assert_allclose(planner(scaled(inputs, TIMES, factor)) / factor, planner(inputs), atol=2e-3)
    assert_allclose(planner(scaled(inputs, COSTS, factor)), planner(inputs), atol=2e-3)


@each_seed
@pytest.mark.parametrize(("before", "after", "mark"), [(0, 40, np.nan), (3, 1, -1), (2, 5, 0)])
def test_padding_and_other_lists_change_nothing(planner, seed, before, after, mark):
    inputs = random_lists(seed)
    padded = {
        name: values if values.ndim == 1 else np.pad(values, [(0, 0), (before, after)], constant_values=mark)
        for name, values in inputs.items()
    }
    alone = [planner({name: values[[row]] for name, values in inputs.items()})[0] for row in range(4)]
    assert_allclose(planner(padded), np.pad(alone, [(0, 0), (before, after)]), atol=2e-3)


def test_a_mean_and_a_deviation_stand_for_a_lognormal_law(planner):
    laws = [stats.lognorm(sigma, scale=20) for sigma in (0.2, 0.9, 0.5, 0.3)]
    by_moments = planner({"mean": [[law.mean() for law in laws]], "std": [[law.std() for law in laws]]})[0]
    by_quantiles = planner(
        {"quantiles": [[*(law.ppf(planner.levels) for law in laws), [np.nan] * len(planner.levels)]]}
    )
    assert_allclose(by_moments[:3], by_quantiles[0, :3], atol=1e-3)
    assert_allclose(by_moments[3], laws[3].mean(), rtol=1e-6)
    assert_allclose(by_quantiles[0, 3:], [laws[3].mean(), 0], rtol=0.005)


@pytest.mark.parametrize("mean", [[7.0], [0, 0, 0], [30, 0, 12.5, 400, 1]])
def test_jobs_of_fixed_length_get_exactly_that(planner, mean):
    assert_allclose(planner({"mean": [mean], "std": 0, "idle_cost": 9})[0], mean, atol=1e-3)


def test_it_is_within_half_a_percent_of_exact_optima(planner):
    gaps = [gap_to_optimum(planner, *case, draws=2**15) for case in PHASE_TYPE_OPTIMA]
    assert np.abs(gaps).max() < 0.005


@pytest.mark.release
@pytest.mark.parametrize(
    ("problem", "mean", "worst"),
    [(Problem.plain, 0.002, 0.02), (Problem.with_rules, 0.003, 0.02), (Problem.mostly_missed, 0.01, 0.03)],
)
def test_it_is_near_saa_on_laws_that_it_never_saw(planner, problem, mean, worst):
    gaps = [problem(seed).gap(planner) for seed in range(20_000, 20_020)]
    assert np.mean(gaps) < mean
    assert max(gaps) < worst


@pytest.mark.release
def test_it_is_near_saa_on_a_list_of_200(planner):
    assert Problem.plain(20_000, 200).gap(planner) < 0.01


@pytest.mark.slow
def test_predict_does_not_trace_anew_for_each_length(planner):
    model, traces = casp.ScheduleModel.pretrained(), []
    step = model.predict_step
    model.predict_step = lambda data: traces.append(data) or step(data)
    for seed in range(6):
        inputs = random_lists(seed) | {"correlation": 0.2}
        assert_allclose(model.predict(inputs, verbose=0), planner(inputs), atol=1e-3)
    assert len(traces) <= 2


@pytest.mark.slow
def test_compiled_calls_agree_with_a_plain_one(planner):
    inputs = random_lists(0)
    tensors = {name: tf.constant(values, tf.float32) for name, values in inputs.items()}
    assert_allclose(tf.function(planner, jit_compile=True)(tensors), planner(inputs), atol=2e-3)
    any_shape = {name: tf.TensorSpec([None] * tensor.ndim) for name, tensor in tensors.items()}
    assert_allclose(tf.function(planner, input_signature=[any_shape])(tensors), planner(inputs), atol=1e-3)


@pytest.mark.slow
def test_it_is_a_small_schedule_model_that_opens_in_a_fresh_process(planner, tmp_path):
    assert isinstance(planner, casp.ScheduleModel)
    assert sum(one.shipped_weights.stat().st_size for one in (PlannerModel, QueuePlannerModel)) < 1e6
    inputs = {"mean": [[20, 30, 10]], "std": [[5, 12, 2]]}
    planner.save(tmp_path / "planner.keras")
    code = f"import sys, casp_keras, keras; print(keras.saving.load_model(sys.argv[1])({inputs}).numpy().tolist())"
    assert_allclose(json.loads(run_python(code, tmp_path / "planner.keras")), planner(inputs), rtol=1e-6)
    assert_array_equal(pickle.loads(pickle.dumps(planner))(inputs), planner(inputs))


@pytest.mark.slow
def test_training_further_corrects_estimates_that_are_too_short_and_leaves_the_shipped_weights(planner):
    rng = np.random.default_rng(0)
    mean = np.where(np.arange(6) < rng.integers(3, 7, (1024, 1)), rng.uniform(10, 30, (1024, 6)), np.nan)
    inputs, durations = (
        {"mean": mean, "std": mean / 4},
        np.nan_to_num(1.3 * mean * rng.gamma(16, 1 / 16, mean.shape), nan=-1),
    )
    model = casp.ScheduleModel.pretrained()
    model.compile("adam", casp.LindleyPinballLoss(), metrics=[casp.MeanWaiting()])
    before = model.evaluate(inputs, durations, verbose=0)[0]
    history = model.fit(inputs, durations, validation_split=0.25, epochs=3, verbose=0).history
    assert history["val_loss"][-1] < 0.8 * before
    assert_array_equal(casp.ScheduleModel.pretrained()(inputs), planner(inputs))


@pytest.mark.slow
def test_it_takes_its_estimates_from_layers_in_front():
    features = keras.Input((None, 3))
    mean = keras.layers.Dense(1, "softplus", kernel_initializer="zeros")(features)[:, :, 0]
    planner = casp.ScheduleModel.pretrained()
    planner.trainable = False
    model = keras.Model(features, planner({"mean": mean, "std": mean / 5}))
    x = np.random.default_rng(0).uniform(size=(256, 5, 3))
    model.compile(keras.optimizers.Adam(0.05), casp.LindleyPinballLoss())
    losses = model.fit(x, 1 + 3 * x[:, :, 0], epochs=10, verbose=0).history["loss"]
    assert losses[-1] < losses[0] / 3


def test_ragged_lists_are_planned_as_if_alone(planner):
    mean = tf.ragged.constant([[50.0, 25, 30], [40, 15]])
    alone = [planner({"mean": row[None], "std": row[None] / 3})[0] for row in mean]
    expected = [alone[0], [*alone[1], 0]]
    assert_allclose(planner.predict({"mean": mean, "std": mean / 3}, verbose=0), expected, atol=1e-3)


@pytest.mark.slow
def test_a_single_number_serves_in_validation_data_and_in_evaluate(planner):
    inputs, durations = {"mean": np.full((4, 3), 20.0), "std": 5, "idle_cost": 2}, np.full((4, 3), 22.0)
    model, loss = casp.ScheduleModel.pretrained(), casp.LindleyPinballLoss(idle_cost=2)
    model.compile(keras.optimizers.SGD(0.0), loss)
    history = model.fit(inputs, durations, validation_data=(inputs, durations), verbose=0).history
    losses = [*history["val_loss"], model.evaluate(inputs, durations, verbose=0)]
    assert_allclose(losses, loss(durations, planner(inputs)), rtol=1e-4)


def test_a_mixed_precision_policy_does_not_reach_it(planner):
    keras.config.set_dtype_policy("mixed_float16")
    try:
        model = casp.ScheduleModel.pretrained()
    finally:
        keras.config.set_dtype_policy("float32")
    in_seconds = scaled(random_lists(0), TIMES, 3600)
    assert_array_equal(model(in_seconds), planner(in_seconds))


def test_float64_gives_the_same_times(planner):
    allowances = casp.ScheduleModel.pretrained(dtype="float64")(random_lists(0))
    assert allowances.dtype == tf.float64
    assert_allclose(allowances, planner(random_lists(0)), atol=1e-3)


def test_the_saved_model_answers_as_the_model_does_and_refuses_nonsense(planner, tmp_path):
    planner.export(tmp_path / "saved")
    saved = tf.saved_model.load(str(tmp_path / "saved"))
    inputs = {name: tf.constant(values, tf.float32) for name, values in random_lists(1).items()}
    answer = saved.signatures["with_rules"](**inputs)
    assert_allclose(answer["allowances"], planner(inputs), atol=1e-3)
    assert_allclose(answer["start_times"][:, 1:], np.cumsum(planner(inputs), axis=1)[:, :-1], atol=1e-2)
    plain = {"mean": inputs["mean"], "std": inputs["std"], "idle_cost": tf.constant([1, 1000, 1, 0.0])}
    assert saved.signatures["serving_default"](**plain)["in_range"].numpy().tolist() == [True, False, True, False]
    with pytest.raises(tf.errors.InvalidArgumentError, match="deviation"):
        saved.signatures["serving_default"](**plain | {"std": -inputs["std"]})


@pytest.mark.slow
@pytest.mark.parametrize("servers", [1, 2])
def test_its_export_converts_to_tflites_built_in_operations(servers, tmp_path):
    model = casp.ScheduleModel.pretrained(servers=servers)
    lists = {"mean": [[10, 20, 30, np.nan]], "std": [[3, 4, 5, np.nan]], "idle_cost": [2]}
    model.export(tmp_path)
    lite = tf.lite.TFLiteConverter.from_saved_model(str(tmp_path), signature_keys=["serving_default"]).convert()
    run = tf.lite.Interpreter(model_content=lite).get_signature_runner()
    booked = run(**{name: np.float32(values) for name, values in lists.items()})["allowances"]
    assert_allclose(booked, model(lists), rtol=1e-4, atol=1e-4)
