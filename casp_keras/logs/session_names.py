"""What tells sessions apart: their days, and their cells in the other session columns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats, Ints
from casp_keras.files.cells.columns import find_column, get_column, in_words, without_dittos
from casp_keras.files.cells.days import format_date
from casp_keras.files.cells.hours import says_after_noon
from casp_keras.files.cells.times import Times, kind_of_times

_MOST_TO_NAME = 3
_LATE_MORNING = 11 * 60


@dataclass(frozen=True, eq=False)
class SessionNames:
    """The names of some sessions.

    Attributes:
        cells: A row for each session, with its session columns other than the date.
        days: Each session's days since 1970, under each date order that fits. It is empty without dates.
        dates: The cells of those dates, under their column's name.
        lacking: The model's session columns that are not there.
    """

    cells: pd.DataFrame
    days: dict[str, Floats]
    dates: pd.Series = field(default_factory=pd.Series)
    lacking: Sequence[Hashable] = ()

    @classmethod
    def of(cls, table: pd.DataFrame, firsts: Ints, session: Sequence[Hashable]) -> "SessionNames":
        """Name the sessions that begin at these rows. Without a session column of dates, one called "date" serves."""
        own = [name for name in (find_column(table, name) for name in session) if name is not None]
        candidates = [*own, *filter(None, [find_column(table, "date")])]
        table = without_dittos(table, candidates)
        date = next((name for name in candidates if kind_of_times(get_column(table, name)) == "date"), None)
        cells = table[[name for name in own if name != date]].iloc[firsts]
        lacking = [name for name in session if find_column(table, name) is None]
        if date is None:
            return cls(cells, {}, lacking=lacking)
        readings = Times.of(get_column(table, date)).days
        return cls(cells, {order: days[firsts] for order, days in readings.items()}, table[date].iloc[firsts], lacking)

    @property
    def date(self) -> Hashable | None:
        return self.dates.name

    def __len__(self) -> int:
        return len(self.cells)

    def at(self, sessions: Ints) -> "SessionNames":
        days = {order: days[sessions] for order, days in self.days.items()}
        return replace(
            self, cells=self.cells.iloc[sessions], days=days, dates=self.dates.iloc[sessions] if days else self.dates
        )

    def in_words(self, sessions: Ints) -> str:
        """Name the first few of these sessions, as in "'2027-03-10 Evans AM' and 4 more"."""
        names = []
        for session in sessions[:_MOST_TO_NAME]:
            dates = [format_date(days[session]) for days in self.days.values() if np.isfinite(days[session])]
            names.append(repr(" ".join([*dates[:1], *map(str, self.cells.iloc[session])]) or "of the list"))
        more = len(sessions) - len(names)
        return in_words([*names, f"{more:,} more"] if more else names)

    def open_too_early(self, openings: Floats) -> Ints:
        """Find the sessions that are called PM or the like, and would open in the morning."""
        is_later = np.any([np.full(len(self), False), *(says_after_noon(one) for _, one in self.cells.items())], axis=0)
        return np.flatnonzero(is_later & (openings < _LATE_MORNING))
