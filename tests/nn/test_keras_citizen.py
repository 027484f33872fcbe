"""Masks, ragged and zero-padded batches, layers in front, raw features, weights files and TFLite."""

import h5py
import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

from casp_keras import (
    CaspError,
    CaspWarning,
    Costs,
    LabelLoss,
    LindleyPinballLoss,
    MeanCost,
    ScheduleModel,
    pad_sessions,
)
from casp_keras.nn.checks import check_padding
from casp_keras.nn.images.reader import copy_of
from tests.support.reference import serve_all

pytestmark = pytest.mark.filterwarnings("error:.*does not support masking")

_rng = np.random.default_rng(0)
FEATURES = [_rng.uniform(size=(jobs, 3)).astype("float32") for jobs in _rng.integers(2, 9, 32)]
DURATIONS = [_rng.gamma(9, 1 + one[:, 0]).astype("float32") for one in FEATURES]
X, Y = pad_sessions(FEATURES, DURATIONS)
X_ZEROS, Y_ZEROS = np.nan_to_num(X), np.maximum(Y, 0)
RAW = X * [1, 90, 3000]
SPECS = tf.TensorSpec([None, 3]), tf.TensorSpec([None])


def compiled(model, **options):
    model.compile("adam", LindleyPinballLoss(), metrics=[MeanCost()], **options)
    return model


def dense(durations=Y, **settings):
    """With random weights throughout, so that a job's neighbours matter."""
    model, rng = ScheduleModel.dense(durations, seed=0, **settings), np.random.default_rng(1)
    model.build(X.shape)
    for weight in model.trainable_weights:
        weight.assign(rng.normal(0, 0.15, weight.shape))
    return model


def behind(*layers, model=None, **options):
    return compiled(keras.Sequential([keras.Input((None, 3)), *layers, model or dense()]), **options)


def sessions():
    return tf.data.Dataset.from_generator(lambda: zip(FEATURES, DURATIONS, strict=True), output_signature=SPECS)


def ragged(rows):
    return tf.RaggedTensor.from_row_lengths(np.concatenate(rows), [len(row) for row in rows])


def one_by_one(model):
    """The allowances and the mean cost of each session alone, which needs no padding."""
    booked = [model(one[None]).numpy() for one in FEATURES]
    costs = [serve_all(one, durations[None], Costs())[0] for one, durations in zip(booked, DURATIONS, strict=True)]
    return np.concatenate([np.pad(one, [(0, 0), (0, Y.shape[1] - one.size)]) for one in booked]), np.mean(costs)


def cost_of(model, *data):
    return model.evaluate(*data, verbose=0, return_dict=True)["cost"]


@pytest.mark.parametrize("form", ["context", "paper"])
def test_a_masking_layer_in_front_marks_padding_for_the_model_the_loss_and_the_metrics(form, tmp_path):
    model = dense(form=form)
    allowances, cost = one_by_one(model)
    assert_allclose(model(X_ZEROS, mask=Y >= 0), allowances, rtol=1e-5)
    outer = behind(keras.layers.Masking(), model=model)
    assert_allclose(outer.evaluate(sessions().padded_batch(16), steps=2, verbose=0), [cost / 2, cost], rtol=1e-5)
    outer.save(tmp_path / "m.keras")
    reloaded = keras.saving.load_model(tmp_path / "m.keras", compile=False)
    assert_allclose(reloaded.predict(X_ZEROS, verbose=0), allowances, rtol=1e-5)


def test_a_functional_model_may_pass_the_mask_itself():
    model, features, mask = dense(), keras.Input((None, 3)), keras.Input((None,), dtype="bool")
    cost = one_by_one(model)[1]
    outer = compiled(keras.Model([features, mask], model(features, mask=mask)))
    assert_allclose(cost_of(outer, [X_ZEROS, Y >= 0], Y_ZEROS), cost, rtol=1e-5)


@pytest.mark.parametrize("is_traced", [False, True])
def test_a_mask_holds_without_the_last_allowance(is_traced):
    allowances, cost = one_by_one(dense())

    def loss(durations, given):
        return LindleyPinballLoss()(durations, keras.layers.Masking()(given))

    traced = tf.function(loss, [tf.TensorSpec([None, None]), tf.TensorSpec([None, None, 1])])
    assert_allclose((traced if is_traced else loss)(Y_ZEROS, allowances[:, :-1, None]), cost / 2, rtol=1e-5)


