"""Durations in minutes, from one column or from a start and an end."""

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats
from casp_keras.core.errors import CaspError
from casp_keras.data.cells import refuse_cells, to_numbers
from casp_keras.data.times import MINUTES_PER_DAY, is_clock, only_reading, time_readings

MINUTES_PER = {"seconds": 1 / 60, "minutes": 1.0, "hours": 60.0}


def read_durations(cells: pd.Series, unit: str = "minutes") -> Floats:
    """Minutes from a column of numbers in `unit`, or of time spans."""
    if pd.api.types.is_timedelta64_dtype(cells):
        minutes = (cells / pd.Timedelta(minutes=1)).to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        minutes = to_numbers(cells)[0] * MINUTES_PER[unit]
    refuse_cells(cells, ~(minutes >= 0), "a duration in every row, as a number of 0 or more")
    return minutes


def durations_between(start: pd.Series, end: pd.Series) -> Floats:
    """Minutes from each start to its end. Clock times may cross midnight by up to 12 hours."""
    starts, ends = time_readings(start), time_readings(end)
    spans = [ends[day_first] - starts[day_first] for day_first in starts if day_first in ends]
    if not spans or is_clock(start) != is_clock(end):
        raise CaspError(
            f"Columns {start.name!r} and {end.name!r} must spell times the same way, but row "
            f"{start.index[0]} has {start.iloc[0]!r} and {end.iloc[0]!r}. Write both as 2025-03-31 09:05."
        )
    if is_clock(start):
        spans = [np.where(span < -MINUTES_PER_DAY / 2, span + MINUTES_PER_DAY, span) for span in spans]
    possible = [span for span in spans if (span >= 0).all()] or spans[:1]
    minutes = only_reading(possible, end)
    refuse_cells(end, minutes < 0, f"times no earlier than those in {start.name!r}")
    # Differences of large timestamps carry rounding noise below a millisecond.
    return np.round(minutes * 60, 3) / 60


def is_copy_of_durations(cells: pd.Series, minutes: Floats) -> bool:
    """Whether a column is the durations themselves, in whatever unit."""
    numbers = to_numbers(cells)[0]
    if not (numbers.sum() > 0 and np.ptp(minutes) > 0):
        return False
    return bool(np.allclose(numbers / numbers.sum(), minutes / minutes.sum(), rtol=1e-6, atol=0))


def refuse_copy_of_durations(cells: pd.Series, minutes: Floats) -> None:
    if is_copy_of_durations(cells, minutes):
        raise CaspError(f"A schedule may use only what is known at booking, but {cells.name!r} is the duration.")
