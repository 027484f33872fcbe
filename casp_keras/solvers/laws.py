"""Schedules for durations of known probability laws."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from casp_keras.core.arrays import Floats, as_durations
from casp_keras.core.costs import Costs, check_costs
from casp_keras.core.errors import CaspError, check_choice, check_count, check_number, check_seed
from casp_keras.core.replay import simulate
from casp_keras.solvers.plan import Plan, SampledPlan
from casp_keras.solvers.saa.solve import solve_saa

Law = Any

_FAMILIES = ("lognorm", "gamma", "weibull_min", "expon", "norm")


def fit_law(durations: ArrayLike, family: str = "lognorm") -> Law:
    """Fit a frozen SciPy distribution to all the durations, by maximum likelihood.

    `family` is "lognorm", "gamma", "weibull_min" or "expon", which begin at 0, or "norm".

    >>> float(fit_law([4, 6, 11], "expon").mean())
    7.0
    """
    check_choice("family", family, _FAMILIES)
    values = as_durations(durations).ravel()
    values = values[values >= 0]
    if len(np.unique(values)) < 2:
        raise CaspError("Fitting a law needs two different durations, but there are none. Use solve_saa on them.")
    if family not in ("norm", "expon") and not values.all():
        raise CaspError(f"A {family} law has no durations of 0, but {(values == 0).sum()} are 0. Use solve_saa.")
    law = getattr(stats, family)
    parameters = law.fit(values) if family == "norm" else law.fit(values, floc=0)
    return law(*parameters)


def solve_sampled_saa(
    laws: Sequence[Law],
    costs: Costs,
    *,
    scenarios: int = 10_000,
    replications: int = 10,
    confidence: float = 0.95,
    seed: int = 0,
) -> SampledPlan:
    """Schedule independent jobs of known laws, and estimate how near the optimum the schedule is.

    The schedule solves SAA on one sample. Each replication draws another, and measures by how
    much that sample's own optimum beats the schedule (Mak, Morton and Wood, 1999).

    Args:
        laws: One frozen SciPy distribution per job. A law that can be negative is truncated at 0.
        costs: What waiting, idle time and overtime cost.
        scenarios: The size of each sample.
        replications: How many samples judge the schedule.
        confidence: The level of the intervals.
        seed: Fixes the samples.
    """
    if not isinstance(laws, Sequence) or not laws:
        raise CaspError(f"laws must be a list with one law per job, such as [law] * 5, but is {laws!r}.")
    check_count("scenarios", scenarios)
    check_count("replications", replications, least=2)
    if check_number("confidence", confidence, positive=True) >= 1:
        raise CaspError(f"confidence must be below 1, but is {confidence:g}.")
    rng = np.random.default_rng(check_seed(seed))

    def sample() -> Floats:
        return np.column_stack([_draw(law, scenarios, rng) for law in laws])

    chosen = solve_saa(sample(), costs)
    optima = []
    fresh_costs = []
    for _ in range(replications):
        durations = sample()
        optima.append(solve_saa(durations, costs))
        fresh_costs.append(simulate(chosen.start_times, durations, costs).cost.mean())

    def limit(values: Floats | list[float], level: float) -> float:
        return float(np.mean(values) + stats.t.ppf(level, replications - 1) * stats.sem(values))

    bounds = np.array([optimum.lower_bound for optimum in optima])
    return SampledPlan(
        chosen.allowances,
        cost=float(np.mean(fresh_costs)),
        lower_bound=max(limit(bounds, 1 - confidence), 0.0),
        cost_interval=(limit(fresh_costs, (1 - confidence) / 2), limit(fresh_costs, (1 + confidence) / 2)),
        gap_interval=(0.0, limit(fresh_costs - bounds, confidence)),
        confidence=confidence,
        replications=tuple(optima),
    )


def solve_newsvendor(law: Law, costs: Costs) -> Plan:
    """Find the exact schedule for two jobs: the first gets the quantile wait / (wait + idle) of its `law`.

    >>> plan = solve_newsvendor(stats.uniform(0, 20), Costs(wait=3, idle=1))
    >>> plan.start_times.tolist(), round(plan.cost, 6)
    ([0.0, 15.0], 7.5)
    """
    if check_costs(costs).overtime or costs.wait + costs.idle == 0:
        raise CaspError(f"The closed form needs a wait or idle cost and no overtime cost, but got {costs}.")
    negative = _negative_share(law)
    quantile = negative + (1 - negative) * costs.wait / (costs.wait + costs.idle)
    allowance = max(float(law.ppf(quantile)), 0.0)
    if np.isinf(allowance):
        raise CaspError("With no idle cost, a law with no longest duration has no best allowance. Give one.")
    # Both integrals are over finite ranges, which keeps them accurate for any unit and tail.
    lowest = law.ppf(1e-15)
    idle = law.expect(lambda p: allowance - p, lb=max(lowest, 0), ub=allowance)
    positive_part = law.mean() - (law.expect(lambda p: p, lb=lowest, ub=0) if lowest < 0 else 0.0)
    waiting = positive_part - allowance * (1 - negative) + idle
    cost = float(costs.total(waiting, idle, 0.0) / (1 - negative))
    return Plan(np.array([allowance]), cost, cost)


def _negative_share(law: Law) -> float:
    if not (hasattr(law, "rvs") and hasattr(law, "cdf")) or (callable(law) and getattr(law, "shapes", None)):
        raise CaspError(f"A law must be a frozen SciPy distribution, such as stats.gamma(4, scale=3), but is {law!r}.")
    share = float(law.cdf(-1e-300))
    if not share < 0.5:
        raise CaspError(f"A law of durations must be mostly positive, but {share:.0%} of this one is negative.")
    return share


def _draw(law: Law, count: int, rng: np.random.Generator) -> Floats:
    _negative_share(law)
    values = np.asarray(law.rvs(size=count, random_state=rng), dtype=np.float64)
    while (negative := values < 0).any():
        values[negative] = law.rvs(size=negative.sum(), random_state=rng)
    return values
