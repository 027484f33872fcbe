import pandas as pd
import pytest

import casp_keras as casp
from tests.support.callers import FEATURES, as_callers

# The command, which stops for good once it has written the new diary beside the old.
STALLING = """
import sys, time
from casp_keras.cli.app import main
from casp_keras.files import replacing

def stall(*_):
    print("stalled", flush=True)
    time.sleep(600)

replacing.copy_rights = stall
main(sys.argv[1:])
"""


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    scheduler = casp.Scheduler(session="date", features=FEATURES[:3], max_epochs=1)
    scheduler.fit(casp.generate_clinic_log(60), "minutes").save(folder := tmp_path_factory.mktemp("model"))
    return folder


@pytest.fixture
def callers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = as_callers(casp.generate_clinic_log(1, seed=1))
    table.to_csv("callers.csv", index=False)
    return table


def test_the_output_has_every_caller_and_the_diary_those_with_a_time(model, callers, run_casp):
    flags = "--diary", "diary.csv", "--opens", "08:00", "--session-length", 60, "--show", "patient"
    code, output, _ = run_casp("book", model, "callers.csv", *flags, "--out", "times.csv")
    times, diary = pd.read_csv("times.csv"), pd.read_csv("diary.csv")
    assert (code, times["patient"].tolist()) == (0, callers["patient"].tolist())
    assert diary["patient"].tolist() == times.dropna(subset="appointment")["patient"].tolist()
    assert f"Booked {len(diary)} of {len(callers)} callers into the new diary diary.csv" in output
    assert "The session is full: the chance of overtime would be" in output
    assert callers["patient"][0] in output


def test_the_output_may_be_the_diary_itself_but_never_the_callers(model, callers, run_casp):
    for prefix in "AB":
        callers.assign(patient=prefix + callers["patient"]).to_csv("callers.csv", index=False)
        assert run_casp("book", model, "callers.csv", "--diary", "diary.xlsx", "--out", "./diary.xlsx")[0] == 0
    assert pd.read_excel("diary.xlsx")["start_offset"].nunique() == 2 * len(callers)
    assert "looks like a diary" in run_casp("book", model, "callers.csv", "--out", "diary.xlsx")[2]
    for flags in (["--out", "callers.csv"], ["--diary", "callers.csv", "--out", "times.csv"]):
        assert "never overwritten" in run_casp("book", model, "callers.csv", *flags)[2]


def test_nobody_is_booked_if_the_output_cannot_be_written(model, callers, run_casp, tmp_path):
    code, _, errors = run_casp("book", model, "callers.csv", "--diary", "diary.csv", "--out", "callers.csv/times.csv")
    assert (code, "cannot be written" in errors, (tmp_path / "diary.csv").exists()) == (1, True, False)


def test_a_model_that_is_no_network_books_callers_too_unless_it_has_no_forecast(callers, run_casp):
    log = casp.generate_clinic_log(9).assign(slot=20)
    casp.RegressionSAA(session="date", features="visit").fit(log, "minutes").save("ridge")
    assert run_casp("book", "ridge", "callers.csv", "--out", "times.csv")[0] == 0
    assert pd.read_csv("times.csv")["start_offset"].max() > 0
    casp.BookedTimes(session="date", booked="slot", features=[]).fit(log, "minutes").save("booked")
    assert "need a forecast" in run_casp("book", "booked", "callers.csv", "--out", "others.csv")[2]


def test_a_promise_has_no_score_where_each_slot_has_a_server_of_its_own(model, run_casp, tmp_path):
    flags = "--mix", "visit=follow-up:2", "--servers", 2, "--target-wait", 5, "--out", tmp_path / "template.csv"
    code, output, _ = run_casp("template", model, *flags)
    assert (code, "nan" in output) == (0, False)
    assert pd.read_csv(tmp_path / "template.csv")["start_offset"].tolist() == [0, 0]
