import json

import pytest

import casp_keras as casp


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("monitor") / "model"
    policy = casp.RegressionSAA(session="date", features=["visit", "age", "interpreter"])
    policy.fit(casp.generate_clinic_log(150), "minutes").save(folder)
    return folder


@pytest.mark.parametrize(
    ("sessions", "factor", "status", "exit_code"),
    [(30, 1, "fits", 0), (3, 1, "too little data", 0), (30, 1.3, "stale", 3)],
)
def test_the_exit_code_and_the_json_give_the_status(run_casp, model, tmp_path, sessions, factor, status, exit_code):
    log = casp.generate_clinic_log(sessions, seed=1)
    log.assign(minutes=factor * log["minutes"]).to_csv(tmp_path / "new.csv", index=False)
    code, said, _ = run_casp("monitor", model, tmp_path / "new.csv", "--json", tmp_path / "out.json")
    written = json.loads((tmp_path / "out.json").read_text())
    assert (code, written["status"], written["verdict"] in said) == (exit_code, status, True)


def test_durations_can_be_in_another_column_and_unit(run_casp, model, tmp_path):
    log = casp.generate_clinic_log(30, seed=1)
    log.assign(took=60 * log.pop("minutes")).to_csv(path := tmp_path / "new.csv", index=False)
    flags = ["--duration", "took", "--unit", "seconds", "--target-wait", 15, "--target-share", 0.9]
    code, said, _ = run_casp("monitor", model, path, *flags)
    assert (code, "still fits" in said, "as promised" in said) == (0, True, True)


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [(["--unit", "hours"], "Give --duration"), (["--target-share", 0.9], "--target-wait"), (["--json", "."], "own")],
)
def test_flags_that_cannot_work_are_refused(run_casp, model, tmp_path, flags, remedy):
    code, _, error = run_casp("monitor", model, tmp_path / "new.csv", *flags)
    assert (code, remedy in error) == (1, True)
