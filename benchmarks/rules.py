"""What a session's rules cost and gain: python -m benchmarks.rules grid|no-shows|order|replanning."""

import sys
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.policies import CLINIC_FEATURES, COST_PAIRS, read_clinic
from casp_keras import Costs, Rules, Scheduler, generate_clinic_log, make_policy, simulate
from casp_keras.booking.orders import Anywhere
from casp_keras.datasets.clinic import no_show_chance, true_quantiles
from casp_keras.forecast.draws import LEVELS
from casp_keras.forecast.encoding import Readings
from tests.support.clinic_oracle import ClinicOracle

FEATURES = ["visit", "age", "interpreter", "days_ahead", "reminded"]
ALL_COSTS = Costs(1, 2, overtime=3, session_length=200)
ALL_RULES = Rules(no_show="missed", wait_cost="wait_cost", turnover=2, slot=5)


def fit_clinic(costs=Costs(), **settings):  # noqa: B008
    """A scheduler fitted on the clinic's first 244 sessions, and the other 61."""
    log = read_clinic()
    earlier = log["Session"] <= 244
    scheduler = Scheduler(costs=costs, session="Session", features=CLINIC_FEATURES, **settings)
    return scheduler.fit(log[earlier], "minutes"), log[~earlier]


def replay(booked, costs):
    return [simulate(day["start_offset"], day["minutes"], costs) for _, day in booked.groupby("Session")]


def session_costs(booked, costs):
    return np.concatenate([outcome.cost for outcome in replay(booked, costs)])


def change(ours, theirs):
    """The ratio of two paired samples' means less 1, with its 95% bootstrap interval."""
    ratio = stats.bootstrap((ours, theirs), lambda a, b, axis: a.mean(axis) / b.mean(axis) - 1, paired=True, rng=0)
    low, high = ratio.confidence_interval
    return f"{ours.mean() / theirs.mean() - 1:+.1%} ({low:+.1%} to {high:+.1%})"


def ways_onto_grid(scheduler, free, future, slot):
    rounded = (slot * (free["allowance"] / slot).round()).groupby(free["Session"])
    books = {
        "optimised": scheduler.schedule(future, slot=slot),
        "rounded starts": free.assign(start_offset=slot * (free["start_offset"] / slot).round()),
        "rounded allowances": free.assign(start_offset=rounded.cumsum() - rounded.obj),
    }
    return {name: session_costs(booked, scheduler.costs) for name, booked in books.items()}


def grid():
    log = read_clinic()
    splits = {
        "five folds": [(log["Session"] % 5 == fold, 0) for fold in range(5)],
        "later sessions, three seeds": [(log["Session"] > 244, seed) for seed in range(3)],
    }
    for pair, (title, parts) in product(COST_PAIRS, splits.items()):
        costs, sessions, jobs = Costs(*pair), [], []
        for held, seed in parts:
            scheduler = Scheduler(costs=costs, session="Session", features=CLINIC_FEATURES, seed=seed)
            free = scheduler.fit(log[~held], "minutes").schedule(log[held], expect=True)
            ways = ways_onto_grid(scheduler, free, log[held], 5) | {"free": session_costs(free, costs)}
            sessions.append(pd.DataFrame(ways, index=np.unique(free["Session"])))
            jobs.append(free.assign(wait=np.hstack([one.waiting[0] for one in replay(free, costs)])))
        means, jobs = pd.concat(sessions).groupby(level=0).mean(), pd.concat(jobs)
        each = ", ".join(f"{one['optimised'].mean() / one['free'].mean() - 1:+.1%}" for one in sessions)
        print(f"{pair}, {title}: free times cost {means['free'].mean():.1f}; optimised, each fit: {each}")
        for name in means.columns[:-1]:
            print(f"  {name}: {change(means[name].to_numpy(), means['free'].to_numpy())}")
        print(
            f"  {np.mean(jobs['wait'] <= jobs['p90_wait']):.1%} of waits at or under their 90th percentile; "
            f"mean wait {jobs['wait'].mean():.2f}, expected {jobs['expected_wait'].mean():.2f}",
            flush=True,
        )


def true_cost(policy, booked, draws=1000):
    """The mean cost of a generated clinic's schedule, on fresh draws from the true laws."""
    costs = []
    for index, (_, day) in enumerate(booked.groupby("date")):
        rng, shape = np.random.default_rng(index), (len(day), draws)
        back = np.argsort(np.argsort(day.index))  # A job has the same draws in any order.
        durations = np.take_along_axis(true_quantiles(day, LEVELS), rng.integers(len(LEVELS), size=shape)[back], 1).T
        missed = no_show_chance(day) > rng.random(shape)[back].T
        rules = replace(policy.rules, no_show=missed, wait_cost=policy.rules.wait_cost and day["wait_cost"])
        costs.append(simulate(day["start_offset"], durations, policy.costs, rules=rules).cost.mean())
    return np.array(costs)


