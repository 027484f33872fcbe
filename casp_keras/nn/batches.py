"""Which sessions each training step sees. Jobs are encoded once, and a batch only names their rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from casp_keras.core.arrays import Floats, Ints
from casp_keras.data.sessions import Sessions

STEPS_PER_CALL = 50
_JOBS_PER_BATCH = 400
# Some dealt sessions get a random length, up to at least this, so that any length is scheduled well.
_MIN_WIDTH = 12
_RANDOM_LENGTH_SHARE = 0.2
# Each shape of batch is compiled, which takes as long as a few thousand steps. So shapes are few and far apart.
_SIZES = np.unique(np.outer([2, 3], 2 ** np.arange(13)) // 2)
_BUCKET_RATIO, _MIN_BUCKET_SHARE = 4, 0.25


class Bucket(NamedTuple):
    """A step takes `size` of the sessions that are longer than `above` and fit in `width`."""

    above: int
    width: int
    size: int

    def select(self, sessions: Sessions) -> tuple[Ints, Ints]:
        """Which sessions belong here, and their rows at this width."""
        members = np.flatnonzero((sessions.lengths > self.above) & (sessions.lengths <= self.width))
        rows = sessions.rows[members, : self.width]
        return members, np.pad(rows, [(0, 0), (0, self.width - rows.shape[1])], constant_values=-1)


def plan_buckets(lengths: Ints) -> list[Bucket]:
    """Buckets for sessions of these lengths, so that a few long ones do not pad all the others."""
    widths = [_at_least(max(lengths.max(), _MIN_WIDTH))]
    while len(short := lengths[lengths <= widths[-1] / _BUCKET_RATIO]) >= _MIN_BUCKET_SHARE * len(lengths):
        if widths[-1] < _BUCKET_RATIO * _MIN_WIDTH:
            break
        widths.append(_at_least(max(short.max(), _MIN_WIDTH)))
    sessions = np.clip(_JOBS_PER_BATCH / lengths.mean(), 4, 64)
    return [
        Bucket(above, width, _at_least(0.85 * sessions * np.mean((lengths > above) & (lengths <= width))))
        for width, above in zip(widths, [*widths[1:], 0], strict=True)
    ]


class Batches(NamedTuple):
    """For each bucket, (steps, sessions, jobs) rows with -1 for padding, and the share of all sessions in it."""

    rows: list[Ints]
    shares: Floats


class Deck:
    """The jobs of some sessions, from which batches are drawn."""

    def __init__(self, sessions: Sessions, buckets: list[Bucket]) -> None:
        self._jobs = sessions.jobs
        piles = (_Pile(bucket.select(sessions)[1], bucket.size) for bucket in buckets)
        self._piles = [pile for pile in piles if len(pile.rows)]
        self._shares = np.array([len(pile.rows) / len(sessions) for pile in self._piles])

    def draw(self, rng: np.random.Generator, real_share: float, steps: int = STEPS_PER_CALL) -> Batches:
        """A `real_share` of sessions as they happened. The others are dealt afresh from all jobs."""
        return Batches([pile.draw(self._jobs, rng, real_share, steps) for pile in self._piles], self._shares)


@dataclass(frozen=True, eq=False)
class _Pile:
    rows: Ints
    size: int

    def draw(self, jobs: Ints, rng: np.random.Generator, real_share: float, steps: int) -> Ints:
        shape, width = (steps, self.size, 1), self.rows.shape[1]
        real = self.rows[rng.integers(len(self.rows), size=shape[:2])]
        lengths = (real >= 0).sum(axis=-1, keepdims=True)
        any_length = rng.integers(2, max(lengths.max(), _MIN_WIDTH) + 1, shape)
        lengths = np.where(rng.random(shape) < _RANDOM_LENGTH_SHARE, any_length, lengths)
        dealt = np.where(np.arange(width) < lengths, jobs[rng.integers(len(jobs), size=real.shape)], -1)
        return np.where(rng.random(shape) < real_share, real, dealt)


def _at_least(count: float) -> int:
    return int(_SIZES[np.searchsorted(_SIZES, count)])
