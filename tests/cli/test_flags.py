"""Every flag that the parser knows changes what its command does, or the user is told that it does not."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer.main
from PIL import Image

import casp_keras as casp
from casp_keras.cli.app import app
from tests.support.warned import allows

pytestmark = allows("")
FLAGS = [
    (name, option.opts[0])
    for name, command in typer.main.get_command(app).commands.items()
    for option in command.params
    if option.param_type_name == "option" and option.name != "config"
]
LOG = "log.csv --duration minutes --session date --features visit,age,code"
USUAL = {
    "demo": "",
    "check": LOG,
    "fit": f"{LOG} --method ridge-saa --out out/model",
    "update": "history log.csv",
    "compare": f"{LOG} --methods ridge-saa,best-slots",
    "monitor": "model log.csv --no-refit",
    "schedule": "model list.csv --opens 08:00 --out out/a.csv",
    "expect": "model booked.csv --session-length 60",
    "book": "model list.csv --opens 08:00 --out out/a.csv",
    "plan": "list.csv --mean mean --std std --opens 08:00 --session date --out out/a.csv",
    "replan": "model booked.csv --now 08:40 --finished 1 --out out/a.csv",
    "template": "model --mix visit=new:2,review:2 --opens 08:00 --out out/a.csv",
    "export": "model --out out/saved",
    "reproduce": "table1 --out out/results",
}
# For each flag: a use of it, and after the bar, what else it needs in order to matter. A "-" takes a flag away.
# A key with a command's name holds for that command.
SAMPLES = {
    "--allowed-rooms": "room_of | --rooms 2",
    "--arrived": "arrived | --booked appt",
    "--booked": "appt | --start start",
    "--booking": "callers | --methods ieo",
    "--break": "08:30-09:30 | --booked appt",
    "--categories": "code",
    "--compare-servers": "",
    "--correlation": "0.8",
    "--data": "patches",
    "--date": "date",
    "--date-order": "dmy",
    "--decimal": ",",
    "--diary": "out/diary.csv",
    "--distribute": "",
    "--drop": "visit=new",
    "--drop-repeats": "patient",
    "--duration": "seconds",
    "--earliest": "from | --rooms 2",
    "--encoding": "cp037",
    "--end": "end | --start start --duration -",
    "--expect": "",
    "--features": "age",
    "--finished": "2",
    "--folds": "2",
    "--forget": "patient=P0003",
    "--from": "2099-03-10",
    "--given": "age=75",
    "--group": "visit",
    "--history": "reason",
    "--idle-cost": "9",
    "--image": "scan",
    "--image-passes": "2",
    "--image-size": "20",
    "--image-window": "0,9",
    "--job-value": "0 | --overtime-cost 1 --session-length 60 --overtime-chance 1",
    "--jobs-per-session": "3 | --session -",
    "--json": "out/result.json",
    "--keep": "visit=new",
    "--label": "visit",
    "--latest": "to | --rooms 2",
    "--lead": "9 | --history reason",
    "--mean": "age",
    "--method": "category-mean",
    "--methods": "saa",
    "--mix": "visit=new:3",
    "--needs": "visit | --rooms 2",
    "--no-show": "missed",
    "--notice": "0",
    "--now": "08:50",
    "--opens": "09:00",
    "--order": "age",
    "--out": "out/b.csv",
    "--overtime-chance": "0.01 | --session-length 100",
    "--overtime-cost": "50 | --session-length 60",
    "--pinned": "pinned | --reorder",
    "--quantiles": "0.1=std,0.9=age | --mean - --std -",
    "--quick": "",
    "--refit": "| --no-refit -",
    "--reorder": "",
    "--report": "out/report.html",
    "--room": "1",
    "--rooms": "2",
    "--rota": "rota.csv",
    "--running": "30",
    "--save": "out/casp.toml",
    "--seed": "1",
    "--servers": "2",
    "--session": "date,visit",
    "--session-effects": "",
    "--session-length": "60",
    "--sheet": "Second",
    "--show": "patient",
    "--skip-bad-rows": "| --duration gappy",
    "--slot": "7",
    "--start": "start | --booked appt",
    "--status": "gone | --diary out/diary.csv",
    "--std": "age",
    "--stream": "",
    "--target-share": "0.9 | --target-wait 2",
    "--target-wait": "2",
    "--template": "visit | --methods ieo",
    "--test-fraction": "0.5",
    "--text": "reason",
    "--timezone": "Europe/Zurich",
    "--together": "visit | --rooms 2",
    "--turnover": "4",
    "--unit": "seconds",
    "--wait-cost": "9",
    "--wait-cost-column": "age",
    "--walk-ins": "| --booked unbooked --arrived arrived --start start --skip-bad-rows",
    "expect --allowed-rooms": "room_of",
    "expect --booked": "later",
    "expect --break": "08:30-09:30",
    "expect --earliest": "from",
    "expect --latest": "to",
    "expect --needs": "visit | --show patient",
    "expect --session-length": "90",
    "demo --out": "out/demo",
    "update --duration": "age",
    "update --unit": "seconds | --duration seconds",
    "monitor --unit": "seconds | --duration seconds",
    "monitor --target-wait": "2",
    "plan --no-show": "chance",
    "plan --seed": "1 | --expect",
    **{f"{command} --break": "08:30-09:30" for command in ("schedule", "book", "plan", "template")},
    "replan --break": "09:00-09:30",
    **{f"replan {flag}": "9 | --notice 0" for flag in ("--wait-cost", "--idle-cost", "--slot")},
    "replan --wait-cost-column": "age | --notice 0",
    "replan --overtime-cost": "50 | --session-length 100 --notice 0",
}
# `write_for` writes other files for these.
READING_FLAGS = ("--date-order", "--timezone", "--decimal", "--room", "--sheet", "--encoding")


def tables():
    rng, rows = np.random.default_rng(0), []
    for day in pd.bdate_range("2025-03-03", periods=24):
        free = day + pd.Timedelta(hours=8)
        for place in range(6):
            visit, age, code = rng.choice(["new", "review"]), rng.integers(20, 80), rng.choice([11, 12, 13])
            reason, booked = rng.choice(["sore knee", "bad cough"]), day + pd.Timedelta(minutes=480 + 25 * place)
            mean = 8 + 9 * (visit == "new") + age / 8 + 7 * (code == 12) + 6 * ("knee" in reason) + 6 * (place == 0)
            arrived = booked + pd.Timedelta(minutes=int(rng.integers(-5, 6)))
            start, minutes = max(free, booked, arrived), round(mean * rng.lognormal(0, 0.15))
            free = start + pd.Timedelta(minutes=minutes)
            times = (f"{time:%H:%M}" for time in (booked, arrived, start, free))
            rows.append((f"{day:%Y-%m-%d}", f"P{len(rows):04}", visit, age, code, reason, *times, minutes))
    names = ["date", "patient", "visit", "age", "code", "reason", "appt", "arrived", "start", "end", "minutes"]
    log = pd.DataFrame(rows + rows[:1], columns=names)
    log = log.assign(seconds=60 * log["minutes"], gappy=log["minutes"].where(log.index != 7), scan="scan.png")
    log["missed"] = np.where(log.index % 9 == 4, "yes", "no")
    log["unbooked"] = log["appt"].where(log.index % 9 != 5)
    jobs = log[["patient", "visit", "age", "code"]][:7].assign(date="2099-03-09", mean=log["minutes"], chance=0.2)
    jobs = jobs.assign(std=[9, 1, 7, 2, 5, 3, 4], pinned=["x", "", "x", "", "", "", ""], room_of=[2, 2, 2, 2, 2, 1, ""])
    jobs = jobs.assign(**{"from": ["11:00", *[""] * 6], "to": ["", "", "", "", "", "08:00", "08:00"]})
    booked = jobs.assign(appointment=[f"{8 + place // 3:02}:{place % 3 * 20:02}" for place in range(7)])
    booked["later"] = booked["appointment"].str.replace("0$", "5", regex=True)
    rota = pd.DataFrame({"date": [""], "opens": "08:00", "closes": "12:00", "breaks": "09:00-09:30"})
    return {"log": log, "list": jobs, "booked": booked, "rota": rota}


def write_for(flag, table, name):
    """Write a table so that it takes this flag to read it."""
    table, is_odd = table.astype(object), np.arange(len(table)) % 2 == 1
    days = pd.to_datetime(table["date"])
    if flag == "--date-order":
        table["date"] = table["date"].mask(is_odd & (days.dt.day <= 12), days.dt.strftime("%d/%m/%Y"))
    elif flag == "--timezone":
        table["date"] = (days + pd.to_timedelta(np.where(is_odd, -30, 30), "min")).dt.strftime("%Y-%m-%dT%H:%MZ")
    elif flag == "--decimal":
        table.loc[2, ["age", "mean" if "mean" in table else "minutes"]] = "1.050"
    elif flag == "--booked" and name == "booked.csv":
        # Only a schedule's own appointments may be replaced by other times.
        table = table.assign(start_offset=20 * np.arange(len(table)), allowance=20)
    elif flag == "--room" and name == "booked.csv":
        table["room"] = 1 + is_odd
    if flag != "--sheet":
        return table.to_csv(name, index=False, encoding="cp037" if flag == "--encoding" else None)
    with Path(name).open("wb") as file, pd.ExcelWriter(file) as book:
        table.to_excel(book, sheet_name="First", index=False)
        return table[:-2].to_excel(book, sheet_name="Second", index=False)


def as_flags(text):
    """The arguments under the key "", and then each flag's value."""
    first, *rest = re.split(r"(?:^| )(?=--)", text.strip())
    return {"": first} | dict(one.partition(" ")[::2] for one in rest)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    scheduler = casp.Scheduler(session="date", features=["visit", "age"], max_epochs=1)
    scheduler.fit(tables()["log"][:-1], "minutes").save(folder := tmp_path_factory.mktemp("model"))
    return folder


