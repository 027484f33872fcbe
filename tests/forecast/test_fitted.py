import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import casp_keras as casp
from casp_keras.forecast.fitted import Forecast, session_folds
from casp_keras.forecast.importance import importances
from casp_keras.forecast.learning import learn_readings
from tests.support.practices import rare_procedures
from tests.support.warned import allows

LEVELS = np.array([0.1, 0.5, 0.9])


def forecast_of(log, **settings):
    """The forecast that `Scheduler` starts from, and the log's readings."""
    scheduler = casp.Scheduler(jobs_per_session=8, **settings)
    checked = scheduler.read_log(log, "minutes")
    readings = learn_readings(checked, None, session_effects=scheduler.session_effects)
    return Forecast.fit(readings, checked, session_folds(checked.sessions, 0), boosted=True)[0], readings


def quantiles_of(log):
    forecast, readings = forecast_of(log)
    return forecast.outlook(readings, casp.Rules(), 0).at_levels(LEVELS)


@pytest.mark.parametrize("factor", [0.1, 10, 60])
@pytest.mark.parametrize("kind", ["rare", "short", "long"])
@allows("far above the rest")
def test_one_mistyped_duration_does_not_move_it(kind, factor):
    rng = np.random.default_rng(0)
    kinds = np.repeat(["rare", "short", "long"], [8, 300, 300])[rng.permutation(608)]
    minutes = pd.Series(kinds).map({"rare": 30, "short": 10, "long": 120}) * rng.lognormal(0, 0.2, 608)
    log = pd.DataFrame({"kind": kinds, "age": rng.integers(20, 90, 608), "minutes": minutes})
    row = np.flatnonzero(kinds == kind)[0]
    mistyped = log.assign(minutes=minutes.mask(log.index == row, factor * minutes))
    # What that job really took is lost, so the best that can be done is to take it for a usual one.
    usual = log.assign(minutes=minutes.mask(log.index == row, minutes[kinds == kind].median()))
    assert_allclose(quantiles_of(mistyped), quantiles_of(usual), rtol=0.06 if kind == "rare" else 0.02)


def test_one_mistyped_duration_does_not_become_the_tail_of_a_short_log():
    kinds = np.resize(["short", "long"], 150)
    minutes = np.where(kinds == "short", 10, 120) * np.random.default_rng(0).lognormal(0, 0.2, 150)
    minutes[0] = 100
    forecast, readings = forecast_of(pd.DataFrame({"kind": kinds, "minutes": minutes}))
    highest = forecast.outlook(readings, casp.Rules(), 0).at_levels(np.array([0.995]))[kinds == "short"]
    assert_allclose(highest, stats.lognorm(0.2, scale=10).ppf(0.995), rtol=0.16)


def test_a_rare_kind_of_job_that_is_truly_long_is_not_taken_for_mistyped():
    rng = np.random.default_rng(0)
    is_rare = np.arange(600) % 200 == 0
    log = pd.DataFrame({"kind": np.where(is_rare, "a", "b"), "minutes": rng.lognormal(np.where(is_rare, 5, 2.5), 0.2)})
    assert_allclose(quantiles_of(log)[is_rare, 1], np.exp(5), rtol=0.1)


def test_it_finds_a_distance_that_matters_only_at_rush_hour():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"hour": rng.uniform(8, 20, 4000), "distance": rng.uniform(0, 10, 4000)})
    logs = 3 + 0.1 * log["distance"] * (log["hour"] > 16)
    medians = quantiles_of(log.assign(minutes=rng.lognormal(logs, 0.1)))[:, 1]
    assert np.abs(np.log(medians) - logs).mean() < 0.04


def test_each_jobs_quantiles_are_those_of_its_law():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"kind": rng.choice(["steady", "erratic"], 4000)})
    log["minutes"] = rng.lognormal(3, np.where(log["kind"] == "steady", 0.2, 0.6))
    fitted = casp.Scheduler(max_epochs=1).fit(log, "minutes")
    found = fitted.predict_quantiles(pd.DataFrame({"kind": ["steady", "erratic"]}, index=[7, 3]))
    assert (found.index.tolist(), found.columns.tolist()) == ([7, 3], LEVELS.tolist())
    assert_allclose(found, stats.lognorm([[0.2], [0.6]], scale=np.exp(3)).ppf(LEVELS), rtol=0.05)
    with pytest.raises(casp.CaspError, match="between 0 and 1"):
        fitted.predict_quantiles(log, [50, 90])


def test_the_features_that_matter_are_those_that_move_durations_their_spread_or_who_comes():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({name: rng.choice(["a", "b"], 3000) for name in ("slow", "erratic", "absent", "noise")})
    log["postcode"], log["weight"] = rng.integers(200, size=3000).astype(str), rng.normal(size=3000)
    slow, erratic, absent = (log[name] == "a" for name in ("slow", "erratic", "absent"))
    log["minutes"] = (20 + 10 * slow) * rng.lognormal(0, 0.1 + 0.2 * erratic)
    log["missed"] = rng.random(3000) < 0.05 + 0.3 * absent
    found = importances(*forecast_of(log, rules=casp.Rules(no_show="missed"), categories="postcode"), seed=0)
    assert found.index[found["matters"]].tolist() == ["slow", "erratic", "absent"]
    # Half of the jobs get the other value.
    assert_allclose([found["minutes"]["slow"], found["no_show"]["absent"]], [10 / 2, 0.3 / 2], rtol=0.05)


@allows("far above the rest")
def test_the_upper_tails_hold_for_unseen_jobs_where_most_kinds_are_rare():
    covered = []
    for seed in range(3):
        past, later = rare_procedures(2000, seed=seed, procedures=500)
        policy = casp.RegressionSAA(session="day", features=["procedure"]).fit(past, "minutes")
        covered.append(policy.predict_quantiles(later, [0.95, 0.99]).ge(later["minutes"], axis=0).mean())
    high, highest = np.mean(covered, axis=0)
    assert high == pytest.approx(0.95, abs=0.007)
    assert highest == pytest.approx(0.99, abs=0.004)
