"""Where a numeric feature's effect may bend: at quantiles, rounded so that none gives a rare number away."""

import math

import numpy as np

from casp_keras.core.arrays import Floats
from casp_keras.forecast.levels import LEAST_ROWS

_INNER_QUANTILES = np.r_[0.005, 0.02, np.arange(1, 16) / 16, 0.98, 0.995]
# A rare knot is rounded by the spread of this share of the values on either side of it.
_NEIGHBOURS = 1 / 32


def choose_knots(values: Floats) -> list[float]:
    """Return rising knots that span the values. Each is a round number, or a value that many rows have.

    >>> choose_knots(np.r_[np.repeat([1, 2, 3], 50), 7_700_900_123])
    [1.0, 2.0, 3.0, 8000000000.0]
    """
    ranked = np.sort(values[~np.isnan(values)])
    # The distance between a very few values would give them away as well.
    span = np.ptp(ranked) / 3 if len(ranked) >= 2 * LEAST_ROWS else np.abs(ranked).max()
    lowest = -_upper_end(-ranked[::-1], span)
    highest = _upper_end(ranked, span)
    inner = [_inner_knot(ranked, int(quantile * (len(ranked) - 1))) for quantile in _INNER_QUANTILES]
    knots = np.clip([lowest, *filter(math.isfinite, inner), highest], lowest, highest)
    # An exported model has them as float32.
    return (np.unique(knots.astype(np.float32)).astype(np.float64) + 0.0).tolist()


def _upper_end(ranked: Floats, span: float) -> float:
    if ranked[-1] == 0 or _is_common(ranked, ranked[-1]):
        return float(ranked[-1])
    step = _power_of_ten(span)
    return (math.floor(ranked[-1] / step) + 1) * step


def _inner_knot(ranked: Floats, rank: int) -> float:
    """Return the value of this rank, rounded if it is rare, or NaN if it has too few neighbours to hide among."""
    if _is_common(ranked, ranked[rank]):
        return float(ranked[rank])
    if not LEAST_ROWS - 1 <= rank <= len(ranked) - LEAST_ROWS:
        return math.nan
    reach = max(int(_NEIGHBOURS * len(ranked)), LEAST_ROWS)
    # The outermost values are left out, since one freak would round all its neighbours to 0.
    first = max(rank - reach, LEAST_ROWS // 2)
    last = min(rank + reach, len(ranked) - 1 - LEAST_ROWS // 2)
    step = _power_of_ten(ranked[last] - ranked[first])
    return round(ranked[rank] / step) * step


def _is_common(ranked: Floats, value: float) -> bool:
    return bool(np.searchsorted(ranked, value, "right") - np.searchsorted(ranked, value) >= LEAST_ROWS)


def _power_of_ten(size: float) -> float:
    return 10.0 ** math.floor(math.log10(size))
