"""`plan` with quantiles of the user's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import casp_keras as casp
from casp_keras.core.quantiles import LEVELS
from casp_keras.forecast.given import QuantileColumns
from tests.support.own_network import LAWS, gaps_to_saa

COLUMNS = {0.9: "high", 0.1: "low", 0.5: "median"}
SIGMA = np.array([0.3, 0.5, 0.2, 0.4, 0.3, 0.6])
LAW = stats.lognorm(SIGMA, scale=[30, 15, 45, 20, 25, 10])
JOBS = pd.DataFrame({"mean": LAW.mean(), "std": LAW.std()} | {name: LAW.ppf(at) for at, name in COLUMNS.items()})


@pytest.mark.parametrize("levels", [[0.25, 0.5, 0.75], [0.5, 0.9, 0.999], np.arange(1, 100) / 100])
@pytest.mark.parametrize("law", [stats.lognorm(0.7, scale=20), stats.norm(60, 10)])
def test_lognormal_and_normal_durations_are_found_from_any_levels(law, levels):
    table = pd.DataFrame([law.ppf(levels)])
    found = QuantileColumns.of(dict(zip(levels, table, strict=True))).read(table, "minutes")
    assert_allclose(found.quantiles[0], law.ppf(LEVELS), rtol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_any_rising_quantiles_are_kept_and_give_rising_finite_ones(seed):
    rng = np.random.default_rng(seed)
    places = np.sort(rng.choice(len(LEVELS), 2 + seed, replace=False))
    given = (rng.lognormal(1, 1, (200, len(places))) * (rng.random((200, len(places))) < 0.7)).cumsum(axis=1)
    columns = {LEVELS[place]: name for name, place in enumerate(places)}
    found = QuantileColumns.of(columns).read(pd.DataFrame(given), "minutes")
    assert_allclose(found.quantiles[:, places], given, atol=1e-6)
    assert (np.diff(found.quantiles) > -1e-9).all()
    assert np.isfinite(found.corrections).all()


@pytest.mark.parametrize("law", ["gamma", "uniform", "log-logistic", "rare peak"])
def test_nine_true_quantiles_cost_within_1_percent_of_saa_on_the_true_laws(law):
    assert gaps_to_saa(law, casp.Costs(3, 1), list(LAWS).index(law), np.arange(1, 10) / 10)[0] < 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"expect": True, "correlation": 0.3, "costs": casp.Costs(1, 2, overtime=3, session_length=170)},
        {"expect": True, "opens": "08:00", "rules": casp.Rules(slot=5, turnover=3, breaks=["09:00-09:15"])},
        {"expect": True, "rules": casp.Rules(servers=2, no_show="chance")},
        {"target_wait": 10, "target_share": 0.9},
        {"rooms": 2},
        {"reorder": True},
    ],
)
def test_a_lognormals_quantiles_get_all_that_its_mean_and_deviation_get(options):
    jobs = JOBS.assign(chance=0.1)
    by_quantiles = casp.plan(jobs, quantiles=COLUMNS, **options).select_dtypes("number")
    by_moments = casp.plan(jobs, mean="mean", std="std", **options).select_dtypes("number")
    assert_allclose(by_quantiles, by_moments, rtol=0.01, atol=0.01)


def test_a_promise_holds_on_fresh_draws_of_the_true_laws():
    laws = stats.gamma(3, scale=[10, 5, 15, 7, 8, 3])
    jobs = pd.DataFrame({name: laws.ppf(level) for level, name in COLUMNS.items()})
    booked = casp.plan(jobs, quantiles=COLUMNS, target_wait=5, target_share=0.9)
    waits = casp.simulate(booked["start_offset"], laws.rvs((20_000, 6), random_state=0), casp.Costs()).waiting
    assert_allclose((waits[:, 1:] <= 5).mean(axis=0), 0.9, atol=0.015)


def test_jobs_of_fixed_length_or_none_follow_each_other():
    jobs = pd.DataFrame({name: [30, 0, 15, 20] for name in COLUMNS.values()})
    booked = casp.plan(jobs, quantiles=COLUMNS, expect=True)
    assert_allclose(booked["start_offset"], [0, 30, 30, 45], atol=1e-4)
    assert_allclose(booked["expected_wait"], 0, atol=1e-4)


@pytest.mark.parametrize(
    ("cell", "message"),
    [(1, "must not cross, but 'median' at 0.5 is below 'low' at 0.1"), (-4, "'median'"), (None, "'median'")],
)
def test_a_bad_quantile_is_named_by_its_row_in_the_file(cell, message, run_casp, tmp_path):
    jobs = JOBS.round(1)
    jobs.loc[3, "median"] = cell
    jobs.to_csv(tmp_path / "jobs.csv", index=False)
    flags = ["--quantiles", "0.1=low,0.5=median,0.9=high", "--out", tmp_path / "out.csv"]
    code, _, errors = run_casp("plan", tmp_path / "jobs.csv", *flags)
    assert code != 0
    assert message in errors
    assert "row 5" in errors


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"quantiles": {0.5: "median"}}, "two levels or more"),
        ({"quantiles": ["low", "high"]}, "two levels or more"),
        ({"quantiles": {10: "low", 90: "high"}}, "90th percentile as 0.9"),
        ({"quantiles": {0: "low", 0.5: "high"}}, "above 0 and below 1"),
        ({"quantiles": {0.1: JOBS["low"], 0.9: JOBS["high"]}}, "a column's name"),
        ({"quantiles": COLUMNS, "mean": "mean"}, "it is mean and quantiles"),
        ({"mean": "mean"}, "it is mean"),
        ({}, "it is missing"),
    ],
)
def test_a_forecast_that_is_named_wrongly_is_refused(arguments, message):
    with pytest.raises(casp.CaspError, match=message):
        casp.plan(JOBS, **arguments)


def test_the_command_takes_percentages_a_unit_a_promise_and_names_with_commas(run_casp, tmp_path):
    (60 * JOBS).rename(columns={"low": "low, s"}).to_csv(tmp_path / "jobs.csv", index=False)
    flags = ["--quantiles", "90%=high, .1=low, s,0.5=median", "--unit", "seconds", "--target-wait", 5]
    code, printed, _ = run_casp("plan", tmp_path / "jobs.csv", *flags, "--out", tmp_path / "out.csv")
    expected = casp.plan(JOBS, quantiles=COLUMNS, target_wait=5)["start_offset"]
    assert code == 0
    assert "The times are the tightest" in printed
    assert_allclose(pd.read_csv(tmp_path / "out.csv")["start_offset"], expected, atol=0.01)


@pytest.mark.parametrize("text", ["low,high", "0.1=low,10%=high,0.9=high", "0.1=,0.9=high", "p10=low,0.9=high"])
def test_the_command_refuses_levels_that_it_cannot_read(text, run_casp):
    assert "gives each level one column" in run_casp("plan", "jobs.csv", "--quantiles", text, "--out", "out.csv")[2]
