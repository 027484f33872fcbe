import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

import casp_keras as casp

FLAGS = ["--start", "in", "--end", "out", "--session", "date", "--order", "in", "--features", "visit,days_ahead"]
RULES = ["--no-show", "missed", "--wait-cost-column", "wait_cost", "--turnover", 2, "--slot", 5]
RULES += ["--overtime-cost", 2, "--session-length", 200]


@pytest.fixture
def files(tmp_path):
    """A log whose no-shows have neither a start nor an end, and a list."""
    log = casp.generate_clinic_log(60, no_shows=True)
    ends = pd.Timestamp("08:00") + pd.to_timedelta(log.groupby("date")["minutes"].cumsum(), unit="min")
    log["in"], log["out"] = (
        times.dt.strftime("%H:%M:%S") for times in (ends - pd.to_timedelta(log["minutes"], "min"), ends)
    )
    log.to_csv(tmp_path / "log.csv", index=False)
    log[:9][["patient", "visit", "days_ahead", "wait_cost"]].assign(fixed=["yes"] + [""] * 8).to_csv(
        tmp_path / "list.csv", index=False
    )
    return tmp_path


def test_from_a_log_to_a_list_and_its_replanning(files, run_casp):
    code, said, _ = run_casp(
        "fit", files / "log.csv", *FLAGS, *RULES, "--method", "ridge-saa", "--out", files / "model"
    )
    assert (code, "did not come" in said) == (0, True)
    assert casp.load(files / "model").rules == casp.Rules(no_show="missed", wait_cost="wait_cost", turnover=2, slot=5)

    options = ["--opens", "8:00", "--reorder", "--pinned", "fixed", "--expect", "--show", "patient"]
    code, said, _ = run_casp("schedule", files / "model", files / "list.csv", *options, "--out", files / "day.xlsx")
    booked, given = pd.read_excel(files / "day.xlsx"), pd.read_csv(files / "list.csv")
    assert (code, "chance of overtime" in said, booked["patient"][8] in said) == (0, True, True)
    assert booked["patient"][0] == given["patient"][0]
    assert sorted(booked["patient"]) == sorted(given["patient"]) != booked["patient"].tolist()
    assert (booked["start_offset"] % 5 == 0).all()
    assert openpyxl.load_workbook(files / "day.xlsx").active.sheet_properties.pageSetUpPr.fitToPage

    progress = ["--now", "8:50", "--finished", 1, "--running", 3, "--notice", 20]
    code, said, _ = run_casp("replan", files / "model", files / "day.xlsx", *progress, "--out", files / "new.csv")
    new, stays = pd.read_csv(files / "new.csv"), booked["start_offset"] <= 70
    assert (code, f"Moved {(new['moved_by'] != 0).sum()} appointment" in said) == (0, True)
    assert new["appointment"][stays].tolist() == booked["appointment"][stays].tolist()
    assert (new["moved_by"][~stays] > 0).all()
    assert np.isnan(new["expected_wait"][0])


@pytest.fixture
def old_list(tmp_path):
    """A list from another model, which had a session length."""
    log = casp.generate_clinic_log(30)
    casp.SAA(session="date", features=[]).fit(log, "minutes").save(tmp_path / "model")
    times = {"appointment": ["07:11", "07:33", "07:55"], "overtime_chance": 0.47}
    log[:3][["patient"]].assign(**times).to_csv(tmp_path / "old.csv", index=False)
    return tmp_path / "model", tmp_path / "old.csv", "--out", tmp_path / "new.csv"


def test_figures_that_came_with_a_list_are_not_shown_as_new(old_list, run_casp):
    code, said, _ = run_casp("schedule", *old_list, "--expect", "--show", "patient")
    assert (code, "07:33" in said, "overtime" in said) == (0, False, False)
    code, said, _ = run_casp("replan", *old_list, "--now", "7:30", "--finished", 1)
    assert (code, "overtime" in said, "overtime_chance" in pd.read_csv(old_list[-1])) == (0, False, False)


def test_a_list_whose_headers_were_retyped_is_replanned_and_shown(old_list, run_casp):
    pd.read_csv(old_list[1]).rename(columns=str.upper).to_csv(old_list[1], index=False)
    code, said, _ = run_casp("replan", *old_list, "--now", "7:30", "--finished", 1, "--show", "patient")
    assert (code, "07:33" in said) == (0, True)
    assert pd.read_csv(old_list[-1]).columns[:2].tolist() == ["PATIENT", "appointment"]


@pytest.mark.parametrize(("now", "minutes"), [("70.25", 70.25), ("30", 30), ("8:21", 70), ("0821", 70), ("8.21", None)])
def test_now_is_minutes_unless_it_looks_like_a_clock_time(old_list, run_casp, now, minutes):
    code, _, complaint = run_casp("replan", *old_list, "--now", now, "--finished", 1)
    if minutes is None:
        assert (code, "such as 08:00" in complaint) == (1, True)
    else:
        assert pd.read_csv(old_list[-1])["expected_start_offset"][1] == pytest.approx(minutes, abs=0.06)


@pytest.mark.slow
def test_compare_scores_under_the_rules_and_reports_them(files, run_casp):
    outputs = ["--json", files / "result.json", "--report", files / "report.html"]
    assert run_casp("compare", files / "log.csv", *FLAGS, *RULES, "--methods", "saa", *outputs)[0] == 0
    result, log = json.loads((files / "result.json").read_text()), pd.read_csv(files / "log.csv")
    later = log["date"] >= log["date"].unique()[48]
    policy = casp.SAA(
        costs=casp.Costs(**result["costs"]), rules=casp.Rules(**result["rules"]), session="date", features=[]
    )
    outcome = policy.fit(log[~later], "minutes").simulate(log[later], "minutes")
    assert result["policies"]["saa"]["cost"] == pytest.approx(outcome.cost.mean())
    assert result["policies"]["saa"]["mean_wait"] == pytest.approx(
        outcome.waiting.sum() / log["minutes"][later].count()
    )
    assert "minutes of turnover" in (files / "report.html").read_text()


@pytest.mark.parametrize(
    ("flags", "message"), [(["--slot", 0], "above 0"), (["--no-show", "mised"], "Did you mean 'missed'"), ([], "times")]
)
def test_bad_rule_flags_are_named(files, run_casp, flags, message):
    code, _, complaint = run_casp("fit", files / "log.csv", *FLAGS, *flags, "--out", files / "model")
    assert (code, message in complaint) == (1, True)
