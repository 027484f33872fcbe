import gc
import os
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")

import casp_keras as casp


def pytest_collection_finish():
    """Python would search the libraries' millions of objects for garbage over and over while Keras traces."""
    gc.freeze()
    gc.set_threshold(100_000, 20, 20)


@pytest.fixture(scope="session")
def public_data():
    if "CASP_DATA" not in os.environ:
        pytest.skip("CASP_DATA does not name the folder of public data")
    return Path(os.environ["CASP_DATA"])


@pytest.fixture(scope="session")
def clinic():
    """A generated log with text, numbers, booleans, gaps and an interaction. Its first 60 sessions are to train on."""
    log = casp.generate_clinic_log(360, seed=1)
    rng = np.random.default_rng(0)
    log["interpreter"] = log["interpreter"] == "yes"
    log["age"] = log["age"].where(rng.random(len(log)) > 0.05)
    log["Room no."] = pd.Series(rng.choice(["Étage 1", "B", None], len(log)))
    log["minutes"] *= np.where((log["visit"] == "follow-up") == (log["Room no."] == "B"), 1.15, 0.85)
    past = log["date"] < log["date"].unique()[60]
    log = log.drop(columns="patient")
    return log[past], log[~past]


@pytest.fixture(scope="session")
def fitted(clinic):
    return casp.Scheduler(costs=casp.Costs(1, 2), session="date").fit(clinic[0], "minutes")


@pytest.fixture(scope="session")
def pooled():
    """A model of two doctors' mornings and afternoons. Quick's reviews take 8 minutes, and Slow's 16."""
    rng = np.random.default_rng(0)
    days = pd.bdate_range("2026-01-05", periods=20).strftime("%Y-%m-%d")
    log = pd.MultiIndex.from_product([days, ["Quick", "Slow"], ["AM", "PM"], range(8)]).to_frame(index=False)
    log = log.set_axis(["date", "doctor", "part", "place"], axis=1)
    log["visit"] = rng.choice(["new", "review"], len(log))
    minutes = 8 * (1 + (log["doctor"] == "Slow")) * (1 + (log["visit"] == "new")) * rng.lognormal(0, 0.2, len(log))
    policy = casp.Scheduler(session=["date", "doctor", "part"], features=["visit", "doctor"], max_epochs=1)
    return policy.fit(log, minutes)


@pytest.fixture
def run_casp(capsys):
    """Run the command line in this process. Returns the exit code, standard output and standard error.

    The warnings that it printed are given again, so that a test has to expect them.
    """
    from casp_keras.cli.app import main

    def run(*args):
        with pytest.raises(SystemExit) as stop:
            main([str(arg) for arg in args])
        output, errors = capsys.readouterr()
        for message in re.findall("(?m)^Warning: (.*)", errors):
            warnings.warn(message, casp.CaspWarning, stacklevel=2)
        return stop.value.code, output, errors

    return run


@pytest.fixture(scope="session")
def planner():
    return casp.ScheduleModel.pretrained()
