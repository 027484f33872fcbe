"""The rules of thumb that clinics book with."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from casp_keras.core.arrays import Floats
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, check_choice, check_count, check_number
from casp_keras.core.simulation import simulate
from casp_keras.data.cells import get_column, to_labels
from casp_keras.data.durations import MINUTES_PER, read_durations, refuse_copy_of_durations
from casp_keras.data.features import find_levels
from casp_keras.data.log import Log
from casp_keras.data.numbers import to_numbers
from casp_keras.data.sessions import Sessions
from casp_keras.data.times import MINUTES_PER_DAY, kind_of_times, only_reading, time_readings
from casp_keras.policies.base import Policy

_HALF_DAY = MINUTES_PER_DAY / 2


def best_slot_length(log: Log, costs: Costs, *, at_opening: int = 1) -> float:
    """The slot length with the least cost on the log's sessions. The cost is convex in it."""
    durations = log.sessions.pad(log.durations)
    search = minimize_scalar(
        lambda length: _slot_cost(durations, costs, length, at_opening),
        bounds=(0, durations.max()),
        method="bounded",
        options={"xatol": 1e-5 * max(np.median(log.durations), 1e-3)},
    )
    return float(search.x)


def _slot_cost(durations: Floats, costs: Costs, length: float, at_opening: int) -> float:
    starts = length * np.maximum(np.arange(durations.shape[1]) - (at_opening - 1), 0)
    return float(simulate(starts, durations, costs).cost.mean())


@dataclass(kw_only=True, repr=False, eq=False)
class EqualSlots(Policy):
    """Every job gets one `length`: the "best" on the log, the "mean" duration, or so many minutes."""

    length: str | float = "best"
    _saved = ("length_", "mean_")

    def _fit(self, log: Log) -> None:
        self.mean_ = float(log.durations.mean())
        if isinstance(self.length, str):
            check_choice("length", self.length, ("best", "mean"))
            self.length_ = best_slot_length(log, self.costs) if self.length == "best" else self.mean_
        else:
            self.length_ = check_number("length", self.length)

    def _allowances(self, table: pd.DataFrame, sessions: Sessions) -> Floats:
        return np.where(sessions.followed, self.length_, self.mean_)


@dataclass(kw_only=True, repr=False, eq=False)
class BaileyWelch(Policy):
    """Several jobs are booked at the opening, and the rest in equal slots of the best length.

    `at_opening` is how many. By default it is whichever of 2, 3 and 4 is best on the log.
    """

    at_opening: int | None = None
    _saved = ("at_opening_", "length_", "mean_")

    def _fit(self, log: Log) -> None:
        counts = (2, 3, 4) if self.at_opening is None else (check_count("at_opening", self.at_opening),)
        rules = [(best_slot_length(log, self.costs, at_opening=count), count) for count in counts]
        durations = log.sessions.pad(log.durations)
        self.length_, self.at_opening_ = min(rules, key=lambda rule: _slot_cost(durations, self.costs, *rule))
        self.mean_ = float(log.durations.mean())

    def _allowances(self, table: pd.DataFrame, sessions: Sessions) -> Floats:
        slots = self.length_ * (np.arange(sessions.rows.shape[1]) >= self.at_opening_ - 1)
        return np.where(sessions.followed, slots, self.mean_)


@dataclass(kw_only=True, repr=False, eq=False)
class CategoryMean(Policy):
    """Each job gets the mean duration of its category, and an unseen one gets the overall mean.

    `category` is a column. By default it is the feature whose means best predict jobs left out of them.
    """

    category: Hashable | None = None
    _saved = ("category_", "means_", "mean_")

    def _fit(self, log: Log) -> None:
        durations = pd.Series(log.durations)
        self.mean_ = float(durations.mean())

        def groups(name: Hashable) -> Any:
            return durations.groupby(to_labels(get_column(log.table, name)).to_numpy())

        def left_out_error(name: Hashable) -> float:
            others = groups(name).transform("size") - 1
            means = (groups(name).transform("sum") - durations) / others.where(others > 0)
            return float(((means.fillna(self.mean_) - durations) ** 2).mean())

        self.category_ = min(log.features, key=left_out_error, default=None) if self.category is None else self.category
        if self.category is not None:
            refuse_copy_of_durations(get_column(log.table, self.category), log.durations)
        self.means_ = {} if self.category_ is None else groups(self.category_).mean().to_dict()

    def _allowances(self, table: pd.DataFrame, sessions: Sessions) -> Floats:
        if self.category_ is None:
            return np.full(sessions.rows.shape, self.mean_)
        levels = find_levels(to_labels(get_column(table, self.category_)), list(self.means_))
        return sessions.pad(np.array([*self.means_.values(), self.mean_])[levels])


@dataclass(kw_only=True, repr=False, eq=False)
class BookedTimes(Policy):
    """The schedule in the table's own column `booked`: allowances in `unit`, or appointment times.

    Where jobs were served out of their booked order, the k-th served takes the k-th appointment time.
    """

    booked: Hashable | None = None
    unit: str = "minutes"
    _saved = ("mean_",)

    def _fit(self, log: Log) -> None:
        if self.booked is None:
            raise CaspError("Booked times need the column that holds them, but none was named. Give booked.")
        check_choice("unit", self.unit, tuple(MINUTES_PER))
        self.mean_ = float(log.durations.mean())
        cells = get_column(log.table, self.booked)
        refuse_copy_of_durations(cells, log.durations)
        # A misread column would make a terrible baseline, and so a large and false saving.
        allowances, followed = self._allowances(log.table, log.sessions), log.sessions.followed
        mean = float(allowances[followed].mean())
        steps = np.diff(allowances, axis=1)[followed[:, :-1]]
        climbs = _holds_allowances(cells) and len(steps) >= 10 and (steps > 0).mean() > 0.9
        if climbs or not self.mean_ / 4 <= mean <= 4 * self.mean_:
            raise CaspError(
                f"Column {cells.name!r} must hold each job's allowance as a number of {self.unit}, or its "
                f"appointment time as H:MM, but read so it books {mean:,.1f} minutes a job"
                f"{', more for each later job,' if climbs else ''} where jobs take {self.mean_:,.1f}. Convert it."
            )

    def _allowances(self, table: pd.DataFrame, sessions: Sessions) -> Floats:
        cells = get_column(table, self.booked)
        if _holds_allowances(cells):
            return sessions.pad(read_durations(cells, self.unit).to_numpy())

        def gaps(times: Floats) -> Floats:
            starts = sessions.pad(times, np.nan)
            if kind_of_times(cells) == "clock":  # A long step back is midnight, or noon on a 12-hour clock.
                half_days = np.maximum(np.ceil(-np.diff(starts, axis=1) / _HALF_DAY - 0.5), 0)
                starts[:, 1:] += _HALF_DAY * half_days.cumsum(axis=1)
            steps = np.diff(np.sort(starts, axis=1), axis=1, append=np.nan)
            return sessions.unpad(np.where(sessions.followed, steps, self.mean_))

        return sessions.pad(only_reading([gaps(times) for times in time_readings(cells)], cells))


def _holds_allowances(cells: pd.Series) -> bool:
    numbers, is_text = to_numbers(cells)
    return bool(pd.api.types.is_timedelta64_dtype(cells) or np.isfinite(numbers).sum() >= is_text.sum())
