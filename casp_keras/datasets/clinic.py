"""A generated log of a small outpatient clinic, for the demo and the examples."""

import numpy as np
import pandas as pd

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


def generate_clinic_log(sessions: int = 200, *, seed: int = 0) -> pd.DataFrame:
    """Generate one morning session per weekday, of 10 to 14 made-up patients each.

    `visit`, `age` and `interpreter` are known at booking, and `minutes` is the duration.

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
    log_factor = 0.005 * (age - 54) + 0.4 * interpreter + rng.normal(0, visits["spread"])
    return pd.DataFrame(
        {
            "date": dates,
            "patient": [f"P{number:05d}" for number in rng.integers(1, 100_000, jobs)],
            "visit": visits["name"].to_numpy(),
            "age": age,
            "interpreter": np.where(interpreter, "yes", "no"),
            "minutes": np.round(visits["median"].to_numpy() * np.exp(log_factor), 1),
        }
    )
