"""A list in another form than the log is refused, and one that may be meant as it is gets its times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import casp_keras as casp
from tests.support.warned import allows

pytestmark = allows("never seen in the log", "taken as unknown")

VISITS = {"new": 2.0, "review": 1.0, "results": 0.6}
JOBS = pd.DataFrame({"visit": [*VISITS], "height": [1.25, 1.5, 1.875], "due": "2026-03-02", "room": ["a", "b", "a"]})


@pytest.fixture(scope="module")
def log():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"visit": rng.choice([*VISITS], 900), "height": rng.uniform(1, 2, 900).round(2)})
    log["due"] = pd.Timestamp("2026-01-05") + pd.to_timedelta(rng.integers(28, size=900), "D")
    log["room"] = rng.choice(["a", "b"], 900)
    usual = log["visit"].map(VISITS) * log["height"] * (1 + log["due"].dt.day_of_week / 6)
    return log.assign(minutes=usual * rng.gamma(50, 0.1, 900))


@pytest.fixture(scope="module")
def policy(log):
    return casp.RegressionSAA().fit(log, "minutes")


@pytest.mark.parametrize(
    ("column", "cells", "message"),
    [
        ("visit", ["NP", "FU", "RES"], "such as .*'review'.*, but has only values never seen"),
        ("height", ["4 ft 1", "4 ft 11", "1.8"], "must hold numbers"),
        ("height", ["short", "tall", ""], "must hold numbers"),
        ("height", [125, 150, 187], "the log's unit"),
        ("height", [0.001, 0.0015, 0.002], "the log's unit"),
        ("due", ["week 9", "week 9", "week 10"], "must hold dates"),
    ],
)
def test_a_column_in_another_form_is_refused(policy, column, cells, message):
    with pytest.raises(casp.CaspError, match=f"Column '{column}'.*{message}"):
        policy.schedule(JOBS.assign(**{column: cells}))


@pytest.mark.parametrize(
    ("column", "cells", "as_if"),
    [
        ("visit", "locum", None),
        ("visit", ["new", "x", "y"], ["new", None, None]),
        ("height", "unknown", None),
        ("height", ["1.25", "4 ft 11", "1.8"], [1.25, None, 1.8]),
        ("room", ["c", "d", "e"], None),  # It has no effect on durations.
    ],
)
def test_what_may_be_meant_as_unknown_is_booked_as_a_gap(policy, column, cells, as_if):
    assert_allclose(policy.predict(JOBS.assign(**{column: cells})), policy.predict(JOBS.assign(**{column: as_if})))


def test_a_later_log_of_new_categories_is_still_scored(policy, log):
    later = log[:30]
    assert policy.score(later.assign(visit=later["visit"] + " 2"), "minutes") < policy.score(later, "minutes")


def test_means_per_category_refuse_a_list_of_other_codes(log):
    policy = casp.CategoryMean(category="visit").fit(log, "minutes")
    with pytest.raises(casp.CaspError, match="only values never seen"):
        policy.predict(JOBS.assign(visit=["NP", "FU", "RES"]))


def test_the_logs_range_settles_a_lists_decimal_mark(policy, log):
    assert_allclose(policy.predict(JOBS.assign(height=["1,250", "1,500", "1,875"])), policy.predict(JOBS))
    in_mm = casp.RegressionSAA().fit(log.assign(height=1000 * log["height"]), "minutes")
    expected = in_mm.predict(JOBS.assign(height=[1250, 1500, 1875]))
    for cells in (["1,250", "1,500", "1,875"], ["1.250", "1.500", "1.875"]):
        assert_allclose(in_mm.predict(JOBS.assign(height=cells)), expected)
