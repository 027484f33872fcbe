import json

import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose

import casp_keras as casp
from casp_keras.nn.images.encoders import PaperEncoder, SymmetricEncoder
from casp_keras.nn.images.reader import copy_of
from tests.support.reference import run_python

LOSSES = {"allowances": casp.LindleyPinballLoss(), "labels": casp.LabelLoss()}


def batch(padding=0):
    rng = np.random.default_rng(0)
    widen = [(0, 0), (0, padding)]
    durations = np.pad(rng.uniform(5, 9, (4, 3)), widen, constant_values=-1)
    labels = np.pad(rng.integers(0, 2, (4, 3)), widen, constant_values=-1).astype(float)
    images = np.pad(rng.random((4, 3, 10, 10, 1)), widen + [(0, 0)] * 3, constant_values=np.nan)
    features = np.pad(rng.random((4, 3, 2)), [*widen, (0, 0)], constant_values=np.nan)
    return {"images": images, "features": features}, {"allowances": durations, "labels": labels}


def own_encoder():
    convolution = keras.layers.Conv2D(3, 3, kernel_initializer=keras.initializers.GlorotUniform(1))
    return keras.Sequential([keras.Input((10, 10, 1)), convolution, keras.layers.BatchNormalization(momentum=0.5)])


@pytest.mark.slow
def test_padding_changes_neither_loss_nor_any_weight_or_batch_statistic():
    results = []
    for padding in (0, 4):
        x, y = batch(padding)
        model = casp.ScheduleModel.cnn(y["allowances"], encoder=own_encoder(), labels=1, seed=0)
        model.compile(keras.optimizers.SGD(0.01), loss=LOSSES)
        history = model.fit(x, y, epochs=2, shuffle=False, verbose=0).history
        results.append([history["allowances_loss"], history["labels_loss"], *model.get_weights()])
    for plain, padded in zip(*results, strict=True):
        assert_allclose(plain, padded, rtol=1e-4, atol=1e-5)


def test_the_cost_alone_trains_the_encoder_and_needs_no_features():
    x, y = batch(1)
    encoder = own_encoder()
    before = encoder.get_weights()[0]
    model = casp.ScheduleModel.cnn(y["allowances"], encoder=encoder, seed=0)
    model.compile("adam", loss=casp.LindleyPinballLoss())
    model.fit(x["images"], y["allowances"], epochs=2, verbose=0)
    assert np.abs(encoder.get_weights()[0] - before).min() > 0
    assert ((model.predict(x["images"], verbose=0) > 0) == (y["allowances"] > 0)).all()


def test_the_label_loss_is_the_cross_entropy_of_the_known_labels():
    labels, chances = np.array([[[1, 0], [-1, -1]], [[0, -1], [1, 1]]]), np.linspace(0.1, 0.8, 8).reshape(2, 2, 2)
    expected = -np.log([0.1 * 0.8, 0.5 * 0.7 * 0.8])
    assert_allclose(casp.LabelLoss(reduction=None)(labels, chances), expected, rtol=1e-5)


@pytest.mark.parametrize("kind", [SymmetricEncoder, PaperEncoder])
def test_augmentation_happens_in_training_only(kind):
    encoder, images = kind(), casp.generate_phantoms(2).images[..., None] / 255
    assert_allclose(encoder(images), encoder(images))
    assert not np.allclose(encoder(images, training=True), encoder(images, training=True))


def test_the_papers_encoder_has_the_papers_convolutions():
    encoder = PaperEncoder()
    encoder(np.zeros((1, 64, 64, 1)))
    shapes = [weight.shape for weight in encoder.trainable_weights[::2]]
    assert shapes == [(2, 2, 1, 32), (2, 2, 32, 64), (2, 2, 64, 128), (47 * 47 * 128, 32)]


@pytest.mark.parametrize("size", [50, 64])
def test_the_default_encoder_sees_the_same_in_a_turned_or_mirrored_image(size):
    image = casp.generate_phantoms(2, size=size).images[..., None] / 255
    seen = SymmetricEncoder()(np.stack([image[0], np.rot90(image[0]), image[0].swapaxes(0, 1), image[1]])).numpy()
    assert_allclose(seen[1:3], seen[[0, 0]], atol=1e-6)
    assert not np.allclose(seen[3], seen[0], atol=1e-5)


def test_a_copy_of_an_encoder_computes_the_same():
    class Doubling(keras.layers.Layer):
        def call(self, values):
            return 2 * values

    images, scaling = batch()[0]["images"][0], keras.layers.Normalization()
    scaling.adapt(images)
    inner = keras.Sequential([Doubling(), keras.layers.Lambda(lambda values: values + 1)])
    encoder = keras.Sequential([keras.Input((10, 10, 1)), scaling, inner, keras.layers.Dense(2)])
    assert_allclose(copy_of(encoder)(images), encoder(images), rtol=1e-5)


def test_wrong_inputs_are_named():
    x, y = batch(1)
    model = casp.ScheduleModel.cnn(y["allowances"], encoder=own_encoder(), labels=1, seed=0)
    with pytest.raises(casp.CaspError, match="height, width, channels"):
        model(x["images"][..., 0])
    with pytest.raises(casp.CaspError, match="signed"):
        model(np.zeros((1, 2, 10, 10, 1), int))
    with pytest.raises(casp.CaspError, match="from 0 to 1"):
        casp.ScheduleModel.cnn(y["allowances"]).fit(255 * x["images"], y["allowances"])
    model.compile("adam", LOSSES)
    with pytest.raises(casp.CaspError, match="NaN where the duration is negative"):
        model.fit({**x, "features": np.nan_to_num(x["features"])}, y)


SERVE = """
import json, sys, numpy as np, tensorflow as tf
inputs = {name: tf.constant(values, tf.float32) for name, values in np.load(sys.argv[1] + "/x.npz").items()}
served = tf.saved_model.load(sys.argv[1] + "/saved").signatures["serving_default"](**inputs)["allowances"]
assert "casp_keras" not in sys.modules
import casp_keras, keras
model = keras.saving.load_model(sys.argv[1] + "/m.keras")
assert model.optimizer.iterations == 3
loaded = model(inputs)["allowances"]
print(json.dumps([served.numpy().tolist(), loaded.numpy().tolist()]))
"""


@pytest.mark.release
def test_the_export_and_the_keras_file_give_the_same_allowances_in_a_new_process(tmp_path):
    x, y = batch()
    model = casp.ScheduleModel.cnn(y["allowances"], labels=1, seed=0)
    model.compile("adam", loss=LOSSES)
    model.fit(x, y, epochs=3, verbose=0)
    model.save(tmp_path / "m.keras")
    model.export(tmp_path / "saved")
    np.savez(tmp_path / "x.npz", **batch(2)[0])
    for allowances in json.loads(run_python(SERVE, tmp_path)):
        assert_allclose(allowances, model(batch(2)[0])["allowances"], rtol=1e-5)
