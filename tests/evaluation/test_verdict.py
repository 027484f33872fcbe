import json
import re
from dataclasses import replace
from html import unescape

import numpy as np
import pandas as pd
import pytest

import casp_keras as casp
from casp_keras.core.replay import Conditions, replay
from tests.support.diaries import Diary, saving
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


def test_new_times_gain_little_by_the_cancellations_among_jobs_booked_together():
    diary = Diary(servers=2, jobs=16, waves=True, cancelled=0.25, sessions=600)
    log, rules = diary.log(), casp.Rules(servers=2)
    came = log[log["status"] != "cancelled"]
    claimed = casp.compare(came, policies=["best-slots"], rules=rules, folds=2, **COLUMNS)

    # In truth a whole list is booked, and then some of it is cancelled.
    slots = casp.EqualSlots(rules=rules, **COLUMNS).fit(came)
    rng, appointments = np.random.default_rng(1), pd.to_timedelta(log["appt"][:16]).dt.total_seconds() / 60
    durations = np.where(rng.random((20_000, 16)) < 0.25, -1, 20 * rng.lognormal(-0.045, 0.3, (20_000, 16)))
    ours, theirs = (
        replay(starts.to_numpy(), durations, casp.Costs(), casp.Rules(), Conditions(servers=2)).cost.mean()
        for starts in (slots.schedule(log[:16])["start_offset"], appointments - appointments[0])
    )
    assert -claimed.difference("best-slots", "booked", relative=True).mean == pytest.approx(1 - ours / theirs, abs=0.06)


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


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_only_a_badly_booked_diary_is_promised_a_large_saving(seed):
    """A few diaries like those of `benchmarks/verdicts.py`."""
    diary = Diary.mixed(seed)
    for checked in (False, True):
        assert (saving(diary.log(), "best-slots", checked=checked) or 0) <= 0.1
    assert saving(diary.badly_booked().log(), "best-slots", checked=True) > 0.1