@pytest.mark.slow
def test_ragged_sessions_cost_and_book_what_each_does_alone():
    model, x, y = compiled(dense()), ragged(FEATURES), ragged(DURATIONS)
    allowances, cost = one_by_one(model)
    batches = sessions().ragged_batch(16).apply(tf.data.experimental.assert_cardinality(2))
    for booked in (model(x), model.predict(x, batch_size=5, verbose=0), model.predict_on_batch(x)):
        assert_allclose(booked, allowances, rtol=1e-5)
    assert_allclose([cost_of(model, x, y), cost_of(model, batches)], cost, rtol=1e-5)
    assert_allclose(MeanCost()(y, tf.RaggedTensor.from_tensor(allowances, y.row_lengths())), cost, rtol=1e-5)
    assert_allclose(cost_of(behind(model=dense()), batches), cost, rtol=1e-5)
    for data, in_xla in [([batches], False), ([x, y], True)]:
        fitted = compiled(model, jit_compile=in_xla).fit(*data, validation_data=(x, y), shuffle=False, verbose=0)
        assert_allclose(fitted.history["val_cost"], one_by_one(model)[1], rtol=1e-4)


def test_nested_lists_made_ragged_train():
    x, y = (tf.ragged.constant([one.tolist() for one in rows]) for rows in (FEATURES, DURATIONS))
    model = compiled(ScheduleModel.dense(Y, seed=0))
    assert np.isfinite(model.fit(x, y, validation_split=0.25, verbose=0).history["val_cost"]).all()


def test_the_image_model_takes_masks_and_ragged_batches():
    rng = np.random.default_rng(0)
    images = [rng.integers(1, 256, (jobs, 4, 4, 1), dtype="uint8") for jobs in (2, 4, 3)]
    durations = [rng.gamma(9, 1, len(one)).astype("float32") for one in images]
    x, y = pad_sessions(images, durations)
    model = ScheduleModel.cnn(y, encoder=keras.Sequential([keras.layers.Flatten()]), labels=1, seed=0)
    expected = model(x)["allowances"]
    assert_allclose(model(ragged(images))["allowances"], expected, rtol=1e-5)
    pixels = keras.Input((None, 4, 4, 1))
    outer = keras.Model(pixels, model(keras.layers.Masking()(pixels)))
    assert_allclose(outer.predict(np.nan_to_num(x), verbose=0)["allowances"], expected, rtol=1e-5)
    for one in (model, outer):
        one.compile("adam", {"allowances": LindleyPinballLoss(), "labels": LabelLoss()})
    labels = [np.ones_like(one) for one in durations]
    true = model.evaluate(x, {"allowances": y, "labels": np.sign(y)}, verbose=0)
    targets = {"allowances": ragged(durations), "labels": ragged(labels)}
    assert_allclose(model.evaluate(ragged(images), targets, verbose=0), true, rtol=1e-5)
    zeros = {"allowances": np.maximum(y, 0), "labels": np.float32(y > 0)}
    assert_allclose(outer.evaluate(np.nan_to_num(x), zeros, verbose=0), true, rtol=1e-4)


