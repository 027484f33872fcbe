"""Evenly spread draws, as ranks among the quantiles of a forecast."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.rules import Rules

_BITS = 11
SCENARIOS = 2**_BITS
LEVELS = (np.arange(SCENARIOS) + 0.5) / SCENARIOS
# The first direction numbers of Joe and Kuo (2008), as SciPy has them, for three draws of each job of the longest list.
_DIRECTIONS = Path(__file__).with_name("sobol_directions.npy")
# SciPy scrambles so many bits, which decides the random numbers that the first ones get.
_SCRAMBLED_BITS = 30


def to_quantiles(sample: Floats) -> Floats:
    """Return the sample's quantiles at `LEVELS`, along its last axis."""
    return np.sort(sample)[..., (LEVELS * sample.shape[-1]).astype(np.intp)]


def draw_no_shows(rules: Rules, seed: int) -> Rules:
    """Return one session's rules, with (SCENARIOS, jobs) drawn no-shows in place of each job's no-show chance."""
    if rules.no_show is None:
        return rules
    return replace(rules, no_show=rules.no_show > no_show_draws(len(rules.no_show), seed).T)


def no_show_draws(jobs: int, seed: int) -> Floats:
    """Draw (jobs, SCENARIOS) numbers from 0 to 1, in Sobol dimensions that the durations do not use."""
    return LEVELS[sobol_ranks(2 * jobs, seed)[jobs:]]


@lru_cache(maxsize=128)
def sobol_ranks(jobs: int, seed: int) -> Ints:
    """Draw (jobs, SCENARIOS) ranks that use each quantile of each job once.

    They are scrambled Sobol points, which leave far less sampling error than random ones. `scipy.stats.qmc` gives the
    same, but takes longer to import than a caller takes to book.
    """
    rng = np.random.default_rng(seed).spawn(1)[0]
    shift = rng.integers(2, size=(jobs, _SCRAMBLED_BITS), dtype=np.uint32)[:, : -_BITS - 1 : -1]
    mixing = rng.integers(2, size=(jobs, _SCRAMBLED_BITS, _SCRAMBLED_BITS), dtype=np.uint32)[:, :_BITS, :_BITS]
    mixing = np.tril(mixing, -1) + np.eye(_BITS, dtype=np.intp)
    places = np.arange(_BITS)[::-1]
    bits = np.load(_DIRECTIONS)[:jobs, :, None] >> places & 1
    directions = (bits @ mixing.mT & 1) @ 2**places
    ranks = (shift @ 2**places)[:, None]
    for direction in directions.T:  # In the order of the Gray code.
        ranks = np.c_[ranks, ranks[:, ::-1] ^ direction[:, None]]
    return ranks
