"""How reading a log grows with its rows, from the file to encoded features: python benchmarks/reading.py.

Each size is read in a process of its own. Time and memory leave out the imports.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from casp_keras import EqualSlots, durations_between, read_table
from casp_keras.forecast.encoding import Readings, learn_features

SIZES = (5_000, 50_000, 500_000)
SPELLING = "%d.%m.%Y %H:%M:%S"
FEATURES = ["visit", "age", "fee", "in"]


def write(path, rows):
    rng = np.random.default_rng(0)
    job = np.arange(rows)
    began = pd.Timestamp("2015-01-01 8:00") + pd.to_timedelta(
        job // 400 * 86400 + job % 20 * 1500 + rng.integers(0, 900, rows), "s"
    )
    log = pd.DataFrame(
        {
            "id": job.astype(str),
            "room": job // 20 % 20,
            "in": began,
            "out": began + pd.to_timedelta(rng.gamma(4, 200, rows).round(), "s"),
            "visit": rng.choice(["new", "contrôle", "test"], rows),
            "age": rng.integers(18, 90, rows),
            "fee": rng.gamma(2, 400, rows).round(2),
        }
    )
    if path.suffix == ".csv":
        content = log.to_csv(index=False, sep=";", decimal=",", date_format=SPELLING)
        path.write_text(f"Clinic log\n\n{content}Total;;;;;;1\n", encoding="cp1252")
    else:
        (log.to_parquet if path.suffix == ".parquet" else log.to_excel)(path, index=False)


def read(path):
    def peak():
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024

    warnings.simplefilter("ignore")
    policy = EqualSlots(session=["in", "room"], order="in", features=FEATURES)
    before, began = peak(), time.perf_counter()
    table = read_table(path, columns=FEATURES)
    times = {"read": time.perf_counter() - began}
    log = policy.read_log(table, durations_between(table["in"], table["out"]))
    times["checked"] = time.perf_counter() - began
    Readings.of(log.table, log.sessions, learn_features(log.table, log.features))
    print(json.dumps(times | {"encoded": time.perf_counter() - began, "MB": peak() - before}))


def parse(path):
    """What pandas needs when it is told everything."""
    began = time.perf_counter()
    table = pd.read_csv(path, sep=";", decimal=",", encoding="cp1252", skiprows=2, low_memory=False)
    read_csv = time.perf_counter() - began
    for name in ("in", "out"):
        pd.to_datetime(table[name], format=SPELLING)
    print(json.dumps({"read_csv": read_csv, "pandas": time.perf_counter() - began}))


def best_of(runs, *command):
    results = [json.loads(subprocess.check_output([sys.executable, __file__, *command])) for _ in range(runs)]
    return pd.DataFrame(results).min()


def main(*formats):
    with tempfile.TemporaryDirectory() as folder:
        for suffix in formats or ("csv", "parquet", "xlsx"):
            path, results = Path(folder, f"log.{suffix}"), {}
            for rows in SIZES:
                write(path, rows)
                results[rows] = best_of(1 if suffix == "xlsx" else 3, "read", path)
                if suffix == "csv":
                    seconds = best_of(3, "parse", path)
                    results[rows]["read / read_csv"] = results[rows]["read"] / seconds["read_csv"]
                    for stage in ("checked", "encoded"):
                        results[rows][f"{stage} / pandas"] = results[rows][stage] / seconds["pandas"]
            table = pd.DataFrame(results).T
            growth = (table / table.shift())[["encoded", "MB"]].add_suffix(" growth")
            print(suffix, table.join(growth).round(1).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    steps = {"read": read, "parse": parse}
    steps[sys.argv[1]](sys.argv[2]) if steps.keys() & sys.argv[1:2] else main(*sys.argv[1:])
