"""Lists from families of laws that the planner's training never used, and how its times do beside SAA's."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

import casp_keras as casp
from tests.support.phase_type import PhaseType

# Each gives draws from a shape between 0 and 1.
FAMILIES = {
    "gamma": lambda rng, shape, size: rng.gamma(0.7 * 40**shape, size=size),
    "Weibull": lambda rng, shape, size: rng.weibull(0.9 * 5**shape, size),
    "log-logistic": lambda rng, shape, size: np.exp(rng.logistic(0, 0.06 + 0.3 * shape, size)),
    "inverse Gaussian": lambda rng, shape, size: rng.wald(1, 30**shape, size),
    "triangular": lambda rng, shape, size: rng.triangular(0.3, 0.3 + 2 * shape, 2.3, size),
    "folded normal": lambda rng, shape, size: np.abs(rng.normal(1, 0.1 + 0.5 * shape, size)),
    "two gammas": lambda rng, shape, size: rng.gamma(12, np.where(rng.random(size) < 0.1 + 0.4 * shape, 3, 1)),
}


@dataclass(frozen=True)
class Problem:
    laws: list  # Each job's family, shape and mean.
    costs: casp.Costs
    no_show: np.ndarray | None = None
    wait_cost: np.ndarray | None = None
    correlation: float = 0.0
    seed: int = 0

    @classmethod
    def plain(cls, seed, jobs=None):
        """2 to 60 jobs, whose means differ up to twentyfold, with idle time at 0.1 to 15 times the cost of waiting."""
        rng = np.random.default_rng([seed, 0])
        jobs = jobs or round(np.exp(rng.uniform(np.log(2), np.log(60))))
        families = rng.choice(rng.choice(list(FAMILIES), rng.choice([1, 3])), jobs)
        means = 20 * np.exp(rng.choice([0.3, 0.8, 1.5]) * rng.uniform(-1, 1, jobs))
        laws = list(zip(families, rng.random(jobs), means, strict=True))
        return cls(laws[:1] * jobs if rng.random() < 0.2 else laws, casp.Costs(1, 0.1 * 150 ** rng.random()), seed=seed)

    @classmethod
    def with_rules(cls, seed, jobs=None):
        """Each of no-shows, wait costs, overtime and correlation is on in two lists of three."""
        plain, rng = cls.plain(seed, jobs), np.random.default_rng([seed, 1])
        means, on = np.array([mean for *_, mean in plain.laws]), rng.random(4) < 2 / 3
        no_show = rng.uniform(0, rng.uniform(0.1, 0.6), len(means)) * on[0]
        length = means @ (1 - no_show) * rng.uniform(0.9, 1.4)
        return replace(
            plain,
            no_show=no_show if on[0] else None,
            wait_cost=rng.choice([0.5, 1, 1, 2, 5], len(means)) if on[1] else None,
            costs=replace(plain.costs, overtime=0.5 * 30 ** rng.random(), session_length=length)
            if on[2]
            else plain.costs,
            correlation=rng.uniform(0, 0.6) * on[3],
        )

    @classmethod
    def mostly_missed(cls, seed):
        return replace(cls.plain(seed, 12), no_show=np.full(12, 0.75))

    def shared_by(self, servers):
        """With a session as much shorter as there are more servers."""
        length = self.costs.session_length
        return replace(self, costs=replace(self.costs, session_length=length and length / servers))

    def draw(self, scenarios, stream, servers=1):
        """(scenarios, jobs) durations, and their rules."""
        rng = np.random.default_rng([self.seed, 2, stream])
        durations = np.array([_draw(rng, *law, scenarios) for law in self.laws])
        if self.correlation:
            own, shared = rng.normal(size=durations.shape), rng.normal(size=scenarios)
            scores = np.sqrt(1 - self.correlation) * own + np.sqrt(self.correlation) * shared
            np.put_along_axis(durations, scores.argsort(), np.sort(durations), axis=1)
        missed = None if self.no_show is None else rng.random(durations.T.shape) < self.no_show
        return durations.T, casp.Rules(no_show=missed, wait_cost=self.wait_cost, servers=servers)

    def inputs(self, durations, levels):
        given = {
            "quantiles": np.quantile(durations, levels, axis=0).T,
            "no_show": self.no_show,
            "wait_cost": self.wait_cost,
            "idle_cost": self.costs.idle,
            "overtime_cost": self.costs.overtime,
            "session_length": self.costs.session_length,
            "correlation": self.correlation,
        }
        return {name: np.array([value]) for name, value in given.items() if value is not None}

    def gap(self, model, scenarios=10_000):
        """How much dearer the model's times are than SAA's, on fresh draws. Both are given the same scenarios."""
        durations, rules = self.draw(scenarios, 0, model.servers)
        best = casp.solve_saa(durations, self.costs, rules=rules, tolerance=1e-3).start_times
        planned = start_times(model, self.inputs(durations, model.levels))
        durations, rules = self.draw(3 * scenarios, 1, model.servers)
        ours, theirs = (
            casp.simulate(starts, durations, self.costs, rules=rules).cost.mean() for starts in (planned, best)
        )
        return ours / theirs - 1


def _draw(rng, family, shape, mean, size):
    return FAMILIES[family](rng, shape, size) * mean / FAMILIES[family](np.random.default_rng(0), shape, 500).mean()


def start_times(model, inputs):
    """Of the one list in `inputs`."""
    return np.r_[0, np.cumsum(model(inputs).numpy()[0, :-1], dtype=float)]


def gap_to_optimum(model, means, scvs, wait, idle, optimum, draws=2**17):
    """How much dearer the model's times are than an exact optimum, on fresh draws."""
    grids = [np.linspace(0, 40 * mean, 20_001) for mean in means]
    laws = [(PhaseType(mean, scv).cdf(grid), grid) for mean, scv, grid in zip(means, scvs, grids, strict=True)]
    quantiles = [np.interp(model.levels, *law) for law in laws]
    starts = start_times(model, {"quantiles": [quantiles], "wait_cost": wait, "idle_cost": idle})
    levels = stats.qmc.Sobol(len(laws), rng=0).random(draws).T
    durations = np.transpose([np.interp(level, *law) for level, law in zip(levels, laws, strict=True)])
    return casp.simulate(starts, durations, casp.Costs(wait, idle)).cost.mean() / optimum - 1
