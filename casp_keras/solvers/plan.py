"""What the solvers return."""

from dataclasses import dataclass

import numpy as np

from casp_keras.core.arrays import Floats, Ints


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A schedule for n jobs.

    Attributes:
        allowances: (n - 1,) time from each start to the next.
        cost: Its expected cost.
        lower_bound: No schedule costs less than this. With several servers no more than 0 is proven.
    """

    allowances: Floats
    cost: float
    lower_bound: float

    @property
    def start_times(self) -> Floats:
        """(n,) start times, the first of them 0."""
        return np.r_[0.0, np.cumsum(self.allowances)]

    def __repr__(self) -> str:
        starts = np.array2string(self.start_times, precision=3, separator=", ", threshold=12)
        costs = f"cost={self.cost:.7g}, lower_bound={self.lower_bound:.7g}"
        return f"{type(self).__name__}(start_times={starts}, {costs})"


@dataclass(frozen=True, eq=False, repr=False)
class RobustPlan(Plan):
    """A `Plan` whose cost is that under the worst distribution with the given moments.

    Attributes:
        scenarios: (k, n) durations of that distribution.
        probabilities: (k,) their probabilities.
    """

    scenarios: Floats
    probabilities: Floats


@dataclass(frozen=True, eq=False, repr=False)
class OrderedPlan(Plan):
    """A `Plan` for the jobs in another order. Its bound holds for that order only.

    Attributes:
        order: (n,) the job at each position, counted from 0.
    """

    order: Ints


@dataclass(frozen=True, eq=False, repr=False)
class SampledPlan(Plan):
    """A `Plan` for known laws. Its cost is estimated on fresh draws, and its bound holds with `confidence`.

    Attributes:
        cost_interval: Confidence interval for the true cost of these allowances.
        gap_interval: One-sided confidence interval for how far that is above the true optimum.
        confidence: The level of both intervals and of `lower_bound`.
        replications: The optimum of each independent sample.
    """

    cost_interval: tuple[float, float]
    gap_interval: tuple[float, float]
    confidence: float
    replications: tuple[Plan, ...]
