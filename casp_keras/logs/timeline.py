"""When a log's jobs were booked, arrived and began."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.errors import CaspError
from casp_keras.files.cells.clocks import are_clock_numbers
from casp_keras.files.cells.columns import get_column, is_blank, is_gap, refuse_cells
from casp_keras.files.cells.durations import SKIP_HINT
from casp_keras.files.cells.numbers import to_numbers
from casp_keras.files.cells.times import TIMES, Times
from casp_keras.logs.sessions import Sessions, session_readings

ROLES = ("booked", "start", "arrived")
# Rows in the booked order step back in their start times, and the other way round, but less often than this.
_OUT_OF_TURN = 0.3


@dataclass(frozen=True, eq=False, kw_only=True)
class Timeline:
    """Each row's times, in minutes after the midnight before its session opens. None is a time that the log lacks.

    A no-show has NaN for `start` and `arrived`, as has a job whose cell is empty.

    Attributes:
        columns: The name of the column for each of "booked", "start", "arrived" and "end" that the log has.
    """

    booked: Floats | None = None
    start: Floats | None = None
    arrived: Floats | None = None
    columns: Mapping[str, Hashable] = field(default_factory=dict)

    @classmethod
    def read(
        cls,
        table: pd.DataFrame,
        sessions: Sessions,
        served: Bools,
        columns: Mapping[str, Hashable],
        unbooked: Bools | None = None,
    ) -> "Timeline":
        """Read the times from the `columns`, given by role. A booked column that holds allowances is passed over.

        The rows that are `unbooked` have NaN as their booked time.
        """
        cells = {role: get_column(table, name) for role, name in columns.items()}
        is_booked = np.full(len(table), True) if unbooked is None else ~unbooked
        if "booked" in cells and holds_allowances(cells["booked"][is_booked]):
            del cells["booked"]
        applies = {"booked": is_booked, "start": served, "arrived": served}
        times = {role: _read(cells[role], applies[role], role) for role in ROLES if role in cells}
        if not times.keys() & {"booked", "start"}:
            return cls()
        minutes = _on_one_axis(times, sessions.labels)
        timeline = cls(**minutes, columns={role: column.name for role, column in cells.items()})
        if timeline.start is None or timeline.arrived is None:
            return timeline
        if (timeline.arrived > timeline.start + 1).sum() > served.sum() / 2:
            raise CaspError(
                f"A job arrives before it begins, but {cells['arrived'].name!r} is mostly later than "
                f"{cells['start'].name!r}. Check both columns."
            )
        return replace(timeline, arrived=np.where(timeline.arrived > timeline.start, timeline.start, timeline.arrived))

    @classmethod
    def joined(cls, timelines: list["Timeline"]) -> "Timeline":
        times: dict[str, Any] = {
            role: np.concatenate([getattr(one, role) for one in timelines]) for role in timelines[0].known
        }
        return replace(timelines[0], **times)

    @property
    def known(self) -> dict[str, Floats]:
        return {role: getattr(self, role) for role in ROLES if getattr(self, role) is not None}

    @property
    def planned(self) -> Floats | None:
        """The booked times, or else the starts."""
        return self.start if self.booked is None else self.booked

    @property
    def due(self) -> Floats | None:
        """When each job's wait began: at its appointment or its arrival, whichever was later."""
        times = [time for time in (self.booked, self.arrived) if time is not None]
        return np.fmax.reduce(times) if times else None

    def at(self, rows: Ints) -> "Timeline":
        times: dict[str, Any] = {role: values[rows] for role, values in self.known.items()}
        return replace(self, **times)

    def in_order(self, sessions: Sessions, *, is_given: bool) -> tuple[Sessions, Hashable | None]:
        """Return the sessions, sorted by a column of times if their order runs against it, and that column or None.

        An order that `is_given` yields only to arrivals, which need every job at its own appointment.
        """
        against = {role: _steps_back(times, sessions) for role, times in self.known.items()}
        if self.booked is None:
            stays = is_given or against.get("start", 0) <= _OUT_OF_TURN
        elif self.arrived is not None:
            stays = against["booked"] == 0
        elif self.start is None:
            stays = is_given or against["booked"] <= _OUT_OF_TURN
        else:
            follows_starts = against["start"] == 0 and bool(np.isfinite(self.start).all())
            stays = is_given or against["booked"] == 0 or follows_starts
        if stays:
            return sessions, None
        # A no-show has no start, and stays beside the row above it.
        keys = [_filled(sessions.pad(times, np.nan)) for times in (self.start, self.booked) if times is not None]
        order = np.lexsort([*keys, ~sessions.real], axis=1)
        name = self.columns["start" if self.booked is None else "booked"]
        return Sessions(np.take_along_axis(sessions.rows, order, axis=1)), name


def holds_allowances(cells: pd.Series) -> bool:
    """Tell whether a booked column holds lengths of time, rather than appointment times."""
    numbers, is_text = to_numbers(cells)
    # 900 and 1200 may be seconds. Appointments rise through the day, or are too many to be valid times by chance.
    steps = np.diff(numbers)
    if are_clock_numbers(cells) and ((steps > 0).sum() > 2 * (steps < 0).sum() or len(np.unique(numbers)) >= 20):
        return False
    return bool(cells.dtype.kind == "m" or np.isfinite(numbers).sum() >= is_text.sum())


def _read(cells: pd.Series, applies: Bools, role: str) -> Times:
    times = Times.required(cells if applies.all() else cells.where(applies))
    unread = applies & np.isnan(times.first_wall)
    if role == "booked":
        refuse_cells(cells, unread, TIMES, SKIP_HINT if is_blank(cells[unread]).all() else "")
    elif unread.any():
        refuse_cells(cells, unread & (~is_gap(cells) | (unread == applies).all()), TIMES)
    return times


def _on_one_axis(times: dict[str, Times], labels: Ints) -> dict[str, Any]:
    """Return each column's minutes, counted like the first's. Of two ways to read dates, take the closer."""

    def each_session(values: Floats, how: str) -> Floats:
        return pd.Series(values).groupby(labels).transform(how).to_numpy()

    first = next(iter(times.values()))
    offset = each_session(first.offset, "max")

    def readings(one: Times) -> list[Floats]:
        local = np.nan_to_num(np.where(np.isnan(offset), one.offset, offset * np.isfinite(one.offset)))
        return [reading + local for reading in session_readings(one, labels)]

    axis = min(readings(first), key=lambda reading: np.nansum(reading - each_session(reading, "min")))
    midnight = each_session(axis, "min") // MINUTES_PER_DAY * MINUTES_PER_DAY
    if "booked" in times:  # A walk-in's times are near its session's appointments.
        axis = np.where(np.isnan(axis), each_session(axis, "mean"), axis)
    minutes = {}
    for role, one in times.items():
        apart = min((reading - axis for reading in readings(one)), key=lambda gaps: np.nansum(np.abs(gaps)))
        if one.is_clock or first.is_clock:
            apart -= MINUTES_PER_DAY * np.round(apart / MINUTES_PER_DAY)
        # Differences of large timestamps carry rounding noise below a millisecond.
        minutes[role] = np.round((axis - midnight + apart) * 60, 3) / 60
    return minutes


def _filled(padded: Floats) -> Floats:
    return pd.DataFrame(padded.T).ffill().bfill().to_numpy().T


def _steps_back(times: Floats, sessions: Sessions) -> float:
    """Return the share of steps that go back in time, among the steps between jobs that change the time."""
    steps = np.diff(_filled(sessions.pad(times, np.nan)), axis=1)
    return float((steps < 0).sum() / max((np.abs(steps) > 0).sum(), 1))
