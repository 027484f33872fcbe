"""The gaps in a diary: breaks at a regular time of day, and slots that stood empty."""

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY, Breaks, Window
from casp_keras.files.cells.text import as_text
from casp_keras.logs.sessions import Sessions

_SHORTEST_BREAK = 10
_FEWEST_SESSIONS = 5
# A break is free in this share of the sessions that go on through it.
_REGULAR = 0.75
# A diary has slots if `_fit` scores its gaps at least this high.
_SLOTTED = 0.5
_MOST_KINDS = 50
# Bookings that share a time less fully than this do so by chance.
_FULL = 0.7
# A longer run of empty slots is time that was closed.
_MOST_CANCELLED_IN_A_ROW = 4


def regular_gaps(
    times: Floats, work: Floats, sessions: Sessions, known: Breaks, servers: int, holes: Floats | None = None
) -> list[Window]:
    """Find the times of day that most sessions go through with no job, other than the `known` breaks.

    `times` and `known` count from midnight. A job fills its `work`, and at least the usual step to the next,
    but not the `holes` after its own slot.
    """
    order = np.argsort(sessions.pad(times, np.nan), axis=1)
    begins, lengths = (np.take_along_axis(sessions.pad(values, np.nan), order, axis=1) for values in (times, work))
    steps = np.diff(begins, axis=1)
    if not (steps > 0).any():
        return []
    usual = float(np.median(steps[steps > 0]))
    followed = np.isfinite(steps)
    # In a diary that is booked too tightly, the work would hide a break.
    rounds = begins[:, servers:] - begins[:, :-servers]
    if (is_spread := (rounds > 0).any(axis=1)).any():
        # Each session counts by its own pace, since one room's jobs may be far longer than another's.
        paces = np.nanmedian(np.where(rounds > 0, rounds, np.nan)[is_spread], axis=1)
        lengths *= min(np.median(paces / np.maximum(np.nanmean(lengths[is_spread], axis=1), 1e-9)), 1.0)
    filled_until = np.fmax.accumulate(begins + np.maximum(lengths, usual), axis=1)
    if holes is not None:
        filled_until[:, :-1] = np.fmin(filled_until[:, :-1], begins[:, 1:] - sessions.pad(holes, 0)[:, :-1])
    last, empty_from, following = (part[followed] for part in (begins[:, :-1], filled_until[:, :-1], begins[:, 1:]))

    going_on = _coverage(last, following)
    empty = _coverage(np.minimum(empty_from, following), following)
    is_free = (empty >= _REGULAR * going_on) & (going_on >= max(_FEWEST_SESSIONS, len(sessions) / 4))
    windows = []
    for first, end in np.flatnonzero(np.diff(np.r_[0, is_free, 0])).reshape(-1, 2):
        covered = float(known.between(np.float64(first), np.float64(end)))
        if end - first - covered >= max(_SHORTEST_BREAK, usual if covered else usual / 3 * (holes is None)):
            around = (last <= (first + end) / 2) & (following > (first + end) / 2)
            ends = np.quantile(following[around], 0.1, method="lower")
            begins_at = 5 * round(min(np.median(np.minimum(last + usual, empty_from)[around]), first) / 5)
            begins_at = max(begins_at, 5 * (np.quantile(last[around], 0.9) // 5 + 1))
            if ends > begins_at:
                windows.append(Window(int(begins_at) % MINUTES_PER_DAY, int(ends - begins_at)))
    return list(dict.fromkeys(windows))


def _coverage(begins: Floats, ends: Floats) -> Floats:
    """Count, for each minute of two days, how many of these spans cover it."""
    minutes = 2 * MINUTES_PER_DAY
    whole_minutes = np.clip(np.round([begins, ends]), 0, minutes).astype(np.intp)
    begun, ended = (np.bincount(times, minlength=minutes + 1) for times in whole_minutes)
    return np.cumsum(begun - ended)[:minutes]


def find_holes(
    booked: Floats, work: Floats, table: pd.DataFrame, sessions: Sessions, breaks: Breaks, servers: int
) -> tuple[Floats, Ints]:
    """Return the minutes that stood empty after each row, and how many cancelled bookings they would hold.

    `breaks` count from midnight. One booking of three at a time counts for a third of their slot.
    """
    times = np.sort(sessions.pad(booked, np.nan), axis=1)
    padded = np.diff(times, axis=1, append=np.nan)
    padded[:, :-1] -= breaks.between(times[:, :-1], times[:, 1:])
    minutes = np.zeros(len(table))
    cancelled = np.zeros(len(table), np.intp)
    if (padded > 0).sum() < 20:
        return minutes, cancelled
    # These are the last jobs at each of their times.
    session, place = np.nonzero((padded > 0) | (sessions.real & ~sessions.followed))
    rows = sessions.rows[session, place]
    gaps = pd.Series(padded[session, place])
    slots = _own_slots(gaps.dropna(), work[rows], table.iloc[rows], times[session, place]).reindex(gaps.index)

    jobs = pd.Series(place).groupby(session).diff().fillna(pd.Series(place + 1))
    at_like_times = jobs.groupby(np.round(times[session, place] - times[session, 0]))
    usual, most = (at_like_times.transform("quantile", share, interpolation="lower") for share in (0.5, 0.9))
    most = most.clip(upper=servers)
    room = np.maximum(jobs, np.maximum(usual, most.where(at_like_times.transform("mean") >= _FULL * most, 1)))
    # Servers that take turns may yet begin together, and that time then has the slots of them all.
    turns = (usual // room.median()).clip(1, servers)

    shortest, longest = slots.quantile([0.1, 0.9])
    empty = (gaps - turns * slots).where(gaps >= turns * slots + min(shortest, _SHORTEST_BREAK) - 1, 0.0)
    long_slots = np.floor(empty / longest + 0.3)
    empty_slots = long_slots + np.floor((empty - long_slots * longest).clip(0) / shortest + 0.3)
    minutes[rows] = empty
    cancelled[rows] = room // turns * empty_slots * (empty_slots <= _MOST_CANCELLED_IN_A_ROW)
    # Nothing shows which of the bookings at one time was cancelled, so the sessions take turns.
    before = sessions.rows[session, np.maximum(place - session % (jobs.to_numpy(np.intp) + 1), 0)]
    np.add.at(cancelled, before, (room - jobs).to_numpy(np.intp))
    np.add.at(minutes, before, ((room - jobs) * (gaps - empty) / room).fillna(0).to_numpy())
    return minutes, cancelled


def _own_slots(gaps: pd.Series, work: Floats, table: pd.DataFrame, clock: Floats) -> pd.Series:
    """Return the slot of the job before each gap: the usual gap for its kind, or for its kind and time of day."""
    busy = pd.Series(work)[gaps.index]
    kinds = np.zeros(len(gaps), np.intp)
    slots = gaps.groupby(kinds).transform("median")
    for _, cells in table.iloc[gaps.index].items():
        if not 1 < as_text(cells.head(1000)).nunique() <= min(_MOST_KINDS, len(gaps) / 20):
            continue
        others = pd.factorize(as_text(cells))[0]
        lengths = gaps.groupby(others).transform("median")
        if _fit(gaps, lengths) > _fit(gaps, slots) + 0.05:
            kinds = others
            slots = lengths
    by_time = gaps.groupby([kinds, clock[gaps.index].round()])
    lengths = by_time.transform("median")
    # A much longer gap at a regular time may be a break that nobody has named.
    lengths = lengths.where((by_time.transform("size") >= 2 * _FEWEST_SESSIONS) & (lengths < 1.25 * slots), slots)
    if _fit(gaps, lengths) > _fit(gaps, slots) + 0.05:
        slots = lengths
    # Where the jobs before the long gaps take longer too, those are their own slots.
    relative = busy / busy[busy > 0].groupby(kinds[busy > 0]).transform("mean")
    if _fit(gaps, slots) >= _SLOTTED and not relative[gaps > 1.3 * slots].mean() > 1.25:
        return slots
    slots = np.maximum(busy, gaps.median())
    return slots.where(gaps > slots + 2 * gaps.median(), gaps)


def _fit(gaps: pd.Series, slots: pd.Series) -> float:
    """Score from 0 to 1 how near the gaps are to one slot, beyond the minute that appointments may be rounded to."""
    return float((1 - ((gaps - slots).abs() - 1) / (0.4 * slots)).clip(0, 1).mean())
