"""Reading lists with the times that they have been given."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from casp_keras.booking.appointments import EARLY
from casp_keras.booking.booker import Booker
from casp_keras.booking.callers.diary import Statuses
from casp_keras.booking.lists import Booked, without_closed
from casp_keras.booking.timetable import Timetable, openings_of
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.errors import CaspError, warn
from casp_keras.core.layout import allowances_behind
from casp_keras.core.recursion import to_start_times
from casp_keras.core.terms import alike
from casp_keras.files.cells.columns import get_column, in_words, is_gap, list_rows, plain_name, refuse_cells, to_labels
from casp_keras.files.cells.days import format_date
from casp_keras.files.cells.durations import read_durations
from casp_keras.files.cells.numbers import to_numbers
from casp_keras.files.cells.text import as_text, matches
from casp_keras.files.cells.times import Times, kind_of_times
from casp_keras.logs.column_names import is_named
from casp_keras.logs.lists import ListReader
from casp_keras.logs.rota.rota import Rota
from casp_keras.logs.session_names import SessionNames
from casp_keras.logs.sessions import Sessions, group_by_columns
from casp_keras.logs.timeline import Timeline, holds_allowances

_CANCELLED = "The job is cancelled."
_UNTIMED = "The job has no booked time."
_SHORTEST_REST = 5 * 60


@dataclass(frozen=True, eq=False, kw_only=True)
class AsBooked(Booked):
    """Lists at their given times. Their `allowances` are the times to the next appointment."""

    names: SessionNames

    @classmethod
    def read(cls, booker: Booker, table: pd.DataFrame, column: Hashable, rota: Rota | None) -> "AsBooked":
        reasons = _reasons_to_leave_out(table, column, booker.terms.rules.no_show)
        table = table[reasons == ""]
        reader = _with_all_session_columns(booker, table, column)
        timetable = Timetable(booker.terms, reader, rota)
        sessions = _joined_over_midnight(table, reader.sessions(table), reader, column)
        times, is_clock = _read_times(table, sessions, column)
        firsts = sessions.pad(times, np.inf).min(axis=1) % MINUTES_PER_DAY
        each = timetable.of_sessions(table, sessions, firsts if is_clock else None)
        arranged = without_closed(timetable, table, sessions, each)
        reasons[reasons == ""] = arranged.closed
        table = arranged.table
        starts = times[arranged.closed == ""]
        lists = Sessions.from_labels(arranged.sessions.labels, starts)
        if is_clock:
            openings = openings_of(arranged.each)
            is_after_midnight = starts[lists.rows[:, 0]] < openings - MINUTES_PER_DAY / 2
            starts = starts - lists.per_row(openings - MINUTES_PER_DAY * is_after_midnight)

        names = timetable.names(table, lists)
        means = booker.outlook(table, lists).means()
        _check_times(get_column(table, column), lists.pad(starts, np.nan), lists.pad(means, np.nan), is_clock)
        _warn_of_doubts(table.index, lists, starts, names, booker.terms.rules.servers)
        allowances = lists.pad(means, 0)
        for terms, some in alike(arranged.each).items():
            own = lists.pad(starts, 0)[some], lists.real[some]
            allowances[some] = allowances_behind(*own, terms.breaks, terms.rules.servers, allowances[some])
        return cls(
            table=table,
            sessions=lists,
            lists=lists,
            each=arranged.each,
            closed=reasons,
            starts=starts,
            allowances=lists.unpad(allowances),
            names=names,
        )

    @cached_property
    def days(self) -> Ints:
        """Number the lists so that those of one day have one number. Without dates, only their rooms differ."""
        if self.names.days:
            return np.unique(next(iter(self.names.days.values())), return_inverse=True)[1]
        others = [name for name in self.names.cells if not is_named(name, "room", "staff")]
        return group_by_columns(self.names.cells, others, None).labels

    @property
    def dates(self) -> list[str]:
        """Each list's date: as it is written if that leaves the order of day and month open."""
        readings = list(self.names.days.values())
        if not readings or np.ptp(readings, axis=0).any():
            return list(map(str, self.names.dates)) or [""] * len(self.lists)
        return list(map(format_date, readings[0]))

    @cached_property
    def titles(self) -> list[str]:
        """Each list's name without its date, as in "Theatre 3" or "Adams AM"."""

        def in_words(name: Hashable, cell: object) -> str:
            return f"{name} {cell}" if str(cell).replace(".", "").isdigit() else str(cell)

        cells = self.names.cells
        return [" ".join(map(in_words, cells.columns, own)) for own in cells.to_numpy(object)]


def _reasons_to_leave_out(table: pd.DataFrame, column: Hashable, no_shows: Hashable | None) -> np.ndarray:
    is_cancelled = Statuses(None, no_shows).cancelled(table)
    is_untimed = is_gap(get_column(table, column)) & ~is_cancelled
    if (is_cancelled | is_untimed).all():
        raise CaspError(f"No job that is still booked has a time in {column!r}. Check --booked (booked).")
    for rows, why in ((is_cancelled, "are cancelled"), (is_untimed, f"have no time in {column!r}")):
        if rows.any():
            warn(f"The jobs in {list_rows(table.index[rows])} {why}, and are left out of their lists.")
    return np.select([is_cancelled, is_untimed], [_CANCELLED, _UNTIMED], "").astype(object)


