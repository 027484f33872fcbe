"""Booking one caller at a time, and templates: `python -m benchmarks.callers clinic|oracle|templates|speed`."""

import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import casp_keras as casp
from benchmarks.policies import CLINIC_FEATURES, COST_PAIRS, read_clinic
from tests.support.callers import FEATURES, above_the_oracle, template_above_the_best

OVERTIME = casp.Costs(1, 1, overtime=3, session_length=200)
MIXES = [
    {"new patient": 2, "follow-up": 2},
    {"new patient": 1, "follow-up": 1, "test results": 1, "minor procedure": 1},
    {"follow-up": 2, "test results": 2, "minor procedure": 1},
]


def clinic():
    """On the last fifth of the sessions, as shares of the cost of the best equal slots."""
    for pair in COST_PAIRS:
        settings = {"costs": casp.Costs(*pair), "session": "Session", "features": CLINIC_FEATURES}
        ways = {"policies": ["ieo"], "booking": "callers", "template": "Visit.No", "test_fraction": 0.2}
        result = casp.compare(read_clinic(), "minutes", **settings, **ways)
        for way, name in result.ways.items():
            mean, low, high = (1 + value for value in result.difference(name, "best-slots", relative=True))
            print(f"{pair}, {way}: {mean:.3f} ({low:.3f} to {high:.3f})", flush=True)


def oracle():
    every_rule = casp.Rules(no_show="missed", wait_cost="wait_cost", turnover=2, slot=5)
    for name, rules in {"no rules": casp.Rules(), "every rule": every_rule}.items():
        generate = partial(casp.generate_clinic_log, no_shows=rules.no_show is not None)
        past, future = generate(500), generate(1500, seed=1)
        features = FEATURES if rules.no_show else FEATURES[:3]
        scheduler = casp.Scheduler(session="date", features=features, rules=rules).fit(past, "minutes")
        for costs in [*(casp.Costs(*pair) for pair in COST_PAIRS), OVERTIME]:
            print(f"{name}, {costs}: {above_the_oracle(scheduler, future, costs):+.1%}", flush=True)


def templates():
    scheduler = casp.Scheduler(session="date", features=FEATURES[:3]).fit(casp.generate_clinic_log(2000), "minutes")
    for mix, slot in product(MIXES, (1, 5)):
        for pair in COST_PAIRS:
            above = template_above_the_best(scheduler, mix, casp.Costs(*pair), slot)
            print(f"{mix}, {pair}, grid of {slot}: {above:+.2%}", flush=True)


def speed():
    scheduler = casp.Scheduler(costs=OVERTIME, session="date", features=FEATURES[:3], rules=casp.Rules(slot=5))
    scheduler.fit(casp.generate_clinic_log(200), "minutes")
    callers = casp.generate_clinic_log(600, seed=1).drop(columns="minutes")
    days = pd.bdate_range(pd.Timestamp.today() + pd.Timedelta(days=1), periods=261).strftime("%Y-%m-%d")
    year = scheduler.book(callers.assign(date=np.resize(days[:-1], len(callers))), opens="08:00")
    year = pd.concat([year.dropna(subset="start_offset"), pd.DataFrame({"date": days[-1:]})], ignore_index=True)
    caller = {"visit": "new patient", "age": 60, "interpreter": "no"}
    assert scheduler.book(caller, year)["date"].item() == days[-1]
    scenarios = np.random.default_rng(0).lognormal(2.5, 0.5, (5000, 20))
    tasks = {
        "solve_saa": partial(casp.solve_saa, scenarios, casp.Costs()),
        "no diary": partial(scheduler.book, caller, opens="08:00"),
        f"a named session, in a diary of {len(year):,} rows": partial(scheduler.book, caller | {"date": days[9]}, year),
        "the first with room, after 260 that are full": partial(scheduler.book, caller, year),
    }
    report(tasks, 41)
    with tempfile.TemporaryDirectory() as folder:
        scheduler.save(model := Path(folder, "model"))
        year.to_csv(diary := Path(folder, "diary.csv"), index=False)
        pd.DataFrame([caller]).to_csv(one := Path(folder, "caller.csv"), index=False)
        commands = {"casp schedule": ["schedule", model, one], "casp book": ["book", model, one, "--diary", diary]}
        outs = {name: Path(folder, f"{name}.csv") for name in commands}
        report({name: partial(run, *flags, "--out", outs[name]) for name, flags in commands.items()}, 5)


def run(*arguments):
    subprocess.run([sys.executable, "-m", "casp_keras", *arguments], check=True, capture_output=True)


def report(tasks, rounds):
    """The tasks take turns, so that the machine's moods fall on all alike."""
    seconds = {name: [] for name in tasks}
    for _ in range(rounds):
        for name, task in tasks.items():
            began = time.perf_counter()
            task()
            seconds[name].append(time.perf_counter() - began)
    medians = {name: statistics.median(times) for name, times in seconds.items()}
    for name, median in medians.items():
        print(f"{name}: {1000 * median:,.0f} ms, {median / next(iter(medians.values())):.2f} times the first")


if __name__ == "__main__":
    {"clinic": clinic, "oracle": oracle, "templates": templates, "speed": speed}[sys.argv[1]]()
