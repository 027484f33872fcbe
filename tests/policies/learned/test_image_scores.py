import json
import shutil
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from PIL import Image

import casp_keras as casp
from tests.support.reference import run_python

COLUMNS = {"session": "session", "features": ["day", "time_of_day"], "image": "image"}
FLAGS = ["--duration", "duration", "--session", "session", "--features", "day,time_of_day", "--image", "image"]


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("phantoms")
    return [casp.generate_phantoms(400, seed=seed).generate_log(folder=folder, seed=seed) for seed in (0, 1)]


@pytest.fixture(scope="module")
def seeing(logs):
    """Fitted with no label, so the durations alone have to teach it."""
    return casp.Scheduler(**COLUMNS, image_passes=12).fit(logs[0], "duration")


def small_encoder(*extra):
    first = keras.layers.Dense(8, "relu", kernel_initializer=keras.initializers.GlorotUniform(0))
    return keras.Sequential([keras.Input((12, 12, 3)), *extra, keras.layers.Flatten(), first])


@pytest.mark.release
def test_images_halve_the_cost_and_the_last_jobs_estimate_follows_them(seeing, logs):
    past, future = logs
    blind = casp.RegressionSAA(session="session", features=COLUMNS["features"]).fit(past, "duration")
    assert seeing.score(future, "duration") > 0.5 * blind.score(future, "duration")
    last = future.assign(allowance=seeing.predict(future)).groupby("session").last().groupby("nodule")
    assert_allclose(last["allowance"].mean(), last["duration"].mean(), rtol=0.12)


@pytest.mark.release
def test_the_keras_model_and_the_saved_folder_give_the_schedulers_allowances(seeing, logs, tmp_path):
    jobs = logs[1][:13]
    whole = seeing.model_(seeing.encode(jobs))["allowances"].numpy().ravel()
    assert_allclose(whole, np.pad(seeing.predict(jobs), (0, 2)), rtol=1e-4)
    seeing.save(tmp_path)
    assert_allclose(casp.load(tmp_path).predict(jobs), seeing.predict(jobs), rtol=1e-6)


SERVE = """
import json, sys, tensorflow as tf
jobs, saved = json.loads(sys.argv[2]), tf.saved_model.load(sys.argv[1])
columns = {name: tf.constant([jobs[name]], tf.float32) for name in ("day", "time_of_day")}
files = [tf.io.read_file(path) for path in jobs["image"]]
pixels = tf.stack([tf.io.decode_png(file) for file in files[3:]]) / 255
results = (
    saved.signatures["files"](image=tf.stack(files)[None], **columns),
    saved.signatures["serving_default"](image=pixels[None], **{name: x[:, 3:] for name, x in columns.items()}),
)
assert "casp_keras" not in sys.modules
print(json.dumps([result["allowances"][0].numpy().tolist() for result in results]))
"""


@pytest.mark.release
def test_the_export_takes_files_of_mixed_kinds_or_pixels_without_the_package(seeing, logs, tmp_path):
    jobs = logs[1].sort_values("nodule").iloc[[-1, -2, 0, 1, -3, 2]].assign(session=0).reset_index(drop=True)
    pictures = [Image.open(path) for path in jobs["image"][:3]]
    jobs.loc[:2, "image"] = paths = [str(tmp_path / name) for name in ("large.jpg", "deep.png", "small.png")]
    pictures[0].resize((120, 90)).convert("RGB").save(paths[0])
    Image.fromarray(np.asarray(pictures[1]).astype(np.uint16) * 257).save(paths[1])
    pictures[2].resize((31, 31)).convert("RGBA").save(paths[2])
    seeing.export(tmp_path / "saved")
    from_files, from_pixels = json.loads(run_python(SERVE, tmp_path / "saved", json.dumps(jobs.to_dict("list"))))
    assert_allclose(from_files, seeing.predict(jobs), rtol=1e-3)
    assert_allclose(from_pixels, seeing.predict(jobs[3:]), rtol=1e-4)


