"""The jobs that people wait for, beside an earlier commit: `python -m benchmarks.speed f91fb2e [JOB ...] [--times 10]`.

Each run is a new process, and the two sources take turns. Costs are those of a plain loop on fresh durations.
"""

import argparse
import compileall
import contextlib
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import casp_keras as casp
from benchmarks import reading

ROOT = Path(__file__).parents[1]
FIT = "fit clinic.csv --duration minutes --session date --features visit,age,interpreter --slot 5 --out model"
# A process's peak memory starts from its parent's, so the parent has to be small.
LAUNCH = """import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""
READ = "-c \"import casp_keras as c, time; r = c.read_table; t = time.time(); r('log.%s'); print(time.time() - t)\""
SAA = """-c "import casp_keras as c, numpy as np, timeit
x = np.random.default_rng(0).lognormal(2.5, 0.5, (%d, 20))
print(c.solve_saa(x, c.Costs()).cost, min(timeit.repeat(lambda: c.solve_saa(x, c.Costs()), number=1, repeat=40)))" """


class Job(NamedTuple):
    """A `command`, after others that `prepare` it. One that `times_itself` prints its seconds last."""

    command: str
    prepare: tuple[str, ...] = ()
    cost: Callable[[Callable[[str], object], list[str]], float] | None = None
    times_itself: bool = False


def run(source, command):
    """Run casp, or Python with -c. Return the seconds, the peak memory in MB, and the words printed."""
    words = shlex.split(command)
    process = subprocess.run(
        [sys.executable, "-c", LAUNCH, sys.executable, *([] if words[0] == "-c" else ["-m", "casp_keras"]), *words],
        env=os.environ | {"PYTHONPATH": str(source)},
        capture_output=True,
        text=True,
    )
    if process.returncode:
        raise RuntimeError(process.stderr)
    *printed, seconds, kilobytes = process.stdout.split()
    return float(seconds), int(kilobytes) / 1024, printed


def cost_of(starts, durations, pause=(0, 0)):
    """Return the mean waiting and idle time over (sessions, jobs) durations. The server is not idle in the `pause`."""
    free = cost = 0.0
    for start, minutes in zip(np.transpose(starts), durations.T, strict=True):
        began = np.maximum(free, start)
        cost = cost + np.abs(free - start) - (np.clip(began, *pause) - np.clip(free, *pause))
        free = began + minutes
    return float(np.mean(cost))


def coming_days(count):
    return pd.bdate_range(pd.Timestamp.today() + pd.Timedelta(days=2), periods=count).strftime("%Y-%m-%d")


