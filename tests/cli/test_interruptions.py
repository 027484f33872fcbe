"""Whatever stops a command, what was there before stays usable."""

import signal
import subprocess
import sys

import pytest
from numpy.testing import assert_array_equal

import casp_keras as casp

# Runs the command line, and kills it just before a file with this ending is put in place.
KILLED = """
import os, signal, sys
from casp_keras.cli.app import main
def watch(event, arguments):
    if event == "os.rename" and str(arguments[1]).endswith(sys.argv[1]):
        os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(watch)
main(sys.argv[2:])
"""
FULL_DISK = """
import resource, sys
from casp_keras.cli.app import main
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
main(sys.argv[2:])
"""


@pytest.fixture
def refit(fitted, clinic, tmp_path):
    """The arguments of a `casp fit` over an existing model."""
    fitted.save(tmp_path / "model")
    clinic[0][:200].to_csv(tmp_path / "log.csv", index=False)
    return ["fit", tmp_path / "log.csv", "--duration", "minutes", "--session", "date", "--out", tmp_path / "model"]


def run(code, *arguments):
    return subprocess.run([sys.executable, "-B", "-c", code, *map(str, arguments)], capture_output=True, text=True)


@pytest.mark.slow
def test_a_kill_while_saving_leaves_the_old_model_and_the_next_run_resumes(refit, fitted, clinic, run_casp):
    model = refit[-1]
    assert run(KILLED, "manifest.json", *refit).returncode == -signal.SIGKILL
    assert len(list(model.glob("network-*.keras"))) == 2
    assert_array_equal(casp.load(model).predict(clinic[1]), fitted.predict(clinic[1]))

    code, _, progress = run_casp(*refit)
    assert (code, "Epoch" in progress, casp.load(model).features_) == (0, False, [])
    assert sorted(path.suffix for path in model.iterdir()) == ["", ".json", ".keras"]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "room"), [("saa", 2000), ("ieo", 10)])
def test_a_full_disk_gets_a_message_and_leaves_the_old_model(refit, fitted, clinic, method, room):
    done = run(FULL_DISK, room, *refit, "--method", method)
    assert done.returncode == 1
    assert "cannot be read or written" in done.stderr
    assert "Traceback" not in done.stderr
    assert_array_equal(casp.load(refit[-1]).predict(clinic[1]), fitted.predict(clinic[1]))
