"""Each shipped model against its card. The SavedModel runs in a process that cannot import this package."""

import json
import re
from pathlib import Path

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
import base64, json, sys
sys.modules["casp_keras"] = None
import numpy as np, tensorflow as tf
folder, jobs = {!r}, {!r}
saved, request = tf.saved_model.load(folder + "/1"), json.load(open(folder + "/request.json"))
default = saved.signatures["serving_default"]

def tensor(rows):
    if isinstance(np.ravel(rows)[0], dict):
        return tf.constant([[base64.b64decode(one["b64"]) for one in row] for row in rows])
    return tf.constant(rows, tf.float32)

inputs = {{name: tensor(rows) for name, rows in request["inputs"].items()}}
response = saved.signatures[request["signature_name"]](**inputs)
specs = default.structured_input_signature[1]
print(json.dumps([
    {{name: [spec.dtype.name, spec.shape.rank] for name, spec in specs.items()}},
    {{name: values.numpy().tolist() for name, values in response.items()}},
    default(**{{name: tf.constant(np.load(jobs)[name], tf.float32) for name in specs}})["start_times"].numpy().tolist(),
]))
"""


def in_fives(jobs):
    return {column: jobs[column].to_numpy().reshape(-1, 5) for column in jobs.select_dtypes("number")}


def serve(name, inputs, tmp_path, patches=None):
    """Checks the signature and the example, and returns the start times."""
    images = {} if patches is None else {"image": patches.images[inputs["patch"]][..., None] / np.float32(255)}
    np.savez(tmp_path / "jobs.npz", **inputs, **images)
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


@pytest.mark.release
def test_the_dense_model_keeps_to_its_card_on_other_sessions_and_matches_its_keras_file(tmp_path):
    jobs = casp.generate_paper_log(3000, seed=5)
    starts = serve("dense", in_fives(jobs), tmp_path)
    check_quality("dense", starts, jobs, 0.02)
    assert_allclose(casp.load(SHIPPED / "dense" / "keras").schedule(jobs)["start_offset"], starts.ravel(), atol=1e-3)


def test_the_manual_shows_the_dense_models_request_and_response():
    manual = (SHIPPED.parent / "docs" / "saved-models.md").read_text()
    assert all((SHIPPED / "dense" / f"{body}.json").read_text() in manual for body in ("request", "response"))


def test_the_manuals_request_for_the_next_caller_gets_the_manuals_answer():
    manual = (SHIPPED.parent / "docs" / "saved-models.md").read_text().split("### The next caller")[1]
    request, response = map(json.loads, re.findall(r"```json\n(.*)", manual))
    saved = tf.saved_model.load(SHIPPED / "dense" / "1")
    inputs = {name: tf.constant(rows, tf.float32) for name, rows in request["inputs"].items()}
    answer = saved.signatures[request["signature_name"]](**inputs)
    assert answer.keys() == response["outputs"].keys()
    for name, values in response["outputs"].items():
        assert_allclose(np.float32(answer[name]), np.float32(values), atol=0.05)


@pytest.mark.slow
def test_the_cnn_has_its_cards_signature_and_matches_its_keras_file(tmp_path):
    phantoms = casp.generate_phantoms(20)
    jobs = phantoms.generate_log(folder=tmp_path)
    starts = serve("cnn", in_fives(jobs), tmp_path, phantoms)
    assert_allclose(casp.load(SHIPPED / "cnn" / "keras").schedule(jobs)["start_offset"], starts.ravel(), atol=0.02)


@pytest.mark.slow
def test_the_cnn_gives_the_next_caller_the_time_that_its_keras_file_books(tmp_path):
    phantoms = casp.generate_phantoms(20)
    booked = casp.load(SHIPPED / "cnn" / "keras").book(phantoms.generate_log(folder=tmp_path))
    inputs = in_fives(booked)
    inputs["image"] = phantoms.images[inputs["patch"]][..., None] / 255
    inputs["start_times"] = inputs["start_offset"] * [1, 1, 1, 1, 0]
    saved = tf.saved_model.load(SHIPPED / "cnn" / "1")
    next_time = saved.signatures["next_time"]
    request = {name: tf.constant(inputs[name], tf.float32) for name in next_time.structured_input_signature[1]}
    assert_allclose(next_time(**request)["start_time"], inputs["start_offset"][:, -1], atol=0.15)


@pytest.mark.release
def test_the_cnn_has_its_cards_quality_on_unseen_patients(public_data, tmp_path):
    patches = casp.Patches.load(public_data).split("test")
    jobs = patches.generate_log(passes=4, seed=1)
    check_quality("cnn", serve("cnn", in_fives(jobs), tmp_path, patches), with_intensity(jobs), 0.01)


@pytest.mark.slow
def test_the_planner_has_its_cards_signature_and_the_weights_that_are_in_the_package(planner, tmp_path):
    rng = np.random.default_rng(0)
    jobs = {
        "mean": rng.uniform(10, 60, (20, 7)),
        "std": rng.uniform(0, 10, (20, 7)),
        "idle_cost": rng.uniform(1, 5, 20),
    }
    assert_allclose(np.diff(serve("planner", jobs, tmp_path)), planner(jobs)[:, :-1], atol=1e-3)
