"""`adapt`, and models for durations of any size under any precision."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import casp_keras as casp

_rng = np.random.default_rng(0)
X = (_rng.normal(size=(20, 5, 3)) * [1, 90, 0] + [0, 3000, 7]).astype("float32")
Y = _rng.uniform(1800, 9000, (20, 5)).astype("float32")
X[:7, 3:] = np.nan
Y[:7, 3:] = -1
SCALED = (X - np.nanmean(X, axis=(0, 1))) / [*np.nanstd(X, axis=(0, 1))[:2], 1]


@pytest.fixture
def adapted():
    model = casp.ScheduleModel.dense(seed=0)
    model.adapt(X, Y)
    return model


def test_an_adapted_model_books_as_one_that_is_given_the_durations_and_scaled_features(adapted):
    assert_allclose(adapted(X), casp.ScheduleModel.dense(Y, seed=0)(SCALED), rtol=1e-4)


def test_batches_adapt_a_built_model_as_arrays_do_a_new_one(adapted):
    model = casp.ScheduleModel.dense([1.0], seed=0)
    model.build(X.shape)
    model.adapt(tf.data.Dataset.from_tensor_slices((np.nan_to_num(X, nan=-999), Y)).batch(3))
    assert_allclose(model(X), adapted(X), rtol=1e-5)


def test_the_scales_are_in_files_and_weights_and_training_leaves_them_alone(adapted, tmp_path):
    before = adapted.feature_scales.numpy()
    adapted.compile("adam", casp.LindleyPinballLoss())
    adapted.fit(X, Y, verbose=0)
    assert_allclose(adapted.feature_scales.numpy(), before)
    adapted.save(tmp_path / "m.keras")
    adapted.save_weights(tmp_path / "m.weights.h5")
    from_file = casp.ScheduleModel.dense()
    from_list = casp.ScheduleModel.dense()
    from_file.build(X.shape)
    from_list.build(X.shape)
    from_file.load_weights(tmp_path / "m.weights.h5")
    from_list.set_weights(adapted.get_weights())
    for other in (keras.saving.load_model(tmp_path / "m.keras"), from_file, from_list):
        assert_allclose(other(X), adapted(X))


def test_a_model_without_a_scale_says_what_to_call():
    with pytest.raises(casp.CaspError, match=r"Call adapt\(x, y\) first"):
        casp.ScheduleModel.dense()(SCALED)


def test_features_of_another_width_are_refused(adapted):
    with pytest.raises(casp.CaspError, match="is for 3 features, but got 2"):
        adapted(X[..., :2])


@pytest.fixture(params=["mixed_float16", "mixed_bfloat16", "float16"])
def half_precision(request):
    keras.config.set_dtype_policy(request.param)
    yield
    keras.config.set_dtype_policy("float32")


@pytest.mark.parametrize("settings", [{}, {"form": "paper"}, {"servers": 2, "session_length": 90_000}])
def test_half_precision_changes_no_time_in_seconds(settings, half_precision):
    exact = casp.ScheduleModel.dense(Y, seed=0, dtype="float32", **settings)(SCALED)
    assert_allclose(casp.ScheduleModel.dense(Y, seed=0, **settings)(SCALED), exact, equal_nan=False)


def test_nor_does_it_reach_the_quantile_head(half_precision):
    assert_allclose(casp.QuantileHead(100 * Y)(SCALED[7:]), 100 * casp.QuantileHead(Y)(SCALED[7:]), rtol=1e-5)


@pytest.mark.slow
def test_images_are_read_in_half_precision_and_training_in_seconds_stays_finite():
    encoder = keras.Sequential([keras.layers.Conv2D(2, 3, dtype="mixed_float16")])
    model = casp.ScheduleModel.cnn(encoder=encoder, dtype="mixed_float16")
    x = {"images": np.random.default_rng(1).integers(256, size=(20, 5, 4, 4, 1), dtype="uint8"), "features": X}
    model.adapt(x, Y)
    model.compile("adam", casp.LindleyPinballLoss())
    assert np.isfinite(model.fit(x, Y, epochs=3, verbose=0).history["loss"]).all()
    assert model.reader.scores.compute_dtype == "float16"
    assert model(x).numpy()[Y > 0] == pytest.approx(Y[Y > 0].mean(), rel=0.5)