def no_shows():
    future, rows = generate_clinic_log(200, seed=1, no_shows=True), {}
    cases = {str(pair): (Costs(*pair), Rules(no_show="missed")) for pair in COST_PAIRS}
    cases["all rules"] = ALL_COSTS, ALL_RULES
    for name, (costs, rules) in cases.items():
        settings = {"costs": costs, "rules": rules, "session": "date", "features": FEATURES}
        oracle = ClinicOracle(**settings).fit(future, "minutes")
        best = true_cost(oracle, oracle.schedule(future)).mean()
        for sessions in (250, 2000):
            past = generate_clinic_log(sessions, no_shows=True)
            policies = {method: make_policy(method, **settings).fit(past, "minutes") for method in ("ieo", "ridge-saa")}
            blind = make_policy("ridge-saa", **settings | {"rules": replace(rules, no_show=None)})
            policies["without no-shows"] = blind.fit(past.dropna(), "minutes")
            gaps = {
                method: true_cost(oracle, one.schedule(future)).mean() / best - 1 for method, one in policies.items()
            }
            rows[name, sessions] = {"oracle": f"{best:.1f}"} | {method: f"{gap:+.1%}" for method, gap in gaps.items()}
            print(name, sessions, rows[name, sessions], flush=True)
    print(pd.DataFrame(rows).T)


def least_variance_first(policy, jobs, session):
    table = jobs.reset_index(drop=True)
    sessions = policy.booker().reader.sessions(table)
    variances = np.zeros(len(table))
    for rows in sessions.each():  # All in one position, so that a job's old place has no say.
        anywhere = Anywhere.of(policy.booker(), table.iloc[rows], [len(rows)])
        placements = anywhere.outlook.placements(anywhere.rows[len(rows)], policy.costs)
        served = True if placements.rules.no_show is None else ~placements.rules.no_show
        variances[rows] = ((placements.durations + policy.rules.turnover) * served)[:, 0].var(axis=-1)
    return policy.schedule(jobs.iloc[np.lexsort((variances, jobs[session]))])


def orders(scheduler, jobs, session):
    return {
        "as given": scheduler.schedule(jobs),
        "least variance first": least_variance_first(scheduler, jobs, session),
        "chosen": scheduler.schedule(jobs, reorder=True),
    }


def report_orders(title, costs):
    given, by_variance, chosen = costs
    print(f"{title}: as given {given.mean():.1f}; least variance first {change(by_variance, given)}")
    print(f"  chosen {change(chosen, given)}, against least variance first {change(chosen, by_variance)}", flush=True)


def order():
    for effects in (True, False):
        scheduler, future = fit_clinic(session_effects=effects)
        books = orders(scheduler, future, "Session").values()
        report_orders(f"clinic, session effects {effects}", [session_costs(one, scheduler.costs) for one in books])
        if effects:
            sessions = scheduler.booker().reader.sessions(future)
            pace = np.exp(scheduler.encoder_.effects_of_layout(Readings.of(future, sessions, []))[:, 0])
            paced = [one.assign(minutes=(future["minutes"] / pace)[one.index] * pace) for one in books]
            report_orders("  if a position keeps its pace", [session_costs(one, scheduler.costs) for one in paced])

    past, future = (generate_clinic_log(size, seed=seed, no_shows=True) for size, seed in ((2000, 0), (60, 1)))
    scheduler = Scheduler(costs=ALL_COSTS, rules=ALL_RULES, session="date", features=FEATURES).fit(past, "minutes")
    books = orders(scheduler, future, "date").values()
    report_orders("generated, all rules", [true_cost(scheduler, one) for one in books])


def replanned(scheduler, day, notice, every=15):
    """A session's schedule as it ends up, if it is replanned at intervals from what has happened by then."""
    for now in range(every, 1000, every):
        began = day["start_offset"] + simulate(day["start_offset"], day["minutes"], scheduler.costs).waiting[0]
        finished = int((began + day["minutes"] <= now).sum())
        if day["start_offset"].max() <= now + notice:
            break
        running = now - began.iloc[finished] if began.iloc[finished] <= now else None
        day = scheduler.replan(day, now=now, finished=finished, running=running, notice=notice)
    return day


def replanning():
    scheduler, future = fit_clinic()
    booked = scheduler.schedule(future)
    for notice in (15, 30, 60):
        final = pd.concat(replanned(scheduler, day, notice) for _, day in booked.groupby("Session"))
        moves = (final["start_offset"] - booked["start_offset"]).abs()
        gain = change(session_costs(final, scheduler.costs), session_costs(booked, scheduler.costs))
        moved = f"{(moves >= 0.5).mean():.0%} moved, by {moves[moves >= 0.5].mean():.1f} minutes"
        print(f"notice {notice}: cost {gain}; {moved}", flush=True)


if __name__ == "__main__":
    {"grid": grid, "no-shows": no_shows, "order": order, "replanning": replanning}[sys.argv[1]]()
