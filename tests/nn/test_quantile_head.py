"""A network of the user's in front of the planner: with `QuantileHead`, with a head of their own, and with masks."""

import keras
import numpy as np
import pytest
from keras import layers, ops
from numpy.testing import assert_allclose

import casp_keras as casp
from casp_keras.core.quantiles import LEVELS
from tests.support.own_network import gap_to_oracle
from tests.support.warned import allows

pytestmark = pytest.mark.filterwarnings("error:.*does not support masking")

_rng = np.random.default_rng(0)
X = _rng.normal(size=(16, 6, 3)).astype("float32")
Y = _rng.gamma(4, 3, (16, 6)).astype("float32")
Y[:8, 4:] = -1
X[Y < 0] = 0
RISING = np.tile(np.linspace(5, 30, len(LEVELS), dtype="float32"), (1, 3, 1))


def frozen(**costs):
    planner = casp.ScheduleModel.pretrained(**costs)
    planner.trainable = False
    return planner


def scrambled(layer, size=0.3):
    for weight in layer.trainable_weights:
        weight.assign(np.random.default_rng(1).normal(0, size, weight.shape))
    return layer


def stack(*front, **costs):
    return scrambled(keras.Sequential([keras.Input((None, 3)), *front, casp.QuantileHead(Y), frozen(**costs)]))


def test_before_training_every_job_has_the_durations_quantiles():
    durations = np.random.default_rng(0).lognormal(3, 0.5, (4000, 5))
    assert_allclose(casp.QuantileHead(durations)(X)[3, 1], np.quantile(durations, LEVELS), rtol=1e-4)


@pytest.mark.parametrize("durations", [Y, np.full((4, 4), 15), [[0, 0, 0, 600, -1]], 60 * 60 * Y])
@pytest.mark.parametrize("size", [0.1, 1000])
def test_quantiles_are_finite_and_above_0_and_never_cross(durations, size):
    head = casp.QuantileHead(durations)
    head.build(X.shape)
    quantiles = scrambled(head, size)(X).numpy()
    assert np.isfinite(quantiles).all()
    assert (quantiles > 0).all()
    assert (np.diff(quantiles) >= 0).all()


def test_nan_padding_passes_through_the_head_and_leaves_its_weights_whole():
    model = stack()
    padded = np.where(Y[..., None] < 0, np.nan, X)
    model.compile("adam", casp.LindleyPinballLoss())
    model.train_on_batch(padded, Y)
    assert_allclose(model(padded)[:1], np.pad(model(X[:1, :4]), [(0, 0), (0, 2)]), rtol=1e-4, equal_nan=False)


def test_nan_padding_before_a_layer_of_ones_own_stops_training_with_the_remedy():
    model = stack(layers.Dense(4, "relu"))
    model.compile("adam", casp.LindleyPinballLoss())
    with pytest.raises(Exception, match=r"SessionEncoder\(padding=0\)"):
        model.fit(np.where(Y[..., None] < 0, np.nan, X), Y, epochs=3, verbose=0)
    with pytest.raises(casp.CaspError, match="NaN spoils"):
        model(X)


@pytest.mark.parametrize("servers", [1, 2])
def test_a_masked_session_is_booked_and_scored_as_if_alone(servers):
    model = stack(layers.Masking(), layers.Dense(4), servers=servers)
    alone = model(X[:8, :4])
    assert_allclose(model(X[:8]), np.pad(alone, [(0, 0), (0, 2)]), rtol=1e-4, atol=1e-4)
    assert_allclose(model(np.roll(X[:8], 2, axis=1))[:, 2:], alone, rtol=1e-4, atol=1e-4)
    loss = casp.LindleyPinballLoss(servers=servers)
    assert float(loss(np.maximum(Y[:8], 0), model(X[:8]))) == pytest.approx(float(loss(Y[:8, :4], alone)), rel=1e-4)