def _with_all_session_columns(booker: Booker, table: pd.DataFrame, column: Hashable) -> ListReader:
    """Add the day that only the booked times have, and rooms that run side by side, if the model knows neither."""
    reader = booker.reader
    cells = get_column(table, column)
    if kind_of_times(cells) == "date" and SessionNames.of(table, np.arange(1), reader.session).date is None:
        reader = replace(reader, session=[*reader.session, column])
    known = set(map(plain_name, reader.session))
    rooms = [name for name in table if is_named(name, "room") and plain_name(name) not in known]
    if booker.terms.rules.servers > 1 or not rooms:
        return reader
    sessions = group_by_columns(table, reader.session_columns(table, None), None)
    times, _ = _read_times(table, sessions, column)
    jobs = pd.DataFrame({"session": sessions.labels, "room": to_labels(table[rooms[0]]).to_numpy(), "time": times})
    # If one server used the rooms in turn, the second would not open before the first job could have ended.
    firsts = np.sort(jobs.groupby(["session", "room"])["time"].min().unstack().to_numpy(), axis=1)
    shortest = booker.outlook(table, sessions).at_levels(np.array([0.1])).min()
    are_side_by_side = (np.diff(firsts[:, :2]) < shortest).mean() > 0.5 if firsts.shape[1] > 1 else False
    return replace(reader, session=[*reader.session, rooms[0]]) if are_side_by_side else reader


def _read_times(table: pd.DataFrame, sessions: Sessions, column: Hashable) -> tuple[Floats, bool]:
    """Return each row's time, and whether that is on the clock. If not, it counts from the opening."""
    cells = get_column(table, column)
    if plain_name(column) == "start_offset":
        offsets = to_numbers(cells, decimal=".").values
        refuse_cells(cells, ~(offsets >= -EARLY), "minutes after the opening")
        return offsets, False
    if matches(text := as_text(cells).str.strip(), r"([01]?\d|2[0-3])[.,][0-5]\d").all():
        table = table.copy(deep=False)
        table[cells.name] = text.str.replace("[.,]", ":", regex=True)
    elif holds_allowances(cells):
        return sessions.unpad(to_start_times(sessions.pad(read_durations(cells).to_numpy(), 0))), False
    return np.asarray(Timeline.read(table, sessions, np.full(len(table), True), {"booked": column}).booked), True


def _joined_over_midnight(table: pd.DataFrame, sessions: Sessions, reader: ListReader, column: Hashable) -> Sessions:
    """Join lists whose timestamps run on from one date into the next."""
    if kind_of_times(cells := get_column(table, column)) != "date":
        return sessions
    times = sessions.pad(Times.of(cells).first_wall, np.nan)
    names = SessionNames.of(table, sessions.rows[:, 0], reader.session).cells
    lists = pd.DataFrame({"first": np.nanmin(times, axis=1), "last": np.nanmax(times, axis=1)})
    lists = lists.assign(who=group_by_columns(names, list(names), None).labels).sort_values(["who", "first"])
    before = lists.groupby("who")["last"].shift()
    goes_on = (lists["first"] - before < _SHORTEST_REST) & (lists["first"] % MINUTES_PER_DAY < _SHORTEST_REST)
    if not goes_on.any():
        return sessions
    return Sessions.from_labels(
        sessions.per_row(((~goes_on).cumsum() - 1).sort_index().to_numpy()), sessions.unpad(times)
    )


def _check_times(cells: pd.Series, starts: Floats, means: Floats, is_clock: bool) -> None:
    """Refuse numbers that were taken for minutes, and are far too small or large for that."""
    steps = np.diff(starts, axis=1)
    if is_clock or plain_name(cells.name) == "start_offset" or np.isnan(steps).all():
        return
    if not 1 / 4 <= np.nanmean(steps) / np.nanmean(means) <= 4:
        raise CaspError(
            f"Column {cells.name!r} has numbers, which are taken as the minutes to the next appointment, but they do "
            f"not suit jobs of {np.nanmean(means):,.0f} minutes. Give times such as 08:30."
        )


def _warn_of_doubts(index: pd.Index, lists: Sessions, starts: Floats, names: SessionNames, servers: int) -> None:
    if (starts < 0).any():
        warn(f"The jobs in {list_rows(index[starts < 0])} are booked before the opening. Their lists begin with them.")
    is_double = np.diff(lists.pad(starts, np.nan)[:, :2], axis=1) == 0
    if names.lacking and servers == 1 and is_double.any():
        lacking = in_words(list(map(repr, names.lacking)))
        warn(f"Jobs begin at the same time, and are taken as one list, since there is no column {lacking}. Add it.")
