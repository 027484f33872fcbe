import json
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import casp_keras as casp
from casp_keras.cli.app import main
from tests.support.warned import allows


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["demo", "--out", str(folder)])
    return folder


@pytest.mark.slow
def test_the_demo_prints_clock_times_and_the_saving_with_no_noise(tmp_path):
    command = [sys.executable, "-m", "casp_keras", "demo", "--out", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert all(text in done.stdout for text in ["171 sessions", "walk-ins", "best equal slots", "% less", "\n08:00 "])
    assert {line.split()[0] for line in done.stderr.splitlines()} == {"Epoch"}
    left = {"log.csv", "rota.csv", "week.csv", "casp.toml", "tomorrow.csv", "estimates.csv", "schedule.csv", "model"}
    assert {path.name for path in tmp_path.iterdir()} == left


@pytest.mark.parametrize("part", ["train", "validation"])
def test_tensorboard_gets_the_loss_and_the_metrics(demo, part):
    (events,) = demo.glob(f"model/logs/*/{part}")
    tags = EventAccumulator(str(events)).Reload().Tags()["tensors"]
    assert {"epoch_loss", "epoch_cost", "epoch_waiting", "epoch_idle"} <= set(tags)


@allows("never seen in the log")
def test_schedule_keeps_every_cell_as_typed(demo, run_casp, tmp_path):
    typed = ["id,Visit ,age,interpreter", "007,New Patient,40.50,NO", '"a,b",follow-up,NA,']
    (tmp_path / "jobs.csv").write_text("\n".join(typed))
    arguments = demo / "model", tmp_path / "jobs.csv", "--opens", "9:00", "--out", tmp_path / "out.csv"
    assert run_casp("schedule", *arguments)[0] == 0
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert [line.rsplit(",", 3)[0] for line in lines] == typed
    assert lines[0].endswith("start_offset,allowance,appointment")
    assert lines[1].endswith("09:00")
    in_python = casp.load(demo / "model").predict(pd.read_csv(tmp_path / "jobs.csv"))
    assert_allclose(pd.read_csv(tmp_path / "out.csv")["allowance"], in_python, atol=1e-3)


def test_schedule_never_overwrites_its_input(demo, run_casp):
    jobs = demo / "tomorrow.csv"
    code, _, error = run_casp("schedule", demo / "model", jobs, "--out", jobs)
    assert (code, "never overwritten" in error) == (1, True)


def test_the_demo_leaves_an_edited_log_alone(run_casp, tmp_path):
    (tmp_path / "log.csv").write_text("a\n1\n")
    assert run_casp("demo", "--out", tmp_path)[0] == 1
    assert (tmp_path / "log.csv").read_text() == "a\n1\n"


@pytest.mark.slow
def test_a_log_of_clock_times_with_no_features_fits_and_exports(run_casp, tmp_path):
    (tmp_path / "log.csv").write_text("in,out\n" + "9:00,9:10\n9:10,9:24\n9:30,9:42\n" * 20)
    flags = ["--start", "in", "--end", "out", "--jobs-per-session", 5]
    flags += ["--overtime-cost", 1, "--session-length", 60]
    code, printed, _ = run_casp("fit", tmp_path / "log.csv", *flags, "--out", tmp_path / "model")
    assert (code, "12 sessions and 60 jobs" in printed, "overtime" in printed) == (0, True, True)
    assert run_casp("export", tmp_path / "model", "--out", tmp_path / "saved")[0] == 0
    assert (tmp_path / "saved" / "saved_model.pb").exists()


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("s,m\n1,5\n1,6\n", "--features agee", "no column 'agee'"),
        ("s,m\n1,5\n1,[red]long\n", "", "Column 'm' must hold a duration in every row"),
        ("s,m\n1,5\n1,[red]long\n", "", "row 3 has '[red]long'"),
        ("s,m\n1,-5\n1,6\n", "", "row 2 has '-5'"),
        ("s,m\n1,5\n1,\n", "", "row 3 is empty"),
        ("", "", "is empty"),
        ("s,m\n1,5\n1,6\n", "--idle-cost -1", "idle cost"),
        ("s,m\n1,5\n1,6\n", "--overtime-cost 1", "session length"),
        ("s,m\n1,5\n1,6\n", "--start m", "either --duration"),
        ("s,m\n1,5\n1,6\n", "--jobs-per-session 3", "either --session"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(run_casp, tmp_path, content, flags, message):
    (tmp_path / "log.csv").write_text(content)
    flags = ["--duration", "m", "--session", "s", *flags.split(), "--out", tmp_path / "model"]
    code, printed, error = run_casp("fit", tmp_path / "log.csv", *flags)
    assert (code, printed, error.count("\n")) == (1, "", 1)
    assert message in error
    assert not (tmp_path / "model").exists()


def test_another_method_is_fitted_saved_and_scheduled_but_not_exported(demo, run_casp, tmp_path):
    flags = ["--duration", "minutes", "--session", "date", "--features", "visit", "--out", tmp_path / "model"]
    assert "category-mean" in run_casp("fit", demo / "log.csv", *flags, "--method", "category-mean")[1]
    assert run_casp("schedule", tmp_path / "model", demo / "tomorrow.csv", "--out", tmp_path / "out.csv")[0] == 0
    booked, means = (
        pd.read_csv(tmp_path / "out.csv"),
        pd.read_csv(demo / "log.csv").groupby("visit")["minutes"].mean(),
    )
    assert_allclose(booked["allowance"], booked["visit"].map(means), atol=1e-3)
    assert "Only a network" in run_casp("export", tmp_path / "model", "--out", tmp_path / "saved")[2]


def test_compare_prints_the_verdict_and_writes_both_files(demo, run_casp, tmp_path):
    flags = ["--duration", "minutes", "--session", "date", "--features", "visit", "--methods", "ridge-saa,saa"]
    files = ["--json", tmp_path / "r.json", "--report", tmp_path / "r.html"]
    code, printed, _ = run_casp("compare", demo / "log.csv", *flags, *files)
    figures = json.loads((tmp_path / "r.json").read_text())
    assert (code, figures["held_out_sessions"], next(iter(figures["policies"]))) == (0, 9, "ridge-saa")
    assert figures["verdict"][0] in printed
    assert (tmp_path / "r.html").read_text().count("<img") == 3


def test_reproduce_classic_gives_the_recomputed_costs(run_casp, tmp_path):
    assert run_casp("reproduce", "classic", "--quick", "--out", tmp_path)[0] == 0
    costs = pd.read_csv(tmp_path / "classic.csv").query("wait == idle == 1").groupby("method")["cost"].mean()
    assert_allclose(costs[["saa", "dro"]], [7.97, 13.37], rtol=0.02)
    assert (tmp_path / "figure1.png").exists()
