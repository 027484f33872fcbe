"""The same values on TensorFlow and on JAX, which runs in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import backends
from tests.support.reference import run_python

ON_JAX = {"env": os.environ | {"KERAS_BACKEND": "jax"}, "cwd": Path(__file__).parents[2]}
REFUSALS = """
import keras, numpy as np, pytest, casp_keras as casp
x = np.full((2, 3, 2), np.nan, "float32")
x[:, :2] = 1
y = np.float32([[5, 6, -1]] * 2)
own = keras.Sequential([keras.layers.Dense(2), casp.QuantileHead(y), casp.ScheduleModel.pretrained()])
own.compile("adam", casp.LindleyPinballLoss())
with pytest.raises(Exception, match="NaN spoils"):
    own.fit(x, y, epochs=2, verbose=0)
dense = casp.ScheduleModel.dense(y)
dense(x)
with pytest.raises(casp.CaspError, match="KERAS_BACKEND=tensorflow"):
    dense.export("nowhere")
with pytest.raises(casp.CaspError, match="KERAS_BACKEND=tensorflow"):
    casp.Scheduler(session="date", features=["visit"]).fit(casp.generate_clinic_log(3), "minutes")
"""


@pytest.mark.parametrize(
    "part", [pytest.param("core", marks=pytest.mark.slow), pytest.param("rest", marks=pytest.mark.release)]
)
def test_both_backends_give_the_same_values(part, tmp_path):
    subprocess.run([sys.executable, "-m", backends.__name__, part, tmp_path / "jax.npz"], check=True, **ON_JAX)
    on_jax = dict(np.load(tmp_path / "jax.npz"))
    assert on_jax.pop("backend") == "jax"
    on_tensorflow = getattr(backends, part)()
    assert on_jax.keys() == on_tensorflow.keys()
    for name, values in on_tensorflow.items():
        assert_allclose(on_jax[name], np.asarray(values), rtol=2e-4, atol=1e-4, equal_nan=False, err_msg=name)


@pytest.mark.release
def test_on_jax_mistakes_and_what_needs_tensorflow_get_a_message():
    subprocess.run([sys.executable, "-c", REFUSALS], check=True, **ON_JAX)


@pytest.mark.slow
def test_tensorflow_needs_no_jax():
    code = "import sys; sys.modules['jax'] = None; import casp_keras as casp\n"
    code += "print(float(casp.LindleyPinballLoss(servers=2)([[20.0, 14.0, 9.0]], [[0.0, 10.0, 9.0]])))"
    assert run_python(code) == "2.0\n"