def test_a_mask_on_means_hides_whatever_the_padding_holds():
    inputs = keras.Input((None, 2))
    masked = layers.Masking(-5.0)(inputs)
    mean, std = (layers.Lambda(lambda x, at=at: x[..., at], mask=lambda _, mask: mask)(masked) for at in (0, 1))
    model = keras.Model(inputs, frozen()({"mean": mean, "std": std}))
    alone = frozen()({"mean": [[20, 30]], "std": [[5, 9]]})
    assert_allclose(model(np.float32([[[20, 5], [30, 9], [-5, -5]]])), np.pad(alone, [(0, 0), (0, 1)]), rtol=1e-5)


def test_the_planners_own_costs_serve_where_its_input_has_none(planner):
    costs = {"wait_cost": 2, "idle_cost": 7, "overtime_cost": 3, "session_length": 40}
    assert_allclose(frozen(**costs)(RISING), planner({"quantiles": RISING} | costs), rtol=1e-6)
    assert_allclose(frozen(idle_cost=7)({"quantiles": RISING, "idle_cost": 1}), planner(RISING), rtol=1e-6)


def test_crossing_and_negative_quantiles_from_a_layer_count_as_sorted_and_0(planner):
    given = RISING[..., ::-1] - 8
    assert_allclose(planner(ops.convert_to_tensor(given)), planner(np.maximum(RISING - 8, 0)), rtol=1e-6)
    with pytest.raises(casp.CaspError, match="must not fall"):
        planner(given)


@allows("not made for")
def test_a_plain_dense_layer_learns_to_be_a_quantile_head():
    keras.utils.set_random_seed(0)
    model = keras.Sequential([layers.Masking(), layers.Dense(8), layers.Dense(len(LEVELS)), frozen()])
    model.compile(keras.optimizers.Adam(0.1), casp.LindleyPinballLoss())
    losses = model.fit(X, Y, epochs=40, verbose=0).history["loss"]
    assert losses[-1] < losses[0] / 3


def test_a_layer_that_gives_negative_deviations_stops_training_with_the_rule():
    inputs = keras.Input((None, 3))
    moments = layers.Dense(2, kernel_initializer="zeros", bias_initializer=keras.initializers.Constant([9, -1]))(inputs)
    model = keras.Model(inputs, frozen()({"mean": moments[..., 0], "std": moments[..., 1]}))
    model.compile("adam", casp.LindleyPinballLoss())
    with pytest.raises(Exception, match=r"A deviation must be finite and 0 or more.*softplus"):
        model.fit(X, Y, verbose=0)


def test_a_model_with_costs_in_the_planner_and_in_its_input_is_saved_whole(tmp_path):
    inputs = keras.Input((None, 3))
    quantiles = casp.QuantileHead(Y)(layers.Masking()(inputs))
    model = scrambled(keras.Model(inputs, frozen(idle_cost=4)({"quantiles": quantiles, "no_show": 0.2})))
    model.save(tmp_path / "own.keras")
    loaded = keras.saving.load_model(tmp_path / "own.keras")
    assert_allclose(loaded(X), model(X), rtol=1e-6)
    assert len(loaded.trainable_weights) == len(model.trainable_weights) == 2


def test_a_heads_scale_goes_with_its_config_and_with_its_weights():
    head = casp.QuantileHead(Y)
    other = casp.QuantileHead(100 * Y)
    expected = head(X)
    other.build(X.shape)
    other.set_weights(head.get_weights())
    assert_allclose(other(X), expected)
    assert_allclose(casp.QuantileHead.from_config(head.get_config())(X), expected)


@pytest.mark.slow
def test_an_exported_stack_takes_sessions_of_any_length(tmp_path):
    model = stack(layers.Masking(), layers.Dense(4), idle_cost=2)
    model.export(tmp_path, verbose=False)
    served = keras.layers.TFSMLayer(str(tmp_path))
    for jobs in (X, X[:3, :2]):
        assert_allclose(served(jobs), model(jobs), rtol=1e-4)


@pytest.mark.release
@pytest.mark.parametrize("seed", range(3))
def test_a_sequential_network_comes_within_2_percent_of_the_oracle(seed):
    assert gap_to_oracle(seed) < 0.02
