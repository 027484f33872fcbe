"""SAA for sessions in which each job has its own distribution, given by its quantiles."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.stats import qmc

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.data.sessions import Sessions
from casp_keras.solvers.saa import solve_saa

SCENARIOS = 2048
LEVELS = (np.arange(SCENARIOS) + 0.5) / SCENARIOS


def to_quantiles(sample: Floats) -> Floats:
    """The sample's values at `LEVELS`, along its last axis."""
    return np.sort(sample)[..., (LEVELS * sample.shape[-1]).astype(np.intp)]


def solve_sessions(sessions: Sessions, quantiles_of: Callable[[Ints], Floats], costs: Costs, seed: int) -> Floats:
    """(sessions, jobs) allowances. `quantiles_of` maps table rows to their durations at `LEVELS`."""
    allowances = np.zeros(sessions.rows.shape)
    for session, (rows, jobs) in enumerate(zip(sessions.rows, sessions.lengths, strict=True)):
        allowances[session, :jobs] = solve_independent(quantiles_of(rows[:jobs]), costs, seed)
    return allowances


def solve_independent(quantiles: Floats, costs: Costs, seed: int) -> Floats:
    """n allowances for independent jobs with these (n, SCENARIOS) quantiles. The last is that job's mean."""
    durations = np.take_along_axis(quantiles, _ranks(len(quantiles), seed), axis=1)
    return np.r_[solve_saa(durations.T, costs, tolerance=1e-4).allowances, quantiles[-1].mean()]


@lru_cache(maxsize=64)
def _ranks(jobs: int, seed: int) -> Ints:
    """Sobol points use each quantile of each job once, and leave far less sampling error than random ones."""
    return (qmc.Sobol(jobs, rng=seed).random(SCENARIOS).T * SCENARIOS).astype(np.intp)
