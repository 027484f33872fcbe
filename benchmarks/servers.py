"""A shared queue, and rooms: `python -m benchmarks.servers paper|planner|rooms|speed`. Run `speed` alone."""

import sys
from functools import partial

import casp_keras as casp
from benchmarks.planner import report
from benchmarks.solvers import timed
from tests.support.callers import never_full
from tests.support.planned import Problem
from tests.support.queues import dense_starts, gaps_to_descent, starts_of
from tests.support.theatres import Suite

FEATURES = ["gender", "day", "time_of_day", "intensity"]


def paper(servers=3):
    """The models were developed on the seeds 0 to 2."""
    past, future = casp.generate_paper_log(6000, 12, seed=10), casp.generate_paper_log(200, 12, seed=11)
    shared = {"session": "session", "features": FEATURES, "rules": casp.Rules(servers=servers)}
    scheduler = casp.Scheduler(**shared).fit(past, "duration")
    for costs in (casp.Costs(1, 1), casp.Costs(1, 5), casp.Costs(5, 1)):
        starts = {
            "ieo": starts_of(scheduler.schedule(future, costs=costs)),
            "callers": starts_of(scheduler.book(future, **never_full(costs))),
            "dense": dense_starts(past, future, costs, servers),
        }
        for name in ("ridge-saa", "saa", "best-slots", "mean-slots"):
            policy = casp.make_policy(name, costs=costs, **shared)
            starts[name] = starts_of(policy.fit(past, "duration").schedule(future))
        gaps = gaps_to_descent(starts.values(), future, costs, servers)
        print(costs, ", ".join(f"{name} {gap:+.1%}" for name, gap in zip(starts, gaps, strict=True)), flush=True)


def planner():
    """Lists of 2 to 8 jobs for each server. The network was developed on the seeds under 100."""
    for servers, count in {2: 49, 3: 49, 6: 49, 15: 14}.items():
        model = casp.ScheduleModel.pretrained(servers=servers)
        for title, problem in {"plain": Problem.plain, "with rules": Problem.with_rules}.items():
            seeds = range(5000, 5000 + count)
            problems = [problem(seed, servers * (2 + seed % 7)).shared_by(servers) for seed in seeds]
            report(f"{servers} servers, {title}", [one.gap(model) for one in problems])


def rooms():
    """The search was developed on the seeds under 100."""
    sizes = [(jobs, rooms) for jobs in range(5, 9) for rooms in (2, 3, 4)]
    suites = [Suite.random(seed, *size) for size in sizes for seed in range(100, 103)]
    report("5 to 8 jobs, against brute force", [gap(suite, suite.brute_force()) for suite in suites])
    for jobs, rooms, count in [(12, 3, 30), (60, 10, 10)]:
        suites = [Suite.random(seed, jobs, rooms) for seed in range(100, 100 + count)]
        gaps = [gap(suite, suite.longest_first()) for suite in suites]
        report(f"{jobs} jobs into {rooms} rooms, against longest first (at best {min(gaps):.1%})", gaps)


def gap(suite, other):
    return suite.cost(suite.plan(rooms=suite.rooms)) / suite.cost(other) - 1


def speed():
    Suite.random(0, 4, 2).plan(rooms=2)  # Loads the planner.
    for seed in range(100, 105):
        suite = Suite.random(seed, 60, 10)
        dealing, baseline = timed(partial(suite.plan, rooms=10))[0], timed(suite.longest_first)[0]
        print(f"60 jobs into 10 rooms: {dealing:.1f} s, {dealing / baseline:.1f} times as long as longest first")


if __name__ == "__main__":
    {"paper": paper, "planner": planner, "rooms": rooms, "speed": speed}[sys.argv[1]]()
