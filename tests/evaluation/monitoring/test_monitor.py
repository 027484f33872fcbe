import json

import numpy as np
import pandas as pd
import pytest

import casp_keras as casp
from tests.support.diaries import LEAST_FLAGS, Diary
from tests.support.practices import returning_patients
from tests.support.warned import allows

SETTINGS = {"session": "date", "features": ["visit", "age", "interpreter"], "rules": casp.Rules(no_show="missed")}


def clinic_log(sessions, seed, no_shows=0.1):
    log = casp.generate_clinic_log(sessions, seed=seed)
    missed = np.random.default_rng([seed, 1]).random(len(log)) < no_shows
    return log.assign(minutes=log["minutes"].mask(missed), missed=missed)


def longer(log, factor, rows=True):
    return log.assign(minutes=log["minutes"] * np.where(rows, factor, 1))


def changed(result):
    return set(result.checks.query("status == 'changed'")["topic"])


@pytest.fixture(scope="module")
def model():
    return casp.RegressionSAA(**SETTINGS).fit(clinic_log(200, 0), "minutes")


@pytest.fixture(scope="module")
def newer():
    return clinic_log(30, 1)


def test_unchanged_sessions_fit_and_the_figures_are_those_of_the_log(model, newer):
    result = casp.monitor(model, newer)
    observed = result.checks["observed"]
    assert (result.status, result.sessions, result.waits_on_record) == ("fits", 30, False)
    assert observed["No-shows"] == pytest.approx(newer["missed"].mean())
    assert observed["Typical duration"] == pytest.approx(np.exp(np.log(newer["minutes"]).mean()), rel=1e-3)
    assert observed["Mean wait"] == pytest.approx(
        model.simulate(newer, "minutes").waiting.sum() / (~newer["missed"]).sum()
    )
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["verdict"] in repr(result)


@pytest.mark.parametrize(("factor", "words"), [(1.15, "longer"), (0.8, "less time")])
def test_a_change_in_all_jobs_is_told_once(model, newer, factor, words):
    result = casp.monitor(model, longer(newer, factor))
    assert (result.status, result.verdict.count(f"{words} than forecast")) == ("stale", 1)
    assert "Jobs as a whole" in result.verdict


def test_a_longer_visit_type_is_named_and_no_other_kind(model, newer):
    verdict = casp.monitor(model, longer(newer, 1.3, newer["visit"] == "follow-up")).verdict
    assert ("visit is 'follow-up'" in verdict, verdict.count("obs where")) == (True, 1)


def test_doubled_no_shows_are_found(model):
    assert "no-shows" in changed(casp.monitor(model, clinic_log(30, 1, no_shows=0.2)))


def test_more_erratic_durations_leave_their_ranges(model, newer):
    noise = np.random.default_rng(0).lognormal(0, 0.35, len(newer))
    assert "ranges" in changed(casp.monitor(model, longer(newer, noise)))


def test_a_new_category_is_named_and_stays_text_on_the_page(model, newer, tmp_path):
    name = r"<script>$\nonsense$"
    with pytest.warns(casp.CaspWarning, match="never seen"):
        result = casp.monitor(model, newer.replace({"visit": {"new patient": name}}))
    assert "categories" in changed(result)
    result.write_report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert ("<script>" in page, "&lt;script&gt;" in page) == (False, True)


@pytest.mark.parametrize("sessions", [1, 6])
def test_a_few_sessions_are_too_little_to_tell(model, sessions, tmp_path):
    result = casp.monitor(model, clinic_log(sessions, 1), target_wait=10)
    assert result.status == "too little data"
    result.write_report(tmp_path / "page.html")


def test_a_gross_change_shows_in_a_few_sessions(model):
    assert casp.monitor(model, longer(clinic_log(8, 1), 2)).status == "stale"


@pytest.mark.release
def test_a_recent_change_is_not_diluted_in_a_log_that_has_its_newest_session_first(model):
    log = clinic_log(250, 2)
    log = longer(log, 1.15, log["date"] >= log["date"].unique()[-30]).sort_values(
        "date", ascending=False, kind="stable"
    )
    assert "In the last 30 sessions, jobs as a whole" in casp.monitor(model, log, refit=False).verdict


