import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import casp_keras as casp
from casp_keras.nn.training.batches import Dealer, endless_dataset
from casp_keras.nn.training.judging import StopWhenFlat, is_gain


def scheduler(**settings):
    return casp.Scheduler(**{"session": "date", "features": ["visit", "age"], "max_epochs": 2} | settings)


def is_tuned(fitted):
    return bool(np.any(fitted.model_.forecast.corrections.kernel))


def test_a_default_fit_is_keras_fit_on_the_lindley_loss_with_a_keras_optimizer(clinic, monkeypatch):
    calls, keras_fit, lindley = [], keras.Model.fit, casp.LindleyPinballLoss.call

    def fit(model, *arguments, **options):
        before, traced = model.get_weights(), []
        monkeypatch.setattr(casp.LindleyPinballLoss, "call", lambda *given: traced.append(1) or lindley(*given))
        history = keras_fit(model, *arguments, **options)
        moved = any((old != new).any() for old, new in zip(before, model.get_weights(), strict=True))
        calls.append((model, type(model.optimizer), int(model.optimizer.iterations) > 0, bool(traced), moved))
        return history

    monkeypatch.setattr(keras.Model, "fit", fit)
    fitted = casp.Scheduler(session="date").fit(clinic[0], "minutes")
    assert calls[0] == (fitted.model_, keras.optimizers.Adam, True, True, True)
    pretrained = casp.ScheduleModel.pretrained().get_weights()
    for ours, shipped in zip(fitted.model_.planner.get_weights(), pretrained, strict=True):
        assert_allclose(ours, shipped)


def skewed_log(sessions, seed):
    """Two kinds of job with one median and one spread, whose tails lie on opposite sides."""
    rng = np.random.default_rng(seed)
    side = rng.choice([-1, 1], 8 * sessions)
    minutes = 20 * np.exp(0.4 * side * (rng.exponential(size=len(side)) - 1))
    return pd.DataFrame({"date": np.arange(len(side)) // 8, "kind": side.astype(str), "minutes": minutes})


@pytest.mark.release
@pytest.mark.parametrize("optimizer", ["adam", "lbfgs"])
def test_tuning_learns_a_shape_that_the_regressions_cannot_and_it_serves_other_costs(optimizer):
    tuned = scheduler(features=["kind"], max_epochs=8, optimizer=optimizer, validation_fraction=0.4)
    tuned.fit(skewed_log(1000, 0), "minutes")
    assert tuned.tuning_.kept
    future, pairs = skewed_log(3000, 1), [casp.Costs(1, 5), casp.Costs(5, 1)]
    costs = [-tuned.set_params(costs=pair).score(future, "minutes") for pair in pairs]
    # The true ratios are 1.27 and 1.89, and the regressions give both 1.44. The cost hardly sees the lower tail.
    low, middle, high = tuned.predict_quantiles(pd.DataFrame({"kind": ["-1", "1"]})).to_numpy().T
    assert high[0] / middle[0] < 1.35 < 1.5 < high[1] / middle[1]
    if optimizer == "adam":  # L-BFGS reaches a lower cost, with the lower tail wrong.
        assert (high * low > middle**2).tolist() == [False, True]
    for weight in tuned.model_.forecast.corrections.weights:
        weight.assign(0 * weight)
    untuned = [-tuned.set_params(costs=pair).score(future, "minutes") for pair in pairs]
    assert np.less(costs, untuned).all()
    assert sum(costs) < 0.98 * sum(untuned)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"learning_rate": 3.0}, {"validation_fraction": 0}], ids=["wild", "unchecked"])
def test_weights_that_validation_does_not_support_are_dropped_and_it_says_so(clinic, settings, capsys):
    fitted = scheduler(**settings, verbose=2).fit(clinic[0], "minutes")
    assert (len(fitted.history_["loss"]), is_tuned(fitted), fitted.tuning_.kept) == (2, False, False)
    assert capsys.readouterr().out.splitlines()[-1].startswith("Tuning was discarded")
    if "learning_rate" in settings:
        assert fitted.tuning_.before == pytest.approx(fitted.validation_.learned.cost.mean(), rel=1e-3)
        assert fitted.tuning_.after == pytest.approx(min(fitted.history_["val_cost"]), rel=2e-3)
    else:
        assert fitted.tuning_.before is fitted.tuning_.after is None