def book(rows):
    casp.generate_clinic_log(200).to_csv("clinic.csv", index=False)
    fresh = casp.generate_clinic_log(rows // 10 + 500, seed=1)
    fresh[["visit", "age", "interpreter"]][:1].to_csv("caller.csv", index=False)
    diary = fresh[:rows].drop(columns="minutes").assign(date=np.repeat(coming_days(rows // 10), 10), opens="08:00")
    diary.assign(appointment=[f"{8 + row % 10 // 3:02d}:{row % 10 % 3 * 20:02d}" for row in range(rows)]).to_csv(
        "diary.csv", index=False
    )
    # On a grid, a few hundred sessions would leave half a percent of chance in the ratio of costs.
    callers = casp.generate_clinic_log(3000, seed=1)[:20_000].assign(date=np.repeat(coming_days(2000), 10))
    callers.to_csv("callers.csv", index=False)

    def cost(run, _):
        run("book model callers.csv --opens 08:00 --out times.csv")
        return cost_of(
            pd.read_csv("times.csv")["start_offset"].to_numpy().reshape(-1, 10),
            callers["minutes"].to_numpy().reshape(-1, 10),
        )

    return Job("book model caller.csv --diary diary.csv --session-length 260 --out time.csv", (FIT,), cost)


def template(times):
    casp.generate_clinic_log(200).to_csv("clinic.csv", index=False)
    by_visit = casp.generate_clinic_log(3000, seed=1).groupby("visit")["minutes"]
    mix = {"new patient": 4, "follow-up": 8, "test results": 4}
    # A template has at most 100 places.
    mix = ",".join(f"{visit}:{count * min(times, 6)}" for visit, count in mix.items())

    def cost(*_):
        slots = pd.read_csv("template.csv")
        rng = np.random.default_rng(0)
        durations = np.column_stack([rng.choice(by_visit.get_group(visit), 200_000) for visit in slots["visit"]])
        return cost_of(slots["start_offset"], durations, pause=(120, 140))

    return Job(f"template model --mix 'visit={mix}' --opens 08:00 --break 10:00-10:20 --out template.csv", (FIT,), cost)


def fit(times, vocabulary):
    """Each description has four words, and the `vocabulary` says how many there are for each place."""
    rng = np.random.default_rng(0)
    jobs = 3000 * times + 6000
    parts = dict(enumerate(vocabulary))
    words = {
        part: ["".join(rng.choice(list("aeioubdklmnprst"), 8)) for _ in range(count)] for part, count in parts.items()
    }
    picks = {part: rng.integers(count, size=900) for part, count in parts.items()}
    effects = sum(rng.normal(0, 0.2, count)[picks[part]] for part, count in parts.items()) + rng.normal(0, 0.1, 900)
    procedures = rng.integers(900, size=jobs)
    log = pd.DataFrame({"date": np.arange(jobs) // 6})
    log["procedure"] = [" ".join(words[part][picks[part][one]] for part in parts) for one in procedures]
    logs = 4 + effects[procedures] + rng.normal(0, 0.2, jobs)
    for name, count in {"surgeon": 40, "service": 10, "anaesthetic": 4, "urgency": 3}.items():
        codes = rng.integers(count, size=jobs)
        log[name] = [f"{name} {code}" for code in codes]
        logs += rng.normal(0, 0.1, count)[codes]
    log["minutes"] = np.exp(logs).round()
    log[:-6000].to_csv("cases.csv", index=False)
    log[-6000:].to_csv("later.csv", index=False)

    def cost(run, _):
        run("schedule model later.csv --out times.csv")
        booked = pd.read_csv("times.csv")
        return cost_of(*(booked[name].to_numpy().reshape(-1, 6) for name in ("start_offset", "minutes")))

    features = "--features procedure,surgeon,service,anaesthetic,urgency --text procedure"
    return Job(f"fit cases.csv --duration minutes --session date {features} --out model", cost=cost)


def read(suffix, rows):
    reading.write(Path(f"log.{suffix}"), rows)
    return Job(READ % suffix, times_itself=True)


JOBS = {
    "book": lambda times: book(200 * times),
    "book-100k": lambda times: book(100_000 * times),
    "template": template,
    "fit": lambda times: fit(times, (3, 6, 12, 25)),
    "fit-words": lambda times: fit(times, (10, 40, 150, 400)),
    "xlsx": lambda times: read("xlsx", min(500_000 * times, 1_000_000)),
    "csv": lambda times: read("csv", 500_000 * times),
    "demo": lambda _: Job("demo"),
    "saa": lambda times: Job(SAA % (5000 * times), cost=lambda _, printed: float(printed[-2]), times_itself=True),
}


def measure(name, times, sources, rounds):
    """Return each source's median seconds, its peak memory and its cost."""
    Path("inputs").mkdir()
    with contextlib.chdir("inputs"):
        job = JOBS[name](times)
    runs = {label: [] for label in sources}
    costs = {}
    for turn in range(rounds):
        for label, source in sources.items():
            if not turn:
                shutil.copytree("inputs", label)
            with contextlib.chdir(label):
                for command in () if turn else job.prepare:
                    run(source, command)
                seconds, memory, printed = run(source, job.command)
                runs[label].append((float(printed[-1]) if job.times_itself else seconds, memory))
                if job.cost and not turn:
                    costs[label] = job.cost(lambda command, source=source: run(source, command), printed)
    return {label: [*np.median(own, axis=0), costs.get(label, np.nan)] for label, own in runs.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", help="the commit to compare with, or 'none'")
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    parser.add_argument("--times", type=int, default=1, help="a multiple of the usual size, up to the stated limits")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as copies:
        sources = {"now": Path(copies, "now")}
        shutil.copytree(ROOT / "casp_keras", sources["now"] / "casp_keras")
        if arguments.commit != "none":
            archive = Path(copies, "earlier.tar")
            subprocess.run(["git", "archive", "-o", archive, arguments.commit, "casp_keras"], cwd=ROOT, check=True)
            shutil.unpack_archive(archive, sources.setdefault(arguments.commit, Path(copies, "earlier")))
        compileall.compile_dir(copies, quiet=1)  # As pip does.
        for name in arguments.jobs:
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                table = pd.DataFrame(
                    measure(name, arguments.times, sources, arguments.rounds), ["seconds", "MB", "cost"]
                ).T
            if len(table) > 1:
                table.loc["ratio"] = table.iloc[0] / table.iloc[1]
            print(table.rename_axis(columns=name).round(3), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
