import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.reference import run_python

ROOT = Path(__file__).parents[1]


def test_importing_and_simulating_load_no_tensorflow():
    code = """
import sys, casp_keras
casp_keras.simulate([0], [[1]], casp_keras.Costs())
casp_keras.Scheduler()
print("tensorflow" in sys.modules)
"""
    assert run_python(code) == "False\n"


def test_booking_a_caller_loads_none_of_the_slowest_libraries(tmp_path):
    (caller := tmp_path / "caller.csv").write_text("date,room,service\n2099-03-02,1,eyes\n")
    model = ROOT / "tests/released/format-9/theatre"
    flags = ["--diary", tmp_path / "diary.csv", "--opens", "08:00", "--out", tmp_path / "time.csv"]
    command = [sys.executable, "-X", "importtime", "-m", "casp_keras", "book", model, caller, *flags]
    lines = subprocess.run(command, check=True, capture_output=True, text=True).stderr.splitlines()
    loaded = {line.split("|")[-1].strip() for line in lines}
    assert "pandas" in loaded
    assert not loaded & {"tensorflow", "sklearn", "scipy.stats", "openpyxl", "matplotlib"}


@pytest.mark.release
def test_the_built_wheel_runs_the_demo_and_the_planner_outside_the_checkout(tmp_path):
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "*.egg-info", "build"))
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", tmp_path / "site", source]
    subprocess.run(install, check=True, capture_output=True)
    shutil.rmtree(source)
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}, "text": True}
    where = subprocess.check_output([sys.executable, "-c", "import casp_keras as c; print(c.__file__)"], **outside)
    assert where.startswith(str(tmp_path / "site"))
    assert "08:00" in subprocess.check_output([tmp_path / "site" / "bin" / "casp", "demo"], **outside)
    (tmp_path / "jobs.csv").write_text("mean,std\n20,0\n30,5\n")
    plan = ["plan", "jobs.csv", "--mean", "mean", "--std", "std", "--opens", "08:00", "--out", "times.csv"]
    subprocess.run([tmp_path / "site" / "bin" / "casp", *plan], check=True, **outside)
    assert "08:20" in (tmp_path / "times.csv").read_text()
