"""Plain, slow versions of what the package computes, and inputs to compare them on."""

import subprocess
import sys

import numpy as np

from casp_keras import Costs


def serve(allowances, durations, costs):
    """Walk through one session by the clock. Returns its cost, waiting, idle time and overtime."""
    booked = free = waiting = idle = 0.0
    for allowance, duration in zip(allowances, durations, strict=True):
        if duration < 0:
            continue
        if free > booked:
            waiting += free - booked
        else:
            idle += booked - free
        free = max(free, booked) + duration
        booked += allowance
    overtime = 0.0 if costs.session_length is None else max(free - costs.session_length, 0.0)
    return costs.wait * waiting + costs.idle * idle + costs.overtime * overtime, waiting, idle, overtime


def serve_all(allowances, durations, costs):
    """`serve` for each session: (4, sessions)."""
    allowances = np.broadcast_to(allowances, durations.shape)
    return np.array([serve(*session, costs) for session in zip(allowances, durations, strict=True)]).T


def random_case(seed, *, padded=True):
    """Durations, allowances and costs. Odd seeds have overtime; every third has whole numbers, hence ties."""
    rng = np.random.default_rng(seed)
    sessions, jobs = rng.integers(1, 7), rng.integers(1, 13)
    durations, allowances = rng.gamma(2, 5, (sessions, jobs)), rng.uniform(0, 20, (sessions, jobs))
    if seed % 3 == 0:
        durations, allowances = durations.round(), allowances.round()
    if padded:
        durations[np.arange(jobs) >= rng.integers(1, jobs + 1, (sessions, 1))] = -1
    overtime = {"overtime": rng.uniform(0, 3), "session_length": 7.3 * jobs} if seed % 2 else {}
    return durations, allowances, Costs(*rng.uniform(0.1, 5, 2), **overtime)


def run_python(code, *args):
    """Run code in a fresh process, and return what it prints."""
    done = subprocess.run([sys.executable, "-c", code, *map(str, args)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout
