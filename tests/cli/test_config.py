import tomllib
from pathlib import Path

import pandas as pd
import pytest
from typer.main import get_command

import casp_keras as casp
from casp_keras.cli.app import app

PLAN = ["plan", "jobs.csv", "--config", "settings/casp.toml", "--out", "out.csv"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("settings").mkdir()
    Path("jobs.csv").write_text("date,mean,std\n" + "2100-03-08,10,0\n" * 3)


def times(run_casp, settings, *flags):
    Path("settings/casp.toml").write_text(f'mean = "mean"\nstd = "std"\n{settings}', encoding="utf-8-sig")
    code, _, errors = run_casp(*PLAN, *flags)
    return pd.read_csv("out.csv")["appointment"].tolist() if code == 0 else errors


def test_every_command_takes_it():
    assert all("config" in {one.name for one in command.params} for command in get_command(app).commands.values())


@pytest.mark.parametrize(
    ("settings", "flags", "expected"),
    [
        ('opens = "09:00"\nduration = "of another command"', [], "09:00 09:10 09:20"),
        ('opens = "09:00"\nturnover = 5', ["--opens", "10:00"], "10:00 10:15 10:30"),
        ('opens = 09:00:00\nbreak = ["09:10-09:30", "09:40-10:00"]', [], "09:00 09:30 10:00"),
        ('opens = "09:00"\nbreak = "09:10-09:30"', ["--break", "09:20-09:25"], "09:00 09:10 09:25"),
        ('opens = "09:00"\n[plan]\nopens = "11:00"\n[book]\nslot = 7', [], "11:00 11:10 11:20"),
        ('rota = "rota.csv"\nsession = ["date"]\nlog.no_show = "of the log"', [], "14:00 14:10 14:20"),
    ],
)
def test_keys_are_flags_and_flags_overrule_them(run_casp, settings, flags, expected):
    Path("settings/rota.csv").write_text("weekday,opens,closes\nMonday,14:00,18:00")
    assert times(run_casp, settings, *flags) == expected.split()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("turnovr = 5", "'turnovr', which is no known key. Did you mean 'turnover'?"),
        ("[shedule]\nslot = 5", "Did you mean 'schedule'?"),
        ('[plan]\nduration = "a"', "no known key of [plan]"),
        ("opens = 9:00", "line 3"),
        ('slot = "long"', "'slot' is not valid"),
        ("wait-cost = 1\nwait_cost = 2", "a key twice"),
    ],
)
def test_a_mistake_in_the_file_is_named(run_casp, settings, message):
    assert message in times(run_casp, settings)


def test_what_check_saves_fits_the_same_model_and_edits_are_never_lost(run_casp):
    casp.generate_clinic_log(40, no_shows=True).to_csv("log.csv", index=False)
    flags = ["--turnover", 2, "--drop", "visit=minor procedure", "--idle-cost", 3]
    assert "casp fit log.csv --config casp.toml" in run_casp("check", "log.csv", *flags, "--save", "casp.toml")[1]
    text = Path("casp.toml").read_text()
    assert tomllib.loads(text)["session"] == ["date"]
    assert "This is a guess.\nduration" in text
    assert run_casp("fit", "log.csv", "--config", "casp.toml", "--method", "ridge-saa", "--out", "model")[0] == 0
    model = casp.load("model")
    assert (model.costs.idle, model.rules.turnover, model.rules.no_show) == (3, 2, "missed")
    assert model.drop == {"visit": ["minor procedure"]}

    assert run_casp("check", "log.csv", "--config", "casp.toml", "--save", "casp.toml")[0] == 0
    Path("casp.toml").write_text(edited := text.replace("= 2", "= 4"))
    assert "changes of yours" in run_casp("check", "log.csv", "--save", "casp.toml")[2]
    assert Path("casp.toml").read_text() == edited
