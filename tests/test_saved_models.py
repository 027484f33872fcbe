"""Each shipped model against its card. The SavedModel runs in a process that cannot import this package."""

import json
import re
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import casp_keras as casp
from casp_keras.datasets.paper import draw_durations
from casp_keras.datasets.patches import with_intensity
from tests.support.reference import run_python

SHIPPED = Path(__file__).parents[1] / "saved_models"
SERVE = """
import json, sys
sys.modules["casp_keras"] = None
import numpy as np, tensorflow as tf
folder, jobs = {!r}, {!r}
saved, request = tf.saved_model.load(folder + "/1"), json.load(open(folder + "/request.json"))
default = saved.signatures["serving_default"]

inputs = {{name: tf.constant(rows, tf.float32) for name, rows in request["inputs"].items()}}
response = saved.signatures[request["signature_name"]](**inputs)
specs = default.structured_input_signature[1]
print(json.dumps([
    {{name: [spec.dtype.name, spec.shape.rank] for name, spec in specs.items()}},
    {{name: values.numpy().tolist() for name, values in response.items()}},
    default(**{{name: tf.constant(np.load(jobs)[name], tf.float32) for name in specs}})["start_times"].numpy().tolist(),
]))
"""


def in_fives(jobs, patches=None):
    """Return the input of the dense model, or with `patches` that of the CNN."""
    names = ["gender", "day", "time_of_day", *([] if patches else ["intensity"])]
    inputs = {"features": jobs[names].to_numpy("float32").reshape(-1, 5, len(names))}
    if patches:
        inputs["images"] = patches.images[jobs["patch"].to_numpy().reshape(-1, 5), ..., None] / np.float32(255)
    return inputs


def serve(name, inputs, tmp_path):
    """Checks the signature and the example, and returns the start times."""
    np.savez(tmp_path / "jobs.npz", **inputs)
    signature, response, starts = json.loads(run_python(SERVE.format(str(SHIPPED / name), str(tmp_path / "jobs.npz"))))
    listed = re.findall(r"^\| `(\w+)` \| (\w+) \| \((.*?)\)", card(name), re.MULTILINE)
    assert signature == {column: [kind, len(re.findall(r"\w+", shape))] for column, kind, shape in listed}
    expected = json.loads((SHIPPED / name / "response.json").read_text())["outputs"]
    assert response.keys() == expected.keys()
    for output, values in expected.items():
        assert_allclose(response[output], values, atol=0.01)
    return np.array(starts)


def card(name):
    return (SHIPPED / name / "README.md").read_text()


def check_quality(name, starts, jobs, tolerance):
    wait, idle = map(float, re.search(r"Costs:\*\* wait (\d+), idle (\d+)", card(name)).groups())
    durations = draw_durations(jobs, "normal", 100, np.random.default_rng(7)).reshape(len(starts), 5, -1)
    free_at, cost = np.zeros_like(durations[:, 0]), 0
    for job in range(5):
        late = free_at - starts[:, job, None]
        cost += wait * np.maximum(late, 0) + idle * np.maximum(-late, 0)
        free_at = np.maximum(free_at, starts[:, job, None]) + durations[:, job]
    assert cost.mean() == pytest.approx(float(re.search(r"This model \| ([\d.]+)", card(name))[1]), rel=tolerance)


@pytest.mark.slow
def test_the_dense_model_is_the_plain_one_and_keeps_to_its_card_on_other_sessions(tmp_path):
    jobs = casp.generate_paper_log(3000, seed=5)
    starts = serve("dense", in_fives(jobs), tmp_path)
    check_quality("dense", starts, jobs, 0.02)
    model = keras.saving.load_model(SHIPPED / "dense" / "model.keras")
    assert type(model) is type(casp.ScheduleModel.dense())
    assert_allclose(model(in_fives(jobs))[:, :-1], np.diff(starts), atol=1e-3)


def test_the_manual_shows_the_dense_models_request_and_response():
    manual = (SHIPPED.parent / "docs" / "saved-models.md").read_text()
    assert all((SHIPPED / "dense" / f"{body}.json").read_text() in manual for body in ("request", "response"))


@pytest.mark.slow
def test_the_manuals_request_for_the_next_caller_gets_the_manuals_answer(tmp_path):
    manual = (SHIPPED.parent / "docs" / "saved-models.md").read_text().split("### The next caller")[1]
    request, response = map(json.loads, re.findall(r"```json\n(.*)", manual))
    scheduler = casp.Scheduler(session="date", features=["visit", "age"], max_epochs=1)
    scheduler.fit(casp.generate_clinic_log(100), "minutes").export(tmp_path)
    saved = tf.saved_model.load(tmp_path)
    signature = saved.signatures[request["signature_name"]]
    specs = signature.structured_input_signature[1]
    answer = signature(**{name: tf.constant(rows, specs[name].dtype) for name, rows in request["inputs"].items()})
    assert answer.keys() == response["outputs"].keys()
    for name, values in response["outputs"].items():
        assert_allclose(np.float32(answer[name]), np.float32(values), rtol=0.05)


@pytest.mark.slow
def test_the_cnn_is_the_plain_one_with_its_cards_signature(tmp_path):
    phantoms = casp.generate_phantoms(20)
    inputs = in_fives(phantoms.generate_log(), phantoms)
    model = keras.saving.load_model(SHIPPED / "cnn" / "model.keras")
    assert type(model) is type(casp.ScheduleModel.cnn())
    assert_allclose(model(inputs)["allowances"][:, :-1], np.diff(serve("cnn", inputs, tmp_path)), atol=0.02)


@pytest.mark.release
def test_the_cnn_has_its_cards_quality_on_unseen_patients(public_data, tmp_path):
    patches = casp.Patches.load(public_data).split("test")
    jobs = patches.generate_log(passes=4, seed=1)
    check_quality("cnn", serve("cnn", in_fives(jobs, patches), tmp_path), with_intensity(jobs), 0.01)


@pytest.mark.slow
def test_the_planner_has_its_cards_signature_and_the_weights_that_are_in_the_package(planner, tmp_path):
    rng = np.random.default_rng(0)
    jobs = {
        "mean": rng.uniform(10, 60, (20, 7)),
        "std": rng.uniform(0, 10, (20, 7)),
        "idle_cost": rng.uniform(1, 5, 20),
    }
    assert_allclose(np.diff(serve("planner", jobs, tmp_path)), planner(jobs)[:, :-1], atol=1e-3)
