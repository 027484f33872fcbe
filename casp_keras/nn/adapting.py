"""What `adapt` measures in training data."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from casp_keras.core.arrays import Floats


class Moments(NamedTuple):
    """Each feature's mean and standard deviation over this many `jobs`."""

    jobs: int
    mean: Floats
    deviation: Floats

    @classmethod
    def of(cls, features: Floats) -> "Moments":
        """Measure (sessions, jobs, features), without the padding."""
        rows = features[~np.isnan(features).any(axis=-1)].astype(np.float64)
        jobs = max(len(rows), 1)
        mean = rows.sum(axis=0) / jobs
        return cls(len(rows), mean, np.sqrt(np.square(rows - mean).sum(axis=0) / jobs))

    @classmethod
    def joined(cls, batches: Iterable["Moments"]) -> "Moments":
        """Return the moments of all batches together. A feature that does not vary gets a deviation of 1."""
        jobs, means, deviations = map(np.array, zip(*batches, strict=True))
        shares = jobs / max(jobs.sum(), 1)
        mean = shares @ means
        deviation = np.sqrt(shares @ (deviations**2 + (means - mean) ** 2))
        return cls(int(jobs.sum()), mean, np.where(deviation > 1e-7 * np.abs(mean), deviation, 1.0))
