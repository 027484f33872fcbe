"""Finding the rows of a rota that are about each session."""

from collections.abc import Container, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.errors import CaspError, warn
from casp_keras.core.shifts import NOT_IN_ROTA, Shift, Shifts
from casp_keras.files.cells.columns import find_column, is_blank
from casp_keras.files.cells.days import EVERY_DAY, DayRanges, weekday_of
from casp_keras.files.cells.text import as_text, distinct_texts, matches
from casp_keras.files.cells.times import only_reading
from casp_keras.logs.column_names import is_named
from casp_keras.logs.rota.mistakes import ALL, check_other_columns, warn_of_strangers
from casp_keras.logs.rota.precedence import Entry, Resolved, resolve
from casp_keras.logs.session_names import SessionNames
from casp_keras.logs.sessions import name_key

_FOR_ALL = r"(?i)\s*(?:all|any|everyone|\*)\s*"


@dataclass(frozen=True, eq=False, kw_only=True)
class Rota:
    """Rows that each give a shift to some days of some sessions.

    Attributes:
        cells: The columns that may name sessions, without the days.
        dates: The cells that the `days` were read from.
        title: What messages call the table.
    """

    cells: pd.DataFrame
    dates: pd.Series
    days: DayRanges
    shifts: Shifts
    title: str = "rota"

    def shifts_of(self, names: SessionNames) -> Shifts:
        """Return each session's shift. One that no row opens is closed."""
        for name in names.lacking:
            if (own := self._column(name))[own != ""].nunique() > 1:
                raise CaspError(f"The rota differs by {name!r}, but the jobs have no such column. Add it.")
        check_other_columns(self.cells, names, is_weekly=np.isinf(next(iter(self.days.first.values()))))
        found = self.changes_to(names)
        absent = Shift(closed=NOT_IN_ROTA)
        return replace(found, kinds=[one if one.closed or one.opening is not None else absent for one in found.kinds])

    def changes_to(self, names: SessionNames) -> Shifts:
        """Return what the rows say of each session, which may be nothing."""
        first, last = self._ranges(names.days)
        days = self._days_of(names)
        keys = self._keys(names)
        named = np.zeros(len(first), np.intp)
        for bit, (own, _) in enumerate(keys):
            named |= (own != ALL) << bit
        sessions, rows = self._pairs(first, last, days, keys, named)
        is_dated = np.isfinite(first)
        in_a_week = np.unpackbits(self.days.weekdays.astype(np.uint8)[:, None], axis=1).sum(axis=1)
        counts = np.where(is_dated, last - first + 1, in_a_week)
        amends = self._amending(np.unique(rows), first, last, [own for own, _ in keys], named)

        # A year of dated rows has few kinds, so sessions with rows of the same kinds are resolved once.
        kinds = pd.DataFrame({"shift": self.shifts.labels, "is_dated": is_dated, "named": named, "days": counts})
        kinds["amends"] = amends
        signatures = np.zeros(len(names), np.uint64)
        np.add.at(signatures, sessions, pd.util.hash_pandas_object(kinds, index=False).to_numpy()[rows])
        _, samples, labels = np.unique(signatures, return_index=True, return_inverse=True)
        entries: dict[int, list[Entry]] = {session: [] for session in sorted(samples.tolist())}
        for session, row in sorted(np.c_[sessions, rows][np.isin(sessions, samples)].tolist()):
            about = is_dated[row], named[row], counts[row], amends[row]
            entries[session].append(Entry(self.cells.index[row], self.shifts.of(row), *about))
        resolved = {session: resolve(own) for session, own in entries.items()}
        self._report_clashes(resolved, names)
        return Shifts([resolved[session].shift for session in samples.tolist()], labels)

    def session_columns(self, table: pd.DataFrame) -> list[Hashable]:
        """List the table's columns by which the rota tells sessions apart."""
        shared = [name for name in self.cells if find_column(table, name) is not None]
        own = [name for name in shared if not is_named(name, "free text") and self._column(name).nunique() > 1]
        # Where a doctor's own rows name a room too, that only says where they sit.
        if any(is_named(name, "staff") for name in own):
            own = [name for name in own if not is_named(name, "room")]
        return [find_column(table, name) for name in own]

    def tells_apart(self, name: Hashable) -> bool:
        return bool((self._column(name) != "").any())

    def sessions_on(
        self, days: Floats, known: Mapping[Hashable, pd.Series], orders: Container[str] = ()
    ) -> pd.DataFrame:
        """List the sessions that some row opens on these distinct days, with their day under the index.

        A row for all of a column's values opens a session for each that the rota or the `known` cells have.
        `orders` are the date orders that another table has shown.
        """
        first, last = self._ranges(orders)
        days = np.sort(days)
        rows, places = self._on_days(first, last, days)
        opens = self._opens[rows]
        sessions = pd.DataFrame(index=pd.Index(days[places[opens]]))
        rows = rows[opens]
        for name, cells in known.items():
            own = self._column(name)
            values = np.r_[own[own != ""].unique(), as_text(cells[~is_blank(cells)]).unique()]
            values = values[np.unique(name_key(pd.Series(values)), return_index=True)[1]]
            copies = np.where((own == "").to_numpy()[rows], len(values), 1)
            sessions = sessions.iloc[np.repeat(np.arange(len(rows)), copies)]
            rows = np.repeat(rows, copies)
            filled = own.to_numpy(object)[rows]
            filled[filled == ""] = np.resize(values, (filled == "").sum())
            sessions = sessions.assign(**{str(name): filled})
        return sessions[~sessions.reset_index().duplicated().to_numpy()].sort_index(kind="stable")

    def _column(self, name: Hashable) -> pd.Series:
        """Return a session column as text, which is empty where a row is for all."""
        own = find_column(self.cells, name)
        text = as_text(pd.Series("", self.cells.index) if own is None else self.cells[own])
        codes, distinct = distinct_texts(text)
        return text.mask((is_blank(distinct) | matches(distinct, _FOR_ALL))[codes], "").rename(name)

    def _keys(self, names: SessionNames) -> list[tuple[Ints, Ints]]:
        """Number the rota's cells and the sessions' alike, for each session column."""
        keys = []
        for name, cells in names.cells.items():
            own = self._column(name)
            codes = name_key(pd.concat([own, as_text(cells)], ignore_index=True))
            keys.append((np.where(own == "", ALL, codes[: len(own)]), codes[len(own) :]))
            warn_of_strangers(own, keys[-1][0], self._opens, cells, keys[-1][1], self.title)
        return keys

    def _ranges(self, orders: Container[str]) -> tuple[Floats, Floats]:
        """Return each row's first and last day. If its dates leave their order open, it is one of these."""
        shared = [order for order in self.days.first if order in orders] or list(self.days.first)
        first = only_reading([self.days.first[order] for order in shared], self.dates)
        return first, only_reading([self.days.last[order] for order in shared], self.dates)

    def _days_of(self, names: SessionNames) -> Floats:
        if names.days:
            shared = [order for order in names.days if order in self.days.first] or list(names.days)
            return only_reading([names.days[order] for order in shared], names.dates)
        if np.isfinite(list(self.days.first.values())).any() or (self.days.weekdays != EVERY_DAY).any():
            raise CaspError(f"The {self.title} differs by day, but the jobs have no dates. Give them a column 'date'.")
        return np.zeros(len(names))

    def _on_days(self, first: Floats, last: Floats, days: Floats) -> tuple[Ints, Ints]:
        """Pair each row with the place of each of the sorted `days` that it names."""
        begins = np.searchsorted(days, first)
        counts = np.searchsorted(days, last, side="right") - begins
        rows = np.repeat(np.arange(len(first)), counts)
        places = np.arange(len(rows)) + np.repeat(begins - (counts.cumsum() - counts), counts)
        is_named_day = self.days.weekdays[rows] >> weekday_of(np.nan_to_num(days))[places] & 1 == 1
        return rows[is_named_day], places[is_named_day]

    def _pairs(
        self, first: Floats, last: Floats, days: Floats, keys: list[tuple[Ints, Ints]], named: Ints
    ) -> tuple[Ints, Ints]:
        """Return the sessions and the rows that go together."""
        distinct, day_of_session = np.unique(days, return_inverse=True)
        rows, places = self._on_days(first, last, distinct)
        pairs = [pd.DataFrame({"session": [], "row": []}, dtype=np.intp)]
        for pattern in np.unique(named[rows]):
            some = named[rows] == pattern
            of_rows = pd.DataFrame({"row": rows[some], "key": places[some]})
            of_sessions = pd.DataFrame({"session": np.arange(len(days)), "key": day_of_session})
            for own, theirs in (one for bit, one in enumerate(keys) if pattern >> bit & 1):
                count = max(own.max(), theirs.max()) + 1
                of_rows["key"] = of_rows["key"] * count + own[rows[some]]
                of_sessions["key"] = of_sessions["key"] * count + theirs
            pairs.append(of_sessions.merge(of_rows, on="key"))
        found = pd.concat(pairs)
        return found["session"].to_numpy(), found["row"].to_numpy()

    def _amending(self, rows: Ints, first: Floats, last: Floats, keys: list[Ints], named: Ints) -> Bools:
        """Mark those `rows` that give hours to a range of dates or to everyone, where narrower rows open sessions.

        Summer hours do not open a doctor's days off. A locum's range, which no other row covers, opens all its days.
        """
        is_range = (last > first) & (self.days.weekdays == EVERY_DAY)
        is_broad = np.isfinite(first) & (is_range | ((named == 0) & named[self._opens].any()))
        others = np.flatnonzero(self._opens & ~is_broad)
        amends = np.full(len(first), False)
        for row in rows[(is_broad & self._opens)[rows]]:
            days = np.arange(first[row], min(last[row], first[row] + 6) + 1)
            meet = others[self.days.weekdays[others] & (1 << weekday_of(days)).sum() > 0]
            meet = meet[(first[meet] <= last[row]) & (last[meet] >= first[row])]
            agree = [(own[meet] == own[row]) | (own[meet] == ALL) | (own[row] == ALL) for own in keys]
            amends[row] = np.all([np.full(len(meet), True), *agree], axis=0).any()
        return amends

    @cached_property
    def _opens(self) -> Bools:
        return np.isfinite(self.shifts.values("opening"))

    def _report_clashes(self, resolved: Mapping[int, Resolved], names: SessionNames) -> None:
        told = set()
        for session, (shift, clash) in resolved.items():
            if clash is None or (shift.closed and clash[0] in told):
                continue
            told.add(clash[0])
            name = names.in_words(np.r_[session])
            if not shift.closed:
                raise CaspError(
                    f"Rows {clash[0]} and {clash[1]} of the {self.title} give the session {name} different hours. "
                    "Correct or remove one. Two sessions a day need a --session column that tells them apart, and "
                    "one session can have a break."
                )
            warn(f"Row {clash[0]} of the {self.title} closes {name}, and row {clash[1]} opens it. It takes nobody.")
