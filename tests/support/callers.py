"""Callers' times and templates beside the best that the generated clinic's true laws allow."""

from itertools import permutations

import numpy as np
import pandas as pd

import casp_keras as casp
from casp_keras.datasets.clinic import true_quantiles
from casp_keras.forecast.draws import LEVELS
from tests.support.clinic_oracle import ClinicOracle

FEATURES = ["visit", "age", "interpreter", "days_ahead", "reminded"]


def never_full(costs):
    """The arguments of `book` for these costs, with whichever limits apply to them lifted."""
    lifted = {"overtime_chance": 1} if costs.session_length else {}
    return {"costs": costs, **lifted, **({"job_value": 1e9} if costs.overtime else {})}


def as_callers(log):
    return log.drop(columns=["minutes", "missed"], errors="ignore")


def above_the_oracle(scheduler, future, costs):
    """By what share booking these sessions' jobs one by one costs more than SAA on each whole list's true laws."""
    future = future.assign(date=pd.factorize(future["date"])[0])  # No caller gets a date that is past.
    oracle = ClinicOracle(costs=costs, rules=scheduler.rules, session="date", features=[]).fit(future, "minutes")
    starts = scheduler.book(as_callers(future), **never_full(costs))["start_offset"].to_numpy()
    log = oracle.read_log(future, "minutes")
    return log.replay(log.sessions.pad(starts, 0), costs).cost.mean() / -oracle.score(future, "minutes") - 1


def true_durations(visit, count, rng):
    """Of patients of one visit type, whose other features are as the generator draws them."""
    patients = casp.generate_clinic_log(400, seed=99).assign(visit=visit)
    quantiles = true_quantiles(patients, LEVELS)
    return quantiles[rng.integers(len(patients), size=count), rng.integers(len(LEVELS), size=count)]


def mean_cost(starts, durations, costs):
    """Of (..., jobs) start times on (scenarios, jobs) durations, by a plain loop."""
    free, cost = 0.0, 0.0
    for job in range(durations.shape[1]):
        start = starts[..., job, None]
        cost = cost + costs.wait * np.maximum(free - start, 0) + costs.idle * np.maximum(start - free, 0)
        free = np.maximum(free, start) + durations[:, job]
    return (cost + costs.overtime * np.maximum(free - (costs.session_length or 0), 0)).mean(axis=-1)


def template_above_the_best(scheduler, mix, costs, slot):
    """Against every order, each with its optimal times on the grid, under the true laws."""
    rng, visits = np.random.default_rng(0), pd.Series(list(mix)).repeat(list(mix.values())).tolist()
    draws = {visit: true_durations(visit, (20_000, len(visits)), rng) for visit in mix}

    def durations(order):
        return np.column_stack([draws[visit][:, place] for place, visit in enumerate(order)])

    rules = casp.Rules(slot=slot)
    best = min(casp.solve_saa(durations(order), costs, rules=rules).cost for order in set(permutations(visits)))
    slots = scheduler.template({"visit": mix}, costs=costs, slot=slot).slots
    return mean_cost(slots["start_offset"].to_numpy(), durations(slots["visit"]), costs) / best - 1
