import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from sklearn.metrics import mean_pinball_loss

import casp_keras as casp
from casp_keras import CaspError, Costs, LindleyPinballLoss, Rules, simulate
from casp_keras.core.recursion import to_start_times
from casp_keras.core.replay import cost_and_gradient
from casp_keras.core.rules import Workload
from casp_keras.nn.targets import Rates
from tests.support.events import COMBINATIONS, case_with
from tests.support.reference import random_case, serve, serve_all


def per_session(costs, dtype="float64"):
    return LindleyPinballLoss(**costs.as_arguments(), reduction=None, dtype=dtype)


def expected(allowances, durations, costs):
    return serve_all(allowances, durations, costs)[0] / (costs.wait + costs.idle)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-3), ("float64", 1e-10)])
def test_equals_a_plain_loop(seed, dtype, tolerance):
    durations, allowances, costs = random_case(seed)
    losses = per_session(costs, dtype)(durations, allowances)
    assert losses.dtype == dtype
    assert_allclose(losses, expected(allowances, durations, costs), atol=tolerance)


@pytest.mark.parametrize("seed", range(5))
def test_two_jobs_give_the_pinball_loss(seed):
    rng = np.random.default_rng(seed)
    (wait, idle), weights = rng.uniform(0.1, 5, 2), rng.uniform(size=40)
    durations, allowances = rng.gamma(2, 5, (2, 40, 2))
    loss = LindleyPinballLoss(wait, idle, reduction="mean_with_sample_weight", dtype="float64")
    pinball = mean_pinball_loss(durations[:, 0], allowances[:, 0], sample_weight=weights, alpha=wait / (wait + idle))
    assert float(loss(durations, allowances, weights)) == pytest.approx(pinball, rel=1e-9)


@pytest.mark.parametrize("seed", [seed for seed in range(15) if seed % 3])
def test_the_gradient_agrees_with_finite_differences(seed):
    durations, allowances, costs = random_case(seed)
    variable = tf.Variable(allowances)
    with tf.GradientTape() as tape:
        losses = per_session(costs)(durations, variable)
    differences = [
        (expected(allowances + step, durations, costs) - expected(allowances - step, durations, costs)) / 2e-6
        for step in 1e-6 * np.eye(allowances.shape[1])
    ]
    assert_allclose(tape.gradient(losses, variable), np.transpose(differences), atol=1e-6)


