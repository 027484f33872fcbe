"""The rules of thumb that clinics book with."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize, minimize_scalar

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.errors import check_choice, check_count, check_number
from casp_keras.core.layout import Slots
from casp_keras.core.replay import serve
from casp_keras.core.rules import JOB_RULES
from casp_keras.core.terms import Terms
from casp_keras.files.cells.columns import distinct_labels, find_column, get_column
from casp_keras.files.cells.durations import refuse_copy_of_durations
from casp_keras.files.cells.spellings import merged_labels
from casp_keras.forecast.levels import Levels, is_concealed
from casp_keras.forecast.unusable import refuse_all_new
from casp_keras.logs.log import Log, as_names
from casp_keras.logs.sessions import Sessions
from casp_keras.policies.base import Policy
from casp_keras.policies.estimator import OVERTIME, WORDS

_SESSIONS_TO_REPLAY = 1000
_LENGTHS_TO_TRY = 40


def best_slots(log: Log, costs: Costs) -> Slots:
    """Return the equal slots that cost least on the log's sessions. Stagger several servers if that is cheaper."""
    in_step, *staggered = Slots.each_way(best_slot_length(log, costs), log.run.servers)
    if not staggered:
        return in_step
    sample = _sample(log)
    places = _places(log)

    def cost(slots: Slots) -> float:
        return float(sample.outcome(slots.allowances(places, log.run.servers), costs).cost.mean())

    def best_near(slots: Slots) -> Slots:
        search = {"method": "Nelder-Mead", "bounds": [(0, None)] * 2, "options": {"maxfev": 80}}
        return Slots(*minimize(lambda pair: cost(Slots(*pair)), slots, **search).x.tolist())

    return min([in_step, *map(best_near, staggered)], key=cost)


def best_slot_length(log: Log, costs: Costs, *, at_opening: int = 1) -> float:
    """Return the slot length with the least cost on the log's sessions, as they ran."""
    cost = _slot_cost(log, costs, at_opening)
    longest = log.workload(costs).work.max()
    options = {"xatol": 1e-5 * max(np.median(log.durations[log.served]), 1e-3)}

    def best_between(low: float, high: float) -> float:
        return float(minimize_scalar(cost, bounds=(low, high), method="bounded", options=options).x)

    if _is_plain(log):  # Only then is the cost convex in the length.
        return best_between(0, longest)
    usual = log.mean_duration + log.rules.common.extra_work
    lengths = np.r_[0, np.linspace(usual / 2, 2 * usual, _LENGTHS_TO_TRY), max(longest, 3 * usual)]
    best = 1 + np.argmin([cost(length) for length in lengths[1:-1]])
    return min(best_between(lengths[best - 1], lengths[best + 1]), float(lengths[best]), key=cost)


def _is_plain(log: Log) -> bool:
    return log.run.holes is None and log.run.conditions(log.sessions[:1]).is_one_punctual_queue


def _slot_cost(log: Log, costs: Costs, at_opening: int) -> Callable[[float], float]:
    """Return the mean cost of the log's sessions, as a function of the slot length."""
    if _is_plain(log):
        workload = log.workload(costs)
        slots = np.broadcast_to(
            np.maximum(np.arange(workload.work.shape[1]) - (at_opening - 1), 0), workload.work.shape
        )
        return lambda length: float(serve(length * slots, workload, costs).cost.mean())
    sample = _sample(log)
    has_slot = _places(log) >= at_opening - 1
    return lambda length: float(sample.outcome(np.where(has_slot, length, 0.0), costs).cost.mean())


def _sample(log: Log) -> Log:
    return replace(log, sessions=log.sessions[:: math.ceil(len(log.sessions) / _SESSIONS_TO_REPLAY)])


def _places(log: Log) -> Ints:
    """Return each row's place in its session, from 0. The log's sessions need not cover all rows."""
    places = np.zeros(len(log.table), np.intp)
    places[np.sort(log.sessions.jobs)] = log.sessions.positions - 1
    return places