def test_useless_images_are_ignored_and_ones_own_encoder_is_left_as_it_was(logs, tmp_path):
    encoder = small_encoder()
    before = encoder.get_weights()[0]
    shuffled = logs[0].assign(image=logs[1]["image"])
    with pytest.warns(casp.CaspWarning, match="images tell nothing"):
        scheduler = casp.Scheduler(**COLUMNS, image_encoder=encoder, max_epochs=1).fit(shuffled, "duration")
    assert (encoder.get_weights()[0] == before).all()
    scheduler.save(tmp_path)
    assert_allclose(casp.load(tmp_path).predict(logs[0][:10]), scheduler.predict(shuffled[:10]), rtol=1e-5)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"label": "nodule", "features": ["nodule"]}, "training only"),
        ({"label": "nodule", "image": None}, "came without"),
        ({"label": "duration"}, "classes"),
        ({"image": "imag"}, "Did you mean 'image'"),
        ({"image_encoder": "resnet"}, "one of"),
        ({"image_size": 5000}, "at most 512"),
        ({"image_window": (400, -1000)}, "black and then white"),
    ],
)
def test_wrong_settings_are_named(logs, settings, cause):
    with pytest.raises(casp.CaspError, match=cause):
        casp.Scheduler(**COLUMNS | settings).fit(logs[0], "duration")


@pytest.mark.release
def test_the_commands_take_paths_relative_to_each_table_and_need_no_label_to_schedule(run_casp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = casp.generate_phantoms(300).generate_log(folder="past/scans")
    log.assign(image=log["image"].str.removeprefix("past/")).to_csv("past/log.csv")
    log[:7].drop(columns=["nodule", "duration"]).to_csv("jobs.csv")
    flags = [*FLAGS, "--label", "nodule", "--image-passes", 10]

    assert run_casp("fit", "past/log.csv", *flags, "--out", "model")[0] == 0
    assert run_casp("schedule", "model", "jobs.csv", "--out", "out.csv")[0] == 0
    assert_allclose(pd.read_csv("out.csv")["allowance"], casp.load("model").predict(log[:7]), atol=1e-3)
    assert "'files'" in run_casp("export", "model", "--out", "saved")[1]
    out = run_casp("compare", "past/log.csv", *flags, "--methods", "ieo,ieo-no-images")[1]
    assert "The images help" in out

    (tmp_path / log["image"][5]).unlink()
    for command in (
        ["fit", "past/log.csv", *flags, "--out", "model"],
        ["schedule", "model", "jobs.csv", "--out", "o.csv"],
    ):
        code, _, error = run_casp(*command)
        assert code == 1
        assert "row 7" in error
        assert "epoch" not in error


@pytest.mark.release
def test_callers_are_booked_by_their_images_which_a_diary_in_another_folder_still_finds(seeing, logs, tmp_path):
    callers = logs[1].head(40).drop(columns="duration")
    together = seeing.book(callers)["start_offset"]
    assert np.corrcoef(np.diff(together), np.diff(seeing.schedule(callers)["start_offset"]))[0, 1] > 0.95
    shutil.copytree(Path(callers["image"].iloc[0]).parent, tmp_path / "calls" / "scans")
    callers["image"] = [f"scans/{Path(path).name}" for path in callers["image"]]
    for row in range(3):
        callers[row : row + 1].to_csv(call := tmp_path / "calls" / "call.csv", index=False)
        booked = seeing.book(call, tmp_path / "diary.csv")
        assert booked["start_offset"].item() == pytest.approx(together[row], abs=0.05)

    seeing.export(tmp_path / "saved")
    saved, first = tf.saved_model.load(tmp_path / "saved"), logs[1].head(3)
    request = {name: tf.constant([first[name].tolist()], tf.float32) for name in COLUMNS["features"]}
    request |= {"image": seeing.encode(first)["images"], "start_times": np.float32([[0, together[1], 0]])}
    answer = saved.signatures["next_time"](**request)
    assert float(answer["start_time"][0]) == pytest.approx(together[2], abs=0.1)
