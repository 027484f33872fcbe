"""Whose job a row is, and on which day, without anybody's name."""

import hashlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.errors import warn
from casp_keras.files.cells.columns import (
    distinct_labels,
    find_column,
    get_column,
    is_gap,
    refuse_cells,
    without_dittos,
)
from casp_keras.files.cells.numbers import to_numbers
from casp_keras.files.cells.times import Times, kind_of_times, only_reading
from casp_keras.forecast.digests import salt_for
from casp_keras.logs.log import Log
from casp_keras.logs.sessions import in_time_order

Keys = NDArray[np.uint64]

# A column that `compare` adds to a log without dates: each session's place in time.
PLACE_IN_TIME = "casp_keras place in time"
_MOST_DAYS = 10**7


@dataclass(frozen=True, eq=False)
class Visits:
    """Each row's day, or NaN for one that is still to come, and its (rows, columns) digests of who it is for."""

    days: Floats
    who: Keys

    def __getitem__(self, rows: Bools | Ints) -> "Visits":
        return Visits(self.days[rows], self.who[rows])


@dataclass(frozen=True, kw_only=True)
class VisitColumns:
    """The columns that say whose job a row is, and when. Without a `date`, each session counts as a day.

    Attributes:
        date_order: That of the log, for a file too short to show its own.
        counts_days: Whether the dates are plain numbers of days.
        session: The session columns but those with dates, which may be spelt differently from file to file.
    """

    history: list[str]
    date: str | None
    date_order: str | None
    counts_days: bool
    session: list[str]
    salt: str

    @classmethod
    def of(cls, log: Log, history: Sequence[Hashable], date: Hashable | None, session: Sequence[Hashable]) -> Self:
        """Learn the columns from a log. The date is by default that of the session."""
        of_session = [get_column(log.table, name) for name in session]
        dated = [cells for cells in of_session if kind_of_times(cells) == "date"]
        dates = next(iter(dated), None) if date is None else get_column(log.table, date)
        is_date = dates is not None and kind_of_times(dates) == "date"
        orders = list(Times.of(dates).days) if is_date else []
        people = [get_column(log.table, name) for name in history]
        return cls(
            history=list(dict.fromkeys(str(cells.name) for cells in people)),
            date=None if dates is None else str(dates.name),
            date_order=orders[0] if len(orders) == 1 else None,
            counts_days=dates is not None and not is_date,
            session=[str(cells.name) for cells in of_session if kind_of_times(cells) != "date"],
            salt=salt_for(label for cells in people for label in distinct_labels(cells)[1].head(1000)),
        )

    def read(self, table: pd.DataFrame) -> Visits:
        """Read a list. A row without a date is taken to come after all that is known."""
        who = np.zeros((len(table), len(self.history)), np.uint64)
        for place, name in enumerate(self.history):
            if find_column(table, name) is None:
                warn(f"The jobs have no column {name!r}, so they are booked without their history. Add it.")
            else:
                who[:, place] = self.digests(get_column(table, name))
        if self.date is None:
            return Visits(np.broadcast_to(table.get(PLACE_IN_TIME, np.nan), len(table)).astype(float), who)
        has_dates = find_column(table, self.date) is not None
        return Visits(self._days(table) if has_dates else np.full(len(table), np.nan), who)

    def read_log(self, log: Log) -> Visits:
        """Read past jobs, which all need a day. Without dates, sessions are numbered from 0, the earliest first."""
        for name in self.history:
            get_column(log.table, name)
        visits = self.read(log.table)
        if self.date is not None:
            refuse_cells(get_column(log.table, self.date), np.isnan(visits.days), "a date in every row")
        if self.date is not None or PLACE_IN_TIME in log.table:
            return visits
        ordered = in_time_order(log.sessions, log.table, self.session) if self.session else log.sessions
        return replace(visits, days=ordered.labels.astype(float))

    def digests(self, cells: pd.Series) -> Keys:
        """Return a keyed 64-bit digest of each cell, or 0 for a gap. Spreadsheets drop a number's leading zeros."""
        codes, labels = distinct_labels(cells)
        plain = labels.str.normalize("NFKC").str.replace(r"^0+(\d+)$", r"\1", regex=True)
        key = self.salt.encode()
        hashes = (hashlib.blake2b(label.encode(errors="replace"), digest_size=8, key=key) for label in plain.tolist())
        digests = np.frombuffer(b"".join(one.digest() for one in hashes), "<u8")
        return np.where((plain == "").to_numpy(bool), np.uint64(0), digests)[codes]

    def _days(self, table: pd.DataFrame) -> Floats:
        cells = get_column(without_dittos(table, [self.date]), self.date)
        if self.counts_days:
            days = _as_days(to_numbers(cells).values)
        else:
            readings = Times.of(cells).days
            known = [readings[self.date_order]] if self.date_order in readings else list(readings.values())
            days = only_reading(known, cells)
        unread = ~(np.abs(days) < _MOST_DAYS)
        unread[unread] = ~is_gap(cells[unread])
        refuse_cells(cells, unread, "numbers of days" if self.counts_days else "dates such as 2025-03-31")
        return np.floor(days)


def _as_days(numbers: Floats) -> Floats:
    """Return numbers of days as they are, and those such as 20250331 as the days since 1970."""
    is_date = (numbers >= _MOST_DAYS) & (numbers < 10 * _MOST_DAYS)
    dates = pd.to_datetime(numbers[is_date].astype(np.int64).astype(str), format="%Y%m%d", errors="coerce")
    days = numbers.copy()
    days[is_date] = (dates - pd.Timestamp(0)).days
    return days


def mixed(*columns: np.ndarray) -> Keys:
    """Return one 64-bit digest of each row's whole numbers, by the mixing step of SplitMix64."""
    digests = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        digests = (digests ^ column.astype(np.uint64)) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            digests = (digests ^ (digests >> np.uint64(shift))) * np.uint64(factor)
    return digests
