import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import casp_keras as casp
from tests.support.theatres import Suite

PLAN = ["--mean", "mean", "--std", "std", "--opens", "08:00", "--overtime-cost", 2, "--session-length", 240]


@pytest.fixture
def cases(tmp_path):
    table = Suite.random(0, 7, 3).cases.round().assign(case=[*"abcdef", "=1+1"], needs=["3", *[""] * 6])
    table.to_csv(tmp_path / "cases.csv", index=False)
    return tmp_path / "cases.csv"


def test_the_workbook_has_the_list_in_its_order_and_a_page_for_each_room_in_the_order_of_time(run_casp, cases):
    out = cases.with_name("rooms.xlsx")
    rooms = ["--rooms", 3, "--allowed-rooms", "needs", "--compare-servers", "--expect", "--show", "case,room"]
    with pytest.warns(casp.CaspWarning, match="without room 3"):
        code, said, _ = run_casp("plan", cases, *PLAN, *rooms, "--out", out)
    assert (code, "Planned 7 jobs in 1 session" in said) == (0, True)
    assert re.findall(r"(?m)^ *(\d) +[\d.]+ +[\d.]+ +[\d.]+ +[\d.]+ +[\d.]+ *$", said) == ["3", "4"]

    whole, *pages = (sheets := pd.read_excel(out, sheet_name=None)).values()
    assert list(sheets) == ["Schedule", "Room 1", "Room 2", "Room 3"]
    assert (whole["case"].tolist(), whole["room"][0]) == ([*"abcdef", "=1+1"], 3)
    for room, page in enumerate(pages, 1):
        assert page["case"].tolist() == whole[whole["room"] == room].sort_values("start_offset")["case"].tolist()
    assert openpyxl.load_workbook(out)["Room 2"].oddHeader.left.text == "Room 2"


def test_the_rooms_pages_are_passed_over_in_silence_until_one_is_changed(run_casp, cases):
    run_casp("plan", cases, *PLAN, "--rooms", 2, "--out", out := cases.with_name("rooms.xlsx"))
    assert len(casp.read_table(out, columns=["mean"])) == 7
    book = openpyxl.load_workbook(out)
    book["Room 2"]["A2"] = 55
    book.save(out)
    with pytest.warns(casp.CaspWarning, match=r"and not \['Room 2'\]"):
        casp.read_table(out, columns=["mean"])


def test_a_list_with_rooms_is_replanned_one_room_at_a_time(run_casp, cases, tmp_path):
    log = pd.DataFrame({"minutes": np.random.default_rng(0).gamma(9, 8, 200)})
    casp.SAA(features=[]).fit(log, "minutes").save(model := tmp_path / "model")
    _, said, _ = run_casp(
        "schedule", model, cases, "--rooms", 2, "--show", "room", "--out", booked := tmp_path / "booked.csv"
    )
    assert "Without a closing time" in said
    replan = ["replan", model, booked, "--now", 100, "--finished", 1, "--running", 5, "--out", tmp_path / "new.csv"]
    pd.read_csv(booked).sort_values("start_offset").to_csv(booked, index=False)
    assert "Give --room" in run_casp(*replan)[2]
    assert run_casp(*replan, "--room", 2)[0] == 0
    before = pd.read_csv(booked).query("room == 2").sort_values("start_offset")
    assert pd.read_csv(tmp_path / "new.csv")["case"].tolist() == before["case"].tolist()


def test_a_dock_goes_from_its_check_to_a_list_for_any_number_of_doors(run_casp, tmp_path):
    rng, starts = np.random.default_rng(0), 20.0 * np.arange(15)
    loads = rng.choice(["cold", "dry"], (60, 15))
    minutes = np.where(loads == "cold", 75, 35) * rng.lognormal(0, 0.15, loads.shape)
    began = casp.simulate(starts, minutes.round(), casp.Costs(), rules=casp.Rules(servers=3)).began
    days = pd.Timestamp("2025-03-03 08:00") + pd.to_timedelta(np.arange(60).repeat(15), "D")
    times = {"appt": starts + 0 * began, "in": began, "out": began + minutes.round()}
    columns = {name: days + pd.to_timedelta(values.ravel(), "min") for name, values in times.items()}
    pd.DataFrame({"date": days.date, "load": loads.ravel(), **columns}).to_csv(tmp_path / "log.csv", index=False)
    pd.DataFrame({"load": loads[0]}).to_csv(jobs := tmp_path / "jobs.csv", index=False)

    advice = run_casp("check", tmp_path / "log.csv")[1].replace("\\\n", " ")
    fit = re.search(r"casp (fit .*--servers 3.*) --out model", advice)[1].split()
    assert run_casp(*fit, "--method", "ridge-saa", "--out", tmp_path / "model")[0] == 0
    for flags, doors in (([], 3), (["--servers", 5], 5)):
        assert run_casp("schedule", tmp_path / "model", jobs, *flags, "--out", tmp_path / "out.csv")[0] == 0
        assert (pd.read_csv(tmp_path / "out.csv")["start_offset"] == 0).sum() == doors
