"""The pretrained planner beside SAA: `python -m benchmarks.planner quality|speed`. Run `speed` alone."""

import sys
import time

import numpy as np
import tensorflow as tf

import casp_keras as casp
from benchmarks.solvers import timed
from tests.support.phase_type import PHASE_TYPE_OPTIMA
from tests.support.planned import Problem, gap_to_optimum


def report(title, gaps):
    percent = 100 * np.array(gaps)
    summary = (
        f"mean {percent.mean():.2f}%, 99th percentile {np.quantile(percent, 0.99):.2f}%, worst {percent.max():.2f}%"
    )
    print(f"{title}, {len(gaps)} lists: {summary}", flush=True)


def quality(model):
    """The network was developed on other seeds: those under 5,000, and those from 10,000."""
    report("Phase-type optima", [gap_to_optimum(model, *case) for case in PHASE_TYPE_OPTIMA])
    long = [Problem.with_rules(seed, 200) for seed in range(9000, 9020)]
    beyond = [problem for problem in long if problem.costs.overtime and problem.correlation]
    problems = {
        "2 to 60 jobs": map(Problem.plain, range(5000, 5500)),
        "With rules": map(Problem.with_rules, range(6000, 6500)),
        "12 jobs that miss three times in four": map(Problem.mostly_missed, range(7000, 7050)),
        "200 jobs": (Problem.plain(seed, 200) for seed in range(8000, 8010)),
        "200 jobs, with rules": [problem for problem in long if not any(problem is other for other in beyond)],
        "200 jobs, with overtime and a correlation, which is outside its range": beyond,
    }
    for title, some in problems.items():
        report(title, [problem.gap(model) for problem in some])


def speed(model, lists=10_000, jobs=20):
    rng = np.random.default_rng(0)
    mean, sigma = rng.uniform(10, 30, (lists, jobs)), rng.uniform(0.2, 0.6, (lists, jobs))
    inputs = {"mean": mean.astype("float32"), "std": (mean * np.sqrt(np.expm1(sigma**2))).astype("float32")}
    scenarios = [mean[row] * rng.lognormal(-(sigma[row] ** 2) / 2, sigma[row], (2048, jobs)) for row in range(20)]
    batches = list(tf.data.Dataset.from_tensor_slices(inputs).batch(500))
    compiled = tf.function(model, jit_compile=True)
    ways = {
        "predict": lambda: model.predict(inputs, verbose=0),
        "tf.function with XLA": lambda: [compiled(batch) for batch in batches],
    }
    for name, plan_all in ways.items():
        plan_all()
        ratios = []
        for _ in range(9):  # In turns, since the machine's speed drifts.
            saa = timed(lambda: [casp.solve_saa(sample, casp.Costs()) for sample in scenarios])[0] / len(scenarios)
            ratios.append(saa / (timed(plan_all)[0] / lists))
        print(f"{name}: {np.median(ratios):,.0f} times as fast as solve_saa ({min(ratios):,.0f} to {max(ratios):,.0f})")

    fresh, seconds = casp.ScheduleModel.pretrained(), []
    for length in (5, 6, 7, 20, 60):
        began = time.perf_counter()
        fresh.predict({"mean": np.ones((1, length)), "std": np.ones((1, length))}, verbose=0)
        seconds.append(f"{time.perf_counter() - began:.2f} s")
    print("One list each of five new lengths, by predict:", ", ".join(seconds))


if __name__ == "__main__":
    {"quality": quality, "speed": speed}[sys.argv[1]](casp.ScheduleModel.pretrained())
