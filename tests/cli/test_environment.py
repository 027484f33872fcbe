import json
import os
import subprocess
import sys

import pandas as pd
import pytest

import casp_keras as casp
from casp_keras.cli.backend import _check_cluster


@pytest.mark.slow
def test_the_command_works_on_any_console_and_under_another_keras_backend(tmp_path):
    log = casp.generate_clinic_log(12)
    casp.Scheduler(session="date", features=["visit"], max_epochs=1).fit(log, "minutes").save(tmp_path / "model")
    log.head(3).assign(patient="Łukasz").to_csv(tmp_path / "list.csv", index=False)
    command = [
        sys.executable,
        "-m",
        "casp_keras",
        "schedule",
        "model",
        "list.csv",
        "--show",
        "patient",
        "--out",
        "o.csv",
    ]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252", "KERAS_BACKEND": "jax"}
    assert b"?ukasz" in subprocess.check_output(command, cwd=tmp_path, env=environment)


def test_the_library_names_the_backend_that_it_needs(monkeypatch):
    monkeypatch.setattr("keras.backend.backend", lambda: "torch")
    with pytest.raises(casp.CaspError, match="KERAS_BACKEND=tensorflow"):
        casp.LindleyPinballLoss()


@pytest.mark.parametrize("workers", [["a:1", "b:1"], {"0": "a:1", "1": "b:1"}])
def test_tf_config_may_have_the_forms_that_tensorflow_takes(workers):
    def config(index):
        return json.dumps({"cluster": {"worker": workers, "ps": []}, "task": {"type": "worker", "index": index}})

    _check_cluster(config("1"))
    with pytest.raises(casp.CaspError, match="TF_CONFIG"):
        _check_cluster(config("2"))


def test_fit_says_how_it_read_each_feature_and_its_own_list_replans_alike_in_any_format(
    run_casp, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    log = casp.generate_clinic_log(30)
    log["swab"] = (log["visit"] == "new patient").map({True: "+ve", False: "-ve"})
    log.to_csv("log.csv", index=False)
    log.head(8).to_csv("list.csv", index=False)
    flags = "--duration minutes --session date --features swab,age --method ridge-saa --out model"
    said = " ".join(run_casp("fit", "log.csv", *flags.split())[1].split())
    assert log["age"].value_counts()[[18, 95]].tolist() == [7, 1]  # So the highest is rounded.
    assert "swab 2 categories: '-ve', '+ve' age numbers from 18 to 100" in said
    for form in ("csv", "xlsx"):
        run_casp("schedule", "model", "list.csv", "--opens", "8:00", "--out", f"booked.{form}")
        run_casp("replan", "model", f"booked.{form}", "--now", "8:00", "--finished", 0, "--out", f"{form}.csv")
    pd.testing.assert_frame_equal(pd.read_csv("csv.csv"), pd.read_csv("xlsx.csv"), check_dtype=False)
