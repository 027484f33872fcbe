"""Generated lists of cases for a suite of rooms, and what other ways of dealing them cost."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import permutations, product

import numpy as np
import pandas as pd
from scipy import stats

import casp_keras as casp

ESTIMATES = {"mean": "mean", "std": "std"}


@dataclass(frozen=True)
class Suite:
    cases: pd.DataFrame
    rooms: int
    costs: casp.Costs
    rules: casp.Rules

    @classmethod
    def random(cls, seed, jobs, rooms):
        """Lognormal cases of 30 to 180 minutes, in sessions of 0.9 to 1.25 times the mean work of a room."""
        rng = np.random.default_rng([seed, jobs, rooms])
        mean, turnover = 30 * 6 ** rng.random(jobs), rng.choice([0.0, 15.0])
        length = (mean.sum() + turnover * (jobs - rooms)) / rooms * rng.uniform(0.9, 1.25)
        costs = casp.Costs(1, 0.5 * 10 ** rng.random(), overtime=10 ** rng.random(), session_length=length)
        cases = pd.DataFrame({"mean": mean, "std": mean * rng.uniform(0.1, 0.5, jobs)})
        return cls(cases, rooms, costs, casp.Rules(turnover=turnover))

    def plan(self, **arguments):
        return casp.plan(self.cases, **ESTIMATES, costs=self.costs, rules=self.rules, **arguments)

    def longest_first(self):
        """Each case goes to the room with the least work so far, and each room is then reordered."""
        rooms, loads = np.zeros(len(self.cases), int), np.zeros(self.rooms)
        for case in np.argsort(-self.cases["mean"].to_numpy()):
            rooms[case] = loads.argmin()
            loads[rooms[case]] += self.cases["mean"][case] + self.rules.turnover
        return replace(self, cases=self.cases.assign(room=rooms + 1)).plan(session="room", reorder=True)

    def draw(self, scenarios, seed):
        sigma = np.sqrt(np.log1p((self.cases["std"] / self.cases["mean"]).to_numpy() ** 2))
        scores = stats.norm.ppf(stats.qmc.Sobol(len(sigma), rng=seed).random(scenarios).clip(1e-9))
        return self.cases["mean"].to_numpy() * np.exp(sigma * scores - sigma**2 / 2)

    def cost(self, booked):
        """On draws that no method has seen."""
        durations, rooms = self.draw(2**16, seed=101), booked.sort_values("start_offset").groupby("room")
        return sum(
            casp.simulate(room["start_offset"], durations[:, room.index], self.costs, rules=self.rules).cost.mean()
            for _, room in rooms
        )

    def brute_force(self, *, every_order=False, is_allowed=lambda rooms: True):
        """The best of all deals, with SAA's times. Each room's order is `solve_order`'s, or the best of all."""
        durations = self.draw(2**12, seed=102)

        @cache
        def best_list(cases):
            cases, given = np.array(cases), {"costs": self.costs, "rules": self.rules}
            if every_order:
                plans = [(casp.solve_saa(durations[:, one], **given), list(one)) for one in permutations(cases)]
                return min(plans, key=lambda pair: pair[0].cost)
            plan = casp.solve_order(durations[:, cases], **given)
            return plan, cases[plan.order]

        def lists(rooms):
            return [tuple(np.flatnonzero(np.array(rooms) == room)) for room in sorted(set(rooms))]

        @cache
        def least_overtime(cases):
            work = durations[:, cases].sum(axis=1) + self.rules.turnover * (len(cases) - 1)
            return self.costs.overtime * np.maximum(work - (self.costs.session_length or 0), 0).mean()

        deals = map(lists, filter(is_allowed, product(range(1, self.rooms + 1), repeat=len(self.cases))))
        best, least = None, np.inf
        for bound, deal in sorted((sum(map(least_overtime, deal)), deal) for deal in deals):
            if bound < least and (cost := sum(best_list(cases)[0].cost for cases in deal)) < least:
                best, least = deal, cost
        return pd.concat(
            pd.DataFrame({"room": room, "start_offset": plan.start_times}, index=order)
            for room, (plan, order) in enumerate(map(best_list, best))
        )
