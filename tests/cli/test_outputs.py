"""What an output may replace, who may read it, and what a command that fails leaves behind."""

import os
from pathlib import Path

import pandas as pd
import pytest

import casp_keras as casp
from tests.support.warned import allows

DIARY = "date,opens,appointment,patient,visit\n2099-03-09,08:00,08:00,Ann,follow-up\n"
LOG_FLAGS = ["--duration", "minutes", "--session", "date", "--features", "visit"]
WRITING = {
    "book": ["book", "model", "list.csv", "--opens", "08:00", "--out"],
    "schedule": ["schedule", "model", "list.csv", "--opens", "08:00", "--expect", "--out"],
    "plan": ["plan", "list.csv", "--mean", "mean", "--std", "std", "--out"],
    "template": ["template", "model", "--mix", "visit=follow-up:2", "--out"],
    "replan": ["replan", "model", "booked.csv", "--now", "5", "--finished", "0", "--out"],
    "report": ["compare", "log.csv", *LOG_FLAGS, "--methods", "category-mean", "--report"],
    "json": ["monitor", "model", "log.csv", "--no-refit", "--json"],
}
TABLES = list(WRITING)[:5]


@pytest.fixture(scope="module")
def scheduler():
    return casp.Scheduler(session="date", features=["visit"], max_epochs=1).fit(casp.generate_clinic_log(30), "minutes")


@pytest.fixture(autouse=True)
def folder(scheduler, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = os.umask(0o022)
    scheduler.save("model")
    casp.generate_clinic_log(30).to_csv("log.csv", index=False)
    Path("list.csv").write_text(
        "date,patient,visit,mean,std\n2099-03-09,Cy,follow-up,9,2\n2099-03-09,Di,follow-up,9,2\n"
    )
    Path("booked.csv").write_text("patient,visit,start_offset\nCy,follow-up,0\nDi,follow-up,9\n")
    yield
    os.umask(before)


@pytest.mark.parametrize("command", WRITING)
def test_no_output_replaces_a_diary_or_a_read_only_file(run_casp, command):
    Path("diary.csv").write_text(DIARY)
    with pd.ExcelWriter("diary.xlsx") as book:
        pd.DataFrame({"notes": ["none"] * 9}).to_excel(book, sheet_name="Notes")
        pd.read_csv("diary.csv").to_excel(book, sheet_name="March", index=False, startrow=2)
    Path("kept.csv").touch(0o444)
    for name, cause in {"diary.csv": "a diary", "diary.xlsx": "a diary", "kept.csv": "read-only"}.items():
        before = Path(name).read_bytes()
        code, _, errors = run_casp(*WRITING[command], name)
        assert (code, cause in errors, Path(name).read_bytes()) == (1, True, before)


@pytest.mark.parametrize("command", TABLES)
@pytest.mark.parametrize("name", ["out.csv", "out.xlsx"])
def test_a_command_replaces_what_it_wrote(run_casp, command, name):
    assert [run_casp(*WRITING[command], name)[0] for _ in range(2)] == [0, 0]


@pytest.mark.parametrize("command", ["book", "schedule"])
@pytest.mark.parametrize("change", ["booked into", "row by hand", "column by hand", "time by hand"])
def test_an_output_that_has_become_a_diary_is_not_replaced(run_casp, scheduler, command, change):
    run_casp(*WRITING[command], "out.csv")
    if change == "booked into":
        scheduler.book({"patient": "Ed", "visit": "follow-up"}, "out.csv")
    elif change == "time by hand":
        pd.read_csv("out.csv").assign(appointment=["08:00", "10:30"]).to_csv("out.csv", index=False)
    elif change == "row by hand":
        pd.concat([pd.read_csv("out.csv"), pd.DataFrame({"appointment": ["11:00"]})]).to_csv("out.csv", index=False)
    else:
        pd.read_csv("out.csv").assign(status="confirmed").to_csv("out.csv", index=False)
    assert "looks like a diary" in run_casp(*WRITING[command], "out.csv")[2]


@pytest.mark.parametrize("command", ["book", "template"])
def test_neither_a_schedule_nor_a_diary_with_other_headings_gives_way_to_another_kind_of_output(run_casp, command):
    run_casp(*WRITING["schedule"], "schedule.csv")
    Path("own.csv").write_text("Day,Time,Name\nMonday,08:00,Ann\n")
    assert all("looks like a diary" in run_casp(*WRITING[command], name)[2] for name in ("schedule.csv", "own.csv"))


def test_what_leaves_a_private_folder_is_private(run_casp):
    Path("desk").mkdir(0o700)
    Path("list.csv").rename("desk/list.csv")
    for out in ("desk/a.csv", "a.csv"):
        run_casp("schedule", "model", "desk/list.csv", "--out", out)
    assert [Path(out).stat().st_mode & 0o777 for out in ("desk/a.csv", "a.csv")] == [0o644, 0o600]


@allows("already has the callers")
def test_if_the_output_fails_it_is_said_who_was_booked_and_a_second_run_completes_it(run_casp, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Access is denied", "times.csv")

    Path("diary.csv").write_text(DIARY)
    command = "book", "model", "list.csv", "--diary", "diary.csv", "--out", "times.csv"
    with monkeypatch.context() as failing:
        failing.setattr("casp_keras.cli.commands.book.write_schedule", refuse)
        code, _, errors = run_casp(*command)
    assert (code, "Booked 2 callers into diary.csv, and those times stand" in errors) == (1, True)
    assert run_casp(*command)[0] == 0
    assert pd.read_csv("diary.csv")["appointment"][1:].tolist() == pd.read_csv("times.csv")["appointment"].tolist()


@pytest.mark.parametrize("command", [*WRITING, "fit", pytest.param("export", marks=pytest.mark.slow)])
@pytest.mark.parametrize("is_private", [True, False])
def test_what_a_command_makes_is_as_private_as_its_input(run_casp, command, is_private):
    source = {"template": "model", "export": "model", "replan": "booked.csv"}.get(command, "list.csv")
    source = Path("log.csv" if command in ("report", "json", "fit") else source)
    source.chmod(source.stat().st_mode & (0o700 if is_private else 0o777))
    others = {
        "fit": ["fit", "log.csv", *LOG_FLAGS, "--method", "category-mean", "--out"],
        "export": ["export", "model", "--out"],
    }
    run_casp(*(WRITING | others)[command], "made.csv")
    assert Path("made.csv").stat().st_mode & 0o044 == (0 if is_private else 0o044)


def test_in_python_too_what_is_made_from_a_private_file_is_private(scheduler):
    for name in ("log.csv", "list.csv"):
        Path(name).chmod(0o600)
    casp.SAA(session="date", features=[]).fit("log.csv", "minutes").save("saved")
    casp.load("saved").save("again")
    scheduler.book("list.csv", "diary.csv")
    casp.compare("log.csv", "minutes", session="date", features=[], policies=["saa"]).write_report("report.html")
    Path("model").chmod(0o700)
    casp.load("model").template({"visit": {"follow-up": 2}}).write("template.csv")
    made = ("saved", "saved/manifest.json", "again", "diary.csv", "report.html", "template.csv")
    assert [name for name in made if Path(name).stat().st_mode & 0o077] == []


def test_a_report_and_its_figures_cannot_share_a_file_under_two_spellings(run_casp):
    code, _, errors = run_casp(*WRITING["report"], "both", "--json", Path("both").resolve())
    assert (code, "a file of its own" in errors) == (1, True)
