"""What a log's starts and ends show between jobs: how many ran at once, and the turnover."""

from dataclasses import dataclass, replace

import numpy as np

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.logs.log import Log

ENOUGH_HANDOVERS = 20


def jobs_at_once(start: Floats, durations: Floats, labels: Ints, grace: float = 0.05) -> Ints:
    """Count, for each job with a start, the jobs of its session that are under way as it begins, itself included.

    Clerks round, and close a visit late. So a job is cut short by a `grace` share of the median, or a minute if more.
    """
    known = np.isfinite(start)
    lengths = np.maximum(durations[known] - max(1.0, grace * float(np.median(durations[known]))), 0.0)
    begins = start[known] + labels[known] * (np.ptp(start[known]) + lengths.max() + 1)
    begun, over = (np.searchsorted(np.sort(times), begins, side="right") for times in (begins, begins + lengths))
    return begun - over + (lengths == 0)


def ready_times(log: Log) -> Floats | None:
    """Return when each job could have begun, had the server been free."""
    times = log.timeline
    if log.run.habits.starts_early and times.arrived is not None and times.booked is not None:
        return np.where(np.isnan(times.arrived), times.booked, times.arrived)
    return times.due


@dataclass(frozen=True, eq=False)
class Handovers:
    """Each time that a server went from one job to the next, other than across a break.

    Attributes:
        earlier, later: The rows of those two jobs.
        gaps: The minutes between them.
        slack: How long after the earlier one's end the later was ready; None if the log does not say.
        leeway: How long after that it may begin anyway, and not for want of the server.
    """

    earlier: Ints
    later: Ints
    gaps: Floats
    slack: Floats | None
    leeway: Floats

    @classmethod
    def of(cls, log: Log) -> "Handovers":
        """Find a log's handovers. With c servers, the job that begins k-th follows the one that ended (k - c)-th."""
        sessions = log.sessions
        start = np.asarray(log.timeline.start)
        ready = ready_times(log)
        end = start + log.durations
        rows = sessions.rows
        starts = sessions.pad(start, np.nan)
        ends = sessions.pad(end, np.nan)
        if (walk_ins := log.run.walk_ins) is not None:  # They take their turns, but are no rows.
            began = walk_ins.began[walk_ins.places(sessions)]
            rows = np.c_[rows, np.full(began.shape, -1)]
            starts = np.c_[starts, began]
            ends = np.c_[ends, began + walk_ins.durations[walk_ins.places(sessions)]]
        later, earlier = (
            np.take_along_axis(rows, np.argsort(one, axis=1, kind="stable"), axis=1) for one in (starts, ends)
        )
        turn = np.arange(rows.shape[1]) - log.run.servers_of(sessions)[:, None]
        earlier = np.where(turn >= 0, np.take_along_axis(earlier, np.maximum(turn, 0), axis=1), -1)
        in_break = log.run.breaks_by_clock(sessions.rows[:, 0]).between(end[earlier], start[later]) > 0
        usable = (later >= 0) & (earlier >= 0) & np.isfinite(start[later]) & ~in_break
        earlier = earlier[usable]
        later = later[usable]
        slack = None if ready is None else ready[later] - end[earlier]
        return cls(earlier, later, np.maximum(start[later] - end[earlier], 0.0), slack, np.zeros(len(later)))

    def at(self, some: Ints) -> "Handovers":
        slack = None if self.slack is None else self.slack[some]
        return Handovers(self.earlier[some], self.later[some], self.gaps[some], slack, self.leeway[some])

    def usual_delay(self) -> float:
        """Return how late nine in ten jobs begin where their slack decides the gap, or 0 if it nowhere does."""
        slack = np.asarray(self.slack)
        loose = np.argsort(slack)[-(len(slack) // 4) :]
        if len(loose) < ENOUGH_HANDOVERS / 2 or not np.isfinite(slack).all():
            return 0.0
        delays = (self.gaps - slack)[loose]
        low, high = np.quantile([delays, self.gaps[loose]], [0.1, 0.9], axis=1)
        return max(float(high[0]), 0.0) if high[0] - low[0] < high[1] - low[1] else 0.0

    def showing_turnover(self) -> Bools | None:
        """Mark the gaps in which the next job was waiting, which are turnover; None if there are too few.

        They are chosen by their slack. Choosing those that kept somebody waiting would favour the long ones.
        """
        if self.slack is None or len(self.gaps) < ENOUGH_HANDOVERS:
            return None
        ranked = np.sort(self.slack)
        tight, tightest = (
            self.slack <= max(ranked[max(len(ranked) // part, ENOUGH_HANDOVERS - 1)], 0) for part in (10, 40)
        )
        waited = (self.slack <= 0) | self.kept_waiting
        for some in (tight, tightest):
            if waited[some].mean() >= 0.75:
                return some
        # A loose diary has few waits. Were they late arrivals, they would follow any slack, not just the least.
        is_loose = waited.sum() > 1 and tight[waited].mean() > 0.5 and tight.mean() < 0.25
        return np.isin(np.arange(len(tight)), np.argsort(self.slack)[: waited.sum()]) if is_loose else None

    def as_if_all_were_due(self) -> "Handovers":
        """Take every gap for turnover, unless the log says when jobs were due."""
        return replace(self, slack=np.full(len(self.gaps), -np.inf)) if self.slack is None else self

    def turnover_of_each(self, shown: Floats, rows: int, seed: int) -> Floats:
        """Return the turnover after each row: its own if the log shows it, else one of `shown` that fits its gap."""
        levels = np.random.default_rng([seed, 5]).random(rows)
        turnovers = shown[(levels * len(shown)).astype(np.intp)]
        fitting = np.searchsorted(shown, self.gaps, side="right")
        hidden = np.minimum(shown[(levels[self.earlier] * fitting).astype(np.intp)], self.gaps)
        is_own = self.kept_waiting & (self.gaps <= max(fence(shown), shown[-1]))
        turnovers[self.earlier] = np.where(is_own, self.gaps, hidden)
        return turnovers

    @property
    def kept_waiting(self) -> Bools:
        return self.gaps > np.asarray(self.slack) + self.leeway + 1e-3


def without_outliers(gaps: Floats) -> Floats:
    """Sort the gaps, and drop those so long that something else went on, such as lunch."""
    return np.sort(gaps[gaps <= fence(gaps)])


def fence(gaps: Floats) -> Floats:
    """Return the longest plausible gap, for each sample along the last axis."""
    low, high = np.quantile(gaps, [0.25, 0.75], axis=-1)
    return high + 3 * (high - low) + 1
