"""History and drift: `python -m benchmarks.history clinic|flights|nothing|tails|speed`. Run `speed` alone."""

import copy
import sys
import warnings

import numpy as np
import pandas as pd

import casp_keras as casp
from benchmarks.policies import CLINIC_FEATURES, COST_PAIRS, FLIGHT_FEATURES, read_clinic, read_flights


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


if __name__ == "__main__":
    warnings.filterwarnings("ignore", category=casp.CaspWarning)
    {"clinic": clinic, "flights": flights, "nothing": nothing}[sys.argv[1]](*sys.argv[2:])
