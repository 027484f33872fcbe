import pandas as pd
from numpy.testing import assert_allclose

import casp_keras as casp

LIST = "id;Mean, min;sd;no_show_chance\n007;30;12,5;10%\n=1+1;15;3;\n009;45;20;0,2\n010;20;4;5%\n"
FLAGS = ["--mean", "mean, min", "--std", "sd", "--no-show", "no_show_chance", "--opens", "08:00"]


def test_plan_writes_what_python_gives_and_says_what_to_expect(run_casp, tmp_path):
    (jobs := tmp_path / "jobs.csv").write_text(LIST)
    costs = ["--idle-cost", 3, "--overtime-cost", 2, "--session-length", 110, "--turnover", 2, "--correlation", 0.2]
    code, said, _ = run_casp("plan", jobs, *FLAGS, *costs, "--expect", "--show", "id", "--out", tmp_path / "out.csv")
    assert (code, "The chance of overtime is" in said, "Planned 4 jobs in 1 session" in said) == (0, True, True)

    written = casp.read_table(tmp_path / "out.csv")
    expected = casp.plan(
        pd.DataFrame({"mean": [30, 15, 45, 20], "std": [12.5, 3, 20, 4], "chance": [0.1, 0, 0.2, 0.05]}),
        mean="mean",
        std="std",
        costs=casp.Costs(1, 3, overtime=2, session_length=110),
        rules=casp.Rules(no_show="chance", turnover=2),
        correlation=0.2,
    )
    assert written["id"].tolist() == ["007", "=1+1", "009", "010"]
    assert_allclose(casp.read_durations(written["start_offset"]), expected["start_offset"], atol=1e-3)


def test_plan_never_overwrites_its_list(run_casp, tmp_path):
    (jobs := tmp_path / "jobs.csv").write_text(LIST)
    assert run_casp("plan", jobs, *FLAGS, "--out", jobs)[0] == 1
    assert jobs.read_text() == LIST
