import warnings

import numpy as np
import pandas as pd
import pytest

import casp_keras as casp
from tests.support.warned import allows

LOG = casp.generate_clinic_log(30)
RNG = np.random.default_rng(0)
FEATURES = ["visit", "age", "interpreter", "date"]
BEGIN = pd.Timestamp("2025-01-01 8:00") + pd.to_timedelta(RNG.integers(0, 600, len(LOG)), "min")


def warned(log, *features, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        casp.EqualSlots(**{"session": "date", "features": [*FEATURES, *features]} | settings).fit(log, "minutes")
    return " ".join(str(warning.message) for warning in caught)


def test_an_ordinary_log_gets_no_warning():
    assert warned(LOG.assign(weight=RNG.integers(2500, 4200, len(LOG)), at=BEGIN), "weight", "at") == ""


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"minutes": LOG["minutes"].mask(LOG.index == 7, 900), "x": 1}, "row 7 is far above"),
        ({"minutes": LOG["minutes"].mask(LOG.index % 50 == 0, 9999), "x": 1}, "rows 0, 50, 100"),
        ({"minutes": LOG["minutes"].mask(LOG.index % 5 == 0, 0), "x": 1}, "20% of the jobs took no time"),
        ({"x": np.log(LOG["minutes"] + RNG.normal(0, 0.3, len(LOG)))}, "'x' all but gives"),
        ({"x": pd.qcut(LOG["minutes"], 8).astype(str)}, "'x' all but gives"),
        ({"date": BEGIN.time, "x": (BEGIN + pd.to_timedelta(LOG["minutes"], "min")).dt.time}, "together"),
        ({"x": LOG["patient"]}, "'x' looks like an identifier"),
        ({"x": LOG.index + 1}, "'x' looks like an identifier"),
    ],
)
def test_what_would_teach_something_false_gets_a_warning(changes, message):
    assert message in warned(LOG.assign(day=LOG["date"], **changes), "x", session="day")


@pytest.mark.parametrize("ascending", [True, False])
@pytest.mark.parametrize("sessions", [{}, {"session": None, "jobs_per_session": 5}])
def test_a_log_sorted_by_duration_is_refused_unless_it_has_an_order(ascending, sessions):
    log = LOG.assign(served=LOG.index).sort_values("minutes", ascending=ascending)
    with pytest.raises(casp.CaspError, match="--order"):
        warned(log, **sessions)
    assert warned(log, order="served", **sessions) == ""


@pytest.mark.parametrize(("ascending", "place"), [(True, "last"), (False, "first")])
def test_no_shows_at_one_end_of_their_sessions_are_refused_unless_there_is_an_order(ascending, place):
    log = casp.generate_clinic_log(30, no_shows=True).reset_index().sort_values("missed", ascending=ascending)
    with pytest.raises(casp.CaspError, match=f"no-shows come {place}"):
        warned(log, rules=casp.Rules(no_show="missed"))
    assert warned(log, rules=casp.Rules(no_show="missed"), order="index") == ""


def test_skipping_the_no_shows_is_refused():
    log = casp.generate_clinic_log(30, no_shows=True)
    log["date"] = log["date"].mask(log["missed"] == "yes")
    with pytest.raises(casp.CaspError, match="Most no-shows"):
        warned(log, rules=casp.Rules(no_show="missed"), skip_bad_rows=True)


def test_marks_of_those_who_came_are_read_by_their_heading_or_refused():
    log = casp.generate_clinic_log(30, no_shows=True)
    came = log["missed"].map({"yes": "no", "no": "yes"})
    policy = casp.SAA(session="date", features=[], rules=casp.Rules(no_show="Attended"))
    assert policy.read_log(log.assign(Attended=came), "minutes").served.tolist() == log["minutes"].notna().tolist()
    with pytest.raises(casp.CaspError, match="marks those who came"):
        warned(log.assign(missed=came), rules=casp.Rules(no_show="missed"), skip_bad_rows=True)


@pytest.mark.filterwarnings("error::casp_keras.CaspWarning")
def test_booked_durations_without_their_turnover_get_a_warning():
    policy = casp.make_policy("booked", booked="planned", session="date", features=[], rules=casp.Rules(turnover=10))
    policy.fit(LOG.assign(planned=26), "minutes")
    with pytest.warns(casp.CaspWarning, match="leaves little for turnover"):
        policy.fit(LOG.assign(planned=16), "minutes")


@pytest.mark.parametrize(("column", "value"), [("visit", "surgery"), ("age", 540)])
def test_values_never_seen_in_the_log_get_a_warning(column, value):
    policy, jobs = casp.RegressionSAA(session="date", features=FEATURES).fit(LOG, "minutes"), LOG[:10]
    with pytest.warns(casp.CaspWarning, match="never seen in the log, in 2 of 10 rows"):
        policy.schedule(jobs.assign(**{column: jobs[column].mask(jobs.index < 2, value)}))


@pytest.mark.parametrize("name", ["dates", "Day", "Datum"])
@allows("If that is 'dates'")
def test_days_under_another_name_are_not_booked_as_one_session(name):
    policy, jobs = casp.EqualSlots(session="date", features=[]).fit(LOG, "minutes"), LOG.rename(columns={"date": name})
    with pytest.raises(casp.CaspError, match=f"30 values of '{name}'"):
        policy.schedule(jobs)
    assert policy.schedule(jobs[:5])["start_offset"].is_monotonic_increasing
