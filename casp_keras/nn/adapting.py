"""What a model measures in training data."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from casp_keras.core.arrays import PADDING, Floats, as_floats
from casp_keras.core.errors import CaspError
from casp_keras.core.rules import Stacked
from casp_keras.nn.tensors import as_dense


def plain_durations(durations: ArrayLike) -> Floats:
    """Return the durations in training targets of any form, with -1 for padding and for no-shows."""
    values = as_floats("durations", as_dense(durations, PADDING))
    if not values.ndim:
        raise CaspError(f"durations are the training targets, which set the scale, but are one number: {values:g}.")
    if values.shape[2:] != (len(Stacked._fields),):
        return values
    stacked = Stacked.of(values)
    return np.where(stacked.no_show > 0, PADDING, stacked.durations)


class Moments(NamedTuple):
    """Each feature's mean and standard deviation over this many `jobs`."""

    jobs: int
    mean: Floats
    deviation: Floats

    @classmethod
    def of(cls, features: Floats, durations: Floats | None) -> "Moments":
        """Measure (sessions, jobs, features), without the padding that they or the durations mark."""
        real = ~np.isnan(features).any(axis=-1)
        if durations is not None and durations.shape == real.shape:
            real &= durations >= 0
        rows = features[real].astype(np.float64)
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
