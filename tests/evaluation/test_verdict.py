import json
import re
from dataclasses import replace
from html import unescape

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import casp_keras as casp
from tests.support.diaries import LEAST_FLAGS, Diary, checked, claimed_saving
from tests.support.floor import Floor
from tests.support.warned import allows

COLUMNS = {"session": "date", "booked": "appt", "start": "start", "end": "end", "features": []}


@pytest.fixture(scope="module")
def tight():
    return casp.compare(Diary(pace=0.7, sessions=80).log(), policies=["best-slots"], **COLUMNS)


@pytest.mark.parametrize(
    "diary", [Diary(lunch=(120, 210)), Diary(servers=3, jobs=24), Diary(turnover=10), Diary(repeated=0.3)]
)
@allows("give --break", "give --servers", "Give --turnover", "give --drop-repeats")
def test_a_doubt_withholds_the_saving_everywhere(diary, tmp_path):
    result = casp.compare(diary.log(), policies=["best-slots"], **COLUMNS)
    result.write_report(tmp_path / "report.html")
    figures, page = json.loads(json.dumps(result.to_dict())), unescape((tmp_path / "report.html").read_text())
    assert (result.saving, figures["saving"]) == (None, None)
    assert figures["doubts"] == result.verdict[1:] != []
    assert result.doubts[0] in page
    assert not re.search(r"% (less|more)|<img", page)


def test_the_verdict_says_what_the_saving_costs_in_finishing_time(tight):
    ours, booked = (tight.outcomes[name] for name in ("best-slots", "booked"))
    later = round(ours.finish.mean()) - round(booked.finish.mean())
    ends = [(pd.Timestamp("08:00") + pd.Timedelta(minutes=round(one.finish.mean()))) for one in (ours, booked)]
    assert tight.saving == pytest.approx(1 - ours.cost.mean() / booked.cost.mean())
    assert tight.verdict[0].endswith(
        f"The mean wait is {ours.waiting.mean():.1f} minutes instead of {booked.waiting.mean():.1f}, and a session "
        f"ends {later} minutes later: at {ends[0]:%H:%M} instead of {ends[1]:%H:%M}."
    )


def test_like_for_like_is_the_wait_of_the_same_schedule_at_the_baselines_finish(tight):
    same = tight.like_for_like
    outcome = casp.simulate(same.scale * tight.start_times["best-slots"], tight.durations, casp.Costs())
    assert outcome.finish.mean() == pytest.approx(tight.outcomes["booked"].finish.mean(), abs=0.01)
    assert outcome.waiting.mean() == pytest.approx(same.mean_wait)
    assert f"the mean wait is {same.mean_wait:.1f} minutes" in tight.verdict[1]


def test_a_saving_without_less_waiting_like_for_like_is_called_a_trade(tight):
    no_better = tight.like_for_like._replace(mean_wait=tight.outcomes["booked"].waiting.mean())
    assert "only from trading" in str(replace(tight, like_for_like=no_better))


def test_cutting_idle_time_where_nobody_waited_is_not_called_a_trade():
    result = casp.compare(Diary(pace=2, spread=0.05, sessions=80).log(), policies=["best-slots"], **COLUMNS)
    assert (result.outcomes["booked"].waiting.sum(), result.saving > 0.5) == (0, True)
    assert "Like for like" in str(result)
    assert "trading" not in str(result)


def error_of_claim(diary, policy):
    """Return the saving that a replay of the log shows, less the true one."""
    log = diary.log()
    rules = casp.Rules(servers=diary.servers)
    columns = COLUMNS | {"rules": rules, "drop": {"status": "cancelled"}}
    if diary.deleted:
        del columns["drop"]
    result = casp.compare(log, policies={"ours": policy}, test_fraction=0.75, **columns)
    past = log[log["date"] <= log["date"].unique()[result.training_sessions - 1]]
    fresh = diary.fresh_sessions(policy.set_params(**columns).fit(past))
    return -result.difference("ours", "booked", relative=True).mean - diary.true_saving(*fresh)


@pytest.mark.parametrize(
    "diary",
    [
        Diary(servers=2, jobs=12, waves=True, cancelled=0.25, deleted=True),
        Diary(servers=3, jobs=15, cancelled=0.2, deleted=True),
        Diary(cancelled=0.2, dome=0.3, deleted=True),
        Diary(cancelled=0.3, refilled=0.5, first_cancels=True),
    ],
)
@pytest.mark.parametrize("policy", [casp.SAA(), casp.EqualSlots(length=26)])
@pytest.mark.slow
def test_no_method_gains_by_knowing_who_will_cancel(diary, policy):
    assert error_of_claim(replace(diary, sessions=1200), clone(policy)) == pytest.approx(0, abs=0.04)


