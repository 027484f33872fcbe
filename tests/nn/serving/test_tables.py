import json

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import casp_keras as casp
from casp_keras.forecast.encoding import learn_features
from casp_keras.nn.serving.tables import input_names
from tests.support.reference import run_python
from tests.support.warned import allows

SERVE = """
import json, sys
import tensorflow as tf
saved = tf.saved_model.load(sys.argv[1])
inputs = {name: tf.constant([cells, cells]) for name, cells in json.loads(sys.argv[2]).items()}
whole = saved.signatures["serving_default"](**inputs)
padded = saved.signatures["padded"](mask=tf.sequence_mask([21, 4], 21), **inputs)
assert "casp_keras" not in sys.modules
outputs = whole["allowances"][1], whole["start_times"][1], padded["allowances"][1]
print(json.dumps([output.numpy().tolist() for output in outputs]))
"""


@pytest.mark.slow
@allows("never seen in the log")
def test_the_saved_model_schedules_raw_columns_of_a_new_length_without_the_package(fitted, tmp_path):
    columns = {
        "visit": [" New\u00a0Patient", "follow-up", "never seen", "", "test results", "NA", "minor procedure"] * 3,
        "age": [54.0, 18.0, np.nan, 300.0, 41.5, -0.0, 60.0] * 3,
        "interpreter": ["TRUE", "no", "1.0"] * 7,
        "Room_no": ["ÉTAGE 1\u00a0", "b", ""] * 7,
    }
    assert fitted.encoder_.interactions
    fitted.export(tmp_path / "saved")
    allowances, start_times, first_four = json.loads(run_python(SERVE, tmp_path / "saved", json.dumps(columns)))

    jobs = pd.DataFrame(columns).rename(columns={"Room_no": "Room no."})
    booked = fitted.schedule(jobs)
    assert_allclose(allowances, booked["allowance"], rtol=1e-4)
    assert_allclose(start_times, booked["start_offset"], rtol=1e-4)
    assert_allclose(first_four, np.pad(fitted.predict(jobs[:4]), (0, 17)), rtol=1e-4)


def test_input_names_are_distinct_identifiers():
    table = pd.DataFrame([[1] * 6], columns=["Stay (min)", "stay.min", "mask", "class", "2nd", "年齢"])
    names = ["Stay_min", "stay_min_", "mask_", "class_", "column_2nd", "column_"]
    assert input_names([feature.title for feature in learn_features(table, table.columns)]) == names


@pytest.mark.release
def test_the_saved_model_knows_each_spelling_that_the_log_had(tmp_path):
    spellings = ["contrôle", "contro\u0302le", "contrôle", "new"]
    log = pd.DataFrame({"visit": spellings * 30, "minutes": np.random.default_rng(0).gamma([9, 9, 9, 30] * 30)})
    model = casp.Scheduler(features=["visit"], max_epochs=1).fit(log, "minutes")
    model.export(tmp_path / "saved")
    saved = tf.saved_model.load(tmp_path / "saved")
    served = saved.serve(tf.constant([spellings]))["allowances"][0]
    assert_allclose(served, model.predict(log[:4].replace(spellings[1], spellings[0])), rtol=1e-4)


def test_a_network_without_a_planner_is_not_exported_for_other_servers(tmp_path):
    log = casp.generate_paper_log(12, 12)
    dense = casp.Scheduler(session="session", features=["day"], loss="squared", max_epochs=1).fit(log, "duration")
    with pytest.raises(casp.CaspError, match="servers=1 only, but the export is for 3"):
        dense.export(tmp_path / "saved", servers=3)
    assert not (tmp_path / "saved").exists()
