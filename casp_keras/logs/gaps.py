"""The gaps in a diary: breaks at a regular time of day, and slots that stood empty."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY, Breaks, Window
from casp_keras.files.cells.text import as_text
from casp_keras.logs.sessions import Sessions

_SHORTEST_BREAK, _FEWEST_SESSIONS = 10, 5
# A break is free in this share of the sessions that go on through it.
_REGULAR = 0.75
# A diary has slots if this share of its gaps are the usual one.
_SLOTTED = 0.6
_MOST_KINDS = 50
# A time has room for as many jobs as it reaches in this share of the sessions.
_FULL = 0.25


def regular_gaps(times: Floats, work: Floats, sessions: Sessions, known: Breaks, servers: int) -> list[Window]:
    """Times of day that most sessions go through with no job, unless the `known` breaks have them.

    `times` and `known` count from midnight. A job fills its `work`, and at least the usual step to the next.
    """
    order = np.argsort(sessions.pad(times, np.nan), axis=1)
    begins, lengths = (np.take_along_axis(sessions.pad(values, np.nan), order, axis=1) for values in (times, work))
    steps = np.diff(begins, axis=1)
    if not (steps > 0).any():
        return []
    usual, followed = float(np.median(steps[steps > 0])), np.isfinite(steps)
    # In a diary that is booked too tightly, the work would hide a break.
    rounds = begins[:, servers:] - begins[:, :-servers]
    if (rounds > 0).any():
        lengths *= min(np.median(rounds[rounds > 0]) / max(np.nanmean(lengths), 1e-9), 1.0)
    filled_until = np.fmax.accumulate(begins + np.maximum(lengths, usual), axis=1)
    last, empty_from, following = (part[followed] for part in (begins[:, :-1], filled_until[:, :-1], begins[:, 1:]))

    going_on, empty = _coverage(last, following), _coverage(np.minimum(empty_from, following), following)
    is_free = (empty >= _REGULAR * going_on) & (going_on >= max(_FEWEST_SESSIONS, len(sessions) / 4))
    windows = []
    for first, end in np.flatnonzero(np.diff(np.r_[0, is_free, 0])).reshape(-1, 2):
        covered = float(known.between(np.float64(first), np.float64(end)))
        if end - first - covered >= max(_SHORTEST_BREAK, usual if covered else usual / 3):
            around = (last <= (first + end) / 2) & (following > (first + end) / 2)
            ends = np.quantile(following[around], 0.1, method="lower")
            begins_at = 5 * round(min(np.median(last[around]) + usual, first) / 5)
            begins_at = max(begins_at, 5 * (np.quantile(last[around], 0.9) // 5 + 1))
            if ends > begins_at:
                windows.append(Window(int(begins_at) % MINUTES_PER_DAY, int(ends - begins_at)))
    return list(dict.fromkeys(windows))


def _coverage(begins: Floats, ends: Floats) -> Floats:
    """How many of these spans hold each minute of two days."""
    minutes = 2 * MINUTES_PER_DAY
    whole_minutes = np.clip(np.round([begins, ends]), 0, minutes).astype(np.intp)
    begun, ended = (np.bincount(times, minlength=minutes + 1) for times in whole_minutes)
    return np.cumsum(begun - ended)[:minutes]


def find_holes(
    booked: Floats, work: Floats, table: pd.DataFrame, sessions: Sessions, breaks: Breaks, servers: int
) -> Floats:
    """For each row, the minutes that stood empty after its own slot. `breaks` count from midnight.

    With several servers, those are minutes of all. So one empty slot among three at a time counts a third.
    """
    times = np.sort(sessions.pad(booked, np.nan), axis=1)
    padded = np.diff(times, axis=1) - breaks.between(times[:, :-1], times[:, 1:])
    rows, holes = sessions.rows[:, :-1][padded > 0], np.zeros(len(table))
    if len(rows) < 20:
        return holes
    gaps, busy = pd.Series(padded[padded > 0]), pd.Series(work[rows])

    kinds = np.zeros(len(rows), np.intp)
    slots = gaps.groupby(kinds).transform("median")
    for others in _kinds_of_job(table.iloc[rows]):
        lengths = gaps.groupby(others).transform("median")
        if _fit(gaps, lengths) > _fit(gaps, slots) + 0.1:
            kinds, slots = others, lengths
    is_empty = gaps >= slots + min(slots.min(), _SHORTEST_BREAK) - 1
    # Where the jobs before the long gaps take longer too, those are their own slots.
    relative = (busy / busy[busy > 0].groupby(kinds[busy > 0]).transform("mean"))[is_empty]
    if _fit(gaps, slots) < _SLOTTED or relative.mean() > 1.25:
        slots = np.maximum(busy, gaps.median())
        is_empty = gaps > slots + 2 * gaps.median()
    holes[rows[is_empty]] = (gaps - slots)[is_empty]
    if servers > 1:
        jobs, room = _jobs_at_each_time(times, padded > 0)
        minutes_per_job = (gaps - holes[rows]).sum() / room.sum()
        holes[rows] += (room - jobs) * minutes_per_job
    return holes


def _jobs_at_each_time(times: Floats, is_last: Bools) -> tuple[Ints, Ints]:
    """For the last job at each time: how many share it, and how many that time of a session has room for."""
    session, place = np.nonzero(is_last)
    jobs = pd.Series(place).groupby(session).diff().fillna(pd.Series(place + 1))
    since_opening = np.round(times[session, place] - times[session, 0])
    full = jobs.groupby(since_opening).transform("quantile", 1 - _FULL, interpolation="lower")
    return jobs.to_numpy(np.intp), np.maximum(jobs, full).to_numpy(np.intp)


def _kinds_of_job(table: pd.DataFrame) -> Iterator[np.ndarray]:
    """The codes of each column that could decide a slot's length."""
    for _, cells in table.items():
        if 1 < as_text(cells.head(1000)).nunique() <= min(_MOST_KINDS, len(table) / 20):
            yield pd.factorize(as_text(cells))[0]


def _fit(gaps: pd.Series, slots: pd.Series) -> float:
    """The share of the gaps that are one slot long, to within the minute that appointments may be rounded to."""
    return float(((gaps - slots).abs() <= 1).mean())
