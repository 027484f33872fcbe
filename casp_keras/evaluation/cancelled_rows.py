"""The cancelled bookings that a log lists. They show empty slots that the gaps of an irregular diary hide."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.errors import CaspError, withholding_warnings
from casp_keras.files.cells.columns import get_column
from casp_keras.files.cells.times import Times
from casp_keras.logs.findings.rows import columns_of_statuses
from casp_keras.logs.log import Log
from casp_keras.logs.sessions import group_by_columns, lacks_session


def with_cancelled_rows(log: Log, session: Sequence[Hashable]) -> Log:
    """Record in `log.run` each cancelled row whose time no other job took, unless the gaps already show it."""
    if log.left_out is None or log.timeline.booked is None or not session:
        return log
    sessions = log.sessions
    times = np.sort(sessions.pad(log.timeline.booked - np.asarray(log.run.opening), np.nan), axis=1)
    steps = np.diff(times, axis=1)
    cancelled = _cancelled_times(log, session)
    if cancelled.empty or not (steps > 0).any():
        return log
    short_slot, usual_slot = np.quantile(steps[steps > 0], [0.1, 0.5])

    # A time much later than the session's last is one before its opening.
    time = cancelled["time"].to_numpy()
    of_session = times[cancelled["session"]]
    is_free = np.nanmin(np.abs(of_session - time[:, None]), axis=1) >= 0.75 * short_slot
    is_free &= time < (np.nanmax(of_session, axis=1) + MINUTES_PER_DAY) / 2
    place = (of_session <= time[:, None]).sum(axis=1) - 1
    next_time = np.pad(of_session, [(0, 0), (0, 1)], constant_values=np.nan)[np.arange(len(time)), place + 1]
    empty = cancelled.assign(row=sessions.rows[cancelled["session"], place], minutes=next_time - time)[is_free]
    after_row = empty.groupby("row").agg(count=("time", "nunique"), minutes=("minutes", "max"))

    counts = np.zeros(len(log.table), np.intp) if log.run.cancelled is None else log.run.cancelled.copy()
    holes = np.zeros(len(log.table)) if log.run.holes is None else log.run.holes.copy()
    missed = after_row[after_row["count"] > counts[after_row.index]]
    if missed.empty:
        return log
    counts[missed.index] = missed["count"]
    holes[missed.index] = missed["minutes"].fillna(usual_slot * missed["count"])
    return replace(log, run=replace(log.run, holes=holes, cancelled=counts))


def _cancelled_times(log: Log, session: Sequence[Hashable]) -> pd.DataFrame:
    """Return the `session` of each cancelled row that has one, and its `time` after that session's opening."""
    left_out = log.whole_table.iloc[len(log.table) :]
    is_cancelled = np.full(len(left_out), False)
    for _, said in columns_of_statuses(left_out):
        is_cancelled |= (said == "cancelled").to_numpy()
    for name in session:
        is_cancelled &= ~lacks_session(get_column(left_out, name))
    firsts = log.sessions.rows[:, 0]
    table = pd.concat([log.table.iloc[firsts], left_out[is_cancelled]])
    table.attrs = log.table.attrs
    try:
        with withholding_warnings():
            labels = group_by_columns(table, session, None).labels[len(firsts) :]
    except CaspError:  # Rows that the user left out need not be readable.
        return pd.DataFrame()
    clock = Times.of(get_column(table, log.timeline.columns["booked"])).first_wall[len(firsts) :]
    known = (labels < len(firsts)) & np.isfinite(clock)
    opening = np.asarray(log.run.opening)[firsts[labels[known]]]
    return pd.DataFrame({"session": labels[known], "time": (clock[known] - opening).round(3) % MINUTES_PER_DAY})
