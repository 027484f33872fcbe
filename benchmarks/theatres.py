"""Lists as they are booked, and rooms under constraints: `python -m benchmarks.theatres overruns|airline|dealing`."""

import os
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import casp_keras as casp

OPENS = 7 * 60
CLOSINGS = (14 * 60, 15 * 60, 16 * 60)


def fitted(log, **columns):
    """Fit with the flags that `casp check` proposes: with a learned turnover, and with the constant one."""
    check = casp.check_log(log, **columns)
    rules = replace(check.settings["rules"], turnover="learned")
    learned = casp.Scheduler(**check.settings | {"rules": rules}).fit(log, check.durations)
    rules = replace(rules, turnover=round(learned.turnovers_.mean, 1))
    return {
        "learned": learned,
        "constant": casp.Scheduler(**check.settings | {"rules": rules}).fit(log, check.durations),
    }


def overruns():
    cases = pd.read_csv(Path(os.environ["CASP_DATA"], "theatre/2022_Q1_OR_Utilization.csv"))
    ends = pd.to_datetime(cases["Wheels Out"], format="%m/%d/%y %H:%M")
    for split in ("2022-02-14", "2022-03-01", "2022-03-14"):
        later = cases[ends >= split]
        lists = [later["Date"], later["OR Suite"]]
        finishes = (60 * ends.dt.hour + ends.dt.minute)[later.index].groupby(lists).max()
        for name, model in fitted(cases[ends < split]).items():
            scores = []
            for closing in CLOSINGS:
                expected = model.expect(later, opens="07:00", costs=casp.Costs(session_length=closing - OPENS))
                scores.append(((expected["overtime_chance"].groupby(lists).first() - (finishes > closing)) ** 2).mean())
            print(f"before {split}, {name}: Brier scores at 14:00, 15:00 and 16:00", np.round(scores, 3), flush=True)


def airline():
    legs = pd.read_csv(Path(os.environ["CASP_DATA"], "airline/legs.csv"), parse_dates=["booked", "start", "end"])
    for day in (11, 16, 21):
        later = legs[legs["booked"].dt.day >= day]
        days = later.groupby([later["aircraft"], later["booked"].dt.day])
        finishes = (days["end"].max() - days["booked"].min()).dt.total_seconds() / 60
        waits = ((later["start"] - later["booked"]).dt.total_seconds() / 60).clip(0)
        for name, model in fitted(legs[legs["booked"].dt.day < day]).items():
            expected = model.expect(later)
            lists = expected.groupby([later["aircraft"], later["booked"].dt.day]).first()
            errors = {"finish": lists["expected_finish_offset"] - finishes, "wait": expected["expected_wait"] - waits}
            sizes = (f"{what} {one.abs().mean():.2f} ({np.sqrt((one**2).mean()):.2f})" for what, one in errors.items())
            held = (finishes <= lists["p90_finish_offset"]).mean()
            print(
                f"before {day} May, {name}: the 90% finish holds for {held:.1%} "
                f"of {len(lists)} days; mean (and root mean square) errors: {', '.join(sizes)}",
                flush=True,
            )


def dealing():
    terms = {"costs": casp.Costs(session_length=500), "rules": casp.Rules(turnover=15), "opens": "08:00"}
    for seed in (0, 0, 1, 2, 3):  # The first run compiles the planner.
        rng = np.random.default_rng(seed)
        means = rng.uniform(35, 120, 40)
        cases = pd.DataFrame({"mean": means, "std": means * rng.uniform(0.1, 0.35, 40)})
        cases["surgeon"] = rng.permutation(np.arange(40) % 12)
        cases["from"] = np.where(rng.random(40) < 0.1, "10:00", "")
        seconds = {}
        for name, constraints in {"free": {}, "constrained": {"needs": "surgeon", "earliest": "from"}}.items():
            began = time.perf_counter()
            dealt = casp.plan(cases, mean="mean", std="std", rooms=8, expect=True, **terms, **constraints)
            seconds[name] = time.perf_counter() - began
            print(
                f"{name}: {seconds[name]:.1f} s, ends {dealt['expected_finish'].agg(['min', 'max']).tolist()}", end="; "
            )
        print(f"ratio {seconds['constrained'] / seconds['free']:.2f}, clashes {dealt['clash_chance'].mean():.0%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", casp.CaspWarning)
    {"overruns": overruns, "airline": airline, "dealing": dealing}[sys.argv[1]]()
