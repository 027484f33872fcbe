import subprocess
import sys

import pandas as pd
import pytest

import casp_keras as casp
from tests.support.callers import FEATURES, as_callers
from tests.support.reference import run_python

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


def test_a_model_that_is_no_network_is_refused(callers, run_casp):
    casp.EqualSlots(session="date", features=[]).fit(casp.generate_clinic_log(9), "minutes").save("slots")
    assert "needs a learned model" in run_casp("book", "slots", "callers.csv", "--out", "times.csv")[2]


@pytest.mark.parametrize("mix", ["visit=follow-up:1, new patient: 1,follow-up:1", "Visit = new patient:1,follow-up:2,"])
def test_a_template_is_written_and_priced(model, callers, run_casp, mix):
    code, output, _ = run_casp("template", model, "--mix", mix, "--slot", 5, "--opens", "9:00", "--out", "slots.csv")
    slots = pd.read_csv("slots.csv")
    assert (code, slots.iloc[:, 0].tolist()) == (0, ["follow-up", "follow-up", "new patient"])
    assert slots["appointment"].str.fullmatch(r"09:\d[05]").all()
    assert all(way in output for way in ("equal slots", "a time for each caller", "These are forecasts"))


@pytest.mark.parametrize("mix", ["visit", "follow-up:3", "visit=follow-up", "visit=a:2,b", "visit=a:-1"])
def test_a_mix_in_another_form_is_refused(model, run_casp, mix):
    assert "--mix is a column and how many" in run_casp("template", model, "--mix", mix, "--out", "slots.csv")[2]


@pytest.mark.slow
def test_neither_command_loads_tensorflow(model, callers):
    code = """
import sys
from casp_keras.cli.app import app
for command in (["book", sys.argv[1], "callers.csv"], ["template", sys.argv[1], "--mix", "visit=follow-up:2"]):
    app([*command, "--out", "out.csv"], standalone_mode=False)
print({"tensorflow", "keras"} & set(sys.modules))
"""
    assert run_python(code, model).endswith("Wrote 2 slots to out.csv.\nset()\n")


@pytest.mark.slow
def test_several_processes_share_a_diary_and_one_is_killed_as_it_writes(model, callers, tmp_path):
    same = callers.assign(visit="follow-up", age=50, interpreter="no")
    before = casp.load(model).book(same[:6], opens="08:00").drop(index=[1, 3], columns="why_no_time")
    before.to_csv("diary.csv", index=False)
    as_written = (tmp_path / "diary.csv").read_bytes()

    def start(name, *program):
        same[:3].assign(patient=[f"{name}{number}" for number in range(3)]).to_csv(f"{name}.csv", index=False)
        flags = ["book", model, f"{name}.csv", "--diary", "diary.csv", "--out", f"{name}-times.csv"]
        return subprocess.Popen([sys.executable, *program, *flags], stdout=subprocess.PIPE, text=True)

    with start("killed", "-c", STALLING) as killed:
        try:
            assert killed.stdout.readline() == "stalled\n"
            others = [start(name, "-m", "casp_keras") for name in "abcd"]
            with pytest.raises(subprocess.TimeoutExpired):  # They all wait for the lock.
                others[0].wait(15)
            assert (tmp_path / "diary.csv").read_bytes() == as_written
        finally:
            killed.kill()
    assert ["Booked 3 callers" in one.communicate()[0] for one in others] == [True] * 4

    diary = pd.read_csv("diary.csv").set_index("patient")["start_offset"]
    told = pd.concat([before, *(pd.read_csv(f"{name}-times.csv") for name in "abcd")]).set_index("patient")
    assert diary.to_dict() == told["start_offset"].to_dict()
    assert len(diary) == 16
    assert diary.sort_values().diff().min() > 8
    assert (diary < before["start_offset"].max()).sum() == 5


@pytest.mark.parametrize(
    "command", [["schedule", "callers.csv"], ["book", "callers.csv"], ["template", "--mix=visit=follow-up:3"]]
)
def test_each_way_of_booking_takes_a_promise_and_says_what_it_costs(model, callers, run_casp, command):
    ends = []
    for wait in (0, 8):
        flags = "--target-wait", wait, "--target-share", 0.9, "--out", f"{wait}.csv"
        code, output, _ = run_casp(command[0], model, command[1], *flags)
        ends.append(pd.read_csv(f"{wait}.csv")["start_offset"].max())
        assert (code, f"the tightest at which 90% are seen within {wait} minutes. A session of" in output) == (0, True)
    assert ends[0] > ends[1] + 8


def test_a_promise_has_no_score_where_each_slot_has_a_server_of_its_own(model, run_casp, tmp_path):
    flags = "--mix", "visit=follow-up:2", "--servers", 2, "--target-wait", 5, "--out", tmp_path / "template.csv"
    code, output, _ = run_casp("template", model, *flags)
    assert (code, "nan" in output) == (0, False)
    assert pd.read_csv(tmp_path / "template.csv")["start_offset"].tolist() == [0, 0]
