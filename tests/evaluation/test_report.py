import re
from html import unescape

import numpy as np
import pytest

import casp_keras as casp

LOG = casp.generate_clinic_log(200).rename(columns={"visit": "<i>visit"})
RIDGE = {"session": "date", "features": ["<i>visit", "age"], "policies": ["ridge-saa"]}


def text_of(result, tmp_path):
    result.write_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "<i>" not in page
    return unescape(" ".join(re.sub(r"<[^>]*>", " ", page.split("<body>")[1]).split()))


@pytest.fixture(scope="module")
def promised():
    return casp.compare(LOG, "minutes", target_wait=10, target_share=0.9, test_fraction=0.5, **RIDGE)


def test_it_opens_with_what_changes_for_people_and_ends_with_the_methods(tmp_path):
    result = casp.compare(LOG, "minutes", **RIDGE)
    text, (ours, theirs) = text_of(result, tmp_path), result.table["mean_wait"][["ridge-saa", "best-slots"]]
    opening = text.split("What to do next")[0]
    assert f"waited {ours:.1f} minutes on average, instead of {theirs:.1f}" in opening
    assert not re.search('"|cost|SAA', opening)
    # One session on each weekday.
    assert result.sessions_a_year == pytest.approx(365 * 5 / 7, rel=0.01)
    saved = (result.outcomes["best-slots"].waiting - result.outcomes["ridge-saa"].waiting).sum(axis=1).mean()
    assert f"{saved * result.sessions_a_year / 60:.0f} hours less waiting" in opening
    headings = ["What to do next", "What drives durations", "<i>visit", "How well the forecast held", "All methods"]
    assert sorted(headings, key=text.index) == headings
    assert "--method ridge-saa" in text


def test_the_ranges_of_a_true_forecast_hold_and_those_of_a_stale_one_do_not():
    slower = LOG.assign(minutes=LOG["minutes"] * np.where(LOG["date"] >= LOG["date"].unique()[160], 1.5, 1))
    true, stale = (casp.compare(log, "minutes", **RIDGE).insight.ranges for log in (LOG, slower))
    # Three standard errors of 500 jobs.
    assert true["within"].tolist() == pytest.approx([0.5, 0.8, 0.95], abs=0.067)
    assert stale["longer"][0.8] > 0.4


def test_without_a_clear_gain_it_says_to_change_nothing(tmp_path):
    text = text_of(casp.compare(LOG, "minutes", **RIDGE | {"policies": ["mean-slots"]}), tmp_path)
    assert "At your prices for waiting and idle time, that is worse" in text
    assert "Keep booking as you do" in text


def test_with_a_promise_the_verdict_says_whether_it_held_and_what_it_cost(promised, tmp_path):
    waits = promised.outcomes["ridge-saa-promise"].waiting[:, 1:][promised.served[:, 1:]]
    kept, finish = (waits <= 10).mean(), promised.table["finish"]
    assert promised.table["promise"]["ridge-saa-promise"] == kept == pytest.approx(0.9, abs=0.03)
    assert promised.verdict[0].startswith("The promise that 90% are seen within 10 minutes held")
    assert f"came to {kept:.0%}" in promised.verdict[0]
    assert f"ends {finish['ridge-saa'] - finish['ridge-saa-promise']:.0f} minutes earlier" in promised.verdict[1]
    assert promised.saving is None
    assert "casp schedule --target-wait 10 --target-share 0.9" in text_of(promised, tmp_path)


def test_equal_slots_keep_the_same_promise_only_with_a_longer_day(promised):
    assert promised.table["promise"]["promise-slots"] == pytest.approx(0.9, abs=0.03)
    assert promised.table["finish"]["promise-slots"] > 1.1 * promised.table["finish"]["ridge-saa-promise"]


def test_a_promise_that_newer_sessions_break_is_called_broken():
    slower = LOG.assign(minutes=LOG["minutes"] * np.where(LOG["date"] >= LOG["date"].unique()[160], 1.3, 1))
    costs = casp.Costs(session_length=150)
    result = casp.compare(slower, "minutes", costs=costs, target_wait=3, **RIDGE)
    assert result.verdict[0].startswith("The promise that the mean wait is at most 3 minutes was not kept")
    assert re.search(r"cannot be kept within 150 minutes: on average, [67]\.\d jobs fit", result.verdict[1])
