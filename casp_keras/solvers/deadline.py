"""A limit on a solver's time."""

import math
import time

from casp_keras.core.errors import SolverError, check_number


class Deadline:
    """The moment at which a solver gives up."""

    def __init__(self, time_limit: float | None) -> None:
        self._limit = math.inf if time_limit is None else check_number("time_limit", time_limit, positive=True)
        self._end = time.monotonic() + self._limit

    def seconds_left(self) -> float:
        """Return the seconds that are left, or raise a `SolverError` if there are none."""
        left = self._end - time.monotonic()
        if left <= 0:
            raise self.stopped("time limit")
        return min(left, 1e6)

    def stopped(self, status: str) -> SolverError:
        """Return the error for a solver that gave up.

        The clock tells whether time ran out, since solvers report that in many ways, and early.
        """
        cause = f"({status}). That is a numerical failure: look for durations or costs that are far from the rest."
        if self._end - time.monotonic() < 0.05 + 0.1 * min(self._limit, 1e6):
            cause = f"(time limit). Raise time_limit, which is {self._limit:g} seconds."
        return SolverError(f"The solver stopped before it had proven a schedule optimal {cause}")
