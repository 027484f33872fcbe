"""The half of a policy that scikit-learn knows: fitting, allowances and scores."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.exceptions import NotFittedError

from casp_keras.booking.grid import is_on_grid, to_grid
from casp_keras.booking.promised_lists import PromisedLists
from casp_keras.core.arrays import Floats, as_floats
from casp_keras.core.breaks import Breaks
from casp_keras.core.costs import Costs, check_costs
from casp_keras.core.errors import CaspError, warn
from casp_keras.core.promise import Promise
from casp_keras.core.queue import Conditions
from casp_keras.core.recursion import Outcome, to_start_times
from casp_keras.core.rules import JOB_RULES, Rules
from casp_keras.files.conventions import Conventions
from casp_keras.files.rights import denying
from casp_keras.forecast.encoding import Readings
from casp_keras.forecast.fitted import Forecast, session_folds
from casp_keras.forecast.outlook import Outlook
from casp_keras.forecast.sampling import SCENARIOS
from casp_keras.logs.inference import with_run
from casp_keras.logs.log import DurationColumns, Log, as_names, as_table
from casp_keras.logs.reader import DEFAULT_JOBS_PER_SESSION, Reader
from casp_keras.logs.run import Routine
from casp_keras.logs.selection import Choice, concealed
from casp_keras.logs.sessions import Sessions, group_by_count
from casp_keras.policies.inputs import Inputs, checked_weights
from casp_keras.policies.parameters import NestedParameters

_TOO_MANY_FOR_ONE = 1000
_WEIGHT = "casp_keras sample_weight"
OVERTIME = "overtime"
WORDS = "the words in a text"
SHARED_QUEUE = "the servers' shared queue"


class NotFitted(CaspError, NotFittedError):
    """A policy was used before `fit`."""


@dataclass(kw_only=True, repr=False, eq=False)
class Estimator(Reader, NestedParameters, ABC):
    """An estimator from a table of jobs to their allowances, in minutes. See `Scheduler` for the arguments."""

    # The fitted attributes that a model folder holds; None if the policy cannot be saved as data.
    _saved: ClassVar[tuple[str, ...] | None] = None
    _solves_each_list: ClassVar[bool] = False
    routine_ = Routine()
    timezone_ = cast(str | None, None)
    duration_source_ = cast(DurationColumns | None, None)
    _inputs = cast(Inputs | None, None)
    # The mode bits that its log or its folder withholds from other users, and so does whatever it writes.
    denied_ = 0
    # `keep` and `drop` as a model folder holds them, without the rare values of its log.
    choices_ = cast(dict[str, Choice] | None, None)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from past jobs `X`, a table or a file, and their durations `y`: minutes, or a column's name.

        Without `y`, they are the time from `start` to `end`.
        """
        return self.fit_log(self.read_log(X, y))

    def predict(self, X: Any) -> Floats:
        """Each row's allowance. No cost depends on that of a session's last job.

        Most policies give that job an estimate of its duration. The paper's network treats it like any other.

        Sessions are as in `schedule`. But without session columns, rows are cut into sessions as in
        `fit` if `jobs_per_session` was given or they are too many for one.
        """
        table = self._as_list(X)
        return self._checked_allowances(table, self._sessions_to_predict(table))

    def predict_quantiles(self, X: Any, levels: Sequence[float] = (0.1, 0.5, 0.9)) -> pd.DataFrame:
        """For each row, the minutes that its job stays under, if it comes, with the chances in `levels`.

        Sessions are as in `predict`.
        """
        chances = as_floats("levels", levels)
        if chances.ndim > 1 or not ((chances > 0) & (chances < 1)).all():
            raise CaspError(f"levels must be chances between 0 and 1, such as [0.5, 0.9], but are {levels!r}.")
        table = self._as_list(X)
        chances = np.atleast_1d(chances)
        outlook = self._outlook(table, self._sessions_to_predict(table))
        return pd.DataFrame(outlook.at_levels(chances), index=table.index, columns=chances)

    def simulate(self, X: Any, y: Any = None) -> Outcome:
        """What would have happened had the sessions of this log been booked by the policy."""
        return self._outcome(self._log_to_score(X, y))

    def score(self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None) -> float:
        """Minus the mean cost of a session, since scikit-learn takes higher to be better.

        With a `sample_weight` for each row, a session weighs as much as its rows do on average.
        """
        if sample_weight is None:
            return -float(self.simulate(X, y).cost.mean())
        log = self._log_to_score(X, y, sample_weight)
        weights = log.sessions.pad(log.table[_WEIGHT].to_numpy(), 0).sum(axis=1) / log.sessions.lengths
        if not weights.any():
            raise CaspError("Some session must count, but sample_weight is 0 for all. Give one a weight above 0.")
        return -float(np.average(self._outcome(log).cost, weights=weights))

    @property
    def n_features_in_(self) -> int:
        """How many columns the log had, whatever their use. The features among them are `features_`."""
        if self._inputs is None:
            raise AttributeError("n_features_in_ is set by fit.")
        return self._inputs.count

    @property
    def feature_names_in_(self) -> NDArray[np.object_]:
        """The names of all the log's columns, whatever their use."""
        if self._inputs is None or self._inputs.names is None:
            raise AttributeError("feature_names_in_ is set by a fit on columns with names.")
        return np.array(self._inputs.names, dtype=object)

    @property
    def takes_any_costs(self) -> bool:
        """Whether it plans each list from a forecast, so that one fit serves all costs."""
        return self._solves_each_list

    # The next six serve the package's other layers.

    def fit_log(self, log: Log, **options: Any) -> Self:
        """As `fit`, on what `read_log` gave."""
        self._fitted = False  # A fit that fails halfway must not pass for the previous one.
        self.features_ = log.features
        self.forecast_ = None
        self.timezone_ = Conventions.of(log.table).timezone
        with_a_role = [*self.columns_of_log(), log.duration_column]
        self._inputs = Inputs.of(log.table, optional=[name for name in with_a_role if name not in log.features])
        self.duration_source_ = log.duration_source or DurationColumns(duration=log.duration_column)
        self.routine_ = Routine.of(log.run, log.sessions, log.served, log.rules)
        self._warn_of_ignored(log)
        self.choices_ = {name: concealed(log.whole_table, getattr(self, name)) for name in ("keep", "drop")}
        self.denied_ = Conventions.of(log.table).denied
        with denying(self.denied_):
            self._fit(log, **options)
        self.forecast_ = self.forecast_ or self._pooled_forecast(log)
        self._fitted = True
        return self

    def book_log(self, log: Log, promise: Promise | None = None) -> tuple[Floats, Floats]:
        """Each row's allowance, and the (sessions, jobs) start times that the log's sessions would have had."""
        if promise is not None:
            return self._lists_of_log(log).of_log(log, promise)
        allowances = self._checked_allowances(log.table, log.sessions)
        if self._has_own_times(log.table):
            return allowances, to_start_times(log.sessions.pad(allowances, 0))
        return allowances, log.start_times(allowances)

    def read_later_log(self, jobs: Any, durations: Any = None) -> Log:
        """Sessions to score, read as the log was. By default the durations are in the same columns too."""
        log = self._log_to_score(jobs, self.duration_source_ if durations is None else durations)
        return replace(log, features=self.features_)

    def outlook_of_log(self, log: Log) -> Outlook:
        """The forecast of each of its rows."""
        return self._outlook(log.table, log.sessions)

    def to_state(self) -> dict[str, Any]:
        """What it has learned, as data."""
        forecast = self.forecast_ and self.forecast_.to_config(getattr(self, "encoder_", None))
        own = {name: getattr(self, name) for name in ("features_", *(self._saved or ()))}
        own["duration_source_"] = self.duration_source_ and asdict(self.duration_source_)
        own["inputs"] = self._inputs and asdict(self._inputs)
        return own | {"forecast_": forecast, "routine_": asdict(self.routine_), "timezone_": self.timezone_}

    def restore(self, state: dict[str, Any]) -> None:
        for name in ("features_", "timezone_", *(self._saved or ())):
            setattr(self, name, state[name])
        forecast = state["forecast_"]
        self.forecast_ = forecast and Forecast.from_config(forecast, getattr(self, "encoder_", None))
        self.routine_ = Routine.from_config(state["routine_"])
        self.duration_source_ = state["duration_source_"] and DurationColumns(**state["duration_source_"])
        self._inputs = state["inputs"] and Inputs(**state["inputs"])
        self._fitted = True

    def _warn_of_ignored(self, log: Log) -> None:
        titles = {name: JOB_RULES[name].title for name in self.rules.per_job}
        others = {OVERTIME: self.costs.overtime, WORDS: log.text, SHARED_QUEUE: self.rules.servers > 1}
        titles |= {name: name for name, is_on in others.items() if is_on}
        if ignored := [titles[name] for name in self._ignores() if name in titles]:
            warn(f"{self._title()} is scored under all rules, but its times take no account of {' or '.join(ignored)}.")

    def _outcome(self, log: Log) -> Outcome:
        _, starts = self.book_log(log)
        return log.replay(starts, self.costs)

    def _sessions_to_predict(self, table: pd.DataFrame) -> Sessions:
        if not as_names(self.session) and (self.jobs_per_session or len(table) > _TOO_MANY_FOR_ONE):
            return group_by_count(table, self.jobs_per_session or DEFAULT_JOBS_PER_SESSION, None)
        return self.sessions_to_schedule(table)

    def _log_to_score(self, jobs: Any, durations: Any, weights: ArrayLike | None = None) -> Log:
        if self._inputs is not None:
            self._inputs.check(jobs)
        if weights is not None:  # As a column, they stay with their rows when others are left out.
            table = as_table(jobs, self.columns_of_log())
            jobs = table.assign(**{_WEIGHT: checked_weights(weights, len(table))})
        return with_run(self.read_jobs(jobs, durations), self.rules, self.seed)

    def _as_list(self, jobs: Any) -> pd.DataFrame:
        """The jobs as a table, in the log's time zone unless they have their own."""
        if self._inputs is not None:
            self._inputs.check(jobs)
        table = as_table(jobs, self.columns_to_schedule())
        conventions = Conventions.of(table)
        if conventions.timezone is not None or self.timezone_ is None:
            return table
        return replace(conventions, timezone=self.timezone_).attach(table)

    def _fit(self, log: Log) -> None:
        """Learn, and set `forecast_` if the policy knows more than the durations pooled."""

    @abstractmethod
    def _allowances(self, table: pd.DataFrame, sessions: Sessions) -> Floats:
        """(sessions, jobs) allowances. Those of padding are ignored."""

    def _ignores(self) -> tuple[str, ...]:
        """What does not move its times: any of `JOB_RULES` by name, `OVERTIME`, `SHARED_QUEUE` and `WORDS`."""
        return ()

    def _title(self) -> str:
        return type(self).__name__

    def _pooled_forecast(self, log: Log, effect: Floats | float = 0.0) -> Forecast:
        readings = Readings.of(log.table, log.sessions, []).without_layout()
        return Forecast.fit(readings, log, session_folds(log.sessions, self.seed), effect)[0]

    def _outlook(self, table: pd.DataFrame, sessions: Sessions) -> Outlook:
        self._checked_forecast()
        return self._forecast_of(table, sessions)

    def _checked_forecast(self) -> Forecast:
        self._check_fitted()
        if self.forecast_ is None:
            raise CaspError(
                "A grid, an order, expectations, replanning and callers need the errors of held-out jobs, but this "
                "model was saved before models held them. Fit it again."
            )
        if self.forecast_.encoder.has_no_shows != (self.rules.no_show is not None):
            raise CaspError("Who comes is learned from the log, but the rule changed after that. Call fit again.")
        return self.forecast_

    def _forecast_of(self, table: pd.DataFrame, sessions: Sessions) -> Outlook:
        assert self.forecast_ is not None
        readings = Readings.of(table, sessions, self.forecast_.encoder.features)
        return self.forecast_.outlook(readings, self._read_rules(table), self.seed, self._known_effect(table))

    def _known_effect(self, table: pd.DataFrame) -> Floats | float:
        """What the policy knows of each row's log duration, beyond its forecast's encoder."""
        return 0.0

    def _forecast_columns(self, outlook: Outlook) -> dict[str, Floats]:
        """What `expect` adds of the forecast itself."""
        return {} if outlook.rules.no_show is None else {"no_show_chance": outlook.rules.no_show}

    def _expected_rules(self, table: pd.DataFrame, sessions: Sessions) -> Rules:
        """The rules, with each row's amounts and its chance of not coming."""
        return self._read_rules(table) if self.rules.no_show is None else self._outlook(table, sessions).rules

    def _adjusted(self, costs: Costs | None, **rules: Any) -> Self:
        """This policy with the costs, and those of the rules, that are not None."""
        given = {name: value for name, value in rules.items() if value is not None}
        costs = self.costs if costs is None else check_costs(costs)
        return copy.copy(self).set_params(costs=costs, rules=replace(self.rules, **given))

    def _costs_without_breaks(self, opening: float | None) -> Costs:
        """With the minutes that are left for work as the session's length."""
        if (length := self.costs.session_length) is None:
            return self.costs
        lost = Breaks.of(self.rules.breaks, opening).between(0.0, length)
        return replace(self.costs, session_length=float(length - lost))

    def _conditions(self, opening: float | None, jobs: int) -> Conditions:
        """Scenarios of how a session of so many jobs runs."""
        return self.routine_.draw(SCENARIOS, jobs, self.rules, opening, self.seed)

    def _promised_lists(
        self, table: pd.DataFrame, sessions: Sessions, openings: Sequence[float | None], breaks: Sequence[str]
    ) -> PromisedLists:
        rules = replace(self.rules, breaks=breaks)
        conditions = partial(self.routine_.draw, SCENARIOS, rules=rules, seed=self.seed)
        return PromisedLists(sessions, self._outlook(table, sessions).draw, conditions, openings, rules.servers)

    def _lists_of_log(self, log: Log) -> PromisedLists:
        opening = log.run.opening
        firsts = log.sessions.rows[:, 0]
        openings = [None] * len(firsts) if opening is None else opening[firsts].tolist()
        return self._promised_lists(log.table, log.sessions, openings, log.run.breaks)

    def _has_own_times(self, table: pd.DataFrame) -> bool:
        """Whether the allowances are the steps between given times, which no break or server may move."""
        return False

    def __sklearn_is_fitted__(self) -> bool:
        return getattr(self, "_fitted", False)

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFitted(f"This {type(self).__name__} has learned nothing yet. Call fit first.")

    def _checked_allowances(self, table: pd.DataFrame, sessions: Sessions) -> Floats:
        self._check_fitted()
        padded = self._allowances(table, sessions)
        slot = self.rules.slot
        allowances = sessions.unpad(padded).astype(np.float64)
        if slot is None or is_on_grid(padded[sessions.followed], slot).all():
            return allowances
        return self._to_grid(allowances, table, sessions)

    def _to_grid(self, allowances: Floats, table: pd.DataFrame, sessions: Sessions) -> Floats:
        return sessions.unpad(to_grid(allowances, sessions, self._outlook(table, sessions), self.costs))
