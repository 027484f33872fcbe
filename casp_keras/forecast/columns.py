"""The columns of a job's estimates, which are also the first of its encoding.

In the encoding, the spread is a logarithm and the no-show a chance. Any wait cost comes next, and then the indicators.
"""

from casp_keras.core.arrays import Floats

# The logarithm of the expected duration, the relative spread, and the log odds of a no-show if the log has any.
DURATION, SPREAD, NO_SHOW = range(3)


def count_estimates(no_shows: bool) -> int:
    return NO_SHOW + 1 if no_shows else NO_SHOW


def moved(estimates: Floats, shift: Floats | float) -> Floats:
    """Return a copy of (rows, 2 or 3) estimates, with this added to the log durations."""
    copied = estimates.copy()
    copied[:, DURATION] += shift
    return copied
