"""This tree beside the last release: python benchmarks/release.py oracle|logs|commands.

The release comes from git's history, and each side runs in a process of its own.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from policies import CLINIC_FEATURES, COST_PAIRS, FLIGHT_FEATURES, read_clinic, read_flights

import casp_keras as casp
from casp_keras.datasets.paper import draw_durations

RELEASE, ROOT = "84212b1", Path(__file__).parents[1]
JOBS, DRAWS, FOLDS, TURNS = 10, 500, 3, 3


def at_each_cost(past, duration, **settings):
    """A scheduler for each pair of costs: one fit at the first if that serves all, and else a fit at each."""
    scheduler = None
    for pair in COST_PAIRS:
        if not getattr(scheduler, "takes_any_costs", False):
            scheduler = casp.Scheduler(costs=casp.Costs(*pair), **settings).fit(past, duration)
        yield scheduler.set_params(costs=casp.Costs(*pair))


def oracle():
    """Percent above the oracle, after so many generated sessions. Short logs are drawn several times."""
    future = casp.generate_paper_log(1000, JOBS, seed=1)
    draws = draw_durations(future, "normal", DRAWS, np.random.default_rng(2)).T.reshape(-1, JOBS)

    def cost(policy):
        starts = policy.schedule(future)["start_offset"].to_numpy().reshape(-1, JOBS)
        return casp.simulate(np.tile(starts, (DRAWS, 1)), draws, policy.costs).cost.mean()

    oracles = (casp.PaperOracle(costs=casp.Costs(*pair), session="session") for pair in COST_PAIRS)
    least, gaps = np.array([cost(one.fit(future, "duration")) for one in oracles]), {}
    for sessions, seeds in {50: (0, 3, 4), 500: (0, 3, 4), 20_000: (0,)}.items():
        logs = (casp.generate_paper_log(sessions, JOBS, seed=seed) for seed in seeds)
        costs = [[cost(one) for one in at_each_cost(log, "duration", session="session")] for log in logs]
        gaps[f"{sessions} sessions"] = (100 * (np.mean(costs, axis=0) / least - 1)).tolist()
    return gaps


def logs():
    """The cross-validated cost of a session."""
    flights = read_flights().sample(20_000, random_state=0).assign(Session=np.arange(20_000) // 8)
    real, costs = {"clinic": (read_clinic(), CLINIC_FEATURES), "flights": (flights, FLIGHT_FEATURES)}, {}
    for name, (log, features) in real.items():
        sessions, totals = log.groupby("Session").ngroup().to_numpy(), np.zeros(len(COST_PAIRS))
        folds = np.random.default_rng(0).permutation(count := sessions.max() + 1)[sessions] % FOLDS
        for fold in range(FOLDS):
            fitted = at_each_cost(log[folds != fold], "minutes", session="Session", features=features)
            totals += [one.simulate(log[folds == fold], "minutes").cost.sum() for one in fitted]
        costs[name] = (totals / count).tolist()
    return costs


def run(source, *arguments):
    """Python, with the package in that folder."""
    with tempfile.TemporaryDirectory() as folder:
        options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(source)}, "check": True}
        return subprocess.run([sys.executable, *arguments], stdout=subprocess.PIPE, **options).stdout


def commands(sides):
    """Median seconds on the clinic, with the sides taking turns."""
    log = [Path(os.environ["CASP_DATA"], "clinic", "consultations.csv").resolve(), "--duration", "ServTime"]
    log += ["--unit", "seconds", "--session", "Session", "--features", ",".join(CLINIC_FEATURES)]
    flags, rows = {"fit": ["--out", "model"], "compare": ["--methods", "ieo", "--report", "report.html"]}, []
    for command in [*flags] * TURNS:
        for side, source in sides.items():
            began = time.perf_counter()
            run(source, "-m", "casp_keras", command, *log, *flags[command])
            rows.append({"command": command, "side": side, "seconds": time.perf_counter() - began})
    table = pd.DataFrame(rows).pivot_table("seconds", "command", "side", "median")
    return table.assign(ratio=table["now"] / table["release"])


def quality(sides, name):
    found = {side: json.loads(run(source, Path(__file__).resolve(), name, "alone")) for side, source in sides.items()}
    rows = {(case, side): found[side][case] for case in found["now"] for side in sides}
    return pd.DataFrame(rows, index=map(str, COST_PAIRS)).T


def main(name):
    archive = subprocess.run(["git", "archive", RELEASE, "casp_keras"], cwd=ROOT, stdout=subprocess.PIPE, check=True)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        sides = {"release": folder, "now": ROOT.resolve()}
        print((commands(sides) if name == "commands" else quality(sides, name)).round(2).to_string())


if __name__ == "__main__":
    if sys.argv[2:] == ["alone"]:
        print(json.dumps({"oracle": oracle, "logs": logs}[sys.argv[1]]()))
    else:
        main(sys.argv[1])
