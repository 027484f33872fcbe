"""What cases need that cannot be in two rooms at once, and the windows in which they may start."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.errors import CaspError
from casp_keras.core.shifts import LONGEST_NIGHT
from casp_keras.files.cells.columns import get_column, list_rows, refuse_cells
from casp_keras.files.cells.hours import read_clock
from casp_keras.files.cells.names import listed_names
from casp_keras.files.cells.times import Times, kind_of_times
from casp_keras.logs.log import Columns, as_names
from casp_keras.logs.session_names import SessionNames

# Whoever changes rooms is held up when the first runs late. That counts as so many minutes of waiting and of idling.
PER_FURTHER_ROOM = 10.0
_ROUNDING = 1e-6
# An earlier time than this, in a day's session, is an afternoon's on a 12-hour clock.
_DAWN = 6 * 60


@dataclass(frozen=True, kw_only=True)
class RoomColumns:
    """The columns that tie cases down. `Policy.schedule` explains them."""

    allowed_rooms: Hashable | None = None
    together: Hashable | None = None
    needs: Columns = None
    earliest: Hashable | None = None
    latest: Hashable | None = None

    @property
    def names(self) -> list[Hashable]:
        return [name for columns in vars(self).values() for name in as_names(columns)]


@dataclass(frozen=True, eq=False)
class Constraints:
    """Each row's `needs`, and its `earliest` and `latest` start as minutes after midnight, or NaN."""

    index: pd.Index
    needs: list[frozenset[str]]
    earliest: Floats
    latest: Floats

    @classmethod
    def read(
        cls, table: pd.DataFrame, columns: RoomColumns, openings: Floats | None, session: Sequence[Hashable]
    ) -> "Constraints":
        """Read the constraints of rows whose sessions have these `openings`."""
        listed = [listed_names(get_column(table, name), is_list=True) for name in as_names(columns.needs)]
        needs = [frozenset().union(*own) for own in zip(*listed, strict=True)] or [frozenset()] * len(table)
        earliest, latest = (
            np.full(len(table), np.nan) if name is None else _read_limit(table, name, openings, session)
            for name in (columns.earliest, columns.latest)
        )
        if openings is not None and (is_later := earliest >= openings + MINUTES_PER_DAY).any():
            raise CaspError(
                f"The window of {list_rows(table.index[is_later])} begins after its session's day. Move that."
            )
        if (is_backwards := latest < earliest).any():
            raise CaspError(
                f"A window ends after it begins, but that of {list_rows(table.index[is_backwards])} does not. Write "
                "its times on a 24-hour clock, or as in 01:00 +1 for the next day."
            )
        return cls(table.index, needs, earliest, latest)

    def __bool__(self) -> bool:
        return any(self.needs) or bool(np.isfinite([self.earliest, self.latest]).any())

    def sharing(self, rows: Ints) -> Iterator[Ints]:
        """Yield for each need of two or more of these rows their places among the `rows`."""
        places: dict[str, list[int]] = {}
        for place, row in enumerate(rows):
            for need in sorted(self.needs[row]):
                places.setdefault(need, []).append(place)
        return (np.array(own) for own in places.values() if len(own) > 1)

    def overlapping(self, rows: Ints, begins: Floats, ends: Floats, lists: Ints | None = None) -> Bools:
        """Mark the jobs that run at the same time as another with one of their needs. The rows are the last axis.

        If each one's list is given, only jobs of different `lists` count.
        """
        lists = np.arange(len(rows)) if lists is None else lists
        overlaps = np.full(begins.shape, False)
        ends = ends - _ROUNDING
        for own in self.sharing(rows):
            for place in own:
                others = own[lists[own] != lists[place]]
                meets = (begins[..., others] < ends[..., [place]]) & (begins[..., [place]] < ends[..., others])
                overlaps[..., place] |= meets.any(axis=-1)
        return overlaps

    def outside(self, rows: Ints, begins: Floats) -> Bools:
        """Mark the jobs that begin outside their windows."""
        return (begins < self.earliest[rows] - _ROUNDING) | (begins > self.latest[rows] + _ROUNDING)


def _read_limit(table: pd.DataFrame, name: Hashable, openings: Floats | None, session: Sequence[Hashable]) -> Floats:
    """Read one end of each window, in minutes after the midnight before its session opens."""
    cells = get_column(table, name)
    clock = read_clock(table, cells.name)
    if np.isnan(clock).all():
        return clock
    if openings is None:
        raise CaspError("--earliest and --latest need the clock. Give the opening time with --opens (opens).")
    if kind_of_times(cells) == "date":
        own = Times.of(cells).days
        of_sessions = SessionNames.of(table, np.arange(len(table)), session).days
        later = [days - of_sessions.get(order, np.nanmin(days)) for order, days in own.items()]
        later = [one for order, one in zip(own, later, strict=True) if order in of_sessions] or later
        return clock + MINUTES_PER_DAY * np.nan_to_num(min(later, key=lambda days: np.nansum(np.abs(days))))
    clock = clock + MINUTES_PER_DAY * (clock + MINUTES_PER_DAY - openings < LONGEST_NIGHT)
    refuse_cells(cells, (clock > 0) & (clock < np.minimum(_DAWN, openings - 120)), "times on a 24-hour clock")
    return clock
