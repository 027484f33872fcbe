"""Random lists of jobs under random costs and rules, on which the planner is pretrained."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from casp_keras.core.arrays import PADDING, Bools, Floats, Ints
from casp_keras.core.quantiles import SCORES, SHARES

# A law is a table of its durations at these normal scores.
_GRID = np.linspace(-4, 4, 513)
_LEVELS = special.ndtr(_GRID)
_LAWS_PER_FAMILY = 2000
_SOBOL_SETS = 256
_LONGEST_OVER_MEAN = 20


class Batch(NamedTuple):
    """Lists, padded at the end, and how they turned out.

    Attributes:
        inputs: What the planner is told of the lists.
        durations, missed: (lists, draws, jobs) drawn durations and no-shows.
    """

    inputs: dict[str, Floats]
    durations: Floats
    missed: Bools


@dataclass(frozen=True, eq=False)
class RandomLists:
    """An endless supply of lists. Make one with `create`.

    Attributes:
        laws: (laws, grid) durations with a mean of about 1.
        quantiles: Each law's durations at the planner's levels.
        scores: (sets, draws, dimensions) normal scores of Sobol points, which make gradients less noisy.
            The first dimension is shared by a list. Then each job has one for its duration and one for its coming.
    """

    laws: Floats
    quantiles: Floats
    scores: Floats
    rng: np.random.Generator

    @classmethod
    def create(cls, draws: int, most_jobs: int, seed: int) -> "RandomLists":
        rng = np.random.default_rng(seed)
        laws = np.array([family(rng) for family in _FAMILIES for _ in range(_LAWS_PER_FAMILY)])
        quantiles = np.array([np.interp(SCORES, _GRID, law) for law in laws])
        means = (quantiles @ SHARES)[:, None]
        kept = quantiles[:, -1] < _LONGEST_OVER_MEAN * means[:, 0]
        points = [stats.qmc.Sobol(2 * most_jobs + 1, rng=rng).random(draws) for _ in range(_SOBOL_SETS)]
        scores = special.ndtri(np.clip(points, _LEVELS[0], _LEVELS[-1]))
        return cls((laws / means)[kept].astype(np.float32), (quantiles / means)[kept], scores.astype(np.float32), rng)

    def batch(self, lists: int, fewest: int, most: int, servers: int = 1) -> Batch:
        """Draw lists of `fewest` to `most` jobs, with costs in a unit that makes each list's cost about 1."""
        rng = self.rng
        shape = (lists, most)
        real = np.arange(most) < rng.integers(fewest, most + 1, (lists, 1))
        law, fixed, varying = self._jobs(shape)
        quantiles = fixed[..., None] + varying[..., None] * self.quantiles[law]
        no_show = self._no_shows(shape)
        correlation = self._sometimes(0.4, 0.9 * rng.random(lists) ** 2)
        costs = self._costs(quantiles, no_show, real, servers)
        inputs = {"quantiles": np.where(real[..., None], quantiles, np.nan), "no_show": no_show, **costs}

        scores = self.scores[rng.integers(len(self.scores), size=lists), :, : 2 * most + 1]
        shared = scores[..., :1]
        own = scores[..., 1::2]
        coming = scores[..., 2::2]
        together = correlation[:, None, None].astype(np.float32)
        places = (np.sqrt(together) * shared + np.sqrt(1 - together) * own - _GRID[0]) / (_GRID[1] - _GRID[0])
        drawn = self.laws[law[:, None], np.clip(np.rint(places).astype(np.intp), 0, len(_GRID) - 1)]
        durations = np.where(real, fixed, PADDING)[:, None] + (varying * real)[:, None] * drawn
        return Batch(inputs | {"correlation": correlation}, durations, coming < special.ndtri(no_show)[:, None])

    def _jobs(self, shape: tuple[int, int]) -> tuple[Ints, Floats, Floats]:
        """Draw each job's law, the fixed part of its duration, and the mean of the part that follows that law."""
        rng = self.rng
        lists, jobs = shape
        family = rng.integers(len(self.laws), size=(lists, 1)) + rng.integers(_LAWS_PER_FAMILY // 8, size=shape)
        law = self._either(0.5, family % len(self.laws), rng.integers(len(self.laws), size=shape))
        law = self._either(0.15, law[:, :1], law)
        size = np.exp(1.4 * rng.random((lists, 1)) ** 1.5 * rng.normal(size=shape))
        share = 1 - self._sometimes(0.3, rng.random(shape) * (rng.random(shape) < rng.random((lists, 1))))
        share *= 1 - self._sometimes(0.1, rng.random(shape) < 0.3)

        # Real lists have like jobs, or a few kinds, and some are sorted.
        kinds = np.minimum(rng.choice([1, 2, 3, 5], (lists, 1), p=[0.5, 0.2, 0.15, 0.15]), jobs)
        kind = self._either(0.35, rng.integers(kinds, size=shape), np.arange(jobs))
        deviation = np.take_along_axis(size * share * self.quantiles[law].std(axis=-1), kind, axis=1)
        in_order = np.argsort(deviation * rng.choice([1, 1, -1], (lists, 1)), axis=1)
        kind = self._either(0.15, np.take_along_axis(kind, in_order, axis=1), kind)
        law, size, share = (np.take_along_axis(one, kind, axis=1) for one in (law, size, share))
        return law, size * (1 - share), size * share

    def _no_shows(self, shape: tuple[int, int]) -> Floats:
        rng = self.rng
        lists = shape[0]
        usual = self._either(0.7, rng.uniform(0.01, 0.4, (lists, 1)), rng.uniform(0.3, 0.9, (lists, 1)))
        varied = usual * rng.uniform(0, 2, shape) * self._either(0.3, rng.random(shape) < 0.5, np.ones(shape))
        return self._sometimes(0.45, self._either(0.35, usual, np.minimum(varied, 0.9)))

    def _costs(self, quantiles: Floats, no_show: Floats, real: Bools, servers: int) -> dict[str, Floats]:
        rng = self.rng
        lists = len(real)
        graded = np.exp(rng.uniform(0, 1.2, (lists, 1)) * rng.normal(size=real.shape).clip(-2.5, 2.5))
        is_urgent = rng.random(real.shape) < rng.uniform(0.05, 0.5, (lists, 1))
        urgent = np.where(is_urgent, _between(rng, 1.5, 12, (lists, 1)), 1)
        wait = self._either(0.35, self._either(0.6, graded, urgent), np.ones(real.shape))
        wait[:, 2:] *= 1 - self._sometimes(0.03, rng.random(real.shape) < 0.2)[:, 2:]
        idle = _between(rng, 0.04, 30, lists)
        overtime = self._either(0.6, _between(rng, 0.2, 30, lists), idle * _between(rng, 0.3, 3, lists))
        overtime = self._sometimes(0.5, overtime)

        mean = quantiles @ SHARES
        square = quantiles**2 @ SHARES
        work = (1 - no_show) * mean * real
        spread = np.sqrt(np.maximum((1 - no_show) * square * real - work**2, 0))
        slack = self._either(
            0.5, work.sum(axis=1) * rng.uniform(-0.25, 0.6, lists), spread.sum(axis=1) * rng.normal(0.5, 0.8, lists)
        )
        length = np.maximum(work.sum(axis=1) + slack, 0) / servers
        if servers > 1:  # The servers do not all end together, and none ends before the longest job.
            end = np.maximum(work.sum(axis=1) / servers + work.max(axis=1) / 4, work.max(axis=1))
            slack /= servers
            length = np.maximum(end + slack, 0)
        # Roughly the least cost. Dividing by it makes a percent count the same in every list.
        price = np.sqrt(wait * (1 - no_show) * (idle + overtime / 2)[:, None])
        typical = (spread[:, :-servers] * (price * real)[:, servers:]).sum(axis=1) + overtime * np.maximum(-slack, 0)
        typical += 0.01 * (work * price).sum(axis=1) + 0.1 * overtime * np.linalg.norm(spread, axis=1)
        return {
            "wait_cost": wait / typical[:, None],
            "idle_cost": idle / typical,
            "overtime_cost": overtime / typical,
            "session_length": length,
        }

    def _either(self, chance: float, these: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Pick each list's row from `these` with this chance, and otherwise from `others`."""
        chosen = self.rng.random(len(these)) < chance
        return np.where(chosen if these.ndim == 1 else chosen[:, None], these, others)

    def _sometimes(self, chance: float, values: np.ndarray) -> np.ndarray:
        return self._either(chance, values, np.zeros(values.shape))


def _between(rng: np.random.Generator, low: float, high: float, size: int | tuple[int, ...] | None = None) -> Floats:
    """Draw numbers from `low` to `high` whose logarithms are uniform."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _lognormal(rng: np.random.Generator) -> Floats:
    return np.exp(1.6 * rng.beta(1.6, 3.2) * _GRID)


def _skewed(rng: np.random.Generator) -> Floats:
    """Draw a law whose logarithm is sinh-arcsinh: any skew, with light or heavy tails."""
    logs = np.sinh((np.arcsinh(_GRID) + rng.uniform(-0.7, 0.4)) * _between(rng, 0.6, 1.6))
    return np.exp(logs * 2 * rng.beta(1.8, 4) / np.ptp(np.interp([-1, 1], _GRID, logs)) * 2)


def _heavy_tailed(rng: np.random.Generator) -> Floats:
    """Draw a law that is a shifted power of a Pareto law."""
    tail = -special.log_ndtr(-_GRID)
    return (np.expm1(rng.uniform(0.02, 0.55) * tail)) ** _between(rng, 0.3, 1.3) + rng.random() ** 3


def _bounded(rng: np.random.Generator) -> Floats:
    return special.betaincinv(*_between(rng, 0.5, 10, 2), _LEVELS) + 2 * rng.random() ** 3


def _two_peaked(rng: np.random.Generator) -> Floats:
    """Draw a mixture of two lognormal laws."""
    apart = np.log(_between(rng, 1.4, 8))
    short_width, long_width = _between(rng, 0.03, 0.7, 2)
    share = rng.uniform(0.04, 0.8)
    logs = np.sort(np.r_[short_width * _GRID, apart + long_width * _GRID])
    below = (1 - share) * special.ndtr(logs / short_width) + share * special.ndtr((logs - apart) / long_width)
    return np.exp(np.interp(_LEVELS, below, logs))


def _rough(rng: np.random.Generator) -> Floats:
    """Draw a skewed law with the steps and gaps of a small or rounded sample."""
    law = _skewed(rng)
    if rng.random() < 0.5:
        step = np.ptp(np.interp([-1, 1], _GRID, law)) * rng.uniform(0.1, 0.6)
        return np.ceil(law / step) * step
    return np.quantile(np.interp(rng.normal(size=rng.integers(20, 200)), _GRID, law), _LEVELS)


_FAMILIES = (_lognormal, _lognormal, _skewed, _skewed, _heavy_tailed, _bounded, _two_peaked, _rough)
