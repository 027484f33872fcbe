"""Promises on real logs, and gaps between groups on generated ones: `python -m benchmarks.promises kept|groups`."""

import sys
import warnings

import numpy as np

import casp_keras as casp
from benchmarks.policies import CLINIC_FEATURES, FLIGHT_FEATURES, read_clinic, read_flights
from casp_keras.booking.past import book_as_callers
from casp_keras.core.promise import Promise, could_wait
from tests.support.groups import FAR, compare_groups, log_with_groups

PROMISES = [Promise(wait, 0.9) for wait in (5, 15, 30)]
RUNS = 20


def kept():
    clinic, flights = read_clinic(), read_flights().sample(20_000, random_state=0)
    by_session = {"session": "Session", "features": CLINIC_FEATURES}
    in_eights = {"jobs_per_session": 8, "features": FLIGHT_FEATURES}
    cases = {
        "clinic, later sessions": (clinic, by_session, [clinic["Session"] > 244]),
        "clinic, four folds": (clinic, by_session, [clinic["Session"] % 4 == fold for fold in range(4)]),
        "flights, other flights": (flights, in_eights, [np.arange(len(flights)) >= 16_000]),
        "flights, later months": (flights, in_eights, [flights["month"] > 10]),
    }
    for name, (log, columns, tests) in cases.items():
        shares = np.mean([shares_kept(log[~test], log[test], columns) for test in tests], axis=0)
        for promise, (of_lists, of_callers) in zip(PROMISES, shares, strict=True):
            print(f"{name}, {promise}: lists {of_lists:.1%}, callers {of_callers:.1%}", flush=True)


def shares_kept(past, later, columns):
    scheduler = casp.Scheduler(**columns).fit(past, "minutes")
    log = scheduler.read_later_log(later)

    def share(starts, promise):
        return promise.scores(log.replay(starts, scheduler.costs).waiting[could_wait(log.sessions.real, 1)]).mean()

    times = [
        (scheduler.booker(terms).book_log(log)[1], book_as_callers(log, scheduler.forecaster(), terms))
        for terms in map(scheduler.terms, PROMISES)
    ]
    return [[share(starts, promise) for starts in ways] for promise, ways in zip(PROMISES, times, strict=True)]


def groups():
    for misses_more in (True, False):
        logs = (log_with_groups(seed, misses_more=misses_more) for seed in range(10, 10 + RUNS))
        results = [compare_groups(log).groups for log in logs]
        for schedule in ("priced", "promised"):
            found = sum(bool(one.waiting_longer(schedule)) for one in results)
            waits = [one.waits(schedule, one.names.index(FAR)) for one in results]
            gap = np.mean([own.mean / others.mean - 1 for own, others in waits])
            print(f"misses more: {misses_more}, {schedule}: waits {gap:+.0%}, found in {found} of {RUNS}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", casp.CaspWarning)
    {"kept": kept, "groups": groups}[sys.argv[1]]()
