"""The rules of thumb that clinics book with."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from casp_keras.core.arrays import Floats
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, check_choice, check_count, check_number, warn
from casp_keras.core.rules import Workload
from casp_keras.core.simulation import serve
from casp_keras.data.cells import get_column, to_labels
from casp_keras.data.durations import MINUTES_PER, read_durations, refuse_copy_of_durations
from casp_keras.data.features import find_levels
from casp_keras.data.numbers import to_numbers
from casp_keras.data.sessions import Sessions
from casp_keras.data.times import MINUTES_PER_DAY, kind_of_times, only_reading, time_readings
from casp_keras.logs.log import Log
from casp_keras.policies.base import NO_SHOWS, OVERTIME, WAIT_COSTS, Policy
from casp_keras.policies.forecast import Outlook

_HALF_DAY = MINUTES_PER_DAY / 2


def best_slot_length(log: Log, costs: Costs, *, at_opening: int = 1) -> float:
    """The slot length with the least cost on the log's sessions. The cost is convex in it."""
    workload = log.workload(costs)
    search = minimize_scalar(
        lambda length: _slot_cost(workload, costs, length, at_opening),
        bounds=(0, workload.work.max()),
        method="bounded",
        options={"xatol": 1e-5 * max(np.median(log.durations[log.served]), 1e-3)},
    )
    return float(search.x)


def _slot_cost(workload: Workload, costs: Costs, length: float, at_opening: int) -> float:
    starts = length * np.maximum(np.arange(workload.work.shape[1]) - (at_opening - 1), 0)
    return float(serve(np.broadcast_to(starts, workload.work.shape), workload, costs).cost.mean())


def _mean_duration(log: Log) -> float:
    return float(log.durations[log.served].mean())


@dataclass(kw_only=True, repr=False, eq=False)
class EqualSlots(Policy):
    """Every job gets one `length`: the "best" on the log, the "mean" duration plus turnover, or so many minutes."""

    length: str | float = "best"
    _saved = ("length_", "mean_")

    def _fit(self, log: Log) -> None:
        self.mean_ = _mean_duration(log)
        if isinstance(self.length, str):
            check_choice("length", self.length, ("best", "mean"))
            mean = self.mean_ + log.rules.turnover
            self.length_ = best_slot_length(log, self.costs) if self.length == "best" else mean
        else:
            self.length_ = check_number("length", self.length)

    def _ignores(self) -> tuple[str, ...]:
        return (NO_SHOWS, WAIT_COSTS, OVERTIME) if self.length == "mean" else ()

    def _title(self) -> str:
        return f"EqualSlots(length={self.length!r})"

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
        workload = log.workload(self.costs)
        self.length_, self.at_opening_ = min(rules, key=lambda rule: _slot_cost(workload, self.costs, *rule))
        self.mean_ = _mean_duration(log)

    def _allowances(self, table: pd.DataFrame, sessions: Sessions) -> Floats:
        slots = self.length_ * (np.arange(sessions.rows.shape[1]) >= self.at_opening_ - 1)
        return np.where(sessions.followed, slots, self.mean_)


@dataclass(kw_only=True, repr=False, eq=False)
class CategoryMean(Policy):
    """Each job gets the mean duration of its category plus turnover, and an unseen one gets the overall mean.

    `category` is a column. By default it is the feature whose means best predict jobs left out of them.
    """

    category: Hashable | None = None
    _saved = ("category_", "means_", "mean_")

    def _fit(self, log: Log) -> None:
        table, durations = log.table[log.served], pd.Series(log.durations[log.served])
        self.mean_ = _mean_duration(log)

        def groups(name: Hashable) -> Any:
            return durations.groupby(to_labels(get_column(table, name)).to_numpy())

        def left_out_means(name: Hashable) -> pd.Series:
            others = groups(name).transform("size") - 1
            return ((groups(name).transform("sum") - durations) / others.where(others > 0)).fillna(self.mean_)

        self.category_, self.means_ = self.category, {}
        if self.category is None:
            errors = {name: ((left_out_means(name) - durations) ** 2).mean() for name in log.features}
            self.category_ = min(errors, key=errors.__getitem__, default=None)
        else:
            refuse_copy_of_durations(get_column(table, self.category), durations.to_numpy())
        if self.category_ is not None:
            self.means_, means = groups(self.category_).mean().to_dict(), np.full(len(log.table), self.mean_)
            means[log.served] = left_out_means(self.category_)
            self.forecast_ = self._pooled_forecast(log, self._log_ratio(means))

    def _ignores(self) -> tuple[str, ...]:
        return NO_SHOWS, WAIT_COSTS, OVERTIME

    def _allowances(self, table: pd.DataFrame, sessions: Sessions) -> Floats:
        return sessions.pad(self._means(table)) + self.rules.turnover * sessions.followed

    def _known_effect(self, table: pd.DataFrame) -> Floats:
        return self._log_ratio(self._means(table))

    def _means(self, table: pd.DataFrame) -> Floats:
        if self.category_ is None:
            return np.full(len(table), self.mean_)
        levels = find_levels(to_labels(get_column(table, self.category_)), list(self.means_))
        return np.array([*self.means_.values(), self.mean_])[levels]

    def _log_ratio(self, means: Floats) -> Floats:
        return np.log(np.maximum(means / self.mean_, 0.02))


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
        self.mean_ = _mean_duration(log)
        cells = get_column(log.table, self.booked)
        refuse_copy_of_durations(cells[log.served], log.durations[log.served])
        # A misread column would make a terrible baseline, and so a large and false saving.
        allowances, followed = self._allowances(log.table, log.sessions), log.sessions.followed
        mean = float(allowances[followed].mean())
        steps = np.diff(allowances, axis=1)[followed[:, :-1]]
        climbs = _holds_allowances(cells) and len(steps) >= 10 and (steps > 0).mean() > 0.9
        if climbs or not self.mean_ * log.served.mean() / 4 <= mean <= 4 * (self.mean_ + log.rules.turnover):
            raise CaspError(
                f"Column {cells.name!r} must hold each job's allowance as a number of {self.unit}, or its "
                f"appointment time as H:MM, but read so it books {mean:,.1f} minutes a job"
                f"{', more for each later job,' if climbs else ''} where jobs take {self.mean_:,.1f}. Convert it."
            )
        turnover = log.rules.turnover
        if turnover and _holds_allowances(cells) and mean < (self.mean_ + turnover / 2) * log.served.mean():
            warn(
                f"Column {cells.name!r} is taken as the time to the next appointment, and leaves little for turnover. "
                "If it is the planned duration alone, the saving is overstated: name the appointment times instead."
            )

    def _to_grid(self, allowances: Floats, table: pd.DataFrame, sessions: Sessions, slot: float) -> Floats:
        warn(f"The times as booked are not all on the grid of {slot:g} minutes, and are left as they are.")
        return allowances

    def _outlook(self, table: pd.DataFrame, sessions: Sessions) -> Outlook:
        raise CaspError("An order, expectations and replanning need a forecast, but booked times hold none. Fit ieo.")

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
