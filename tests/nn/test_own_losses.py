"""Losses of the user's: made with `waiting_and_idle`, given to `Scheduler`, and kept out of model folders."""

import json
import pickle
import zipfile
from functools import partial

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import ops
from numpy.testing import assert_allclose
from sklearn.base import clone

import casp_keras as casp
from casp_keras.storage import networks
from tests.support.reference import random_case

LOG = casp.generate_clinic_log(12)


def by_the_clock(durations, allowances, turnover, servers):
    """Serve one session job by job. Return each job's wait, and the idle time before it."""
    free = [0.0] * servers
    due = 0.0
    times = np.zeros((2, len(durations)))
    for job in np.flatnonzero(durations >= 0):
        free.sort()
        times[:, job] = max(free[0] - due, 0), max(due - free[0], 0)
        free[0] = max(free[0], due) + durations[job] + turnover
        due += allowances[job]
    return times


def dear_waiting(durations, allowances, price=20):
    waiting, idle = casp.waiting_and_idle(durations, allowances)
    return price * waiting + idle


class Squared(casp.LindleyPinballLoss):
    def call(self, y_true, y_pred):
        return super().call(y_true, y_pred) ** 2


def fit(loss="pinball", **settings):
    return casp.Scheduler(session="date", features=["visit"], max_epochs=1, loss=loss, **settings).fit(LOG, "minutes")


@pytest.mark.parametrize("seed", range(12))
def test_waiting_and_idle_are_those_of_a_plain_loop(seed):
    durations, allowances, _ = random_case(seed)
    rules = {"turnover": seed % 2, "servers": 1 + seed % 3}
    expected = np.stack([by_the_clock(*one, **rules) for one in zip(durations, allowances, strict=True)], axis=1)
    assert_allclose(casp.waiting_and_idle(durations, tf.constant(allowances), **rules), expected, atol=1e-9)


def test_their_gradient_is_that_of_small_steps():
    durations, allowances, _ = random_case(1)
    variable = tf.Variable(allowances)
    with tf.GradientTape() as tape:
        total = ops.sum(dear_waiting(durations, variable) ** 2)
    step = 1e-6 * np.random.default_rng(0).normal(size=allowances.shape)
    moved = ops.sum(dear_waiting(durations, variable + step) ** 2)
    assert float(moved - total) == pytest.approx(float(ops.sum(tape.gradient(total, variable) * step)), rel=1e-3)


def test_a_function_of_them_is_a_loss_behind_a_mask():
    model = keras.Sequential([keras.layers.Masking(), keras.layers.Dense(1, kernel_initializer="ones")])
    model.compile("adam", dear_waiting)
    x = np.float32([[[10], [10], [10], [0]]])
    assert model.evaluate(x, np.float32([[12, 5, 9, 0]]), verbose=0) == pytest.approx((20 * 2 + 3) / 3)


@pytest.fixture(scope="module")
def own():
    return fit(dear_waiting)


def test_a_scheduler_books_by_a_loss_of_the_users(own):
    tight = fit(partial(dear_waiting, price=0.05))
    assert own.predict(LOG).mean() > 1.1 * LOG["minutes"].mean() > 1.1 * tight.predict(LOG).mean()
    assert own.model_.loss is dear_waiting
    assert clone(own).loss is dear_waiting
    assert own.tuning_ is None


def test_such_a_scheduler_is_stored_without_the_code_and_asks_for_it_to_fit_again(own, tmp_path):
    own.save(tmp_path)
    loaded = casp.load(tmp_path)
    assert_allclose(loaded.predict(LOG), own.predict(LOG))
    with pytest.raises(casp.CaspError, match="Set loss again"):
        loaded.fit(LOG, "minutes")
    assert_allclose(pickle.loads(pickle.dumps(own)).predict(LOG), own.predict(LOG))


@pytest.mark.slow
def test_a_function_gets_the_schedulers_turnover_servers_and_no_shows():
    log = casp.generate_clinic_log(12, no_shows=True)
    rules = casp.Rules(turnover=10, servers=2, no_show="missed")
    settings = {"session": "date", "features": ["visit"], "max_epochs": 1, "rules": rules}

    def cost(durations, allowances, turnover, servers):
        waiting, idle = casp.waiting_and_idle(durations, allowances, turnover=turnover, servers=servers)
        return ops.sum(waiting + idle, axis=1)

    own, built_in = (
        casp.Scheduler(**settings, loss=one) for one in (cost, casp.LindleyPinballLoss(turnover=10, servers=2))
    )
    assert_allclose(own.fit(log, "minutes").predict(log), built_in.fit(log, "minutes").predict(log), rtol=0.02)
    with pytest.raises(casp.CaspError, match="takes no turnover"):
        own.set_params(loss=dear_waiting).fit(log, "minutes")


def test_the_packages_own_loss_is_stored_and_other_prices_than_the_schedulers_are_reported(tmp_path):
    with pytest.warns(casp.CaspWarning, match="loss has idle_cost=9.0, and the scheduler 1.0"):
        fit(casp.LindleyPinballLoss(idle_cost=9)).save(tmp_path)
    assert casp.load(tmp_path).loss.costs == casp.Costs(1, 9)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (casp.LindleyPinballLoss, "unless it is a Keras loss"),
        (casp.LindleyPinballLoss(servers=2), "servers=2"),
        (lambda durations, allowances: ops.sqrt(durations - 1000), "must be finite"),
    ],
)
def test_a_loss_that_cannot_train_is_refused(loss, message):
    with pytest.raises(casp.CaspError, match=message):
        fit(loss)


class Stubborn(keras.optimizers.SGD):
    pass


@pytest.mark.parametrize(
    "parts",
    [
        {"loss": Squared()},
        {"loss": lambda durations, allowances: allowances},
        {"loss": partial(dear_waiting, price=2)},
        {"loss": casp.LindleyPinballLoss(), "metrics": [dear_waiting]},
        {"loss": casp.LindleyPinballLoss(), "optimizer": Stubborn()},
    ],
)
def test_nothing_of_the_users_that_a_model_was_compiled_with_is_stored(parts, tmp_path):
    model = casp.ScheduleModel.dense([10.0, 20.0])
    model.compile(**parts)
    x = np.ones((1, 3, 2))
    expected = model(x)
    (tmp_path / "n.keras").write_bytes(stored := networks.pack(model, has_own_encoder=False))
    assert not json.loads(zipfile.ZipFile(tmp_path / "n.keras").read("config.json")).get("compile_config")
    assert_allclose(networks.unpack(stored)(x), expected)
    assert model.loss is parts["loss"]


def test_a_network_that_was_stored_with_a_users_loss_opens_without_it(tmp_path):
    model = casp.ScheduleModel.dense([10.0, 20.0])
    model.compile("adam", Squared())
    expected = model(np.ones((1, 3, 2)))
    model.save(tmp_path / "n.keras")
    assert_allclose(networks.unpack((tmp_path / "n.keras").read_bytes())(np.ones((1, 3, 2))), expected)
