"""History and drift through the policies. `ridge-saa` has the same forecast as the default, and needs no training."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import casp_keras as casp
from tests.support.callers import never_full
from tests.support.practices import returning_patients
from tests.support.warned import allows

LOG = returning_patients()
PAST = LOG[:800]
LATER = LOG[800:]
COLUMNS = {"session": "date", "features": ["visit"]}


def fit(log=PAST, **settings):
    return casp.RegressionSAA(**COLUMNS | {"history": "patient"} | settings).fit(log, "minutes")


def medians(policy, jobs):
    return policy.predict_quantiles(jobs, [0.5]).to_numpy()[:, 0]


def error(policy, jobs):
    return np.log(jobs["minutes"] / medians(policy, jobs)).std()


def without_dates(log):
    return log.assign(date=log.index // 10)


@pytest.fixture(scope="module")
def _fitted():
    return fit()


@pytest.fixture
def fitted(_fitted):
    return copy.copy(_fitted)


def test_a_patients_own_effect_is_found_and_shrunk_where_there_is_little(fitted):
    jobs = LATER.assign(date=None).drop(columns="date")[:200]
    learned = np.log(medians(fitted, jobs) / medians(fitted, jobs.assign(patient="")))
    visits = jobs["patient"].map(PAST["patient"].value_counts()).fillna(0).to_numpy()
    # The best guess from n visits is their mean error times n / (n + noise variance / patients' variance).
    errors = np.log(PAST["minutes"] / 12) - 0.5 * (PAST["visit"] == "long")
    best = jobs["patient"].map((errors - errors.mean()).groupby(PAST["patient"]).sum()).fillna(0) / (visits + 0.33)
    assert np.abs(learned - best).mean() < 0.03
    assert error(fitted, LATER) < 0.65 * error(fit(history=None), LATER)


def test_who_has_missed_before_is_expected_to_miss_again():
    log = returning_patients(300, absent=0.2, own=0)
    policy = fit(log[:2500], rules=casp.Rules(no_show="missed"))
    expected = policy.schedule(log[2500:], expect=True).groupby("chance")["no_show_chance"].mean()
    assert expected[0.04] < 0.09
    assert expected[0.5] > 0.35


@pytest.mark.parametrize("lead", [1, 5])
def test_a_forecast_uses_the_jobs_up_to_its_lead_and_no_later_one(lead):
    policy = fit(lead=lead)
    day = LOG[1000:1010]
    last_known = LOG[: 1010 - 10 * lead]
    expected = copy.copy(policy).partial_fit(last_known).predict_quantiles(day)
    changed = LOG.assign(minutes=LOG["minutes"].where(LOG.index.isin(last_known.index), 2 * LOG["minutes"]))
    assert_array_equal(copy.copy(policy).partial_fit(changed).predict_quantiles(day), expected)
    assert not np.allclose(policy.partial_fit(last_known[:-10]).predict_quantiles(day), expected)


@pytest.mark.parametrize("log", [LOG, without_dates(LOG)], ids=["dates", "sessions"])
def test_compare_books_each_session_from_the_ones_before_it_alone(log):
    def starts(log, **history):
        result = casp.compare(log, "minutes", **COLUMNS, **history, policies=["ridge-saa"], test_fraction=0.1)
        return result.start_times["ridge-saa"]

    before = starts(log, history="patient")
    after = starts(log.assign(minutes=log["minutes"].where(log.index < 1150, 3 * log["minutes"])), history="patient")
    assert_array_equal(after[:8], before[:8])
    assert (after[8:, -1] > before[8:, -1]).all()


@pytest.mark.parametrize("prepare", [lambda log: log, without_dates], ids=["dates", "sessions"])
def test_daily_overlapping_and_repeated_updates_give_what_one_does(prepare):
    log = prepare(LOG)
    once = fit(log[:800])
    often = copy.copy(once)
    once.partial_fit(log[800:900].sample(frac=1, random_state=0).sort_values("date", kind="stable").sort_index())
    for end in range(810, 910, 10):
        often.partial_fit(log[end - 30 : end]).partial_fit(log[:end])
    assert len(often.memory()) == 900
    assert_allclose(often.predict_quantiles(log[900:910]), once.predict_quantiles(log[900:910]), rtol=1e-6)


def test_like_jobs_of_other_patients_and_twins_in_one_file_all_count(fitted):
    job = LATER[:1]
    fitted.partial_fit(job).partial_fit(job.assign(patient="another")).partial_fit(pd.concat([job, job]))
    assert len(fitted.memory()) == 803


def test_a_file_in_other_spellings_has_the_same_jobs(tmp_path):
    log = PAST.assign(patient=PAST["patient"].str[-4:].str.replace("^0", "00", regex=True))
    policy = fit(log)
    spelt = log.assign(patient=log["patient"].astype(int), visit=log["visit"].str.upper())
    spelt["date"] = pd.to_datetime(log["date"]).dt.strftime("%d/%m/%Y")
    spelt.to_csv(tmp_path / "log.csv", sep=";", decimal=",", index=False)
    assert len(policy.partial_fit(tmp_path / "log.csv").memory()) == 800


def test_an_accent_may_be_stored_in_either_way():
    policy = fit(PAST.assign(patient=PAST["patient"] + "\u00e9"))
    assert len(policy.partial_fit(PAST.assign(patient=PAST["patient"] + "e\u0301")).memory()) == 800


def test_a_short_files_dates_are_read_in_the_logs_order():
    log = LOG.assign(date=pd.to_datetime(LOG["date"]).dt.strftime("%d/%m/%Y"))
    policy = fit(log[:900]).partial_fit(log[910:920])
    assert log["date"][910] == "02/04/2025"
    assert policy.memory().records.days.max() == np.datetime64("2025-04-02").astype(int)


def test_a_forgotten_patient_is_a_stranger_and_an_old_export_does_not_bring_them_back(fitted):
    name = PAST["patient"].mode()[0]
    job = pd.DataFrame({"patient": [name, "stranger"], "visit": "long"})
    digest = fitted.memory().columns.digests(pd.Series([name]))
    assert medians(fitted, job[:1]) != medians(fitted, job[1:])
    fitted.partial_fit(forget={"Patient": name.upper()}).partial_fit(PAST)
    assert medians(fitted, job[:1]) == medians(fitted, job[1:])
    assert digest not in fitted.memory().records.keys
    assert (len(fitted.memory()), fitted.memory().forgotten) == (800, (PAST["patient"] == name).sum())
    with pytest.warns(casp.CaspWarning, match="no job with value 1"):
        fitted.partial_fit(forget={"patient": name})


def test_an_export_with_todays_ages_has_the_same_jobs():
    log = PAST.assign(age=PAST.index % 60 + 20)
    assert len(fit(log, features=["age"]).partial_fit(log.assign(age=log["age"] + 1)).memory()) == 800


def test_without_days_or_sessions_like_visits_count_and_a_repeated_file_does_not():
    log = LOG.assign(minutes=LOG["minutes"].round(-1) + 5)
    policy = fit(log[:800], session=None, jobs_per_session=10).partial_fit(log[800:]).partial_fit(log[800:])
    assert 1180 < len(policy.memory()) <= 1200


def test_mistyped_years_change_neither_the_fading_nor_what_counts_as_now(fitted):
    undated = LATER.drop(columns="date")
    before = medians(fitted, undated)
    assert_array_equal(medians(fitted.partial_fit(LATER[:10].assign(date="2052-04-17")), undated), before)
    mistyped = fit(PAST.assign(date=["2015-01-01"] * 10 + [*PAST["date"][10:]]))
    assert mistyped.memory().stages[0].half_life < 1.3 * fitted.memory().stages[0].half_life


@pytest.mark.parametrize("spelling", ["%Y%m%d", "%j"])
def test_dates_may_be_numbers(fitted, spelling):
    log = LOG.assign(day=pd.to_datetime(LOG["date"]).dt.strftime(spelling).astype(int))
    assert_allclose(medians(fit(log[:800], date="day"), log), medians(fitted, LOG))


def test_a_log_without_dates_is_not_scored_with_its_own_outcomes():
    log = without_dates(LOG)
    policy = fit(log[:800])
    before = policy.score(log[800:810], "minutes")
    assert policy.partial_fit(log[800:900]).score(log[800:810], "minutes") == pytest.approx(before)


def test_patients_are_not_named_in_the_model_even_if_they_are_a_feature_too():
    log = returning_patients(patients=20)
    policy = fit(log, features=["visit", "patient"])
    assert "quimby" not in str(policy.to_state()).lower()
    assert error(policy, log) < 0.22


def test_a_wandering_level_is_followed_and_the_spread_is_that_of_forward_errors():
    log = returning_patients(400, own=0, drift=0.04, seed=1)
    later = log[3000:]
    policy = fit(log[:3000], history=None, date="date").partial_fit(later)
    low, high = policy.predict_quantiles(later, [0.1, 0.9]).to_numpy().T
    assert later["minutes"].between(low, high).mean() == pytest.approx(0.8, abs=0.04)
    assert error(policy, later) < 0.225


def test_a_promise_corrects_itself_when_durations_come_to_vary_more():
    log = returning_patients(500, own=0, seed=2)
    log.loc[2000:, "minutes"] *= np.random.default_rng(0).lognormal(0, 0.22, 3000)
    frozen = fit(log[:2000], history=None)
    updated = fit(log[:2000], history=None, date="date").partial_fit(log)

    def kept(policy):
        starts = policy.schedule(log[3000:], target_wait=3, target_share=0.9)["start_offset"].to_numpy()
        durations = log["minutes"][3000:].to_numpy().reshape(-1, 10)
        return (casp.simulate(starts.reshape(-1, 10), durations, casp.Costs()).waiting[:, 1:] <= 3).mean()

    assert kept(frozen) < 0.83
    assert kept(updated) == pytest.approx(0.9, abs=0.03)


def test_a_month_that_never_comes_back_gives_way_to_recent_jobs():
    log = LOG.assign(month=LOG["date"].str[5:7])
    with pytest.warns(casp.CaspWarning, match="No value of 'month' comes back"):
        policy = fit(log, features=["visit", "month"])
    assert_allclose(medians(policy, log[:50]), medians(fit(log), log[:50]))


def test_callers_rooms_and_templates_use_it(fitted):
    slow, quick = PAST.groupby("patient")["effect"].first().sort_values().index[[-1, 0]]
    lists = [pd.DataFrame({"patient": [name, "a", "b", "c"], "visit": "long"}) for name in (slow, quick)]
    second = [fitted.book(jobs, **never_full(casp.Costs()))["start_offset"][1] for jobs in lists]
    assert second[0] > 2 * second[1]
    in_rooms = [fitted.schedule(jobs, rooms=2, expect=True)["expected_finish_offset"][0] for jobs in lists]
    assert in_rooms[0] > in_rooms[1]
    before = fitted.template({"visit": {"long": 4}}).slots["allowance"].sum()
    fitted.partial_fit(LATER.assign(minutes=1.5 * LATER["minutes"]))
    assert fitted.template({"visit": {"long": 4}}).slots["allowance"].sum() > 1.15 * before


def test_a_list_without_the_column_is_booked_as_strangers(fitted):
    with pytest.warns(casp.CaspWarning, match="booked without their history"):
        assert_array_equal(medians(fitted, LATER.drop(columns="patient")), medians(fitted, LATER.assign(patient="")))


@allows("never seen")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda one: one.partial_fit(LATER.assign(minutes=60 * LATER["minutes"])), "log's unit"),
        (lambda one: one.partial_fit(LATER.drop(columns="patient")), "'patient'"),
        (lambda one: one.partial_fit(LATER, forget={"visit": "long"}), "keeps a history by 'patient'"),
        (lambda one: fit(history=None).partial_fit(LATER), "keeps none"),
        (lambda one: fit(history="visit").partial_fit(forget={"visit": "long"}), "a feature too"),
        (lambda one: fit(history="minutes"), "known at booking"),
        (lambda one: fit(without_dates(PAST), lead=7), "Give --date"),
        (lambda one: fit(lead=0), "lead must be"),
        (lambda one: fit(date="visit"), "'visit' must hold"),
    ],
)
def test_mistakes_are_refused_and_change_nothing(fitted, call, message):
    with pytest.raises(casp.CaspError, match=message):
        call(fitted)
    assert len(fitted.memory()) == 800


def test_a_policy_that_keeps_no_history_says_so():
    with pytest.warns(casp.CaspWarning, match="keeps no history"):
        casp.EqualSlots(session="date", history="patient").fit(PAST, "minutes")


@pytest.mark.slow
@allows("holds nobody's history")
def test_the_default_uses_it_and_its_export_has_the_latest_level_but_no_patient(tmp_path):
    import tensorflow as tf

    scheduler = casp.Scheduler(**COLUMNS, history="patient", max_epochs=1).fit(PAST, "minutes")
    scheduler.partial_fit(LATER.assign(minutes=1.5 * LATER["minutes"]))
    jobs = LATER[-10:].drop(columns="date")
    own = np.log(scheduler.predict(jobs) / scheduler.predict(jobs.assign(patient="")))
    assert np.corrcoef(own, jobs["effect"])[0, 1] > 0.8
    assert_allclose(scheduler.model_(scheduler.encode(jobs))[0], scheduler.predict(jobs), rtol=1e-3)
    scheduler.export(tmp_path)
    saved = tf.saved_model.load(tmp_path)
    served = saved.signatures["serving_default"](visit=tf.constant([jobs["visit"].tolist()]))["allowances"]
    assert_allclose(served[0], scheduler.predict(jobs.assign(patient="")), rtol=0.01)