def zero_batches(size):
    return sessions().padded_batch(size).apply(tf.data.experimental.assert_cardinality(32 // size))


@pytest.mark.parametrize(
    "use",
    [
        lambda model: model.fit(X_ZEROS, Y_ZEROS, verbose=0),
        lambda model: model.fit(X, Y, validation_data=zero_batches(16), verbose=0),
        lambda model: model.evaluate(zero_batches(2), verbose=0),
        lambda model: model.evaluate(tf.constant(X_ZEROS[:, ::-1]), tf.constant(Y_ZEROS[:, ::-1]), verbose=0),
        lambda model: model.evaluate((batch for batch in [(X_ZEROS, Y_ZEROS)]), steps=1, verbose=0),
        lambda model: model.predict(X_ZEROS, verbose=0),
        lambda model: model.train_on_batch(X_ZEROS, Y_ZEROS),
        lambda model: model(X_ZEROS),
    ],
)
def test_padding_with_zeros_draws_a_warning(use):
    with pytest.warns(CaspWarning, match="padding_values"):
        use(compiled(dense()))


def test_padding_that_a_datasets_features_do_not_show_is_refused_and_under_xla_gives_a_loss_of_nan():
    batches = tf.data.Dataset.from_tensors((X_ZEROS, Y))
    with pytest.raises(tf.errors.InvalidArgumentError, match="must be NaN"):
        compiled(dense()).evaluate(batches, verbose=0)
    assert np.isnan(compiled(dense(), jit_compile=True).evaluate(batches, verbose=0)[0])


def test_a_loss_of_ones_own_gets_no_mask_for_padding_with_nan():
    model = dense()
    model.compile("adam", lambda durations, allowances: tf.reduce_sum(allowances, axis=1))
    assert_allclose(model.evaluate(X, Y, verbose=0), one_by_one(model)[0].sum(axis=1).mean(), rtol=1e-5)


def test_the_padding_that_the_warning_advises_gives_the_true_cost():
    model, batches = compiled(dense()), sessions().padded_batch(16, padding_values=(np.nan, -1.0))
    assert_allclose(model.evaluate(batches, steps=2, verbose=0)[1], one_by_one(model)[1], rtol=1e-5)


def test_a_nested_model_that_is_called_warns_of_raw_features():
    with pytest.warns(CaspWarning, match="Scale the features"):
        behind(keras.layers.Rescaling(2, -1))(RAW)


@pytest.mark.parametrize("share", [0.02, 0.3, 0.9])
def test_jobs_that_are_all_zeros_draw_no_warning(share):
    rng = np.random.default_rng(0)
    takes_time = rng.uniform(size=(256, 6)) > share
    check_padding(rng.normal(size=(256, 6, 2)) * takes_time[:, :, None], 10.0 * takes_time)
    kinds = -np.sort(-rng.integers(3, size=(200, 6, 1)), axis=1)
    check_padding(kinds)
    check_padding(kinds, 10.0 + kinds[:, :, 0])
    check_padding(rng.normal(size=kinds.shape), 10.0 * kinds[:, :, 0])


def test_a_one_pass_source_loses_no_batch():
    model = compiled(dense())
    source = zip(FEATURES, DURATIONS, strict=True)
    batches = tf.data.Dataset.from_generator(lambda: source, output_signature=SPECS).batch(1)
    assert_allclose(model.evaluate(batches, steps=32, verbose=0)[1], one_by_one(model)[1], rtol=1e-5)


@pytest.mark.slow
def test_an_endless_dataset_still_needs_its_steps_and_a_finite_one_does_not():
    batches, counts = tf.data.Dataset.from_tensor_slices((X, Y)).batch(8), []
    count = keras.callbacks.LambdaCallback(on_train_begin=lambda _: counts.append(count.params["steps"]))
    model = compiled(dense())
    model.fit(batches, callbacks=[count], shuffle=False, verbose=0)
    model.fit(batches.repeat(), steps_per_epoch=70, callbacks=[count], shuffle=False, verbose=0)
    assert counts == [4, 70]


@pytest.mark.parametrize(
    "use",
    [
        lambda model: model.fit(RAW, Y, verbose=0),
        lambda model: model.fit(X, Y, validation_data=(RAW, Y), verbose=0),
        lambda model: model.fit(tf.data.Dataset.from_tensors((RAW, Y)), shuffle=False, verbose=0),
        lambda model: model.predict(tf.constant(RAW), verbose=0),
        lambda model: model(RAW),
    ],
)
def test_raw_features_draw_a_warning(use):
    with pytest.warns(CaspWarning, match="feature 2 is over 1,000"):
        use(compiled(dense()))


def test_features_of_size_ten_and_large_estimates_draw_none():
    dense()(np.full((2, 3, 3), 10.0))
    ScheduleModel.dense(Y, spread=0.3)(np.tile([30.0, 0.0, 1.0], (2, 3, 1)))


@pytest.mark.slow
def test_a_layer_that_nan_has_spoilt_is_refused_with_the_remedy():
    with pytest.raises(tf.errors.InvalidArgumentError, match="Masking"):
        behind(keras.layers.Dense(3)).fit(X, Y, epochs=2, verbose=0)
    adapted = keras.layers.Normalization()
    adapted.adapt(X)
    with pytest.raises(CaspError, match="Masking"):
        behind(adapted)(X)
    with pytest.raises(tf.errors.InvalidArgumentError, match="Masking"):
        behind(adapted).predict(X, verbose=0)
    assert np.isnan(cost_of(behind(adapted, jit_compile=True), X, Y))


@pytest.mark.slow
def test_so_is_one_in_a_subclassed_model():
    class Outer(keras.Model):
        def __init__(self):
            super().__init__()
            self.front, self.inner = keras.layers.Dense(3), ScheduleModel.dense(Y, seed=0)

        def call(self, features):
            return self.inner(self.front(features))

    with pytest.raises(tf.errors.InvalidArgumentError, match="Masking"):
        compiled(Outer()).fit(X, Y, epochs=2, verbose=0)


@pytest.mark.slow
def test_the_remedy_trains_layers_in_front_on_raw_features():
    adapted = keras.layers.Normalization()
    adapted.adapt(RAW[Y >= 0])
    outer = behind(keras.layers.Masking(-999), adapted, keras.layers.Dense(4), model=ScheduleModel.dense(Y, seed=0))
    x = np.nan_to_num(RAW, nan=-999)
    costs = outer.fit(x, Y, epochs=20, verbose=0).history["cost"]
    assert costs[-1] < costs[0]
    assert ((outer(x).numpy() > 5) == (Y >= 0)).all()


def test_a_batch_of_padding_alone_books_zero():
    assert not dense()(np.full((1, 2, 3), np.nan)).numpy().any()


@pytest.mark.parametrize("wrap", [lambda model: model, lambda model: behind(model=model)], ids=["alone", "nested"])
def test_weights_bring_their_scale_also_to_a_compiled_graph(wrap, tmp_path):
    saved, other = wrap(dense()), wrap(dense(3 * Y))
    saved.save_weights(tmp_path / "m.weights.h5")
    other.predict(X, verbose=0)
    other.load_weights(tmp_path / "m.weights.h5")
    assert_allclose(other.predict(X, verbose=0), saved(X), rtol=1e-5)
    other.save(tmp_path / "m.keras")
    assert_allclose(keras.saving.load_model(tmp_path / "m.keras", compile=False)(X), saved(X), rtol=1e-5)


def test_set_weights_and_a_weights_file_bring_the_durations_scale_and_the_sessions_length(tmp_path):
    saved = dense(session_length=60)
    saved.save_weights(tmp_path / "m.weights.h5")
    given, loaded = (dense(10 * Y, session_length=900) for _ in range(2))
    given.set_weights(saved.get_weights())
    loaded.load_weights(tmp_path / "m.weights.h5")
    assert_allclose([given(X), loaded(X)], [saved(X)] * 2)
    with pytest.raises(ValueError, match="could not be loaded"):
        dense().load_weights(tmp_path / "m.weights.h5")


def test_weights_are_refused_by_a_model_that_lacks_one_of_their_scales_and_the_config_follows_them(tmp_path):
    dense(form="paper", spread=0.3).save_weights(tmp_path / "m.weights.h5")
    with pytest.raises(ValueError, match="spread"):
        dense(form="paper").load_weights(tmp_path / "m.weights.h5")
    loaded = dense(form="paper", spread=0.9)
    loaded.load_weights(tmp_path / "m.weights.h5")
    assert loaded.get_config()["spread"] == pytest.approx(0.3)


def test_an_encoder_is_copied_with_unregistered_layers_inside_its_layers():
    class Inner(keras.layers.Dense):
        pass

    class Outer(keras.layers.TimeDistributed):
        pass

    encoder = keras.Sequential([keras.Input((4, 3)), Outer(Inner(2))])
    assert_allclose(copy_of(encoder)(np.ones((1, 4, 3))), encoder(np.ones((1, 4, 3))))


def test_without_a_seed_of_its_own_a_model_follows_that_of_keras():
    def allowances(keras_seed, seed=None):
        keras.utils.set_random_seed(keras_seed)
        return ScheduleModel.dense(Y, seed=seed)(X).numpy().tolist()

    assert allowances(1) == allowances(1) != allowances(2)
    assert allowances(1, seed=5) == allowances(2, seed=5)


def test_a_weights_file_without_scales_still_loads(tmp_path):
    saved, other = dense(), ScheduleModel.dense(Y, seed=0)
    saved.save_weights(tmp_path / "m.weights.h5")
    with h5py.File(tmp_path / "m.weights.h5", "a") as file:
        file["vars"].clear()
    other.build(X.shape)
    other.load_weights(tmp_path / "m.weights.h5")
    assert_allclose(other(X), saved(X))


def in_tflite(folder):
    lite = tf.lite.TFLiteConverter.from_saved_model(str(folder), signature_keys=["serving_default"]).convert()
    return tf.lite.Interpreter(model_content=lite).get_signature_runner()


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"form": "paper"}, {"spread": 0.3, "session_length": 20}, {"servers": 3}])
def test_tflite_books_the_same_for_padded_sessions(settings, tmp_path):
    model = dense(**settings)
    model.export(tmp_path)
    assert_allclose(in_tflite(tmp_path)(features=X)["allowances"], one_by_one(model)[0], rtol=1e-4)


@pytest.mark.slow
def test_a_nested_model_converts_to_tflite_too(tmp_path):
    outer = behind(keras.layers.Masking())
    outer.export(tmp_path, verbose=False)
    run = in_tflite(tmp_path)
    (booked,) = run(**dict.fromkeys(run.get_input_details(), X_ZEROS)).values()
    assert_allclose(booked, outer(X_ZEROS), rtol=1e-4)


@pytest.mark.slow
def test_so_does_a_model_of_images_alone(tmp_path):
    images = np.random.default_rng(0).uniform(size=(2, 3, 4, 4, 1)).astype("float32")
    model = ScheduleModel.cnn(Y, encoder=keras.layers.Flatten())
    expected = model(images)
    model.export(tmp_path)
    assert_allclose(in_tflite(tmp_path)(images=images)["allowances"], expected, rtol=1e-4)
