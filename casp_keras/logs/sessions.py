"""Which rows of a table form which session, and in what order."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from casp_keras.core.arrays import PADDING, Bools, Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.errors import CaspError, warn
from casp_keras.files.cells.clocks import NIGHT, on_24_hours, unwrap_clock
from casp_keras.files.cells.columns import get_column, is_blank, is_gap, plain_name, refuse_cells, without_dittos
from casp_keras.files.cells.dates import refuse_swapped_dates
from casp_keras.files.cells.durations import SKIP_HINT
from casp_keras.files.cells.numbers import to_numbers
from casp_keras.files.cells.text import as_text, contains, distinct_texts, matches
from casp_keras.files.cells.times import Times, kind_of_times, only_reading, time_readings
from casp_keras.files.conventions import Conventions
from casp_keras.files.limits import MAX_JOBS_PER_SESSION, most_padded_jobs
from casp_keras.logs.column_names import is_named

_LIKE_A_TIMESTAMP = r".*\d[:h][0-5]\d.*|.*\d\d[ T_-]\d\d?\.[0-5]\d.*|(?:1\d{9,12}|20\d{10,12})(?:\.\d+)?"
_JOBS_PER_BATCH = 20_000


@dataclass(frozen=True, eq=False)
class Sessions:
    """A table's rows by session. `rows[s, j]` is the position of job j of session s, or -1 for padding at the end."""

    rows: Ints

    @classmethod
    def from_labels(cls, labels: Ints, rank: Floats | None = None) -> "Sessions":
        """Group rows by labels 0..k-1. Within a session they follow `rank`, then the table."""
        lengths = np.bincount(labels)
        if lengths.max() > MAX_JOBS_PER_SESSION:
            raise CaspError(
                f"A session can have at most {MAX_JOBS_PER_SESSION:,} jobs, but one has {lengths.max():,}. "
                "The usual cause is a wrong --session: check that the session columns are there, and tell "
                "the sessions apart, as a date and a room do. Without any, predict needs jobs_per_session."
            )
        if len(lengths) * lengths.max() > (limit := most_padded_jobs(len(labels))):
            raise CaspError(
                f"Sessions times the longest's jobs can be at most {limit:,}, but there are "
                f"{len(lengths):,} and the longest has {lengths.max():,}. Check the session columns."
            )
        rows = np.full((len(lengths), lengths.max()), -1, dtype=np.intp)
        keys = (labels,) if rank is None else (rank, labels)
        rows[np.arange(lengths.max()) < lengths[:, None]] = np.lexsort(keys)
        return cls(rows)

    @classmethod
    def from_lengths(cls, lengths: ArrayLike) -> "Sessions":
        """Make sessions of these lengths that follow each other in the table."""
        return cls.from_labels(np.repeat(np.arange(np.size(lengths)), np.asarray(lengths)))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | Ints | Bools) -> "Sessions":
        rows = self.rows[which]
        return Sessions(rows[:, (rows >= 0).any(axis=0)])

    @property
    def real(self) -> Bools:
        """A (sessions, jobs) mask: true for a job, false for padding."""
        return self.rows >= 0

    @property
    def followed(self) -> Bools:
        """A (sessions, jobs) mask: true for every job but the last of its session."""
        return np.arange(self.rows.shape[1]) < self.lengths[:, None] - 1

    @property
    def lengths(self) -> Ints:
        return self.real.sum(axis=1)

    @property
    def jobs(self) -> Ints:
        """The table positions of all jobs, session by session."""
        return self.rows[self.real]

    @property
    def labels(self) -> Ints:
        """For each row of the table, the number of its session."""
        return self.per_row(np.arange(len(self)))

    @property
    def positions(self) -> Ints:
        """For each row of the table, its place in its session, from 1."""
        return self.unpad(self.real.cumsum(axis=1))

    @property
    def sizes(self) -> Ints:
        """For each row of the table, the number of jobs in its session."""
        return self.per_row(self.lengths)

    def each(self) -> Iterator[Ints]:
        """Yield the rows of each session in turn."""
        return (rows[:jobs] for rows, jobs in zip(self.rows, self.lengths, strict=True))

    def in_batches(self, jobs: int = _JOBS_PER_BATCH) -> Iterator[Ints]:
        """Yield the sessions' numbers in batches. Sessions of like length go together, so there is little padding."""
        lengths = self.lengths
        waiting = np.argsort(-lengths, kind="stable")
        while len(waiting):
            some, waiting = np.split(waiting, [jobs // lengths[waiting[0]]])
            yield some

    def map(self, function: Callable[[Ints], ArrayLike]) -> Floats:
        """Apply a function to each session's rows, and return its numbers as (sessions, jobs). Padding has 0."""
        padded = np.zeros(self.rows.shape)
        for session, rows in enumerate(self.each()):
            padded[session, : len(rows)] = function(rows)
        return padded

    def per_row(self, values: NDArray[Any]) -> NDArray[Any]:
        """Repeat each session's value for each of its rows."""
        return self.unpad(np.broadcast_to(values[:, None], self.rows.shape))

    def pad(self, values: NDArray[Any], fill: float = PADDING) -> NDArray[Any]:
        """Arrange one value or vector per table row as (sessions, jobs, ...)."""
        padded = values[self.rows]
        padded[~self.real] = fill
        return padded

    def unpad(self, padded: NDArray[Any]) -> NDArray[Any]:
        """Return the jobs' values in table order, which undoes `pad`."""
        return padded[self.real][np.argsort(self.jobs)]


def group_by_columns(table: pd.DataFrame, columns: Sequence[Hashable], order: Hashable | None) -> Sessions:
    """Group the rows that agree in all `columns` into sessions. With no columns, the table is one session."""
    labels = np.zeros(len(table), dtype=np.intp)
    for name in columns:
        labels, _ = pd.factorize(labels * len(table) + _session_key(get_column(without_dittos(table, [name]), name)))
    return Sessions.from_labels(labels, _rank(table, order, labels))


def group_by_count(table: pd.DataFrame, jobs_per_session: int, order: Hashable | None) -> Sessions:
    """Cut the rows, in order, into sessions of one length. The last may be shorter."""
    rank = _rank(table, order, np.zeros(len(table), dtype=np.intp))
    return Sessions.from_labels(rank.astype(np.intp) // jobs_per_session, rank)


def in_time_order(sessions: Sessions, table: pd.DataFrame, columns: Sequence[Hashable]) -> Sessions:
    """Sort sessions earliest first: by the first of `columns` that holds dates, else by a number, else not at all."""
    firsts = [get_column(table, name).iloc[sessions.rows[:, 0]] for name in columns]
    for cells in firsts:
        try:
            readings = time_readings(cells) if kind_of_times(cells) == "date" else []
        except CaspError:
            continue
        if readings:
            orders = [np.argsort(reading, kind="stable") for reading in sorted(readings, key=np.ptp)]
            if any((order != orders[0]).any() for order in orders):
                warn(
                    f"The day and month in {cells.name!r} cannot be told apart. To find the latest sessions, they "
                    "were read so as to span the shortest time. To be sure, give --date-order (date_order)."
                )
            return sessions[orders[0]]
    # A year and a month come before their day. Of a room and a day, the day is the one with more values.
    periods = [to_numbers(cells).values for cells in firsts if is_named(cells.name, "period")]
    day = max(firsts, key=lambda cells: (not is_named(cells.name, "period"), cells.nunique()))
    numbers = [*sorted(periods, key=np.max, reverse=True), to_numbers(day).values]
    return sessions[np.lexsort(numbers[::-1])] if np.isfinite(numbers).all() else sessions


def pad_sessions(
    features: Sequence[ArrayLike], durations: Sequence[ArrayLike] | None = None
) -> NDArray[np.float32] | tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Stack sessions of different lengths for `ScheduleModel`: features padded with NaN, durations with -1.

    Args:
        features: For each session, a (jobs, features) array, or (jobs, height, width, channels) images.
        durations: For each session, a (jobs,) array. Leave it out to get the features alone.

    >>> x, y = pad_sessions([[[0.5], [0.1]], [[0.7]]], [[12, 9], [15]])
    >>> x.shape, y.tolist()
    ((2, 2, 1), [[12.0, 9.0], [15.0, -1.0]])
    """
    arrays = [_as_float32("features", session) for session in features]
    shapes = {array.shape[1:] for array in arrays}
    if len(shapes) != 1 or arrays[0].ndim < 2:
        raise CaspError(f"Each session needs a (jobs, features) array of one width, but the widths are {shapes}.")
    lengths = [len(array) for array in arrays]
    if not all(lengths):
        raise CaspError(f"Each session needs a job, but session {lengths.index(0)} has none. Leave it out.")
    sessions = Sessions.from_lengths(lengths)
    padded = sessions.pad(np.concatenate(arrays), np.nan)
    if durations is None:
        return padded
    targets = [_as_float32("durations", session) for session in durations]
    if [target.shape for target in targets] != [(length,) for length in lengths]:
        raise CaspError("Each session needs one duration per job, but the features and durations differ in length.")
    return padded, sessions.pad(np.concatenate(targets))


def _as_float32(name: str, session: ArrayLike) -> NDArray[np.float32]:
    """Convert values to floats, which can hold NaN. Pixels in unsigned integers are scaled to run from 0 to 1."""
    try:
        values = np.asarray(session)
        if values.dtype.kind in "mMc":  # NumPy would count dates and timedeltas in a unit of its own.
            raise TypeError(f"they are {values.dtype}")
        floats = values.astype(np.float32)
    except (TypeError, ValueError) as error:
        raise CaspError(
            f"A session's {name} must be an array of plain numbers, but are not: {error}. "
            "SessionEncoder takes a table with text, dates, timedeltas and gaps."
        ) from error
    is_image = values.ndim == 4 and values.dtype.kind == "u"
    return floats / np.float32(np.iinfo(values.dtype).max) if is_image else floats


def order_readings(cells: pd.Series, labels: Ints | None = None) -> list[Floats]:
    """Read an order column as numbers, or as times under each date order that fits. Other cells give NaN."""
    numbers, is_text = to_numbers(cells.iloc[:: max(len(cells) // 1000, 1)])
    if is_text.sum() <= np.isfinite(numbers).sum():
        return [to_numbers(cells).values]
    times = Times.required(cells)
    return times.absolute if labels is None else session_readings(times, labels)


def session_readings(times: Times, labels: Ints) -> list[Floats]:
    """Return `times.absolute`, with clock times running on past midnight in the sessions that `labels` give."""
    if not times.is_clock:
        return (times if np.isfinite(times.offset).any() else replace(times, clock=on_24_hours(times.clock))).absolute
    return [unwrap_clock(times.first_wall, labels) - np.nan_to_num(times.offset)]


def _session_key(cells: pd.Series) -> Ints:
    """Number the cells of a session column so that the rows of one session have equal numbers."""
    refuse_cells(cells, lacks_session(cells), "a session in every row")
    if kind_of_times(cells) != "date":
        keys = name_key(cells)
        alone = (np.bincount(keys)[keys] == 1) & matches(as_text(cells), _LIKE_A_TIMESTAMP)
        if alone.sum() >= max(len(cells) / 3, 2):
            refuse_cells(cells, alone, "the names of sessions, or dates such as 2025-03-31 09:05")
        return keys
    times = Times.of(cells)
    refuse_swapped_dates(cells)
    _refuse_split_by_utc(cells, times)
    undated = np.any([np.isnan(days) for days in times.days.values()], axis=0)
    names = np.zeros(len(cells))
    if undated.any():
        # A word may name an extra session, but a mistyped date would split one.
        refuse_cells(cells, undated & contains(as_text(cells), r"\d\D+\d|\d{8}"), "dates such as 2025-03-31")
        names[undated] = name_key(cells[undated]) + 0.5
    return only_reading([pd.factorize(np.where(np.isnan(days), names, days))[0] for days in times.days.values()], cells)


def lacks_session(cells: pd.Series) -> Bools:
    """Mark the cells that name no session. A room may be called "NA" or "-", but a day may not."""
    if kind_of_times(cells) != "date":
        return is_blank(cells)
    lacks = ~Times.of(cells).dated
    if lacks.any():
        lacks[lacks] = is_gap(cells[lacks])
    return lacks


def name_key(cells: pd.Series) -> Ints:
    """Number the cells so that those of one name, however it is spelt, are equal."""
    codes, text = distinct_texts(cells)
    # Not `to_labels`: a room called "NA" is a session like any other.
    names = as_text([plain_name(name) for name in text]).str.replace(r"^(\d+)[.,]0+$", r"\1", regex=True)
    return pd.factorize(names)[0][codes]


def _refuse_split_by_utc(cells: pd.Series, times: Times) -> None:
    if Conventions.of(cells).timezone is not None or not (times.offset == 0).all():
        return
    pauses = np.diff(np.unique(np.r_[times.clock, np.min(times.clock) + MINUTES_PER_DAY]))
    # The day's longest pause is the night, and that is where the date should change.
    if pauses.max() > max(NIGHT, 3 * pauses[-1]):
        raise CaspError(
            f"Column {cells.name!r} is in UTC, where the date changes during the work, which would split sessions. "
            "Give your time zone with --timezone (read_table's timezone), or UTC if that is yours."
        )


def _rank(table: pd.DataFrame, order: Hashable | None, labels: Ints) -> Floats:
    """Return each row's place when the table is sorted by session, then by the `order` column."""
    if order is None:
        return np.arange(len(table), dtype=np.float64)
    cells = get_column(table, order)
    readings = order_readings(cells, labels)
    refuse_cells(cells, np.isnan(readings[0]), "numbers, or times in one spelling, to order the jobs by", SKIP_HINT)
    ranks = [np.argsort(np.lexsort((reading, labels))).astype(np.float64) for reading in readings]
    return only_reading(ranks, cells)
