"""History and drift: `python -m benchmarks.history clinic|flights|nothing|tails|speed`. Run `speed` alone."""

import copy
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import casp_keras as casp
from benchmarks.policies import CLINIC_FEATURES, COST_PAIRS, FLIGHT_FEATURES, read_clinic, read_flights
from benchmarks.solvers import timed
from casp_keras.storage.folders import load_lazily
from tests.support.practices import rare_procedures

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def costs_of(scheduler, log):
    """Return the total cost of the log's sessions at each pair of costs."""
    at_each = (copy.copy(scheduler).set_params(costs=casp.Costs(*pair)) for pair in COST_PAIRS)
    return np.array([one.simulate(log, "minutes").cost.sum() for one in at_each])


def clinic(seed=0):
    """Fit on the first 244 sessions, and book the other 61 four at a time."""
    log = read_clinic()
    settings = {"session": "Session", "features": CLINIC_FEATURES, "seed": int(seed)}
    past = log[log["Session"] <= 244]
    later = log[log["Session"] > 244]
    without = costs_of(casp.Scheduler(**settings).fit(past, "minutes"), later)
    scheduler = casp.Scheduler(**settings, history="ID").fit(past, "minutes")
    frozen = costs_of(scheduler, later)
    updated = 0
    for _, sessions in later.groupby((later["Session"] - 245) // 4):
        updated += costs_of(scheduler, sessions)
        scheduler.partial_fit(sessions, "minutes")
    for name, costs in {"Updated": updated, "Never updated": frozen}.items():
        print(f"{name}: {(costs / without).round(3)} of the cost without history, mean {np.mean(costs / without):.3f}")


@cache
def daily_flights(seed=0):
    """Return 64 flights of each day, as eight sessions."""
    flights = read_flights().groupby(["month", "day"]).sample(64, random_state=seed)
    flights["date"] = pd.to_datetime(flights[["year", "month", "day"]])
    return flights.assign(list=np.arange(len(flights)) // 8 % 8)


def kept(scheduler, log):
    """Return the share of jobs after the first that were seen within 15 minutes, if 90% were promised that."""
    booked = scheduler.schedule(log, target_wait=15, target_share=0.9)
    starts, durations = (booked[name].to_numpy().reshape(-1, 8) for name in ("start_offset", "minutes"))
    return (casp.simulate(starts, durations, casp.Costs()).waiting[:, 1:] <= 15).mean()


def flights(last_month=10, seed=0):
    """Fit up to a month, and book the next two. A test holds one update to the same times as daily ones."""
    log = daily_flights(int(seed))
    past = log[log["month"] <= int(last_month)]
    later = log[log["month"].between(int(last_month) + 1, int(last_month) + 2)]
    settings = {"session": ["date", "list"], "features": FLIGHT_FEATURES}
    frozen = casp.Scheduler(**settings).fit(past, "minutes")
    cost = frozen.score(later, "minutes")
    print(f"Without a date: the promise held for {kept(frozen, later):.1%}", flush=True)
    for lead in (1, 7):
        scheduler = casp.Scheduler(**settings, date="date", lead=lead).fit(past, "minutes")
        share = scheduler.partial_fit(later, "minutes").score(later, "minutes") / cost
        print(f"{lead} days ahead: {share:.3f} of that cost, and it held for {kept(scheduler, later):.1%}", flush=True)


def nothing():
    """Score history and dates where patients come back, but are all alike, and nothing drifts."""
    ratios = []
    for seed in range(6):
        log = casp.generate_clinic_log(700, seed=seed, no_shows=True)
        log["patient"] = np.random.default_rng(seed).integers(1500, size=len(log))
        past = log[log["date"] < log["date"].unique()[200]]
        later = log.drop(past.index)
        settings = {"session": "date", "features": ["visit", "age"], "rules": casp.Rules(no_show="missed")}
        without = costs_of(casp.Scheduler(**settings).fit(past, "minutes"), later)
        scheduler = casp.Scheduler(**settings, history="patient").fit(past, "minutes").partial_fit(later)
        ratios.append(costs_of(scheduler, later) / without - 1)
        print(f"Seed {seed}:", *(f"{ratio:+.2%}" for ratio in ratios[-1]), flush=True)
    print("Mean:", *(f"{ratio:+.2%}" for ratio in np.mean(ratios, axis=0)))


def tails():
    """Fit 4,000 jobs of 1,000 procedures, and score on 30,000 others."""
    for seed in range(10, 15):
        past, later = rare_procedures(4000, seed=seed)
        settings = {"session": "day", "features": ["procedure"]}
        scheduler = casp.Scheduler(**settings).fit(past, "minutes")
        covered = scheduler.predict_quantiles(later, [0.95, 0.99]).ge(later["minutes"], axis=0).mean()
        dear = casp.Costs(5, 1)
        own = casp.Scheduler(**settings, costs=dear).fit(past, "minutes").score(later, "minutes")
        excess = scheduler.set_params(costs=dear).score(later, "minutes") / own - 1
        print(f"Seed {seed}: {covered[0.95]:.2%} and {covered[0.99]:.2%} are covered; at (5, 1), {excess:+.2%}")


def run(*words):
    """Return the seconds and the peak gigabytes of one command."""
    began = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "casp_keras", *map(str, words)], **QUIET)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, words
    return time.perf_counter() - began, usage.ru_maxrss / 2**20


def speed(*sizes):
    """Time a day of 500 visits against a fit, for logs of these lengths in which no patient comes twice."""
    for jobs in map(int, sizes or (10_000, 100_000, 1_000_000)):
        rng = np.random.default_rng(0)
        rows = np.arange(jobs + 1000)
        log = pd.DataFrame({"room": rows // 10 % 50, "patient": rows, "visit": rng.choice(list("abc"), len(rows))})
        log["date"] = np.datetime64("2020-01-01") + rows // 500
        log["minutes"] = rng.lognormal(2.5, 0.3, len(rows)).round(1)
        with tempfile.TemporaryDirectory() as folder:
            past, day, model = (Path(folder, name) for name in ("log.csv", "day.csv", "model"))
            log[:jobs].to_csv(past, index=False)
            log[jobs:-500].to_csv(day, index=False)
            flags = ["--duration", "minutes", "--session", "date,room", "--features", "visit", "--history", "patient"]
            fit, fit_memory = run("fit", past, *flags, "--out", model)
            update, memory = run("update", model, day)
            size = next(model.glob("history-*")).stat().st_size / 1e6
            scheduler = load_lazily(model)  # With TensorFlow, this process would count in the next peak.
        call = min(timed(lambda one=scheduler, new=log[-500:]: copy.copy(one).partial_fit(new))[0] for _ in range(5))
        print(f"{jobs:,} jobs: fit {fit:.1f} s, {fit_memory:.1f} GB; update {update:.1f} s, {memory:.2f} GB;", end=" ")
        print(f"partial_fit {call:.3f} s; history {size:.0f} MB", flush=True)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", category=casp.CaspWarning)
    parts = {"clinic": clinic, "flights": flights, "nothing": nothing, "tails": tails, "speed": speed}
    parts[sys.argv[1]](*sys.argv[2:])
