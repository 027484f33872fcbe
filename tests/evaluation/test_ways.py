import numpy as np
import pytest
from numpy.testing import assert_allclose

import casp_keras as casp
from tests.support.callers import FEATURES, as_callers

LOG = casp.generate_clinic_log(100)
COLUMNS = {"session": "date", "features": FEATURES[:3]}


@pytest.fixture(scope="module")
def result():
    policies = {"ieo": casp.Scheduler(max_epochs=1, session="date")}
    return casp.compare(LOG, "minutes", policies=policies, booking="callers", template="visit", **COLUMNS)


def test_the_verdict_is_about_the_way_that_was_chosen_and_names_the_others(result):
    assert result.ways == {"callers": "ieo-callers", "list": "ieo", "template": "ieo-template"}
    cost = result.table["cost"]
    assert result.saving == pytest.approx(1 - cost["ieo-callers"] / cost["best-slots"])
    assert result.verdict[0].startswith(
        f"With learned times for one caller at a time, sessions cost {result.saving:.1%}"
    )
    for way in ("list", "template"):
        share = 1 - cost[result.ways[way]] / cost["best-slots"]
        assert f"(--booking {way}), sessions cost {share:.1%} less" in " ".join(result.verdict)


def test_callers_are_scored_on_the_times_that_book_gives_them(result):
    is_later = LOG["date"] >= LOG["date"].unique()[80]
    scheduler = casp.Scheduler(max_epochs=1, **COLUMNS).fit(LOG[~is_later], "minutes")
    starts = scheduler.book(as_callers(LOG[is_later]))["start_offset"]
    assert_allclose(result.start_times["ieo-callers"][result.durations >= 0], starts, atol=1e-3)


def test_a_template_sees_nothing_of_a_job_but_its_kind(result):
    later = LOG[LOG["date"] >= LOG["date"].unique()[80]]
    is_followed = (later["date"] == later["date"].shift(-1)).to_numpy()
    spread = {}
    for name in ("ieo", "ieo-template"):
        steps = np.diff(result.start_times[name][result.durations >= 0], append=0)
        new = later.assign(step=steps)[is_followed].query("visit == 'new patient'")
        spread[name] = new["step"].corr(new["age"])
    assert abs(spread["ieo-template"]) < 0.3 < spread["ieo"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"booking": "phone"}, "booking must be one of 'list', 'callers', 'template'"),
        ({"booking": "template"}, "Give --template"),
        ({"template": "patient"}, "'patient' is none"),
        ({"booking": "callers", "policies": ["saa", "ieo"]}, "not 'saa'. Put ieo first"),
    ],
)
def test_a_way_that_cannot_be_scored_is_refused_before_any_fit(options, message):
    with pytest.raises(casp.CaspError, match=message):
        casp.compare(LOG, "minutes", progress=pytest.fail, **COLUMNS, **options)
