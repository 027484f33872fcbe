"""The size of a log's durations, measured so that a freak value does not distort it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from casp_keras.core.arrays import Floats, as_floats, refuse_entries
from casp_keras.core.errors import CaspError


@dataclass(frozen=True)
class DurationScale:
    """A log's `longest` duration that is not a freak, and its `typical` one: the mean, with freaks cut to `longest`."""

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
        longest = positive[positive <= 3 * positive[-most_freaks(positive.size) - 1]][-1]
        return cls(float(np.minimum(values[values >= 0], longest).mean()), float(longest))

    @property
    def shortest(self) -> float:
        """The duration that stands in for 0 on a log scale."""
        return self.typical / 50

    def clip(self, durations: Floats) -> Floats:
        """Cut freak durations to `longest`, and raise those so near 0 that they would dominate a log scale."""
        return np.clip(durations, max(np.quantile(durations, 0.002), self.shortest), self.longest)


def most_freaks(durations: int) -> int:
    """Return how many of this number of durations may be freaks: 0.1%, or two in a short log."""
    return min(max(2, durations // 1000), durations // 2)
