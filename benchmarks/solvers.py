"""Time the SAA and DRO solvers beside general ones, in one run. Takes a few minutes; run it alone."""

import multiprocessing
import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy.optimize import linprog

from casp_keras import Costs, SolverError, solve_dro, solve_saa
from casp_keras.solvers.deadline import Deadline
from casp_keras.solvers.saa.full_lp import build_full_lp
from casp_keras.solvers.scenarios import ScaledScenarios

COSTS = Costs(wait=1, idle=1)
RIVAL_SECONDS = 60


def durations(scenarios, jobs=20, seed=0):
    return np.random.default_rng(seed).lognormal(2.5, 0.4, (scenarios, jobs))


def timed(call, repeats=1):
    """The median time of a call, and its last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def gap(plan):
    return 1 - plan.lower_bound / plan.cost


def on_glop(program):
    try:
        return program.solve(Deadline(RIVAL_SECONDS)).objective
    except SolverError:
        return None


def on_highs(program, method):
    limit = {"time_limit": RIVAL_SECONDS}
    result = linprog(program.objective, A_eq=program.matrix, b_eq=program.row_lower, method=method, options=limit)
    return result.fun if result.success else None


def against_the_full_lp():
    sample = durations(5000)
    ours, plan = timed(partial(solve_saa, sample, COSTS), repeats=9)
    print(f"SAA, 20 jobs x 5,000 scenarios: {ours:.3f} s, proven gap {gap(plan):.0e}")
    scenarios = ScaledScenarios.of(sample, COSTS)
    program = build_full_lp(scenarios)  # The rivals' times leave out the building.
    rivals = {
        "GLOP, dual simplex": partial(on_glop, program),
        "HiGHS, simplex": partial(on_highs, program, "highs-ds"),
        "HiGHS, interior point": partial(on_highs, program, "highs-ipm"),
    }
    for name, solve in rivals.items():
        seconds, objective = timed(solve)
        if objective is None:
            print(f"  {name}: unsolved after {seconds / ours:,.0f} times as long")
            continue
        difference = abs(objective * scenarios.unit / len(scenarios) / plan.cost - 1)
        print(f"  {name}: {seconds / ours:,.0f} times as long; optima differ by {difference:.0e}", flush=True)


def as_scenarios_grow():
    for name, convert in {"continuous": np.asarray, "whole minutes": np.round}.items():
        seconds = {}
        for count in (5_000, 50_000, 500_000):
            samples = [convert(durations(count, seed=seed)) for seed in range(3)]
            seconds[count] = statistics.median(timed(partial(solve_saa, sample, COSTS))[0] for sample in samples)
            if count // 10 in seconds:
                ratio = seconds[count] / seconds[count // 10]
                print(f"SAA, {name}, {count // 10:,} to {count:,} scenarios: {ratio:.1f} times as long")


def large(scenarios, jobs):
    seconds, plan = timed(partial(solve_saa, durations(scenarios, jobs), COSTS))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return f"SAA, {jobs} jobs x {scenarios:,}: {seconds:.1f} s, gap {gap(plan):.0e}, process peak {peak:.0f} MB"


def robust(jobs, points, method="auto"):
    supports, means = [np.linspace(1, 15, points)] * jobs, np.linspace(5, 7, jobs)
    return solve_dro(supports, COSTS, mean=means, std=2.2, method=method)


def main():
    # First and in fresh processes, so that each peak is its own.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        print(*pool.map(large, [1_000_000, 10_000], [20, 100]), sep="\n")
    against_the_full_lp()
    as_scenarios_grow()
    ours, plan = timed(partial(robust, 6, 10), repeats=9)
    seconds, by_cuts = timed(partial(robust, 6, 10, "cutting-plane"))
    print(f"DRO, 6 jobs x 10 points: {ours:.3f} s")
    difference = abs(by_cuts.cost / plan.cost - 1)
    print(f"  Algorithm 1: {seconds / ours:,.0f} times as long; optima differ by {difference:.0e}")
    print(f"DRO, 30 jobs x 50 points: {timed(partial(robust, 30, 50))[0]:.2f} s")


if __name__ == "__main__":
    main()
