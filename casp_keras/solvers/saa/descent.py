"""Near-optimal allowances by L-BFGS. Averaged over many scenarios, the cost is all but smooth."""

import numpy as np
from scipy.optimize import minimize

from casp_keras.core.arrays import Floats
from casp_keras.solvers.deadline import Deadline
from casp_keras.solvers.scenarios import ScaledScenarios

_MAX_RESCALINGS = 5
# With more scenarios than this, a tenth of them finds the starting point.
_THIN_ABOVE = 20_000


def descend(scenarios: ScaledScenarios, deadline: Deadline) -> Floats:
    """Find near-optimal allowances, starting at each job's newsvendor quantile and stepping in units of its spread."""
    costs = scenarios.costs
    sample = scenarios.sample[:-1]
    wait = costs.wait if scenarios.urgency is None else costs.wait * scenarios.urgency[1:].mean()
    quantile = wait / (wait + costs.idle + costs.overtime or 1)
    low, allowances, high = np.quantile(sample, [0.1, quantile, 0.9], axis=1)
    if quantile == 1:
        return scenarios.longest[:-1]
    if len(scenarios) > _THIN_ABOVE:
        allowances = descend(scenarios.every(10), deadline)
    spreads = np.where(high > low, high - low, (high - low).max() or 1.0)
    slope = max(np.sqrt(quantile * (1 - quantile)), 1e-3)
    for _ in range(_MAX_RESCALINGS):
        moves = _best_moves(scenarios, allowances, spreads, slope, deadline)
        allowances = np.maximum(allowances + moves, 0.0)
        # Under a heavy tail the optimum lies many spreads away, where longer steps are needed.
        if (np.abs(moves) < 10 * spreads).all():
            break
        spreads = np.maximum(spreads, np.abs(moves))
    return allowances


def _best_moves(scenarios: ScaledScenarios, start: Floats, spreads: Floats, slope: float, deadline: Deadline) -> Floats:
    # Gains are counted from the start, so that an outlier's cost does not decide when to stop.
    baseline = scenarios.cost_and_gradient(start)[0]
    unit = slope * spreads.min() * len(start)

    def change(steps: Floats) -> tuple[float, Floats]:
        deadline.seconds_left()
        cost, gradient = scenarios.cost_and_gradient(start + steps * spreads)
        return (cost - baseline) / unit, gradient * spreads / unit

    # More scenarios put the kinks closer together, so the descent must end closer to the optimum.
    # Tied durations leave real corners, at which it would go on for long without the cap on calls.
    precision = 1e-3 / len(scenarios) ** 1.25
    options = {"ftol": precision, "gtol": 0, "maxcor": 20, "maxls": 10, "maxfun": 20 + len(start)}
    bounds = [(lowest, None) for lowest in -start / spreads]
    return spreads * minimize(change, 0 * start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
