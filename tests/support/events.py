"""A clinic simulated event by event with SimPy, which knows nothing of Lindley's recursion."""

from itertools import product

import numpy as np
import simpy

from casp_keras import Costs, Rules

RULE_NAMES = ("no_show", "wait_cost", "turnover", "overtime", "slot")
COMBINATIONS = [
    tuple(name for name, on in zip(RULE_NAMES, flags, strict=True) if on) for flags in product((0, 1), repeat=5)
]


def run_session(starts, durations, no_show, wait_costs, turnover, costs):
    """One session's cost, waits, idle time, overtime and finish."""
    clock = simpy.Environment()
    room = simpy.PriorityResource(clock)
    waits, spells = np.zeros(len(starts)), []
    still_to_serve = [job for job in range(len(starts)) if not no_show[job]]

    def patient(job):
        yield clock.timeout(starts[job])
        if no_show[job]:
            return
        with room.request(priority=job) as turn:
            yield turn
            began, waits[job] = clock.now, clock.now - starts[job]
            yield clock.timeout(durations[job])
            still_to_serve.remove(job)
            if still_to_serve:
                yield clock.timeout(turnover)
            spells.append(clock.now - began)

    for job in range(len(starts)):
        clock.process(patient(job))
    clock.run()
    idle = clock.now - sum(spells)
    overtime = 0.0 if costs.session_length is None else max(clock.now - costs.session_length, 0.0)
    return waits @ wait_costs + costs.idle * idle + costs.overtime * overtime, waits, idle, overtime, clock.now


def run_sessions(starts, durations, costs, rules):
    """`run_session` for padded arrays. Returns a dict of arrays."""
    shape = durations.shape
    no_show = np.broadcast_to(False if rules.no_show is None else rules.no_show, shape)
    prices = np.broadcast_to(np.nan if rules.wait_cost is None else rules.wait_cost, shape)
    prices = np.where(np.isnan(prices), costs.wait, prices)
    results = []
    for session in zip(np.broadcast_to(starts, shape), durations, no_show, prices, strict=True):
        real = ~(session[1] < 0)
        cost, waits, *rest = run_session(*(values[real] for values in session), rules.turnover, costs)
        results.append([cost, np.pad(waits, (0, shape[1] - len(waits))), *rest])
    return dict(
        zip(("cost", "waiting", "idle", "overtime", "finish"), map(np.array, zip(*results, strict=True)), strict=True)
    )


def case_with(names, seed=0, *, sessions=12, jobs=7, padded=True):
    """Start times, durations, costs and rules, with the named rules on. Some jobs are booked together."""
    rng = np.random.default_rng([seed, *map(RULE_NAMES.index, names)])
    durations = rng.gamma(3, 3, (sessions, jobs))
    if padded:
        durations[np.arange(jobs) >= rng.integers(1, jobs + 3, (sessions, 1))] = -1
    allowances = np.maximum(rng.uniform(-4, 22, (sessions, jobs)), 0)
    if "slot" in names:
        allowances, durations = 5 * np.round(allowances / 5), durations.round(seed % 2)
    rules = {
        "no_show": rng.random((sessions, jobs)) < 0.3,
        "wait_cost": rng.choice([0, 0.5, 4, np.nan], jobs),
        "turnover": 2.5,
        "slot": 5,
    }
    overtime = {"overtime": 2.0, "session_length": 8.3 * jobs} if "overtime" in names else {}
    costs = Costs(*rng.uniform(0.5, 3, 2), **overtime)
    starts = allowances.cumsum(axis=1) - allowances
    return (
        np.maximum.accumulate(starts, axis=1),
        durations,
        costs,
        Rules(**{name: rules[name] for name in names if name in rules}),
    )
