"""The sessions of `Floor`, thousands at a time. It shares no code with the package's replay."""

import numpy as np


def act_out(starts, draws, servers, lunch, habits):
    """Return when each job begins, and each session's waiting plus idle time. Jobs that are not `on` are passed over.

    `starts` and the `draws` are (sessions, jobs), but for the `late_opening` of each session.
    """
    sessions, jobs = draws["on"].shape
    each = np.arange(sessions)
    lunch_begins, lunch_ends = lunch or (np.inf, np.inf)
    comes = draws["on"] & ~draws["no_show"]
    arrivals = starts + draws["lateness"] * comes
    in_room = arrivals if habits.starts_early else np.maximum(arrivals, starts)
    waits_for_lunch = habits.stops_for_breaks | (starts >= lunch_begins)
    priority = arrivals if habits.queue == "arrival" else np.arange(jobs)

    left = draws["on"].copy()
    free = np.tile(draws["late_opening"][:, None], servers)
    clock = free[:, 0]
    began = np.full((sessions, jobs), np.nan)
    idle = np.zeros(sessions)
    for _ in range(jobs):
        server = free.argmin(axis=1)
        since = free[each, server]
        could_begin = np.maximum(in_room, np.maximum(since, clock)[:, None])
        at_lunch = waits_for_lunch & (lunch_begins <= could_begin) & (could_begin < lunch_ends)
        may_be_next = left & (left.cumsum(axis=1) == 1) if habits.queue == "booked" else left
        could_begin = np.where(may_be_next, np.where(at_lunch, lunch_ends, could_begin), np.inf)
        going_on = left.any(axis=1)
        clock = np.where(going_on, could_begin.min(axis=1), since)
        job = np.where(could_begin <= clock[:, None] + 1e-9, priority, np.inf).argmin(axis=1)

        rest = np.maximum(np.minimum(clock, lunch_ends) - np.maximum(since, lunch_begins), 0)
        idle += clock - since - rest
        began[each[going_on], job[going_on]] = clock[going_on]
        left[each, job] = False
        turnover = draws["turnovers"][each, job] * (left & comes).any(axis=1)
        free[each, server] = clock + comes[each, job] * (draws["durations"][each, job] + turnover)
    waiting = np.where(comes, np.maximum(began - np.maximum(starts, arrivals), 0), 0)
    return began, waiting.sum(axis=1) + idle
