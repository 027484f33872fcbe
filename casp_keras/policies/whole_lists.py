"""Booking a log's sessions without knowing who will cancel.

A method that saw only the jobs that stood would fill the opening, and plan the end, as no clinic can. So it books
a stand-in for each cancelled booking too, whose time then stays empty.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from casp_keras.core.arrays import Floats
from casp_keras.core.booked_lists import BookedLists
from casp_keras.core.layout import until_next
from casp_keras.logs.log import Log
from casp_keras.logs.sessions import Sessions

# A function from a log to each row's allowance, and the (sessions, jobs) start times.
Booking = Callable[[Log], tuple[Floats, Floats]]


def book_whole_lists(log: Log, book: Booking) -> tuple[Floats, Floats]:
    """Call `book` on the lists with their cancelled bookings, and return what it gave the log's own jobs."""
    if log.run.cancelled is None or not log.run.cancelled.any():
        return book(log)
    lists = BookedLists.of(log.sessions.rows, log.run.holes, log.run.cancelled)
    whole = replace(log, sessions=_with_stand_ins(log, lists)).part(np.full(len(log.sessions), True))
    closed = np.asarray(lists.closed)[lists.rows >= 0]
    run = replace(whole.run, holes=closed, cancelled=np.zeros(len(closed), np.intp))
    allowances, starts = book(replace(whole, run=run))
    own_allowances = lists.of_those_that_stood(whole.sessions.pad(allowances, 0))
    return log.sessions.unpad(own_allowances), lists.of_those_that_stood(starts)


def _with_stand_ins(log: Log, lists: BookedLists) -> Sessions:
    """Give each cancelled booking the row of its session whose slot was most like the empty one, and nearest."""
    sessions = log.sessions
    holes = np.asarray(log.run.holes)
    times = np.sort(sessions.pad(np.asarray(log.timeline.booked) - np.asarray(log.run.opening), np.nan), axis=1)
    steps = np.pad(until_next(np.nan_to_num(times), log.run.breaks_of(sessions)), [(0, 0), (0, 1)])
    slots = np.where(sessions.followed, steps - sessions.pad(holes, 0), np.inf)

    rows = lists.rows.copy()
    session, place = np.nonzero((rows >= 0) & ~lists.stood)
    before = rows[session, place]
    empty_slots = np.maximum(holes[before] / np.asarray(log.run.cancelled)[before], 1)
    unlike = np.round(np.abs(slots[session] / empty_slots[:, None] - 1) * 5)
    apart = np.abs(np.arange(slots.shape[1]) - sessions.positions[before, None])
    rows[session, place] = sessions.rows[session, np.lexsort([apart, unlike, ~sessions.real[session]])[:, 0]]
    return Sessions(rows)
