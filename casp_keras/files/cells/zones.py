"""Converting between the time on a local clock and UTC. All times are minutes since 1970."""

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats
from casp_keras.core.breaks import MINUTES_PER_DAY

_HOUR = pd.Timedelta(hours=1)
# pandas places only some 290 years around 1970 in a zone. Times beyond take the offset at that edge.
_REACH = 280 * 365 * MINUTES_PER_DAY


def offsets_at(utc: Floats, zone: str | dt.tzinfo) -> Floats:
    """Return how many minutes the zone is ahead of UTC at each time."""
    stamps = _stamps(utc)
    return _minutes(stamps.tz_localize("UTC").tz_convert(zone).tz_localize(None) - stamps)


def in_utc(wall: Floats, zone: str, offset: Any = np.nan, skipped: Any = _HOUR) -> list[Floats]:
    """Return local times in UTC under two readings, since an hour comes twice when clocks go back.

    The readings take that hour as its first occurrence, and as its second. An `offset` decides where it is given.
    """
    stamps = _stamps(wall)
    placed = [stamps.tz_localize(zone, np.full(len(wall), first), skipped) for first in (True, False)]
    return [wall - np.where(np.isnan(offset), _minutes(stamps - one.tz_convert(None)), offset) for one in placed]


def _stamps(minutes: Floats) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.round(np.clip(minutes, -_REACH, _REACH) * 60).astype("datetime64[s]"))


def _minutes(spans: pd.TimedeltaIndex) -> Floats:
    return np.asarray(spans.total_seconds()) / 60
