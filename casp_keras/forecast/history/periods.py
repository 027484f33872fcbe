"""Features that only name a stretch of the log's time, such as the month in a log of one year."""

from itertools import compress

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.errors import warn
from casp_keras.files.cells.columns import in_words
from casp_keras.forecast.encoding import Readings

_LEAST_PERIODS = 3


def without_periods(readings: Readings, days: Floats) -> Readings:
    """Leave out the features whose values follow each other in time, and never come back.

    Their effects are known only afterwards. They would hide the drift from the stages that have to follow it.
    """
    kept = [not _are_periods(codes, days) for codes in readings.codes]
    if all(kept):
        return readings
    titles = [repr(feature.title) for feature, is_kept in zip(readings.features, kept, strict=True) if not is_kept]
    warn(f"No value of {in_words(titles)} comes back in the log, so recent jobs are used in its place. Leave it out.")
    features, codes, ramps, words = (
        list(compress(getattr(readings, part), kept)) for part in ("features", "codes", "ramps", "words")
    )
    return Readings(features, codes, ramps, words, readings.layout)


def _are_periods(codes: Ints, days: Floats) -> bool:
    spans = pd.Series(days).groupby(codes).agg(["min", "max"]).sort_values("min").to_numpy()
    return len(spans) >= _LEAST_PERIODS and bool(np.all(spans[1:, 0] > spans[:-1, 1]))