@dataclass(kw_only=True, repr=False, eq=False)
class EqualSlots(Policy):
    """Slots of one `length`: the "best" on the log, the "mean" duration plus turnover, or a number of minutes.

    With several servers, the "best" slots are staggered if that is cheaper, so that the servers take turns.
    """

    length: str | float = "best"
    _saved = ("length_", "stagger_", "mean_")

    def _fit(self, log: Log) -> None:
        self.mean_ = log.mean_duration
        self.stagger_ = None
        if isinstance(self.length, str):
            check_choice("length", self.length, ("best", "mean"))
            mean = self.mean_ + log.rules.common.extra_work
            self.length_, self.stagger_ = best_slots(log, self.costs) if self.length == "best" else Slots(mean)
        else:
            self.length_ = check_number("length", self.length)

    def _ignores(self) -> tuple[str, ...]:
        return (*JOB_RULES, OVERTIME) if self.length == "mean" else ()

    def _title(self) -> str:
        return f"EqualSlots(length={self.length!r})"

    def _allowances(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Floats:
        servers = terms.rules.servers
        places = np.arange(sessions.rows.shape[1])
        slots = Slots(self.length_, self.stagger_ if servers > 1 else None)
        return np.where(sessions.followed, slots.allowances(places, servers), self.mean_)


@dataclass(kw_only=True, repr=False, eq=False)
class BaileyWelch(Policy):
    """A rule that books several jobs at the opening, and the rest in equal slots of the best length.

    `at_opening` is how many. By default it is whichever of 2, 3 and 4 is best on the log.
    """

    at_opening: int | None = None
    _saved = ("at_opening_", "length_", "mean_")

    def _fit(self, log: Log) -> None:
        counts = (2, 3, 4) if self.at_opening is None else (check_count("at_opening", self.at_opening),)
        lengths = {count: best_slot_length(log, self.costs, at_opening=count) for count in counts}
        self.at_opening_ = min(counts, key=lambda count: _slot_cost(log, self.costs, count)(lengths[count]))
        self.length_ = lengths[self.at_opening_]
        self.mean_ = log.mean_duration

    def _allowances(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Floats:
        slots = self.length_ * (np.arange(sessions.rows.shape[1]) >= self.at_opening_ - 1)
        return np.where(sessions.followed, slots, self.mean_)


@dataclass(kw_only=True, repr=False, eq=False)
class CategoryMean(Policy):
    """A rule that gives each job its category's mean duration plus turnover. An unseen category has the overall mean.

    `category` is a column. By default it is the feature whose means best predict jobs left out of them.
    """

    category: Hashable | None = None
    _saved = ("category_", "means_", "mean_", "salt_")

    def _fit(self, log: Log) -> None:
        table = log.table[log.served]
        durations = pd.Series(log.durations[log.served])
        self.mean_ = log.mean_duration

        def groups(name: Hashable) -> Any:
            return durations.groupby(merged_labels(get_column(table, name)).to_numpy())

        def left_out_means(name: Hashable) -> pd.Series:
            others = groups(name).transform("size") - 1
            return ((groups(name).transform("sum") - durations) / others.where(others > 0)).fillna(self.mean_)

        self.category_ = self.category
        self.means_ = {}
        self.salt_ = ""
        if self.category is None:
            errors = {name: ((left_out_means(name) - durations) ** 2).mean() for name in log.features}
            self.category_ = min(errors, key=errors.__getitem__, default=None)
        else:
            refuse_copy_of_durations(get_column(table, self.category), durations.to_numpy())
        if self.category_ is not None:
            found = groups(self.category_).agg(["mean", "size"])
            levels = Levels.concealing(found.index.tolist(), found["size"].tolist())
            self.means_ = dict(zip(levels.names, found["mean"].tolist(), strict=True))
            self.salt_ = levels.salt
            means = np.full(len(log.table), self.mean_)
            means[log.served] = left_out_means(self.category_)
            self._fit_forecast(log, effect=self._log_ratio(means))

    def _ignores(self) -> tuple[str, ...]:
        return *JOB_RULES, OVERTIME, WORDS

    def _as_list(self, jobs: Any, terms: Terms | None = None) -> pd.DataFrame:
        table = super()._as_list(jobs, terms)
        can_recur = self.means_ and self.category_ not in as_names(self.session)
        if can_recur and find_column(table, self.category_) is not None:
            # New categories are at most as likely as rare ones.
            novelty = float(np.mean([is_concealed(name) for name in self.means_]))
            refuse_all_new(get_column(table, self.category_), Levels(list(self.means_), self.salt_), novelty)
        return table

    def _allowances(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Floats:
        return sessions.pad(self._means(table)) + terms.rules.common.extra_work * sessions.followed

    def _known_effect(self, table: pd.DataFrame) -> Floats:
        return self._log_ratio(self._means(table))

    def _means(self, table: pd.DataFrame) -> Floats:
        if self.category_ is None:
            return np.full(len(table), self.mean_)
        which, labels = distinct_labels(get_column(table, self.category_))
        levels = Levels(list(self.means_), self.salt_).find(labels.tolist())[which]
        return np.array([*self.means_.values(), self.mean_])[levels]

    def _log_ratio(self, means: Floats) -> Floats:
        return np.log(np.maximum(means / self.mean_, 0.02))
