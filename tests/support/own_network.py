"""A user's own network and own quantiles, beside the best that can be done."""

import keras
import numpy as np
import pandas as pd
from scipy import stats

import casp_keras as casp
from casp_keras.datasets.paper import RANGES, draw_durations

# Each makes a law from its size, and from a number between 0.2 and 0.6 that sets how widely it varies.
LAWS = {
    "lognormal": lambda size, width: stats.lognorm(1.5 * width, scale=size),
    "gamma": lambda size, width: stats.gamma(width**-2, scale=size * width**2),
    "Weibull": lambda size, width: stats.weibull_min(0.6 / width, scale=size),
    "normal": lambda size, width: stats.truncnorm(-1 / width, np.inf, size, size * width),
    "uniform": lambda size, width: stats.uniform(size * (1 - width), 2 * size * width),
    "log-logistic": lambda size, width: stats.fisk(2 / width, scale=size),
    "two peaks": lambda size, width: TwoPeaks(size, 1 + 3 * width, usual_cases=3),
    "rare peak": lambda size, width: TwoPeaks(size, 1 + 3 * width, usual_cases=6),
}


class TwoPeaks:
    """A job that takes a multiple of its usual time once for every so many usual cases."""

    def __init__(self, size, multiple, usual_cases):
        usual = stats.lognorm(0.15, scale=size).ppf((np.arange(3000) + 0.5) / 3000)
        self.values = np.sort(np.r_[usual, multiple * usual[usual_cases // 2 :: usual_cases]])

    def ppf(self, levels):
        return self.values[(np.asarray(levels) * len(self.values)).astype(int)]


def gaps_to_saa(law, costs, seed, *level_sets):
    """Return how far `plan` lies above SAA on the true laws, for one list and each set of true quantiles."""
    rng = np.random.default_rng(seed)
    laws = [LAWS[law](rng.uniform(10, 60), rng.uniform(0.2, 0.6)) for _ in range(rng.integers(4, 16))]

    def draw(scenarios):
        levels = stats.qmc.Sobol(len(laws), rng=rng).random(scenarios).T
        return np.column_stack([one.ppf(own) for one, own in zip(laws, levels, strict=True)])

    fresh = draw(2**15)
    least = casp.simulate(casp.solve_saa(draw(2**13), costs).start_times, fresh, costs).cost.mean()
    gaps = []
    for levels in level_sets:
        jobs = pd.DataFrame([one.ppf(levels) for one in laws]).add_prefix("q")
        booked = casp.plan(jobs, quantiles=dict(zip(levels, jobs, strict=True)), costs=costs)
        gaps.append(casp.simulate(booked["start_offset"], fresh, costs).cost.mean() / least - 1)
    return gaps


def gap_to_oracle(seed):
    """Train two dense layers, the head and the planner on the paper's generator, with Keras's defaults."""
    keras.utils.set_random_seed(seed)
    costs = casp.Costs(1, 2)
    columns = {"session": "session", "features": list(RANGES)}
    encoder = casp.SessionEncoder(**columns)
    x, y = encoder.fit_transform(casp.generate_paper_log(5000, seed=2 * seed), "duration")
    planner = casp.ScheduleModel.pretrained(idle_cost=2)
    planner.trainable = False
    backbone = keras.Sequential([keras.layers.Dense(32, "relu"), keras.layers.Dense(32, "relu")])
    model = keras.Sequential([backbone, casp.QuantileHead(y), planner])
    model.compile("adam", casp.LindleyPinballLoss(idle_cost=2))
    model.fit(x, y, epochs=20, verbose=0)

    future = casp.generate_paper_log(500, seed=2 * seed + 1)
    draws = draw_durations(future, "normal", 200, np.random.default_rng(seed)).T.reshape(-1, 5)
    own = encoder.schedule(future, model.predict(encoder.transform(future), verbose=0))
    best = casp.PaperOracle(costs=costs, **columns).fit(future, "duration").schedule(future)
    starts = (np.tile(booked["start_offset"].to_numpy().reshape(-1, 5), (200, 1)) for booked in (own, best))
    cost, least = (casp.simulate(times, draws, costs).cost.mean() for times in starts)
    return cost / least - 1
