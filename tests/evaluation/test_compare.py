import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import casp_keras as casp
from casp_keras.policies.methods import METHODS
from tests.support.reference import serve

LOG = casp.generate_clinic_log(300).assign(slot=20)
LATE = LOG["date"] >= LOG["date"].unique()[240]


def compare(log=LOG, **options):
    options = {"session": "date", "features": ["visit"], "policies": ["ridge-saa"], **options}
    return casp.compare(log, "minutes", **options)


@pytest.fixture(scope="module")
def comparison():
    return compare(booked="slot", policies=["ridge-saa", "best-slots"], trade_off=True)


def test_the_table_holds_the_later_sessions_under_the_booked_baseline(comparison):
    totals = np.array([serve(day["slot"], day["minutes"], casp.Costs()) for _, day in LOG[LATE].groupby("date")])
    row = comparison.table.loc["booked"]
    assert comparison.baseline == "booked"
    assert_allclose(row[["cost", "idle", "difference"]], [totals[:, 0].mean(), totals[:, 2].mean(), 0])
    assert row["mean_wait"] == pytest.approx(totals[:, 1].sum() / LATE.sum())
    assert "% less than with the times as booked" in comparison.verdict[0]


def test_the_interval_is_close_to_the_paired_t_interval(comparison):
    costs = [comparison.outcomes[name].cost for name in ("ridge-saa", "booked")]
    low, high = stats.ttest_rel(*costs).confidence_interval()
    assert_allclose(comparison.table.loc["ridge-saa", ["low", "high"]], [low, high], atol=0.1 * (high - low))


def test_held_out_durations_and_the_order_of_the_file_change_no_schedule(comparison):
    changed = LOG.assign(minutes=LOG["minutes"].where(~LATE, 99)).sort_values("date", ascending=False, kind="stable")
    again = compare(changed)
    for name in ("ridge-saa", "best-slots"):
        assert_array_equal(again.start_times[name], comparison.start_times[name])


def test_cross_validation_holds_out_each_session_once_and_fits_nothing_on_it():
    first = LOG["date"] == LOG["date"].iloc[0]
    logs = LOG, LOG.assign(minutes=LOG["minutes"].where(~first, 99))
    before, after = (compare(log, folds=3, policies={"mine": casp.CategoryMean()}) for log in logs)
    assert len(before.durations) == 300
    moved = (before.start_times["mine"] != after.start_times["mine"]).any(axis=1)
    assert (moved[0], moved.sum()) == (False, 200)


def test_it_says_when_features_do_not_help():
    noise = LOG.assign(visit=LOG["visit"].to_numpy()[::-1])
    assert "features do not measurably help" in " ".join(compare(noise, policies=["ridge-saa", "saa"]).verdict)


def test_a_weak_first_policy_does_not_put_the_blame_on_the_features():
    assert "features do not" not in " ".join(compare(policies=["mean-slots", "ridge-saa"]).verdict)


def test_a_policy_cannot_name_the_durations_as_its_feature():
    with pytest.raises(casp.CaspError, match="'minutes' is the duration"):
        compare(policies={"mine": casp.RegressionSAA(features=["minutes"])})


def test_it_says_when_the_log_is_too_short():
    short = compare(LOG[:200])
    assert "too short to tell" in short.verdict[0]
    assert short.to_dict()["policies"]["ridge-saa"]["low"] is None
    with pytest.raises(casp.CaspError, match="too short to tell"):
        compare(LOG[:20])


def test_dearer_idle_time_buys_less_of_it_with_more_waiting(comparison):
    curve = comparison.trade_off.query("policy == 'ridge-saa'")
    assert curve["idle"].is_monotonic_decreasing
    assert curve["mean_wait"].is_monotonic_increasing


def test_the_report_is_self_contained_and_keeps_names_as_text(tmp_path):
    name = "<script>$x^$"
    compare(LOG.rename(columns={"visit": name}), features=[name], policies={name: "category-mean"}).write_report(
        tmp_path / "r.html"
    )
    page = (tmp_path / "r.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;$x^$" in page
    assert {link[:5] for link in re.findall(r'(?:src|href)="(.*?)"', page)} == {"data:"}


def test_the_waiting_plot_shows_the_mean_wait_of_each_position(comparison):
    line = casp.plot_waiting_by_position(comparison).axes[0].lines[0]
    assert_allclose(line.get_ydata()[:10], comparison.outcomes["ridge-saa"].waiting.mean(axis=0)[:10])


@pytest.mark.parametrize(
    ("options", "methods"),
    [
        ({"policies": None}, ["ieo", "category-mean", "best-slots", "mean-slots"]),
        ({"policies": None, "booked": "slot"}, ["ieo", "category-mean", "best-slots", "booked"]),
        ({"policies": ["all"]}, [name for name in METHODS if name not in ("booked", "ieo-no-images")]),
    ],
)
def test_four_methods_are_the_default_and_all_can_be_asked_for(options, methods, monkeypatch):
    made = []

    def quick(name, **settings):
        made.append(name)
        return casp.Scheduler()

    def stop(_):
        raise KeyboardInterrupt

    monkeypatch.setattr("casp_keras.evaluation.compare.make_with_what_applies", quick)
    with pytest.raises(KeyboardInterrupt):
        compare(**options, progress=stop)
    assert made == methods
