"""What few rows have is in no file of a model or an export, and still gets its own time."""

import contextlib
import json
import struct
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import casp_keras as casp
from casp_keras.policies.methods import METHODS, NETWORKS
from tests.support.procedures import generate_theatre_log
from tests.support.warned import allows

pytestmark = allows("identifier", "no account of the words", "taken as unknown", "category of its own")

RELEASED = Path(__file__).parents[1] / "released"
# Each is in so many rows.
NAMES = {"Quimby": 1, "Vandersnoot": 2, "Żółkiewski": 3, "Xochitlwy": 4}
RECORD, BORN = 8_675_309, 19_070_413
WORDS = [*NAMES, "Mbekwazi", "Fjordquist", "ｃｏｕｇｈ", "Reviwe", "07700 900123"]  # noqa: RUF001
SETTINGS = {"session": "day", "text": "note"}


def planted_log():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"day": np.arange(300) // 10, "minutes": rng.gamma(20, 0.6, 300)})
    log["visit"] = rng.choice(["review", "cough"], 300).astype(object)
    log["note"] = rng.choice(["knee pain", "rash on arm"], 300).astype(object)
    log["patient"] = [f"Patient {number}" for number in rng.integers(150, size=300)]
    log["age"] = rng.integers(20, 80, 300).astype(object)
    log["born"] = rng.integers(1940, 2000, 300) * 10_000 + 101
    rows = iter(rng.permutation(300))
    for name, count in NAMES.items():
        own = [next(rows) for _ in range(count)]
        log.loc[own, ["visit", "patient"]] = name
        log.loc[own, "note"] = f"knee pain {name}"
        log.loc[own, "minutes"] *= 3
    log.loc[[next(rows) for _ in range(8)], "patient"] = "Mbekwazi"
    log.loc[[next(rows) for _ in range(3)], ["age", "born"]] = RECORD, BORN
    log.loc[next(rows), ["age", "visit", "note"]] = "Fjordquist", "Reviwe", "ring 07700 900123"
    log.loc[next(rows), "visit"] = WORDS[-3]
    return log


def contents(folder):
    """Yield the bytes of each file, of each part of an archive, and of JSON without its escapes."""
    for path in filter(Path.is_file, folder.rglob("*")):
        parts = [path.read_bytes()]
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                parts += map(archive.read, archive.namelist())
        for part in parts:
            yield part
            with contextlib.suppress(ValueError):
                yield json.dumps(json.loads(part), ensure_ascii=False).encode()


def found_in(folder, words, numbers=()):
    wanted = {word.lower().encode() for word in words}
    wanted |= {f"{number}.0".encode() for number in numbers} | {f'"{number}"'.encode() for number in numbers}
    floats = {struct.pack("<f", number) for number in numbers}
    parts = list(contents(folder))
    found = {one for part in map(bytes.lower, parts) for one in wanted if one in part}
    return found | {one for part in parts for one in floats if one in part}


def assert_nothing_planted_in(folder):
    runs = [name[first : first + 5] for name in NAMES for first in range(len(name) - 4)]
    assert not found_in(folder, [*WORDS, *runs], [RECORD, BORN])
    assert found_in(folder, ["patient"])  # The search does find a column's name.


SAVED = [name for name in METHODS if name not in (*NETWORKS, "booked") and casp.make_policy(name).can_be_saved]


@pytest.mark.parametrize("method", SAVED)
def test_a_model_folder_holds_nothing_that_few_rows_have(method, tmp_path):
    casp.make_policy(method, **SETTINGS).fit(planted_log(), "minutes").save(tmp_path)
    assert_nothing_planted_in(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "streamed"), [("ieo", False), ("paper-ieo", True)])
def test_nor_does_a_network_its_logs_or_its_export_which_still_gives_the_same_times(method, streamed, tmp_path):
    log, out = planted_log(), tmp_path / "out"
    folders = {"log_dir": out / "logs", "checkpoint_dir": out / "checkpoints"}
    model = casp.make_policy(method, max_epochs=1, **folders, **SETTINGS)
    if streamed:
        log.astype({"age": str}).to_parquet(tmp_path / "log.parquet")
        model.fit_stream(tmp_path / "log.parquet", "minutes", sample_jobs=250)
    else:
        model.fit(log, "minutes")
    model.save(out / "model")
    model.export(out / "saved")
    assert_nothing_planted_in(out)

    jobs = log[log["visit"].isin(NAMES) | (log["born"] == BORN)].drop(columns=["day", "minutes"])
    jobs = jobs.astype({"age": float, "born": float}).assign(visit=jobs["visit"].str.upper())
    serve = tf.saved_model.load(out / "saved").signatures["serving_default"]
    served = serve(**{name: tf.constant([cells.tolist()]) for name, cells in jobs.items()})
    assert_allclose(served["allowances"][0], casp.load(out / "model").predict(jobs), rtol=1e-3)


@pytest.mark.slow
@allows("validation")
def test_an_image_model_holds_no_path_and_no_rare_label(tmp_path):
    log = casp.generate_phantoms(60).generate_log(folder=tmp_path / "Vandersnoot")
    log["finding"] = np.where(log["nodule"], "nodule", "clear")
    log.loc[:2, "finding"] = "Quimby"
    settings = {"image": "image", "label": "finding", "image_size": 8, "image_passes": 1, "max_epochs": 1}
    model = casp.Scheduler(session="session", features=[], **settings).fit(log, "duration")
    model.save(tmp_path / "model")
    assert model.classes_ == ["clear", "nodule", "(rare)"]
    assert not found_in(tmp_path / "model", ["Vandersnoot", "Quimby", Path(log["image"][0]).name])


@pytest.mark.parametrize("method", ["category-mean", "ridge-saa"])
@pytest.mark.parametrize("as_codes", [False, True])
def test_rare_procedures_keep_their_own_durations_and_draw_no_warning(method, as_codes, tmp_path):
    log = generate_theatre_log(1500, names=300)
    if as_codes:
        log["procedure"] = np.random.default_rng(0).permutation(300)[pd.factorize(log["procedure"])[0]] + 27_000
    casp.make_policy(method, session="day", features=["procedure"]).fit(log, "minutes").save(tmp_path)
    rare = log[log.groupby("procedure")["day"].transform("size") < 5].drop_duplicates("procedure")
    medians = casp.load(tmp_path).predict_quantiles(rare.assign(day=np.arange(len(rare)) // 5), [0.5])[0.5]
    assert np.corrcoef(np.log(medians), np.log(rare["median"]))[0, 1] > 0.8


@pytest.mark.parametrize("name", ["ridge-saa", "category-mean"])
def test_a_model_of_format_6_loses_its_rare_names_when_it_is_saved_again(name, tmp_path):
    old = RELEASED / "format-6" / f"rare-{name}"
    assert "quimby" in (old / "manifest.json").read_text()
    casp.load(old).save(tmp_path)
    assert not found_in(tmp_path, ["quimb", "ander", "kiews"])
