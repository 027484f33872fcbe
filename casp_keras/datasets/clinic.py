"""A generated log of a small outpatient clinic, for the demo and the examples."""

import numpy as np
import pandas as pd
from scipy import special

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.errors import check_count, check_seed

# Each visit type's share of the bookings, median minutes, and spread on a log scale.
_VISITS = pd.DataFrame(
    [
        ("new patient", 0.22, 21.0, 0.30),
        ("follow-up", 0.45, 11.0, 0.35),
        ("test results", 0.18, 7.0, 0.30),
        ("minor procedure", 0.15, 26.0, 0.22),
    ],
    columns=["name", "share", "median", "spread"],
)


def generate_clinic_log(sessions: int = 200, *, seed: int = 0, no_shows: bool = False) -> pd.DataFrame:
    """Generate one morning session per weekday, of 10 to 14 made-up patients each.

    `visit`, `age` and `interpreter` are known at booking, and `minutes` is the duration. With
    `no_shows` there are four more columns: `days_ahead` and `reminded`, on which it depends who is
    `missed` and has no duration; and `wait_cost`, which is higher for the frail.

    >>> generate_clinic_log(sessions=3).columns.tolist()
    ['date', 'patient', 'visit', 'age', 'interpreter', 'minutes']
    """
    rng = np.random.default_rng(check_seed(seed))
    days = pd.bdate_range("2025-01-06", periods=check_count("sessions", sessions)).strftime("%Y-%m-%d")
    dates = np.repeat(days, rng.integers(10, 15, sessions))
    jobs = len(dates)
    visits = _VISITS.sample(jobs, replace=True, weights="share", random_state=rng)
    age = np.clip(rng.normal(54, 18, jobs), 18, 95).astype(int)
    interpreter = rng.random(jobs) < 0.08
    log_factor = _log_factor(age, interpreter) + rng.normal(0, visits["spread"])
    log = pd.DataFrame(
        {
            "date": dates,
            "patient": [f"P{number:05d}" for number in rng.integers(1, 100_000, jobs)],
            "visit": visits["name"].to_numpy(),
            "age": age,
            "interpreter": np.where(interpreter, "yes", "no"),
            "minutes": np.round(visits["median"].to_numpy() * np.exp(log_factor), 1),
        }
    )
    if not no_shows:
        return log
    minutes = log.pop("minutes")
    log["days_ahead"] = rng.integers(0, 61, jobs)
    log["reminded"] = np.where(rng.random(jobs) < 0.6, "yes", "no")
    log["wait_cost"] = np.where(age >= 80, 4, 1)
    missed = rng.random(jobs) < no_show_chance(log)
    return log.assign(minutes=minutes.mask(missed), missed=np.where(missed, "yes", "no"))


def no_show_chance(jobs: pd.DataFrame) -> Floats:
    """Return the true chance that each job does not come."""
    reminded = jobs["reminded"] == "yes"
    for_results = jobs["visit"] == "test results"
    log_odds = -2.2 + 0.04 * jobs["days_ahead"] - 1.3 * reminded + 0.9 * for_results
    return special.expit(log_odds.to_numpy())


def true_quantiles(jobs: pd.DataFrame, levels: Floats) -> Floats:
    """Return the (jobs, levels) true quantiles of each job's duration."""
    visits = _VISITS.set_index("name").loc[jobs["visit"]]
    log_factor = _log_factor(jobs["age"].to_numpy(), jobs["interpreter"].to_numpy() == "yes")
    log_medians = np.log(visits["median"].to_numpy()) + log_factor
    return np.exp(log_medians[:, None] + np.outer(visits["spread"], special.ndtri(levels)))


def _log_factor(age: Ints, interpreter: Bools) -> Floats:
    return 0.005 * (age - 54) + 0.4 * interpreter
