"""The times on a list that was booked earlier, and may have been changed by hand since."""

from typing import Any

import numpy as np

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.breaks import MINUTES_PER_DAY

ROOM = "room"
REASON = "why_no_time"
# A clock time up to this long before the opening is before it, and not on the next day.
EARLY = 240


def after_opening(clock: Any, opening: Any) -> Any:
    """Return the minutes from the opening to a clock time. One that names no day is within a day of the opening."""
    return np.where(clock < MINUTES_PER_DAY, (clock - opening + EARLY) % MINUTES_PER_DAY - EARLY, clock - opening)


def is_unchanged(offsets: Floats, clock: Floats, opening: Any) -> Bools:
    """Mark the rows whose clock time still matches their offset, to the minute."""
    moved = after_opening(clock, opening) - offsets
    # Without its day, a time may lie whole days from where it was.
    return np.abs(moved - (clock < MINUTES_PER_DAY) * MINUTES_PER_DAY * np.round(moved / MINUTES_PER_DAY)) < 0.51
