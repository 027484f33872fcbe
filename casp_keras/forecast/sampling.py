"""SAA for sessions in which each job has its own distribution, given by its quantiles."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.stats import qmc

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.layout import per_server
from casp_keras.core.rules import Rules
from casp_keras.core.scenarios import Scenarios
from casp_keras.logs.sessions import Sessions
from casp_keras.solvers.saa.solve import solve_saa

SCENARIOS = 2048
LEVELS = (np.arange(SCENARIOS) + 0.5) / SCENARIOS


def to_quantiles(sample: Floats) -> Floats:
    """Return the sample's quantiles at `LEVELS`, along its last axis."""
    return np.sort(sample)[..., (LEVELS * sample.shape[-1]).astype(np.intp)]


def solve_sessions(
    sessions: Sessions, quantiles_of: Callable[[Ints], Floats], costs: Costs, rules: Rules, seed: int
) -> Floats:
    """Return (sessions, jobs) allowances by SAA. `quantiles_of` maps table rows to their durations at `LEVELS`."""
    return sessions.map(lambda rows: solve_independent(quantiles_of(rows), costs, rules.at(rows), seed))


def solve_independent(quantiles: Floats, costs: Costs, rules: Rules, seed: int) -> Floats:
    """Return the allowances of n independent jobs with these (n, SCENARIOS) quantiles. The last job gets its mean."""
    durations = np.take_along_axis(quantiles, sobol_ranks(len(quantiles), seed), axis=1)
    return best_allowances(Scenarios(durations.T, draw_no_shows(rules, seed)), costs)[0]


def best_allowances(
    scenarios: Scenarios, costs: Costs, means: Floats | None = None, tolerance: float = 1e-4
) -> tuple[Floats, float]:
    """Return each job's allowance by SAA, and their cost. The last job gets its mean duration."""
    rules = scenarios.rules
    means = scenarios.durations.mean(axis=0) if means is None else means
    plan = solve_saa(scenarios.durations, costs, rules=rules, tolerance=tolerance)
    return per_server(np.r_[plan.allowances, means[-1]], means, rules.servers, rules.slot), plan.cost


def draw_no_shows(rules: Rules, seed: int) -> Rules:
    """Return one session's rules, with (SCENARIOS, jobs) drawn no-shows in place of each job's no-show chance."""
    if rules.no_show is None:
        return rules
    return replace(rules, no_show=rules.no_show > no_show_draws(len(rules.no_show), seed).T)


def no_show_draws(jobs: int, seed: int) -> Floats:
    """Draw (jobs, SCENARIOS) numbers from 0 to 1, in Sobol dimensions that the durations do not use."""
    return LEVELS[sobol_ranks(2 * jobs, seed)[jobs:]]


@lru_cache(maxsize=128)
def sobol_ranks(jobs: int, seed: int) -> Ints:
    """Draw (jobs, SCENARIOS) ranks that use each quantile of each job once.

    They are Sobol points, which leave far less sampling error than random ones.
    """
    return (qmc.Sobol(jobs, rng=seed).random(SCENARIOS).T * SCENARIOS).astype(np.intp)
