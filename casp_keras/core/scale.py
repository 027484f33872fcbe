"""The size of a log's durations, measured so that a freak value does not distort it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from casp_keras.core.arrays import Floats, as_floats, refuse_entries
from casp_keras.core.errors import CaspError


@dataclass(frozen=True)
class DurationScale:
    """`longest` is the longest duration that is no freak; `typical` is the mean, with freaks cut to it."""

    typical: float
    longest: float

    @classmethod
    def of(cls, durations: ArrayLike) -> "DurationScale":
        """Measure durations of any shape, leaving padding out."""
        values = as_floats("durations", durations)
        refuse_entries(~np.isfinite(values), values, "durations", "Durations must be finite")
        positive = np.sort(values[values > 0])
        if positive.size == 0:
            raise CaspError("At least one duration must be above 0, but none is. Check the durations.")
        # Freaks are sought among the top 0.1%, and among the top two of a short log.
        suspects = min(max(2, positive.size // 1000), positive.size // 2)
        longest = positive[positive <= 3 * positive[-suspects - 1]][-1]
        return cls(float(np.minimum(values[values >= 0], longest).mean()), float(longest))

    def clip(self, durations: Floats) -> Floats:
        """Durations without freaks, and without those so near 0 that they would dominate a log scale."""
        return np.clip(durations, max(np.quantile(durations, 0.002), self.typical / 50), self.longest)
