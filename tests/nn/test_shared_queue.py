from dataclasses import replace

import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from scipy import optimize

import casp_keras as casp
from tests.support.events import case_with
from tests.support.queues import acted_out, as_arrays, dense_starts, gaps_to_descent, mean_wait_in_dmc

EVERY_RULE = ("no_show", "wait_cost", "turnover", "overtime")


def case(names, servers):
    """With start times close enough to keep so many servers busy."""
    starts, durations, costs, rules = case_with(names, servers, jobs=13)
    if costs.session_length is not None:
        costs = replace(costs, session_length=costs.session_length / servers)
    return starts / (1.3 * servers), durations, costs, replace(rules, servers=servers)


def steps(starts):
    return np.diff(starts, append=starts[:, -1:] + 5)


def cost_by_loss(costs, rules):
    shared = {"turnover": rules.turnover, "servers": rules.servers, "reduction": None, "dtype": "float64"}
    loss = casp.LindleyPinballLoss(**costs.as_arguments(), **shared)
    return lambda y_true, allowances: loss(y_true, allowances) * (costs.wait + costs.idle)


@pytest.mark.parametrize("servers", range(1, 7))
@pytest.mark.parametrize("names", [(), EVERY_RULE, (*EVERY_RULE, "slot")], ids=["plain", "rules", "ties"])
def test_the_loss_and_the_metrics_agree_with_the_replay_and_with_sessions_acted_out(names, servers):
    starts, durations, costs, rules = case(names, servers)
    expected, y_true = acted_out(starts, durations, costs, rules), rules.stack(durations)
    assert (expected[1:3].sum(axis=1) > 0).all()
    assert_allclose(cost_by_loss(costs, rules)(y_true, steps(starts)), expected[0], atol=1e-8)
    assert_allclose(casp.simulate(starts, durations, costs, rules=rules).cost, expected[0], atol=1e-8)

    shared = {"turnover": rules.turnover, "servers": servers}
    metrics = [casp.MeanCost(**costs.as_arguments(), **shared), casp.MeanWaiting(**shared), casp.MeanIdle(**shared)]
    metrics.append(casp.MeanOvertime(costs.session_length or 1e6, **shared))
    for metric, values in zip(metrics, expected, strict=True):
        copy = type(metric).from_config(metric.get_config())
        assert float(copy(y_true, steps(starts))) == pytest.approx(values.mean(), rel=1e-4)


@pytest.mark.parametrize("servers", range(1, 7))
def test_the_gradient_agrees_with_finite_differences_of_the_replay(servers):
    starts, durations, costs, rules = case(EVERY_RULE, servers)
    allowances = steps(starts) + np.random.default_rng(0).uniform(0.01, 0.1, starts.shape)
    variable = tf.Variable(allowances)
    with tf.GradientTape() as tape:
        by_loss = cost_by_loss(costs, rules)(rules.stack(durations), variable)

    def replayed(allowances):
        return casp.simulate(allowances.cumsum(axis=1) - allowances, durations, costs, rules=rules).cost

    differences = [(replayed(allowances + step) - replayed(allowances - step)) / 2e-6 for step in 1e-6 * np.eye(13)]
    assert_allclose(tape.gradient(by_loss, variable), np.transpose(differences), atol=1e-5)


@pytest.mark.parametrize("jit_compile", [False, True])
def test_a_graph_for_any_shape_gives_the_same_cost_and_gradient(jit_compile):
    starts, durations, costs, rules = case(EVERY_RULE, 3)

    def cost_and_gradient(y_true, allowances):
        with tf.GradientTape() as tape:
            tape.watch(allowances)
            cost = cost_by_loss(costs, rules)(y_true, allowances)
        return cost, tape.gradient(cost, allowances)

    specs = [tf.TensorSpec(shape, tf.float64) for shape in ((None, None, 3), (None, None))]
    graph = tf.function(cost_and_gradient, input_signature=specs, jit_compile=jit_compile)
    for jobs in (13, 2):
        given = tf.constant(rules.stack(durations)[:, :jobs]), tf.constant(steps(starts)[:, :jobs] + 0.01)
        for compiled, eager in zip(graph(*given), cost_and_gradient(*given), strict=True):
            assert_allclose(compiled, eager, atol=1e-9)


def test_the_chain_gives_the_closed_form_of_one_server():
    root = optimize.brentq(lambda chance: chance - np.exp(-1.25 * (1 - chance)), 0, 0.99)
    assert mean_wait_in_dmc(1.25, 1) == pytest.approx(root / (1 - root))


@pytest.mark.parametrize("servers", [2, 3, 6])
def test_long_runs_of_exponential_jobs_have_the_mean_wait_of_the_dmc_queue(servers):
    interval, durations = 1 / (0.8 * servers), np.random.default_rng(servers).exponential(size=(2000, 1200))
    loss = tf.function(cost_by_loss(casp.Costs(wait=1, idle=1e-12), casp.Rules(servers=servers)))
    whole, warming_up = (loss(part, np.full(part.shape, interval)) for part in (durations, durations[:, :200]))
    assert np.mean(whole - warming_up) / 1000 == pytest.approx(mean_wait_in_dmc(interval, servers), rel=0.03)


@pytest.mark.parametrize("servers", [0, 1.5, True, "2"])
def test_a_bad_number_of_servers_is_named(servers):
    with pytest.raises(casp.CaspError, match="servers"):
        casp.LindleyPinballLoss(servers=servers)


def test_a_model_takes_its_servers_from_the_loss_and_keeps_them_in_its_files(tmp_path):
    features, durations = as_arrays(casp.generate_paper_log(8, 12))
    model = casp.ScheduleModel.dense(durations, seed=0)
    model.compile("adam", casp.LindleyPinballLoss(servers=3))
    model.fit(features, durations, verbose=0)
    allowances = model(features)
    assert not np.any(allowances[:, :2])
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert (loaded.servers, loaded.loss.servers, int(loaded.optimizer.iterations)) == (3, 3, 1)
    assert_allclose(loaded(features), allowances)

    model.save_weights(tmp_path / "model.weights.h5")
    (other := casp.ScheduleModel.dense(durations))(features)
    with pytest.raises(ValueError, match="servers=3"):
        other.load_weights(tmp_path / "model.weights.h5")


def test_compiling_for_other_servers_changes_no_prediction_and_fit_warns():
    features, durations = as_arrays(casp.generate_paper_log(8, 12))
    model = casp.ScheduleModel.dense(durations, seed=0)
    before = model(features)
    model.compile("adam", casp.LindleyPinballLoss(servers=2))
    assert_allclose(model(features), before)
    with pytest.warns(casp.CaspWarning, match="servers=2"):
        model.fit(features, durations, epochs=0, verbose=0)


@pytest.mark.release
@pytest.mark.parametrize("prices", [(1, 1), (1, 5), (5, 1)])
def test_plain_fit_comes_within_three_percent_of_descent_on_the_true_laws(prices):
    past, future, costs = (
        casp.generate_paper_log(3000, 12),
        casp.generate_paper_log(40, 12, seed=1),
        casp.Costs(*prices),
    )
    assert gaps_to_descent([dense_starts(past, future, costs, 3)], future, costs, 3)[0] < 0.03
