"""How often `monitor` raises an alarm: python benchmarks/monitor.py METHOD MODELS RUNS CASE..., or clinic.

Each of the MODELS has a log of its own, of 100, 200 or 400 sessions, and is shown RUNS newer logs of each CASE:
30 sessions that are the `same`, all 15% `longer`, with one `visit` type 30% longer or with `no-shows` doubled;
or a `year` of 250 sessions with no change.
"""

import sys
from collections import Counter

import numpy as np
from policies import CLINIC_FEATURES, read_clinic

import casp_keras as casp
from casp_keras.core.errors import withholding_warnings

LOG_LENGTHS = (100, 200, 400)
VISITS = ("new patient", "follow-up", "test results", "minor procedure")
UNCHANGED = ("same", "year")


def generate(sessions, seed, change="same"):
    log = casp.generate_clinic_log(sessions, seed=seed)
    missed = np.random.default_rng([seed, 1]).random(len(log)) < (0.2 if change == "no-shows" else 0.1)
    of_type = log["visit"] == VISITS[seed % len(VISITS)]
    factor = {"longer": 1.15, "visit": np.where(of_type, 1.3, 1)}.get(change, 1)
    return log.assign(minutes=(log["minutes"] * factor).mask(missed), missed=missed)


def generated(method, models, runs, cases):
    alarms, tried, false_alarms = Counter(), Counter(), Counter()
    settings = {"session": "date", "features": ["visit", "age", "interpreter"], "rules": casp.Rules(no_show="missed")}
    for model in range(models):
        length = LOG_LENGTHS[model % len(LOG_LENGTHS)]
        policy = getattr(casp, method)(**settings).fit(generate(length, 1000 + model), "minutes")
        for run in range(runs):
            for change in cases:
                newer = generate(250 if change == "year" else 30, 10_000 + model * runs + run, change)
                # A promise is one more chance of an alarm, so only the unchanged logs get one.
                promise = {"target_wait": 15, "target_share": 0.9} if change in UNCHANGED else {}
                result = casp.monitor(policy, newer, **promise)
                tried[change, length] += 1
                alarms[change, length] += result.status == "stale"
                if change in UNCHANGED:
                    false_alarms.update(set(result.checks.query("status == 'changed'")["topic"]))
    for change, length in sorted(tried):
        print(f"{change}, fitted on {length}: {alarms[change, length]} alarms in {tried[change, length]} runs")
    print(f"False alarms by check: {dict(false_alarms)}")


def clinic():
    log = read_clinic()
    earlier = log["Session"] <= 244
    scheduler = casp.Scheduler(session="Session", features=CLINIC_FEATURES).fit(log[earlier], "minutes")
    print(casp.monitor(scheduler, log[~earlier], target_wait=15, target_share=0.9))


if __name__ == "__main__":
    with withholding_warnings():
        if sys.argv[1] == "clinic":
            clinic()
        else:
            generated(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), sys.argv[4:])
