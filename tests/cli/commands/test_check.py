import json
import shlex

import pandas as pd
import pytest

from tests.support.diaries import Diary
from tests.support.warned import allows


def printed_command(said):
    program, command, *flags = shlex.split(said.splitlines()[-1])
    assert (program, command, flags[-2]) == ("casp", "fit", "--out")
    return flags[:-2]


def figures(run_casp, flags, folder):
    code, _, error = run_casp("compare", *flags, "--methods", "best-slots", "--json", folder / "figures.json")
    assert code == 0, error
    return json.loads((folder / "figures.json").read_text())


def test_the_printed_command_fits_without_a_warning_and_its_model_books_around_the_break(run_casp, tmp_path):
    log = Diary(lunch=(150, 210), turnover=5, lateness=10, no_shows=0.1, cancelled=0.1, newest_first=True).log()
    log = log.rename(columns={"appt": "Patient's slot", "status": "Visit status"})
    log.to_csv(path := tmp_path / "my diary.csv", index=False, sep=";")
    code, said, _ = run_casp("check", path, "--idle-cost", 2)
    flags = printed_command(said)
    assert (code, "These are guesses" in said, flags[-2:]) == (0, True, ["--idle-cost", "2"])

    code, said, error = run_casp("fit", *flags, "--method", "ridge-saa", "--out", tmp_path / "model")
    assert (code, "Warning" in error) == (0, False)
    assert f"Left out {(log['Visit status'] == 'cancelled').sum()} rows" in said
    log[:12][["visit"]].to_csv(tmp_path / "list.csv", index=False)
    run_casp("schedule", tmp_path / "model", tmp_path / "list.csv", "--opens", "08:00", "--out", tmp_path / "out.csv")
    times = pd.read_csv(tmp_path / "out.csv")["appointment"]
    assert ("11:30" in times.tolist(), times.between("10:30", "11:29").any()) == (True, False)


@allows("give --servers")
def test_fit_claims_no_saving_on_a_doubtful_log(run_casp, tmp_path):
    Diary(servers=3, jobs=24, sessions=80).log().to_csv(tmp_path / "log.csv", index=False)
    flags = ["--start", "start", "--end", "end", "--session", "date", "--method", "category-mean"]
    code, said, error = run_casp("fit", tmp_path / "log.csv", *flags, "--features", "kind", "--out", tmp_path / "model")
    assert (code, "--servers 3" in error, "No saving is claimed" in said, "% less" in said) == (0, True, True, False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "recorded_wait", "least_flags"),
    [
        (
            "theatre/2022_Q1_OR_Utilization.csv",
            36.3,
            "--start 'Wheels In' --end 'Wheels Out' --session 'Date,OR Suite' --booked 'OR Schedule'",
        ),
        (
            "diary/appointments.csv",
            33.6,
            "--start start_time --end end_time --session appointment_date --booked appointment_time --skip-bad-rows",
        ),
    ],
)
@allows("Give --turnover", "rows that cannot be used", "were cancelled", "give --no-show", "replay misses")
def test_public_diaries_replay_as_recorded_with_the_printed_flags_and_get_no_saving_without(
    name, recorded_wait, least_flags, public_data, run_casp, tmp_path
):
    checked = figures(run_casp, printed_command(run_casp("check", public_data / name)[1]), tmp_path)
    assert checked["doubts"] == []
    assert checked["agreement"]["recorded_wait"] == pytest.approx(recorded_wait, abs=0.1)
    assert checked["agreement"]["replayed_wait"] == pytest.approx(recorded_wait, rel=0.02)

    unchecked = figures(run_casp, [public_data / name, *shlex.split(least_flags)], tmp_path)
    assert (unchecked["saving"], bool(unchecked["doubts"])) == (None, True)