@pytest.mark.release
def test_a_new_fit_is_cheaper_only_after_a_change(model):
    log = clinic_log(90, 3)
    assert casp.monitor(model, log).checks.set_index("topic")["status"]["refit"] == "as expected"
    assert "refit" in changed(casp.monitor(model, longer(log, 1.5)))


@pytest.mark.parametrize("promise", [{"target_wait": 15, "target_share": 0.9}, {"target_wait": 4}])
def test_a_promise_breaks_when_jobs_take_longer(model, newer, promise):
    assert casp.monitor(model, newer, **promise).status == "fits"
    assert "promise" in changed(casp.monitor(model, longer(newer, 1.4), **promise))


def test_waits_on_record_are_judged_as_they_were():
    policy = casp.RegressionSAA(**LEAST_FLAGS).fit(Diary(seed=0, sessions=100).log())
    log = Diary(seed=1, sessions=40).log()
    result = casp.monitor(policy, log)
    waits = (pd.to_timedelta(log["start"]) - pd.to_timedelta(log["appt"])).dt.total_seconds() / 60
    assert (result.status, result.waits_on_record) == ("fits", True)
    assert result.checks["observed"]["Mean wait"] == pytest.approx(waits.mean(), abs=0.01)
    late = casp.monitor(policy, Diary(seed=1, sessions=40, late_opening=40).log())
    assert (changed(late), "casp check" in late.verdict) == ({"waits"}, True)


def test_a_policy_without_features_is_checked_too(newer):
    policy = casp.EqualSlots(**SETTINGS).fit(clinic_log(200, 0), "minutes")
    assert [casp.monitor(policy, longer(newer, factor)).status for factor in (1, 1.4)] == ["fits", "stale"]


def test_what_cannot_be_monitored_is_refused_with_the_remedy(newer):
    with pytest.raises(casp.CaspError, match="Call fit first"):
        casp.monitor(casp.RegressionSAA(), newer)
    with pytest.raises(casp.CaspError, match="fitted policy or its folder"):
        casp.monitor(newer, newer)
    with pytest.raises(casp.CaspError, match="Give --duration"):
        casp.monitor(casp.RegressionSAA(**SETTINGS).fit(newer, newer["minutes"].to_numpy()), newer)


def rooms_that_share_a_day(days, seed):
    rng = np.random.default_rng(seed)
    rows = np.arange(days * 12 * 6)
    minutes = 20 * rng.lognormal(0, 0.3, len(rows)) * rng.lognormal(0, 0.15, days)[rows // 72]
    return pd.DataFrame({"date": np.datetime64("2025-01-06") + rows // 72, "room": rows // 6 % 12, "minutes": minutes})


def test_sessions_that_share_a_days_luck_raise_no_more_false_alarms():
    model = casp.EqualSlots(session=["date", "room"]).fit(rooms_that_share_a_day(60, 0), "minutes")
    statuses = [casp.monitor(model, rooms_that_share_a_day(5, seed), refit=False).status for seed in range(1, 21)]
    assert statuses.count("stale") <= 2
    assert casp.monitor(model, longer(rooms_that_share_a_day(15, 0), 1.4), refit=False).status == "stale"


@allows("never seen")
@pytest.mark.parametrize("has_dates", [True, False])
def test_it_says_whether_an_update_or_a_refit_is_due(has_dates):
    log = returning_patients(260, own=0.2, drift=0.03, seed=3)
    log = log if has_dates else log.assign(date=log.index // 10)
    model = casp.RegressionSAA(session="date", features=["visit"], history="patient").fit(log[:2000], "minutes")
    newer = log[2000:]
    behind = casp.monitor(model, newer, refit=False)
    assert (behind.due, len(model.memory())) == ("update", 2000)
    assert "lacks 600 of these jobs" in behind.verdict
    assert casp.monitor(model, newer.assign(visit="unheard of"), refit=False).due == "refit"
    current = casp.monitor(model.partial_fit(newer), newer, refit=False)
    assert (current.status, current.due) == ("fits", None)
