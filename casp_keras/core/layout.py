"""From allowances to start times: around breaks, and over several servers.

With several servers, a table's allowance is the time until its job's server is due to be free. The solvers and the
Keras models give steps from one appointment to the next instead. Only allowances can be moved around a break.
"""

from typing import NamedTuple

import numpy as np

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.breaks import NO_BREAKS, Breaks
from casp_keras.core.recursion import to_start_times

# A job is booked before a break if this share of its allowance fits, or if otherwise so many minutes would be lost.
MUST_FIT = 0.75
_MOST_TO_LOSE = 60.0
# Times that are chosen one by one are rounded as they are written, so that reading them again changes nothing.
DECIMALS = 3


def lay_out(
    allowances: Floats,
    *,
    servers: int | Ints = 1,
    breaks: Breaks = NO_BREAKS,
    slot: float | None = None,
    holes: Floats | None = None,
) -> Floats:
    """Turn (sessions, jobs) allowances into start times. Each job is booked when the first server's allowance ends.

    Args:
        servers: One number, or one for each session.
        slot: The grid to return to after a break.
        holes: Time to leave empty after each job.

    >>> lay_out(np.full((1, 4), 25.0), breaks=Breaks.of(["09:00-09:30"], 8 * 60)).tolist()
    [[0.0, 25.0, 90.0, 115.0]]
    """
    if np.max(servers) == 1 and not breaks:
        return to_start_times(allowances if holes is None else allowances + holes)
    sessions = np.arange(len(allowances))
    jobs = allowances.shape[1]
    is_staffed = np.arange(min(np.max(servers), jobs)) < np.broadcast_to(servers, len(sessions))[:, None]
    free = np.where(is_staffed, 0.0, np.inf)
    starts = np.zeros(allowances.shape)
    previous = np.zeros(len(sessions))
    for job in range(jobs):
        server = free.argmin(axis=1)
        earliest = np.maximum(free[sessions, server], previous)
        must_fit = allowances[:, job] if job else np.zeros(len(sessions))  # The first job keeps to the opening.
        starts[:, job] = previous = clear_of(breaks, earliest, must_fit, slot)
        free[sessions, server] = starts[:, job] + allowances[:, job]
        if holes is not None:
            free += _delay(breaks, free.min(axis=1), holes[:, job], allowances[:, job], slot)[:, None]
    return starts


def until_next(starts: Floats, breaks: Breaks) -> Floats:
    """Return the minutes from each start time to the next along the last axis, less any break."""
    return np.maximum(np.diff(starts) - breaks.between(starts[..., :-1], starts[..., 1:]), 0)


def allowances_behind(starts: Floats, real: Bools, breaks: Breaks, servers: int, expected: Floats) -> Floats:
    """Turn (sessions, jobs) start times into allowances, which `lay_out` turns back.

    An allowance is the time until the same server's next job, less any break. Each job goes to the server that would
    be free first if all jobs took their `expected` time. A server's last job gets at least its expected time.

    >>> starts, expected = np.array([[0.0, 0, 12, 31]]), np.array([[30.0, 10, 25, 20]])
    >>> allowances_behind(starts, np.full((1, 4), True), NO_BREAKS, 2, expected).tolist()
    [[31.0, 12.0, 25.0, 20.0]]
    """
    sessions = np.arange(len(starts))
    servers = min(servers, starts.shape[1])
    latest = np.where(real, starts, -np.inf).max(axis=1, keepdims=True, initial=0.0)
    next_start = np.repeat(latest, starts.shape[1], axis=1)
    has_next = np.full(starts.shape, False)
    current = np.tile(np.arange(servers), (len(starts), 1))
    ends = (starts + expected)[:, :servers]
    for job in range(servers, starts.shape[1]):
        some = sessions[real[:, job]]
        server = some, ends[some].argmin(axis=1)
        next_start[some, current[server]] = starts[some, job]
        has_next[some, current[server]] = True
        current[server] = job
        ends[server] = np.maximum(ends[server], starts[some, job]) + expected[some, job]
    steps = np.maximum(next_start - starts - breaks.between(starts, next_start), 0) * real
    return np.where(has_next, steps, np.maximum(steps, expected) if servers > 1 else expected)


def per_server(
    steps: Floats, means: Floats, servers: int, slot: float | None = None, real: Bools | None = None
) -> Floats:
    """Turn (..., jobs) steps between appointments into allowances per server, given each job's mean duration.

    The last job keeps its step. Give the `slot` if the steps are on that grid, and `real` if there is padding.
    """
    if servers == 1:
        return steps
    real = np.atleast_2d(np.full(steps.shape, True) if real is None else real)
    starts = to_start_times(steps)
    allowances = allowances_behind(np.atleast_2d(starts), real, NO_BREAKS, servers, np.atleast_2d(means))
    is_followed = np.pad(real[:, 1:], [(0, 0), (0, 1)])
    return np.where(is_followed, up_to_grid(allowances, slot), steps).reshape(steps.shape)


class Slots(NamedTuple):
    """Equal slots of one `length`. Each server has a job at the opening.

    Attributes:
        stagger: None if the servers stay in step. Otherwise they take turns at even intervals, and the first turn
            comes after this share of a slot.

    >>> lay_out(Slots(30, stagger=0.5).allowances(np.arange(7), servers=3)[None], servers=3).round().tolist()
    [[0.0, 0.0, 0.0, 15.0, 25.0, 35.0, 45.0]]
    """

    length: float
    stagger: float | None = None

    @classmethod
    def each_way(cls, length: float, servers: int) -> list["Slots"]:
        """Return slots with the servers in step and, for several servers, staggered around those times and after."""
        return [cls(length), *(cls(length, one) for one in ((1 + 1 / servers) / 2, 1.0) if servers > 1)]

    def allowances(self, places: Ints, servers: int, slot: float | None = None) -> Floats:
        """Return the allowances of the jobs at these `places`, from 0. On a grid, they differ by at most one step."""
        own_and_next = np.stack([places, places + servers])
        if self.stagger is None:
            rounds = own_and_next // servers
        else:
            rounds = np.where(own_and_next < servers, 0.0, self.stagger + own_and_next / servers - 1)
        if slot is None:
            return self.length * np.diff(rounds, axis=0)[0]
        return slot * np.diff(np.round(self.length / slot * rounds), axis=0)[0]


def up_to_grid(times: Floats, slot: float | None) -> Floats:
    return times if slot is None else slot * np.ceil(times / slot - 1e-6)


def _delay(breaks: Breaks, free: Floats, holes: Floats, allowances: Floats, slot: float | None) -> Floats:
    """Return how much a hole delays the next job. The hole is placed like a job, or a break would swallow it."""
    begins = clear_of(breaks, free, np.minimum(holes, allowances), slot)
    # Of a hole that runs into a break, only whole slots go on after it.
    spills = holes - breaks.time_to_next(begins) >= MUST_FIT * allowances
    ends = begins + holes + spills * breaks.between(begins, breaks.resume(begins + holes))
    return np.where(holes > 0, ends - free, 0)


def clear_of(breaks: Breaks, starts: Floats, allowances: Floats, slot: float | None) -> Floats:
    """Move each start time whose job would not fit before a break to the first grid point after that break."""
    for _ in breaks.windows:
        room = breaks.time_to_next(starts)
        later = breaks.resume(np.where(room < np.minimum(MUST_FIT * allowances, _MOST_TO_LOSE), starts + room, starts))
        starts = np.where(later > starts, up_to_grid(later, slot), starts)
    return starts