def test_cancelled_rows_show_the_empty_slots_of_a_diary_without_regular_ones():
    rng = np.random.default_rng(0)
    planned = rng.uniform(15, 90, (40, 6)).round()
    starts = planned.cumsum(axis=1) - planned
    stood = (rng.random(planned.shape) > 0.2) | (starts == 0)
    clock = pd.Timestamp("2025-03-03 08:00") + pd.to_timedelta(starts.ravel(), "min")
    log = pd.DataFrame({"date": np.arange(40).repeat(6), "appt": clock.strftime("%H:%M"), "minutes": planned.ravel()})
    log["status"] = np.where(stood.ravel(), "seen", "cancelled")
    refilled = log[log["status"] == "seen"][::4].assign(status="cancelled")
    columns = {"session": "date", "booked": "appt", "features": [], "drop": {"status": "cancelled"}}
    policies = {"hourly": casp.EqualSlots(length=60)}
    result = casp.compare(pd.concat([log, refilled]), "minutes", policies=policies, folds=2, **columns)
    hours = np.broadcast_to(60 * np.arange(6), stood.shape)
    assert result.start_times["hourly"][result.served].tolist() == hours[stood].tolist()


def test_a_large_saving_that_the_latest_sessions_leave_open_is_tested_on_all(tight):
    log = Diary(pace=0.9, sessions=60).log()
    latest, default, folded = (
        casp.compare(log, policies=["best-slots"], **COLUMNS, **split)
        for split in ({"test_fraction": 0.2}, {}, {"folds": 5})
    )
    _, low, high = latest.difference("best-slots", "booked", relative=True)
    assert (len(latest.durations), low < -0.1 < high) == (12, True)
    assert default.verdict == folded.verdict
    assert (default.folds, tight.folds) == (5, None)


def test_a_large_saving_is_tested_on_all_sessions_even_if_its_interval_is_narrow():
    log = Diary(pace=1.12, sessions=1200).log()
    latest = casp.compare(log, policies=["best-slots"], test_fraction=0.2, **COLUMNS)
    mean, low, high = latest.difference("best-slots", "booked", relative=True)
    assert mean < -0.1 < high < low + 0.1
    assert casp.compare(log, policies=["best-slots"], **COLUMNS).folds == 5


def test_a_saving_where_nobody_waited_names_the_turnover_that_may_be_hidden(tight):
    loose = casp.compare(Diary(pace=2, spread=0.1, turnover=5).log(), policies=["best-slots"], **COLUMNS)
    assert "give --turnover" in loose.verdict[-1]
    assert "give --turnover" not in tight.verdict[-1]


def test_the_json_has_the_replay_beside_the_record(tight):
    table = Diary(pace=0.7, sessions=80).log()
    recorded = (pd.to_timedelta(table["start"]) - pd.to_timedelta(table["appt"])).mean().total_seconds() / 60
    agreement = tight.to_dict()["agreement"]
    assert (agreement["recorded_wait"], agreement["replayed_wait"]) == pytest.approx((recorded, recorded), abs=0.02)


@allows("looks like an identifier")
def test_a_log_that_cannot_be_checked_says_what_is_assumed():
    result = casp.compare(casp.generate_clinic_log(60), "minutes", session="date", policies=["category-mean"])
    assert "could not be checked" in result.verdict[-1]
    assert "one server, punctual jobs, no breaks and no turnover" in result.verdict[-1]


def test_the_interval_of_a_dozen_sessions_holds_the_true_difference_19_times_in_20(tight):
    rng, held = np.random.default_rng(0), []
    for seed in range(300):
        costs = {"ours": rng.normal(100, 10, 12), "theirs": np.full(12, 100.0)}
        outcomes = {name: replace(tight.outcomes["booked"], cost=cost) for name, cost in costs.items()}
        _, low, high = replace(tight, outcomes=outcomes, seed=seed).difference("ours", "theirs")
        held.append(low < 0 < high)
    assert 0.93 <= np.mean(held) <= 0.98


@pytest.mark.release
@pytest.mark.parametrize("seed", range(8))
def test_only_a_badly_booked_diary_is_promised_a_large_saving(seed):
    """A few diaries like those of `benchmarks/verdicts.py`."""
    diary = Diary.mixed(seed)
    assert (claimed_saving(diary.log(), None, LEAST_FLAGS, "best-slots") or 0) <= 0.1
    assert (claimed_saving(*checked(diary), "best-slots") or 0) <= 0.1
    assert claimed_saving(*checked(diary.badly_booked()), "best-slots") > 0.1


@pytest.mark.parametrize("seed", range(12))
def test_the_true_cost_of_a_diary_is_that_of_its_sessions_acted_out_event_by_event(seed):
    diary = Diary.busy(seed)
    draws = diary._draw(5, np.random.default_rng(seed))
    starts = diary._starts(diary.mean + diary.turnover, 1, draws)
    _, costs = diary._act_out(starts, draws)
    for day, on in enumerate(draws["on"]):
        jobs = (draws[name][day][on] for name in ("durations", "no_show", "lateness", "turnovers"))
        opening = draws["late_opening"][day]
        floor = Floor(starts[day][on], *jobs, opening, diary.servers, [diary.lunch], **vars(diary.habits)).run()
        assert costs[day] == pytest.approx(floor.waiting.sum() + floor.idle)