@pytest.fixture
def outcome(model, run_casp, tmp_path, monkeypatch):
    """Run a command, and return its exit code, its messages, and all that it printed and made."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("CASP_DATA", raising=False)
    # The experiments take minutes, so this one only reports the settings that it is given.
    monkeypatch.setattr(
        "casp_keras.experiments.table1.table1", lambda progress, **given: pd.DataFrame([len(given)]).add_prefix("n")
    )
    shutil.copytree(model, "model")
    Image.new("L", (8, 8)).save("scan.png")

    def outcome(command, flags, flag=None):
        for name, table in tables().items():
            write_for(flag if name != "rota" else None, table, f"{name}.csv")
        if command == "update":
            policy = casp.RegressionSAA(session="date", features=["visit", "age"], history="patient")
            policy.fit(tables()["log"][:60], "minutes").save("history")
        shutil.rmtree("out", ignore_errors=True)
        Path("out").mkdir()
        Path("out/diary.csv").write_text("date,appointment,visit,age,gone\n2099-03-09,08:00,new,70,yes\n")
        words = " ".join(f"{name} {value}" for name, value in flags.items() if value != "-")
        code, output, errors = run_casp(command, *shlex.split(words))
        made = {path: path.read_bytes() for path in Path("out").glob("*.*") if path.is_file()}
        if command == "update":
            made["history"] = [path.name for path in Path("history").glob("*.npz")]
        if command == "export":
            made["size"] = next(Path("out").rglob("saved_model.pb")).stat().st_size // 1000
        if command == "fit" and code == 0:  # A model stores its settings even if they change nothing.
            (saved,) = (path for path in Path("out").iterdir() if path.is_dir())
            jobs = tables()["log"][:6].drop(columns="appt")
            made["times"] = casp.load(saved).schedule(jobs, opens="08:00", expect=True).to_csv()
        return code, " ".join(re.findall("(?m)^(?:Error|Warning): .*", errors)), (output, made)

    return outcome


def test_there_is_a_sample_for_each_flag_and_for_no_other():
    assert {flag for _, flag in FLAGS} == {name.split()[-1] for name in SAMPLES}
    assert {command for command, _ in FLAGS} == set(USUAL)


@pytest.fixture(scope="module")
def usual_outcomes():
    """Many flags are compared with the same run."""
    return {}


@pytest.mark.release
@pytest.mark.parametrize(("command", "flag"), FLAGS)
def test_a_flag_is_honoured_or_the_user_is_told(outcome, usual_outcomes, command, flag):
    value, _, needs = SAMPLES.get(f"{command} {flag}", SAMPLES[flag]).partition("|")
    without = as_flags(USUAL[command]) | {name: one for name, one in as_flags(needs).items() if name}
    typed = {"--session-effects": "--no-session-effects", "--refit": "--no-refit"}.get(flag, flag)
    code, messages, result = outcome(command, without | {typed: value.strip()}, flag)
    if typed in messages and (code == 1 or "no effect" in messages):
        return
    assert code in (0, 3), messages
    if flag in ("--out", "--report", "--json", "--save"):
        assert Path(value).exists()
    else:
        run = command, str(without), flag if flag in READING_FLAGS else None
        if run not in usual_outcomes:
            usual_outcomes[run] = outcome(command, without, flag)[1:]
        assert (messages, result) != usual_outcomes[run]


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ("book", "--job-value 5"),
        ("book", "--overtime-chance 0.2"),
        ("book", "--status gone"),
        ("book", "--opens 09:00 --diary out/diary.csv --opens 10:00"),
        ("check", "--unit seconds --duration - --start start --end end"),
        ("compare", "--test-fraction 0.5 --folds 2"),
    ],
)
def test_a_flag_that_cannot_matter_beside_the_others_is_named(run_casp, outcome, command, flags):
    outcome("check", as_flags(LOG))
    words = [
        word for name, value in as_flags(USUAL[command]).items() if name not in flags.split() for word in (name, value)
    ]
    _, _, errors = run_casp(command, *" ".join([*words, flags.replace("--duration -", "")]).split())
    assert re.search(f"{flags.split()[0]} .*no effect", errors)


def test_a_list_that_is_given_twice_is_refused(run_casp):
    code, _, errors = run_casp("template", "model", "--mix", "visit=new:2", "--mix", "age=50:2", "--out", "a.csv")
    assert (code, "--mix is given 2 times. Give it once" in errors) == (1, True)
