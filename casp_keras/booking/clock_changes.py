"""Appointments on a night when the clocks go forward. Times are minutes since 1970, as a local clock shows them.

When the clocks go back, times simply go on by the clock: the hour that comes twice is used once.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.errors import CaspError
from casp_keras.files.cells.columns import find_column
from casp_keras.files.cells.times import Times, format_clock, kind_of_times, only_reading
from casp_keras.files.cells.zones import in_utc, offsets_at
from casp_keras.files.conventions import Conventions

# Each column of clock times, and the column that has the same times as minutes after the opening.
_OFFSETS = {
    "appointment": "start_offset",
    "expected_finish": "expected_finish_offset",
    "p90_finish": "p90_finish_offset",
}


def until_it_exists(times: Floats, zone: str) -> Floats:
    """Return the minutes from each time to the end of the skipped hour that it lies in, or else 0."""
    resumed = in_utc(times, zone, skipped="shift_forward")[0]
    is_skipped = np.isnan(in_utc(times, zone, skipped="NaT")[0]) & np.isfinite(times)
    return np.where(is_skipped, np.round(resumed + offsets_at(resumed, zone)) - times, 0.0)


def on_the_clock(
    columns: dict[str, Any],
    table: pd.DataFrame,
    session: Sequence[Hashable],
    opening: Floats | float | None,
    has_breaks: Bools | bool,
) -> dict[str, Any]:
    """Shift a list's clock times when the clocks go forward, if the table has dates and a time zone."""
    dates = _dates_of(table, session)
    zone = Conventions.of(table).timezone
    if dates is None or zone is None or opening is None:
        return columns
    openings = [days * MINUTES_PER_DAY + opening for days in Times.of(dates).days.values()]
    moved = {}
    for name, offsets in ((name, columns[own]) for name, own in _OFFSETS.items() if name in columns):
        skipped = only_reading([_minutes_skipped(one, offsets, zone) for one in openings], dates)
        if (skipped * has_breaks).any():
            raise CaspError(_refusal(dates, skipped * has_breaks) + "Book that session by itself, and without breaks.")
        moved[name] = format_clock(opening + offsets + skipped)
    return columns | moved


def refuse_skipped_hour(
    starts: Floats, table: pd.DataFrame, session: Sequence[Hashable], opening: float | None
) -> None:
    """Refuse new start times for a list if one of them does not exist on its date."""
    dates = _dates_of(table, session)
    zone = Conventions.of(table).timezone
    if dates is not None and zone is not None and opening is not None:
        times = Times.of(dates).first_days * MINUTES_PER_DAY + opening + starts
        if (skipped := until_it_exists(times, zone)).any():
            raise CaspError(_refusal(dates, skipped) + "A new time would fall into that hour, so replan after it.")


def _dates_of(table: pd.DataFrame, session: Sequence[Hashable]) -> pd.Series | None:
    names = filter(None, (find_column(table, name) for name in session))
    return next((table[name] for name in names if kind_of_times(table[name]) == "date"), None)


def _minutes_skipped(openings: Floats, offsets: Floats, zone: str) -> Floats:
    instants = in_utc(openings, zone)[0] + offsets
    skipped: Floats = instants + offsets_at(instants, zone) - openings - offsets
    return np.where(skipped > 1, skipped.round(), 0.0)


def _refusal(dates: pd.Series, skipped: Floats) -> str:
    return f"The clocks go forward during the session of {dates[skipped > 0].iloc[0]}. "
