"""A job's duration as a few quantiles, which is how the planner knows it."""

from statistics import NormalDist
from typing import Any

import numpy as np

LEVELS = (0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 0.995)
SCORES = np.array([NormalDist().inv_cdf(level) for level in LEVELS])
# Each quantile stands for the durations that are nearer to its level than to another.
SHARES = np.diff([0, *np.convolve(LEVELS, [0.5, 0.5], "valid"), 1])


def log_variance(mean: Any, std: Any, xp: Any = np) -> Any:
    """Return the variance of a lognormal duration's logarithm."""
    return xp.log1p(xp.square(std / xp.where(mean > 0, mean, xp.ones_like(mean))))


def lognormal(mean: Any, std: Any, scores: Any, xp: Any = np) -> Any:
    """Return lognormal durations at these normal scores, along a new last axis. `xp` is NumPy or `keras.ops`.

    >>> lognormal(np.array([10.0, 10.0]), np.array([5.0, 0.0]), np.array([0.0, 1.0])).round(2).tolist()
    [[8.94, 14.34], [10.0, 10.0]]
    """
    # The tiny term is there because a square root has no gradient at 0.
    sigma = xp.expand_dims(xp.sqrt(log_variance(mean, std, xp) + 1e-36), -1)
    return xp.expand_dims(mean, -1) * xp.exp(sigma * (scores - sigma / 2))
