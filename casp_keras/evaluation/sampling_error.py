"""A mean over jobs, with its uncertainty. The jobs of one session share their luck, so sessions are the unit."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from casp_keras.core.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Estimate:
    """A `mean` over jobs. `influences` is what each session adds to its error; `sessions` counts those with jobs."""

    mean: float
    influences: Floats
    sessions: int

    @classmethod
    def of(cls, values: Floats | Bools, counted: Bools) -> "Estimate":
        """Estimate the mean of the (sessions, jobs) values that are `counted`."""
        sums = np.where(counted, values, 0.0).sum(axis=1)
        counts = counted.sum(axis=1)
        total = counts.sum() or np.nan
        mean = float(sums.sum() / total)
        return cls(mean, (sums - mean * counts) / total, int((counts > 0).sum()))

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.mean - other.mean, self.influences - other.influences, min(self.sessions, other.sessions))

    def interval(self, chance: float = 0.05) -> tuple[float, float]:
        """Return a confidence interval that misses the true mean with this `chance`."""
        if self.sessions < 2:
            return np.nan, np.nan
        error = np.sqrt(self.influences @ self.influences * self.sessions / (self.sessions - 1))
        reach = float(stats.t.ppf(1 - chance / 2, self.sessions - 1) * error)
        return self.mean - reach, self.mean + reach
