"""The generator of the paper's first experiment.

The paper does not say how its features are coded. Here they are uniform and independent, and
sigma is the standard deviation of each law. Durations then have mean 6.0 and deviation 2.1.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from casp_keras.core.arrays import Floats
from casp_keras.core.errors import check_choice, check_count, check_seed

LAWS = ("normal", "logistic", "beta", "uniform")
RANGES = {"gender": (0, 1), "day": (1, 30), "time_of_day": (1, 5), "intensity": (0, 3)}
_BETA_TOP = 15.0


def generate_paper_log(sessions: int, jobs: int = 5, *, law: str = "normal", seed: int = 0) -> pd.DataFrame:
    """Generate sessions of the paper's jobs, with durations of the "normal", "logistic", "beta" or "uniform" law.

    >>> generate_paper_log(2).columns.tolist()
    ['session', 'gender', 'day', 'time_of_day', 'intensity', 'duration']
    """
    rng = np.random.default_rng(check_seed(seed))
    session = np.repeat(np.arange(check_count("sessions", sessions)), check_count("jobs", jobs))
    features = {name: rng.integers(low, high + 1, len(session)) for name, (low, high) in RANGES.items()}
    table = pd.DataFrame({"session": session, **features})
    return table.assign(duration=draw_durations(table, law, 1, rng)[:, 0])


def draw_durations(jobs: pd.DataFrame, law: str, draws: int, rng: np.random.Generator) -> Floats:
    """Draw (jobs, draws) durations from each job's true law, with uniform noise of up to 1 either way."""
    frozen = _law(jobs, law)
    shape = (len(jobs), draws)
    durations = frozen.rvs(shape, random_state=rng)
    while (negative := durations < 0).any():
        durations[negative] = frozen.rvs(shape, random_state=rng)[negative]
    return np.maximum(durations + rng.uniform(-1, 1, shape), 0.0)


def _law(jobs: pd.DataFrame, law: str) -> Any:
    check_choice("law", law, LAWS)
    gender, day, time_of_day, intensity = (jobs[name].to_numpy(dtype=np.float64)[:, None] for name in RANGES)
    mean = 1 + 0.1 * day + 0.4 * time_of_day + 1.5 * intensity
    std = 0.1 + 0.2 * gender + 0.2 * intensity
    if law == "normal":
        return stats.norm(mean, std)
    if law == "logistic":
        return stats.logistic(mean, std * np.sqrt(3) / np.pi)
    if law == "uniform":
        return stats.uniform(mean - np.sqrt(3) * std, np.sqrt(12) * std)
    size = mean * (_BETA_TOP - mean) / std**2 - 1
    return stats.beta(size * mean / _BETA_TOP, size * (1 - mean / _BETA_TOP), scale=_BETA_TOP)
