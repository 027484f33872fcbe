import json

import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

from casp_keras import CaspError, Costs, LindleyPinballLoss, MeanCost, ScheduleModel, pad_sessions
from tests.support.reference import run_python, serve_all


def sample(sessions, jobs, seed):
    rng = np.random.default_rng(seed)
    features = rng.uniform(-1, 1, (sessions, jobs, 2)).astype(np.float32)
    return features, rng.gamma(25, (10 + 6 * features[:, :, 0]) / 25)


@pytest.fixture(scope="module")
def models():
    features, durations = sample(3000, 6, seed=0)
    durations[0, 0] = 1e6
    trained = {form: ScheduleModel.dense(durations, form=form, seed=0) for form in ("context", "paper")}
    for model in trained.values():
        model.compile(keras.optimizers.Adam(0.003), LindleyPinballLoss(1, 5), metrics=[MeanCost(1, 5)])
        model.fit(features, durations, batch_size=100, epochs=20, shuffle=False, verbose=0)
    return trained


@pytest.fixture(params=["context", "paper"])
def model(models, request):
    return models[request.param]


def test_it_beats_booking_the_true_means_despite_a_freak_duration(model):
    features, durations = sample(1000, 6, seed=1)
    true_means = serve_all(10 + 6 * features[:, :, 0], durations, Costs(1, 5))[0].mean()
    assert model.evaluate(features, durations, verbose=0, return_dict=True)["cost"] < 0.95 * true_means


def test_only_the_default_form_books_the_first_job_tighter(models):
    alike = np.zeros((1, 6, 2))
    assert np.ptp(models["paper"](alike)) < 1e-4
    allowances = models["context"](alike)[0]
    assert allowances[0] < allowances[2] - 0.5


def test_every_allowance_is_near_its_duration_at_any_length_the_last_too(model):
    for jobs in (1, 2, 40):
        assert_allclose(model(np.zeros((1, jobs, 2))), 10, rtol=0.2)


def test_padding_at_either_end_and_batch_composition_change_nothing(model):
    sessions = [sample(1, jobs, seed=jobs)[0][0] for jobs in (1, 4, 9)]
    padded = np.pad(pad_sessions(sessions), [(0, 0), (2, 3), (0, 0)], constant_values=np.nan)
    for session, allowances in zip(sessions, model(padded).numpy(), strict=True):
        assert_allclose(allowances, np.pad(model(session[None])[0], (2, 12 - len(session))), rtol=1e-5)


def test_padding_that_the_features_do_not_show_is_refused(model):
    with pytest.raises(CaspError, match="job 1 of session 0"):
        model.fit(np.zeros((1, 2, 2)), np.array([[5.0, -1.0]]))


def test_a_float64_model_reloads_as_one(tmp_path):
    features, durations = sample(4, 3, seed=0)
    model = ScheduleModel.dense(durations, seed=0, dtype="float64")
    model.compile("adam", LindleyPinballLoss(dtype="float64"))
    model.fit(features, durations, verbose=0)
    model.save(tmp_path / "m.keras")
    assert_allclose(keras.saving.load_model(tmp_path / "m.keras")(features), model(features), rtol=1e-14)


def test_the_papers_form_is_two_dense_layers(models):
    assert [tuple(weight.shape) for weight in models["paper"].trainable_weights] == [(2, 64), (64,), (64, 1), (1,)]


RELOAD = """
import json, sys
import numpy as np
{imports}
model = keras.saving.load_model(sys.argv[1])
features = np.full((8, 3, 2), 0.5)
before, steps = model(features).numpy(), int(model.optimizer.iterations)
model.fit(features, np.full((8, 3), 40.0), epochs=3, verbose=0)
print(json.dumps([before[0].tolist(), model(features).numpy()[0].tolist(), steps]))
"""


@pytest.mark.release
@pytest.mark.parametrize("imports", ["import casp_keras, keras", "import casp_keras, tensorflow, keras"])
def test_a_keras_file_reloads_in_a_fresh_process_and_trains_on(models, tmp_path, imports):
    model = models["context"]
    model.save(tmp_path / "m.keras")
    before, after, steps = json.loads(run_python(RELOAD.format(imports=imports), tmp_path / "m.keras"))
    assert_allclose(before, model(np.full((1, 3, 2), 0.5))[0], rtol=1e-6)
    assert steps == 600
    assert after[0] > before[0]


def test_export_has_named_tensors_of_any_length(model, tmp_path):
    model.export(tmp_path)
    features = sample(3, 11, seed=2)[0]
    saved = tf.saved_model.load(str(tmp_path))
    served = saved.signatures["serving_default"](features=features)
    assert_allclose(served["allowances"], model(features), rtol=1e-5)
    assert_allclose(served["start_times"][:, 1:], np.cumsum(model(features), axis=1)[:, :-1], rtol=1e-5)
