import json
import re
import shlex

import pandas as pd
import pytest
from typer.main import get_command

from casp_keras.cli.app import app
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


def test_no_command_is_printed_where_the_log_does_not_bear_it_out(run_casp, tmp_path):
    log = Diary(lateness=25).log().drop(columns="start").rename(columns={"arrived": "Check In"})
    log.to_csv(tmp_path / "log.csv", index=False)
    code, said, _ = run_casp("check", tmp_path / "log.csv")
    assert (code, "casp fit" in said, "were seen with --start" in said) == (0, False, True)


def test_every_flag_that_is_given_is_passed_on(run_casp, tmp_path):
    log = Diary(no_shows=0.1, lateness=5, servers=2, turnover=5).log()
    log = log.assign(
        minutes=20 + log.index % 7, place=log.index, ward=log.index % 3 + 3 * (log.index == 0), weight=1, scan="a.png"
    )
    log.assign(finding=log["minutes"] > 23, note="knee").to_excel(tmp_path / "log.xlsx", sheet_name="May", index=False)
    log.to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "rota.csv").write_text("date,opens,closes\n,08:00,12:00")
    runs = {
        "log.xlsx": "--duration minutes --unit seconds --jobs-per-session 12 --order place --image scan "
        "--label finding --image-size 32 --image-window 0,400 --image-passes 2 --sheet May --text note "
        "--skip-bad-rows",
        "log.csv": "--start start --end end --session date --features kind,ward --categories ward --booked appt "
        "--arrived arrived --keep weight=1 --drop ward=3 --drop-repeats visit --wait-cost 1.2345678 --idle-cost 2 "
        "--overtime-cost 3 --session-length 240 --no-show status --wait-cost-column weight --turnover 5 --slot 5 "
        "--break 18:00-19:00 --servers 2 --encoding utf-8 --decimal . --date-order ymd --timezone UTC "
        f"--history weight --date date --lead 2 --walk-ins --rota {tmp_path / 'rota.csv'}",
    }
    for name, flags in runs.items():
        printed = shlex.join(printed_command(run_casp("check", tmp_path / name, *flags.split())[1]))
        assert [flag for flag in flags.split(" --") if flag not in printed] == []
        assert printed.count("finding") <= 1
    declared = {option for one in get_command(app).commands["check"].params for option in one.opts if "--" in option}
    assert declared - {"--save", "--config"} == set(re.findall(r"--[\w-]+", " ".join(runs.values())))
