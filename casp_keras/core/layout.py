"""From allowances to start times: around breaks, and over several servers."""

import numpy as np

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.breaks import NO_BREAKS, Breaks
from casp_keras.core.recursion import to_start_times

# A job is booked before a break if this share of its allowance fits, or if otherwise so many minutes would be lost.
MUST_FIT, _MOST_TO_LOSE = 0.75, 60.0
# Times that are chosen one by one are rounded as they are written, so that reading them again changes nothing.
DECIMALS = 3


def lay_out(
    allowances: Floats,
    *,
    servers: int = 1,
    breaks: Breaks = NO_BREAKS,
    slot: float | None = None,
    holes: Floats | None = None,
) -> Floats:
    """(sessions, jobs) start times. Each job is booked when the first server's allowance runs out.

    Args:
        slot: The grid to return to after a break.
        holes: Time to leave empty after each job.

    >>> lay_out(np.full((1, 4), 25.0), breaks=Breaks.of(["09:00-09:30"], 8 * 60)).tolist()
    [[0.0, 25.0, 90.0, 115.0]]
    """
    if servers == 1 and not breaks:
        return to_start_times(allowances if holes is None else allowances + holes)
    sessions, jobs = np.arange(len(allowances)), allowances.shape[1]
    free, starts = np.zeros((len(sessions), min(servers, jobs))), np.zeros(allowances.shape)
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
    """The minutes from each start time to the next along the last axis, less any break."""
    return np.maximum(np.diff(starts) - breaks.between(starts[..., :-1], starts[..., 1:]), 0)


def allowances_behind(starts: Floats, real: Bools, breaks: Breaks, servers: int, of_last_jobs: Floats) -> Floats:
    """(sessions, jobs): the time until the next job of each one's server, less any break."""
    earlier, later, allowances = starts[:, :-servers], starts[:, servers:], of_last_jobs.copy()
    steps = np.maximum(later - earlier - breaks.between(earlier, later), 0)
    allowances[:, :-servers] = np.where(real[:, servers:], steps, allowances[:, :-servers])
    return allowances


def up_to_grid(times: Floats, slot: float | None) -> Floats:
    return times if slot is None else slot * np.ceil(times / slot - 1e-6)


def _delay(breaks: Breaks, free: Floats, holes: Floats, allowances: Floats, slot: float | None) -> Floats:
    """How much later a hole makes the next job. It is placed as a job is, or a break would swallow it."""
    begins = clear_of(breaks, free, np.minimum(holes, allowances), slot)
    # Of a hole that runs into a break, only whole slots go on after it.
    spills = holes - breaks.time_to_next(begins) >= MUST_FIT * allowances
    ends = begins + holes + spills * breaks.between(begins, breaks.resume(begins + holes))
    return np.where(holes > 0, ends - free, 0)


def clear_of(breaks: Breaks, starts: Floats, allowances: Floats, slot: float | None) -> Floats:
    """Each start time, or if its job would not fit before a break, the first grid point after that."""
    for _ in breaks.windows:
        room = breaks.time_to_next(starts)
        later = breaks.resume(np.where(room < np.minimum(MUST_FIT * allowances, _MOST_TO_LOSE), starts + room, starts))
        starts = later if slot is None else np.where(later > starts, slot * np.ceil(later / slot - 1e-9), starts)
    return starts
