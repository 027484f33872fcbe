"""A simulated practice, from its export to a fortnight's times, and what then happens in it."""

import base64
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import casp_keras as casp
from tests.support.surgery import Surgery
from tests.support.warned import allows

pytestmark = allows("begin after it closes", "The promise cannot be kept within")
COLUMNS = {
    "session": ["date", "doctor", "part"],
    "booked": "appt",
    "arrived": "arrived",
    "start": "start",
    "end": "end",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fitted(surgery, weeks=16, policy=casp.RegressionSAA, **options):
    log = surgery.export(weeks, np.random.default_rng(0))
    rules = casp.Rules(no_show="status")
    return policy(features=["visit", "doctor"], rules=rules, walk_ins=True, **COLUMNS, **options).fit(log)


@pytest.mark.slow
def test_three_commands_book_a_fortnight_that_turns_out_as_expected(run_casp):
    surgery, rng = Surgery(), np.random.default_rng(1)
    sessions = surgery.sessions(26, 2)
    surgery.export(26, rng).to_csv("export.csv", index=False)
    surgery.rota().to_csv("rota.csv", index=False)
    surgery.list_for(sessions, rng).to_csv("fortnight.csv", index=False)
    assert run_casp("check", "export.csv", "--rota", "rota.csv", "--save", "casp.toml")[0] == 0
    assert run_casp("fit", "export.csv", "--config", "casp.toml", "--out", "model")[0] == 0

    def play(*flags):
        assert run_casp("schedule", "model", "fortnight.csv", "--config", "casp.toml", *flags, "--out", "a.csv")[0] == 0
        booked = pd.read_csv("a.csv")
        return booked, surgery.play(sessions, booked, surgery.as_booked, repeats=40, seed=2)

    booked, played = play("--expect")
    assert booked["expected_wait"].mean() == pytest.approx(played.waits.mean(), rel=0.1)
    assert played.cost <= 0.9 * min(one.cost for one in surgery.equal_slots(sessions, booked, repeats=40, seed=2))
    assert 0.88 <= (play("--target-wait", 10, "--target-share", 0.9)[1].waits <= 10).mean() <= 0.93


@pytest.mark.parametrize(("arrivals", "cell"), [(True, ""), (False, ""), (True, "00:00"), (True, "Walk-in")])
def test_check_recognises_walk_ins_and_never_drops_them(run_casp, arrivals, cell):
    log = Surgery().export(4, np.random.default_rng(0)).replace({"appt": {"": cell}})
    log.drop(columns=[] if arrivals else "arrived").to_csv("export.csv", index=False)
    Surgery().rota().to_csv("rota.csv", index=False)
    code, printed, _ = run_casp("check", "export.csv", "--rota", "rota.csv")
    assert (code, "--walk-ins" in printed.splitlines()[-1], "--skip-bad-rows" in printed) == (0, True, False)


@allows("Skipped")
@pytest.mark.parametrize("skips", [False, True])
def test_a_fit_never_loses_walk_ins_in_silence(skips):
    log = Surgery().export(4, np.random.default_rng(0))
    policy = casp.EqualSlots(rules=casp.Rules(no_show="status"), skip_bad_rows=skips, **COLUMNS)
    with (
        pytest.warns(casp.CaspWarning, match="--walk-ins")
        if skips
        else pytest.raises(casp.CaspError, match="--walk-ins")
    ):
        policy.fit(log)


@pytest.mark.parametrize(("turn", "least", "most"), [("first", -1440, -30), ("in turn", -5, 5), ("last", 30, 1440)])
def test_the_log_shows_when_walk_ins_have_their_turn(turn, least, most):
    surgery = Surgery(turn=turn)
    assert least <= fitted(surgery, 6, rota=surgery.rota()).routine_.habits.walk_ins_after <= most


def test_the_rate_follows_the_hour_and_the_doctor_and_survives_saving():
    surgery = Surgery(duty_doctor="Baker", early_rush=True)
    model = fitted(surgery, rota=surgery.rota())
    model.save("model")
    rate = casp.load("model").routine_.walk_ins
    assert rate == model.routine_.walk_ins
    baker, chen = rate.busyness(pd.DataFrame({"date": "2026-06-04", "doctor": ["Baker", "Chen"], "part": "AM"}))
    assert baker > 8 * chen
    drawn = rate.draw(4000, 240, None, baker, seed=0)
    rng = np.random.default_rng(1)
    session = next(one for one in surgery.sessions(0, 1) if one.doctor == "Baker")
    true = [surgery.walk_ins(session, rng) - session.opens for _ in range(4000)]
    assert drawn.real.sum(axis=1).mean() == pytest.approx(np.mean(list(map(len, true))), rel=0.2)
    assert drawn.arrivals[drawn.real].mean() == pytest.approx(np.concatenate(true).mean(), rel=0.15)


def test_room_for_walk_ins_lowers_the_true_cost():
    surgery = Surgery(walk_in_share=0.25)
    model = fitted(surgery, 8, rota=surgery.rota())
    sessions = surgery.sessions(8, 1)[:8]
    week = surgery.list_for(sessions, np.random.default_rng(1))
    with_room = model.schedule(week)
    model.routine_ = replace(model.routine_, walk_ins=None)
    costs = [surgery.play(sessions, one, surgery.as_booked, 60, 2).cost for one in (with_room, model.schedule(week))]
    assert costs[0] < 0.8 * costs[1]


def test_the_report_shows_each_doctors_week_and_the_walk_ins(run_casp):
    Surgery().export(6, np.random.default_rng(0)).to_csv("export.csv", index=False)
    Surgery().rota().to_csv("rota.csv", index=False)
    run_casp("check", "export.csv", "--rota", "rota.csv", "--save", "casp.toml")
    flags = ["--methods", "ridge-saa", "--test-fraction", 0.4, "--report", "r.html", "--json", "r.json"]
    assert run_casp("compare", "export.csv", "--config", "casp.toml", *flags)[0] == 0
    picture = base64.b64decode(re.search(r'base64,([^"]*)" alt="Hours, breaks', Path("r.html").read_text())[1]).decode()
    assert all(doctor in picture for doctor in ("Adams", "Baker", "Chen", "Diaz", "Evans"))
    figures = json.loads(Path("r.json").read_text())
    assert figures["doubts"] == []
    assert "Their waiting is part of the cost" in " ".join(figures["assumptions"])
