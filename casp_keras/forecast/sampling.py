"""SAA for sessions in which each job has its own distribution, given by its quantiles."""

from collections.abc import Callable

import numpy as np

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.layout import per_server
from casp_keras.core.rules import Rules
from casp_keras.core.scenarios import Scenarios
from casp_keras.forecast.draws import draw_no_shows, sobol_ranks
from casp_keras.logs.sessions import Sessions
from casp_keras.solvers.saa.solve import solve_saa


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
