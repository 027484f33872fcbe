"""The encoding in TensorFlow operations is held to that in NumPy."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import casp_keras as casp
from casp_keras.files.cells.columns import to_labels
from casp_keras.forecast.encoding import FeatureEncoder, Readings, learn_features
from casp_keras.logs.sessions import Sessions
from casp_keras.nn.serving.labels import Spelling
from casp_keras.nn.serving.lookups import Lookups
from tests.support.procedures import generate_theatre_log
from tests.support.warned import allows

pytestmark = allows("never seen in the log", "category of its own")

KINDS = [
    "İlk muayene",
    "ΕΛΕΓΧΟΣ",
    "Straße",
    "ÉCHO",
    "khám bệnh",
    "검사",
    "CT",
    "+ve",
    "x-ray",
    "yes",
    "12",
    "",
    "膝关节",
]
OTHER_SPELLINGS = [
    "ilk MUAYENE",
    "ελεγχος",
    "STRASSE",
    "e\u0301cho",
    "khám bê\u0323nh",
    "\u1100\u1165\u11b7\u1109\u1161",
]
OTHER_SPELLINGS += ["\uff23\uff34", "'+ve", "x\u2013ray", "WAHR", "12,0", "(null)", "c\u200bt\u3000", "b'ct'", "new"]
ODD_TEXTS = [
    "",
    "a",
    "?!",
    "knee " * 1000,
    "é" * 1995 + " hip repair",
    "KNEE\x00hip\n\x1c",
    "左膝关节、\U0001f9b5",
    "[a]\\b_c",
]


def test_every_character_gets_the_label_that_numpy_gives_it():
    cells = [f"{chr(point)}a{chr(point)}" for point in (*range(0xD800), *range(0xE000, 0x20000))]
    labels = Spelling().labels(tf.constant(cells)).numpy()
    assert [label.decode() for label in labels] == to_labels(pd.Series(cells)).tolist()


@pytest.mark.parametrize("no_shows", [False, True])
def test_the_layer_encodes_as_numpy_does_whatever_the_cells_and_the_padding(no_shows):
    rng = np.random.default_rng(0)
    log = generate_theatre_log(500, names=60).assign(kind=rng.choice(KINDS, 500), age=rng.integers(20, 90, 500))
    log["note"] = log["kind"] + " " + rng.choice(KINDS, 500)
    durations = log["minutes"].to_numpy() * (1 + log["kind"].map(KINDS.index).to_numpy())
    durations *= np.where((log["age"] > 55) == log["kind"].isin(KINDS[::2]), 2.0, 1.0)
    features = learn_features(log, ["procedure", "kind", "age", "note"], text=["procedure", "note"])
    readings = Readings.of(log, Sessions.from_lengths(np.full(100, 5)), features)
    missed = rng.random(500) < 0.2 if no_shows else None
    encoder, _ = FeatureEncoder.fit(readings, durations, np.arange(500) % 10, missed, boosted=True)
    assert encoder.trees[0]

    cells = [*KINDS, *OTHER_SPELLINGS, *ODD_TEXTS, *generate_theatre_log(9, seed=1)["procedure"]]
    jobs = pd.DataFrame({"procedure": cells, "kind": cells, "age": np.linspace(0, 99, len(cells)), "note": cells})
    sessions = Sessions.from_lengths(np.array([7, len(cells) - 7]))
    layer = Lookups(encoder)
    columns = [
        tf.constant(cells.to_numpy()[sessions.rows].tolist(), "float32" if feature.numeric else "string")
        for (_, cells), feature in zip(jobs.items(), features, strict=True)
    ]
    encoded = layer(columns, tf.constant(sessions.real)).numpy()
    assert_allclose(encoded[sessions.real], encoder.encode(Readings.of(jobs, sessions, features)), atol=1e-5)


@pytest.mark.release
def test_a_saved_model_reads_bytes_and_new_texts_as_predict_does(tmp_path):
    log = generate_theatre_log(300, names=60).assign(kind=[kind.encode() for kind in KINDS[:4]] * 75)
    log["minutes"] *= [1, 2, 3, 4] * 75
    model = casp.Scheduler(session="day", features=["kind"], text="procedure", max_epochs=1).fit(log, "minutes")
    model.export(tmp_path / "saved")
    serve = tf.saved_model.load(tmp_path / "saved").signatures["serving_default"]
    for kinds, names in [(KINDS[:4], ["Redo knee biopsy", "", "AORTA", "?"]), (OTHER_SPELLINGS[:2], ["", ""])]:
        served = serve(kind=tf.constant([kinds]), procedure=tf.constant([names]))["allowances"][0]
        jobs = pd.DataFrame({"kind": kinds, "procedure": names})
        assert_allclose(served, model.predict(jobs), rtol=1e-4)
        assert_allclose(served, model.predict(jobs.map(str.encode)), rtol=1e-4)