@pytest.mark.parametrize("unit", [0.001, 1, 3600])
@pytest.mark.parametrize(("fall", "epochs"), [(0.0001, 4), (0.002, 20)])
def test_training_stops_once_the_validation_cost_is_flat(unit, fall, epochs):
    stopping = StopWhenFlat("val_cost", patience=3, start_from_epoch=0)
    stopping.set_model(model := keras.Sequential())
    model.stop_training = False
    done = 0
    while done < 20 and not model.stop_training:
        stopping.on_epoch_end(done, {"val_cost": 64.7 * unit * (1 - fall) ** done})
        done += 1
    assert done == epochs


def test_a_gain_has_to_stand_out_from_the_noise():
    noise = np.resize([-1.0, 1.0], 100)
    assert [is_gain(noise + gain, np.zeros(100)) for gain in (-0.5, 0.05, 0.5)] == [False, False, True]


@pytest.mark.parametrize(
    "settings", [{}, {"form": "paper"}, pytest.param({"optimizer": "lbfgs"}, marks=pytest.mark.slow)], ids=str
)
def test_a_callback_sees_one_run_and_can_stop_it(clinic, settings, tmp_path):
    class Stop(keras.callbacks.Callback):
        def on_epoch_end(self, epoch, logs=None):
            self.model.stop_training, self.steps = epoch == 1, self.model.optimizer.iterations
            self.steps_at_last_epoch = int(self.steps)

    stop, path = Stop(), tmp_path / "epochs.csv"
    watching = keras.callbacks.EarlyStopping("val_cost", patience=5)
    nested = [stop, (keras.callbacks.CSVLogger(path), watching)]
    fitted = scheduler(max_epochs=9, **settings).fit(clinic[0], "minutes", callbacks=nested)
    assert_allclose(pd.read_csv(path)["val_cost"], fitted.history_["val_cost"], rtol=1e-6)
    assert (len(fitted.history_["loss"]), int(stop.steps)) == (2, stop.steps_at_last_epoch)
    assert watching.best == pytest.approx(min(fitted.history_["val_cost"]))


def test_a_stop_in_the_last_epoch_is_the_end_of_training(clinic):
    class Stop(keras.callbacks.Callback):
        def on_train_batch_end(self, batch, logs=None):
            self.model.stop_training, self.steps = batch == 20, self.model.optimizer.iterations

    scheduler(max_epochs=1, form="paper").fit(clinic[0], "minutes", callbacks=[stop := Stop()])
    assert int(stop.steps) == 21


@pytest.mark.parametrize(("costs_to_vary", "longest"), [(None, 30), (casp.Costs(), 4)])
def test_rare_long_sessions_are_dealt_whole_only_to_a_network_that_must_learn_them(costs_to_vary, longest):
    dealer = Dealer(np.repeat([4, 30], [92, 8]), steps=1, jobs=100, replicas=1, costs_to_vary=costs_to_vary)
    assert dealer.lengths.max() == longest


@pytest.mark.slow
def test_stock_callbacks_change_the_rate_and_save_the_model(clinic, tmp_path):
    saving = keras.callbacks.ModelCheckpoint(tmp_path / "best.keras", "val_cost", save_best_only=True)
    halving = keras.callbacks.LearningRateScheduler(lambda _, rate: rate / 2)
    fitted = scheduler().fit(clinic[0], "minutes", callbacks=keras.callbacks.CallbackList([saving, halving]))
    assert_allclose(fitted.history_["learning_rate"], [0.0025, 0.00125])
    jobs = clinic[1].head(6)
    assert_allclose(keras.saving.load_model(saving.filepath)(fitted.encode(jobs))[0], fitted.predict(jobs), rtol=0.02)


def test_what_is_no_callback_is_named(clinic):
    with pytest.raises(casp.CaspError, match="one is 'stop'"):
        scheduler().fit(clinic[0], "minutes", callbacks=["stop"])


@pytest.mark.slow
def test_a_fit_inside_a_strategys_scope_is_the_fit_outside(clinic):
    with tf.distribute.MirroredStrategy(["CPU:0"]).scope():
        inside = scheduler().fit(clinic[0], "minutes")
    outside = scheduler().fit(clinic[0], "minutes")
    assert_allclose(inside.history_["val_cost"], outside.history_["val_cost"], rtol=1e-4)
    assert_allclose(inside.predict(clinic[1]), outside.predict(clinic[1]), rtol=1e-3)


def test_an_error_in_making_batches_comes_out_as_itself():
    def batches(step):
        if step:
            raise casp.CaspError("The shard has changed.")
        return np.zeros((1, 2, 3), np.float32), np.zeros((1, 2), np.float32)

    with pytest.raises(casp.CaspError, match=r"^The shard"), endless_dataset(batches) as data:
        list(data)