@pytest.mark.parametrize("jobs", [32, 33, 65, 500])
def test_long_sessions_have_the_loops_cost_and_slope(jobs):
    rng, costs = np.random.default_rng(jobs), casp.Costs(1, 3, overtime=2, session_length=9 * jobs)
    durations, allowances, direction = rng.gamma(2, 5, (3, 4, jobs))
    durations[0, jobs // 2 :] = -1
    variable = tf.Variable(allowances)
    with tf.GradientTape() as tape:
        losses = per_session(costs)(durations, variable)
    below, at, above = (expected(allowances + step * direction, durations, costs) for step in (-1e-8, 0, 1e-8))
    assert_allclose(losses, at, rtol=1e-10)
    assert_allclose(np.sum(tape.gradient(losses, variable) * direction, axis=1), (above - below) / 2e-8, rtol=1e-4)


def test_no_tensor_of_a_long_session_or_its_gradient_grows_with_the_square_of_the_jobs():
    @tf.function
    def gradient(durations, allowances):
        return tf.gradients(LindleyPinballLoss()(durations, allowances), allowances)

    graph = gradient.get_concrete_function(*[tf.TensorSpec([2, 500])] * 2).graph
    sizes = [tensor.shape.num_elements() or 0 for step in graph.get_operations() for tensor in step.outputs]
    assert 2 * 500 <= max(sizes) < 3 * 500


@pytest.mark.parametrize("seed", range(10))
def test_padding_anywhere_and_batch_composition_change_nothing(seed):
    durations, allowances, costs = random_case(seed, padded=False)
    loss = per_session(costs)
    alone = [loss(durations[[row]], allowances[[row]])[0] for row in range(len(durations))]
    gaps = np.random.default_rng(seed).integers(0, durations.shape[1] + 1, 5)
    padded = np.insert(durations, gaps, -1, axis=1), np.insert(allowances, gaps, np.nan, axis=1)
    assert_allclose(loss(*padded), alone, atol=1e-10)


def test_the_squared_surrogate_squares_each_wait_and_idle_spell():
    durations, allowances, costs = random_case(7)
    outcome = simulate(to_start_times(allowances), durations, costs)
    squares = costs.total((outcome.waiting**2).sum(axis=1), (outcome.idle**2).sum(axis=1), outcome.overtime**2)
    loss = LindleyPinballLoss(**costs.as_arguments(), squared=True, reduction=None, dtype="float64")
    assert_allclose(
        keras.losses.get(keras.losses.serialize(loss))(durations, allowances), squares / (costs.wait + costs.idle)
    )


def test_xla_compiles_it_and_its_gradient_for_an_unknown_length():
    costs = random_case(1)[2]
    loss = per_session(costs)

    def with_gradient(durations, allowances):
        with tf.GradientTape() as tape:
            tape.watch(allowances)
            losses = loss(durations, allowances)
        return losses, tape.gradient(losses, allowances)

    compiled = tf.function(with_gradient, [tf.TensorSpec([None, None], tf.float64)] * 2, jit_compile=True)
    for seed in (2, 4):
        durations, allowances, _ = random_case(seed)
        losses, gradient = compiled(durations, allowances)
        assert_allclose(losses, expected(allowances, durations, costs), atol=1e-10)
        assert_allclose(gradient, with_gradient(durations, tf.constant(allowances))[1], atol=1e-10)


@pytest.mark.parametrize(("reduction", "result"), [("sum_over_batch_size", 3.5), ("sum", 7), (None, [1, 6])])
@pytest.mark.parametrize("weights", [[1, 3], [[1], [3]]])
def test_reductions_of_weighted_sessions(reduction, result, weights):
    loss = LindleyPinballLoss(reduction=reduction)
    assert_allclose(loss([[12, 1], [6, 1]], [[10, 0], [10, 0]], weights), result)


@pytest.mark.parametrize("allowances", [[[[10], [10], [10]]], [[10, 10]]])
def test_a_trailing_axis_or_no_last_allowance_is_taken(allowances):
    assert float(LindleyPinballLoss()([[12, 5, 9]], allowances)) == 2.5


def test_lengths_known_only_at_run_time_follow_the_same_rule():
    loss = tf.function(lambda *pair: LindleyPinballLoss()(*pair), [tf.TensorSpec([None, None])] * 2)
    assert float(loss([[12.0, 5, 9]], [[10.0, 10]])) == 2.5
    for wrong in (1, 4):
        with pytest.raises(tf.errors.InvalidArgumentError):
            loss([[12.0, 5, 9]], [[10.0] * wrong])


def test_a_nan_duration_is_not_taken_for_padding():
    assert np.isnan(LindleyPinballLoss()([[np.nan, 5, 9]], [[10, 10, 10]]))


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ([3, 3], "sessions, jobs"),
        ([(2, 3), (2, 5)], "one allowance"),
        ([(3, 3)] * 3, "one weight per session"),
    ],
)
def test_bad_shapes_are_refused(shapes, message):
    with pytest.raises(CaspError, match=message):
        LindleyPinballLoss()(*map(np.ones, shapes))


def test_a_keras_mask_marks_padding():
    allowances = keras.layers.Masking(7.0)(np.array([[[10.0], [7.0]], [[10.0], [1.0]]]))
    assert_allclose(LindleyPinballLoss(reduction=None)([[12, 0], [6, 1]], allowances), [0, 2])


