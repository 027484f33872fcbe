"""What a comparison shows of the log itself: what drives its durations, how they were forecast, and its pace."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.errors import CaspError, withholding_warnings
from casp_keras.files.cells.columns import get_column
from casp_keras.files.cells.times import Times, kind_of_times
from casp_keras.forecast.encoding import Readings
from casp_keras.forecast.importance import importances
from casp_keras.logs.log import Log
from casp_keras.policies.validation import Trial

_RANGES = np.array([0.5, 0.8, 0.95])
_FEWEST_DAYS = 14


@dataclass(frozen=True, eq=False)
class Insight:
    """What drives the first policy's forecast, and how well its ranges held.

    Attributes:
        importances: As `Scheduler.importances_`.
        ranges: For the central 50%, 80% and 95% ranges, the shares of jobs `shorter`, `within` and `longer`.
    """

    importances: pd.DataFrame
    ranges: pd.DataFrame

    @classmethod
    def of(cls, trials: Sequence[Trial]) -> "Insight | None":
        """Assess the forecast on the held-out jobs of each split. Return None for a policy without a forecast."""
        policy = trials[0].policy
        log = trials[0].log
        if policy.forecast_ is None:
            return None
        with withholding_warnings():  # As in `Trial.of`.
            try:
                sides = np.concatenate([_outside(trial) for trial in trials])
            except CaspError:
                return None
            readings = Readings.of(log.table, log.sessions, policy.forecast_.encoder.features)
        if not len(sides):
            return None
        shorter, longer = np.split(sides.mean(axis=0), 2)
        ranges = pd.DataFrame({"shorter": shorter, "within": 1 - shorter - longer, "longer": longer}, _RANGES)
        return cls(importances(policy.forecast_, readings, policy.seed), ranges)


def _outside(trial: Trial) -> np.ndarray:
    """Return a (jobs that came, 2 * ranges) mask: whether each was shorter than each range, then whether longer."""
    log = trial.log
    levels = np.r_[1 - _RANGES, 1 + _RANGES] / 2
    lowest, highest = np.split(
        trial.policy.booker().outlook(log.table, log.sessions).at_levels(levels)[log.served], 2, axis=1
    )
    durations = log.durations[log.served, None]
    return np.c_[durations < lowest, durations > highest]


def sessions_a_year(log: Log, columns: Sequence[Hashable]) -> float | None:
    """Return the sessions per year that the first column of dates shows; None without dates that span two weeks."""
    for cells in (get_column(log.table, name).iloc[log.sessions.rows[:, 0]] for name in columns):
        if kind_of_times(cells) == "date":
            span = min(np.nanmax(wall) - np.nanmin(wall) for wall in Times.of(cells).wall.values()) / MINUTES_PER_DAY
            return float(365 * len(cells) / (span + 1)) if span >= _FEWEST_DAYS else None
    return None