def test_any_keras_model_learns_the_newsvendor_quantile():
    durations = np.random.default_rng(0).uniform(size=(4000, 2))
    model = keras.Sequential([keras.Input((2, 1)), keras.layers.Dense(1, kernel_initializer="zeros")])
    model.compile(keras.optimizers.SGD(0.1), LindleyPinballLoss(wait_cost=3, idle_cost=1))
    model.fit(np.zeros((4000, 2, 1)), durations, batch_size=500, epochs=15, shuffle=False, verbose=0)
    assert float(model.layers[0].bias[0]) == pytest.approx(0.75, abs=0.03)


def test_serialisation_keeps_every_argument():
    loss = LindleyPinballLoss(2, 3, overtime_cost=4, session_length=5, reduction="sum", dtype="float64")
    copy = keras.losses.deserialize(keras.losses.serialize(loss))
    assert (copy.costs, copy.reduction, copy.dtype) == (loss.costs, "sum", "float64")


def test_costs_of_zero_are_refused():
    with pytest.raises(CaspError, match="both are 0"):
        LindleyPinballLoss(0, 0)


@pytest.mark.parametrize("names", COMBINATIONS, ids="+".join)
def test_under_rules_the_loss_its_gradient_and_the_metrics_agree_with_the_simulator(names):
    starts, durations, costs, rules = case_with(names)
    allowances, y_true = tf.constant(np.diff(starts, append=starts[:, -1:])), rules.stack(durations)
    outcome, shared = (
        casp.simulate(starts, durations, costs, rules=rules),
        {"turnover": rules.turnover, "dtype": "float64"},
    )
    loss = casp.LindleyPinballLoss(**costs.as_arguments(), reduction=None, **shared)
    assert_allclose(loss(y_true, allowances) * (costs.wait + costs.idle), outcome.cost, atol=1e-9)

    metrics = [casp.MeanCost(**costs.as_arguments(), **shared), casp.MeanWaiting(**shared), casp.MeanIdle(**shared)]
    metrics += [casp.MeanOvertime(costs.session_length, **shared)] if costs.overtime else []
    for metric in metrics:
        again = type(metric).from_config(metric.get_config())
        assert float(again(y_true, allowances)) == pytest.approx(outcome.means()[metric.name])

    off_kinks = allowances + np.random.default_rng(0).random(durations.shape)
    with tf.GradientTape() as tape:
        tape.watch(off_kinks)
        cost = casp.LindleyPinballLoss.from_config(loss.get_config())(y_true, off_kinks) * (costs.wait + costs.idle)
    expected = cost_and_gradient(off_kinks.numpy(), Workload.of(durations, costs, rules), costs)[1]
    assert_allclose(tape.gradient(cost, off_kinks), expected, atol=1e-9)


@pytest.mark.slow
def test_a_plain_keras_model_learns_to_double_book_a_likely_no_show():
    rng = np.random.default_rng(0)
    unreliable = rng.random((512, 4, 1)) < 0.3
    y_true = casp.Rules(no_show=rng.random((512, 4)) < 0.9 * unreliable[:, :, 0]).stack(rng.gamma(50, 0.2, (512, 4)))
    model = casp.ScheduleModel.dense(y_true[:, :, 0], form="paper", seed=0)
    model.compile(keras.optimizers.Adam(0.03), casp.LindleyPinballLoss(turnover=2), jit_compile=True)
    model.fit(unreliable.astype("float32"), y_true, epochs=15, verbose=0)
    reliable, missing = model(np.array([[[0.0], [1.0]]]))[0]
    assert missing < 2 < 11 < reliable


def test_sessions_with_costs_of_their_own_each_cost_what_the_simulator_says():
    rng = np.random.default_rng(0)
    durations, allowances = rng.gamma(4, 3, (2, 6, 5))
    rates = Rates(*rng.uniform(0.5, 3, (3, 6)), session_length=rng.uniform(40, 70, 6))
    y_true = rates.stack(Rules().stack(durations))
    expected = [
        serve(*session, Costs(wait, idle, overtime=overtime, session_length=length))[0]
        for *session, wait, idle, overtime, length in zip(allowances, durations, *rates, strict=True)
    ]
    assert_allclose(2 * LindleyPinballLoss(reduction=None)(y_true, allowances), expected, rtol=1e-5)
