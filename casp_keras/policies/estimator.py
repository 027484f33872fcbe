"""What a policy learns and keeps, and the parts that it books with. None of it needs scikit-learn."""

import datetime as dt
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from casp_keras.booking.booker import Booker
from casp_keras.booking.callers.calls import Calls
from casp_keras.core.arrays import Floats, as_floats
from casp_keras.core.costs import Costs, check_costs
from casp_keras.core.errors import CaspError, check_count, warn, withholding_warnings
from casp_keras.core.promise import Promise
from casp_keras.core.recursion import Outcome
from casp_keras.core.rules import JOB_RULES, NO_RULES, Rules, check_rules
from casp_keras.core.terms import Terms
from casp_keras.files.cells.columns import find_column, get_column, plain_name
from casp_keras.files.cells.times import clock_minutes
from casp_keras.files.conventions import Conventions
from casp_keras.files.rights import denying
from casp_keras.forecast.callers.demand import Demand
from casp_keras.forecast.encoding import Encoded, FeatureEncoder, Readings
from casp_keras.forecast.fitted import Forecast, History, session_folds
from casp_keras.forecast.forecaster import Forecaster
from casp_keras.forecast.history.forgetting import check_forgettable, forgetting
from casp_keras.forecast.history.memory import Memory
from casp_keras.forecast.learning import learn_readings
from casp_keras.forecast.outlook import Outlook
from casp_keras.forecast.turnovers import TurnoverForecast
from casp_keras.forecast.unusable import refuse_unusable
from casp_keras.forecast.updating import as_foreseen, with_log
from casp_keras.forecast.visits import VisitColumns
from casp_keras.logs.lists import ListReader, read_rules
from casp_keras.logs.log import Columns, DurationColumns, Log, as_names, as_table
from casp_keras.logs.reader import Reader
from casp_keras.logs.routine import Routine
from casp_keras.logs.selection import Choice, concealed
from casp_keras.logs.sessions import Sessions, group_by_count
from casp_keras.policies.inputs import Inputs, checked_weights
from casp_keras.solvers.next_time import Limits

_WEIGHT = "casp_keras sample_weight"
OVERTIME = "overtime"
WORDS = "the words in a text"
SHARED_QUEUE = "the servers' shared queue"
# The fitted parts that a model folder holds as their fields, and the function that rebuilds each.
_PARTS: dict[str, Callable[[Any], Any]] = {
    "encoder_": FeatureEncoder.from_config,
    "demand_": Demand.from_config,
    "routine_": Routine.from_config,
    "duration_source_": lambda config: DurationColumns(**config),
}


# A dataclass writes the keyword-only constructor that scikit-learn inspects, inherited fields included.
@dataclass(kw_only=True, repr=False, eq=False)
class Estimator(ABC):
    """An estimator from a table of jobs to their allowances, in minutes. See `Scheduler` for the arguments."""

    costs: Costs = field(default=Costs())
    rules: Rules = field(default=NO_RULES)
    session: Columns = None
    jobs_per_session: int | None = None
    order: Hashable | None = None
    features: Columns = None
    seed: int = 0
    categories: Columns = None
    text: Columns = None
    skip_bad_rows: bool = False
    keep: Choice = None
    drop: Choice = None
    drop_repeats: Hashable | None = None
    booked: Hashable | None = None
    arrived: Hashable | None = None
    start: Hashable | None = None
    end: Hashable | None = None
    history: Columns = None
    date: Hashable | None = None
    lead: int = 1
    walk_ins: bool = False
    rota: Any = None

    # The fitted attributes that a model folder holds; None if the policy cannot be saved as data.
    _saved: ClassVar[tuple[str, ...] | None] = None
    _not_fitted: ClassVar[type[CaspError]] = CaspError
    _solves_each_list: ClassVar[bool] = False
    _forecasts_from_features: ClassVar[bool] = False
    forecast_ = cast(Forecast | None, None)
    encoder_ = cast(FeatureEncoder, None)
    demand_ = cast(Demand | None, None)
    routine_ = Routine()
    turnovers_ = cast(TurnoverForecast | None, None)
    timezone_ = cast(str | None, None)
    duration_source_ = cast(DurationColumns | None, None)
    _inputs = cast(Inputs | None, None)
    _costs_when_cloned = cast(Costs | None, None)
    # The permission bits that the log or the model folder denies other users. Whatever the policy writes does too.
    denied_ = 0
    # `keep` and `drop` as a model folder holds them, without the rare values of its log.
    choices_ = cast(dict[str, Choice] | None, None)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from past jobs `X`, a table or a file, and their durations `y`: minutes, or a column's name.

        Without `y`, they are the time from `start` to `end`.
        """
        return self.fit_log(self.read_log(X, y))

    def partial_fit(self, X: Any = None, y: Any = None, *, forget: Mapping[Any, Any] | None = None) -> Self:
        """Take newer jobs into the history of a policy with `history` or a `date`. Jobs that it has count once.

        Args:
            X, y: As in `fit`, which a first call is. By default the durations are read as they were then.
            forget: A column of the history, and the value or values to erase: `{"patient": "P123"}`.
        """
        if not self.__sklearn_is_fitted__() and X is not None:
            self.fit(X, y)
            return self.partial_fit(forget=forget) if forget else self
        memory = self.memory()
        if not isinstance(forget or {}, Mapping):
            raise CaspError('forget maps a column to the values to erase, as in {"patient": "P123"}. Give a dict.')
        for column in forget or ():
            check_forgettable(memory, column, self.features_)
        if X is not None:
            log = self._jobs_to_score(X, self.duration_source_ if y is None else y)
            self.take_in(replace(log, table=self._as_list(log.table)))
        for column, values in (forget or {}).items():
            smaller = forgetting(self.memory(), column, as_names(values))
            self.forecast_ = replace(cast(Forecast, self.forecast_), memory=smaller)
        return self

    def predict(self, X: Any) -> Floats:
        """Return each row's allowance. No cost depends on that of a session's last job.

        Most policies give that job an estimate of its duration. The paper's network treats it like any other.

        Sessions are as in `schedule`, unless the policy has `jobs_per_session`: then rows are cut as in `fit`.
        """
        table = self._as_list(X)
        return self.booker().allowances(table, self._sessions_to_predict(table))

    def predict_quantiles(self, X: Any, levels: Sequence[float] = (0.1, 0.5, 0.9)) -> pd.DataFrame:
        """Return for each row the minutes that its job stays under, if it comes, with the chances in `levels`.

        Sessions are as in `predict`.
        """
        chances = as_floats("levels", levels)
        if chances.ndim > 1 or not ((chances > 0) & (chances < 1)).all():
            raise CaspError(f"levels must be chances between 0 and 1, such as [0.5, 0.9], but are {levels!r}.")
        table = self._as_list(X)
        chances = np.atleast_1d(chances)
        outlook = self.booker().outlook(table, self._sessions_to_predict(table))
        return pd.DataFrame(outlook.at_levels(chances), index=table.index, columns=chances)

    def simulate(self, X: Any, y: Any = None) -> Outcome:
        """Replay the sessions of this log as the policy would have booked them."""
        return self._outcome(self._log_to_score(X, y), self.costs)

    def score(self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None) -> float:
        """Return minus the mean cost of a session, since scikit-learn takes higher to be better.

        With a `sample_weight` for each row, a session weighs as much as its rows do on average. A clone is scored at
        the costs that it was cloned with, or a search over them would choose the lowest prices.
        """
        prices = self._costs_when_cloned or self.costs
        if prices != self.costs:
            warn(f"A search compares its candidates at one set of prices, so this clone is scored at {prices}.")
        log = self._log_to_score(X, y, sample_weight)
        costs = self._outcome(log, prices).cost
        if sample_weight is None:
            return -float(costs.mean())
        weights = log.sessions.pad(log.table[_WEIGHT].to_numpy(), 0).sum(axis=1) / log.sessions.lengths
        if not weights.any():
            raise CaspError("Some session must count, but sample_weight is 0 for all. Give one a weight above 0.")
        return -float(np.average(costs, weights=weights))

    def read_log(self, jobs: Any, durations: Any = None) -> Log:
        """Check the settings and the log as `fit` does, without fitting."""
        return self.reader().read_log(jobs, durations)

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

    # The methods below are for the package's other layers, not for users.

    def reader(self, *, as_fitted: bool = False) -> Reader:
        """Return the part that reads logs: by the settings, or `as_fitted` with the features that the fit found."""
        settings: dict[str, Any] = {one.name: getattr(self, one.name, None) for one in fields(Reader)}
        reader = Reader(**settings)
        mean = None if self.turnovers_ is None else self.turnovers_.mean
        return replace(reader, features=self.features_, text=None, turnover_=mean) if as_fitted else reader

    def forecaster(self) -> Forecaster:
        """Return the part that forecasts, without what a network adds to whole lists."""
        self._check_fitted()
        if self.forecast_ is None:
            raise CaspError(
                "A grid, an order, expectations, replanning and callers need the errors of held-out jobs, but this "
                "model was saved before models held them. Fit it again."
            )
        if self.forecast_.encoder.has_no_shows != (self.rules.no_show is not None):
            raise CaspError("Who comes is learned from the log, but the rule changed after that. Call fit again.")
        return Forecaster(
            forecast=self.forecast_,
            demand=self.demand_,
            routine=self.routine_,
            seed=self.seed,
            effect=self._known_effect,
            turnovers=self.turnovers_ if self.rules.learns_turnover else None,
        )

    def memory(self) -> Memory:
        """Return the part that holds the history."""
        self._check_fitted()
        if self.forecast_ is None or self.forecast_.memory is None:
            raise CaspError(
                "Only a model that keeps a history can be updated, but this one keeps none. Fit it again with "
                "--history (history) or --date (date), and the method ieo or ridge-saa."
            )
        return self.forecast_.memory

    def take_in(self, log: Log) -> None:
        """Add a log that has been read to the history."""
        self.forecast_ = with_log(cast(Forecast, self.forecast_), log, self._known_effect(log.table))
        self.denied_ |= Conventions.of(log.table).denied

    def history_of(self, log: Log) -> History | None:
        """Return how the policy keeps the history of this log, or None if it keeps none."""
        if not self.wants_history or not self.can_keep_history:
            return None
        columns = VisitColumns.of(log, as_names(self.history), self.date, as_names(self.session))
        if check_count("lead", self.lead) != 1 and columns.date is None:
            raise CaspError(f"A lead of {self.lead} days needs each job's day. Give --date (date).")
        return History(columns, int(self.lead))

    def terms(self, promise: Promise | None = None) -> Terms:
        """Return the policy's own terms."""
        if check_rules(self.rules).learns_turnover and self.turnovers_ is None:
            raise CaspError("The turnover is learned from the log, but the rule changed after that. Call fit again.")
        rules = self.rules.with_turnover(self.turnovers_.mean if self.turnovers_ else 0.0)
        return Terms(costs=check_costs(self.costs), rules=rules, promise=promise)

    def booker(self, terms: Terms | None = None) -> Booker:
        """Return the parts that book whole lists, by default under the policy's own terms."""
        self._check_fitted()
        terms = terms or self.terms()
        reader = ListReader(
            columns=replace(self.reader(as_fitted=True), rules=terms.rules).columns_to_schedule(),
            session=as_names(self.session),
            features=self.features_,
            image=self.reader().image,
            timezone=self.timezone_,
        )
        leaves_room = self.routine_.walk_ins is not None and self._leaves_room
        return Booker(
            terms=terms, reader=reader, forecast=self._outlook, planner=self._allowances, leaves_room=leaves_room
        )

    def terms_of_call(
        self, opens: Any, target_wait: float | None, target_share: float | None, costs: Costs | None, **rules: Any
    ) -> Terms:
        """Return the policy's terms, overruled by the arguments of one call."""
        opening = None if opens is None else clock_minutes(opens)
        return self.terms(Promise.of(target_wait, target_share)).as_stated(opening, costs, **rules)

    def rota_or_own(self, given: Any) -> Any:
        return self.rota if given is None else given

    def calls(
        self, terms: Terms, limits: Limits, earliest: str | dt.date | None, status: Hashable | None, rota: Any
    ) -> Calls:
        """Return the parts that book callers."""
        return Calls(
            forecaster=self.forecaster(),
            terms=terms,
            reader=self.booker(terms).reader,
            as_list=partial(self._as_list, terms=terms),
            limits=limits,
            earliest=earliest,
            status=status,
            rota=self.rota_or_own(rota),
        )

    def fit_log(self, log: Log, **options: Any) -> Self:
        """Fit on a log that `read_log` has read."""
        self._fitted = False  # A fit that fails halfway must not pass for the previous one.
        self.features_ = log.features
        self.forecast_ = None
        self.timezone_ = Conventions.of(log.table).timezone
        with_a_role = [*self.reader().columns_of_log(), log.duration_column]
        self._inputs = Inputs.of(log.table, optional=[name for name in with_a_role if name not in log.features])
        self.duration_source_ = log.duration_source or DurationColumns(duration=log.duration_column)
        self.turnovers_ = self._fit_turnovers(log) if self.rules.learns_turnover else None
        log = log if self.turnovers_ is None else self.turnovers_.in_log(log, self.seed)
        self.routine_ = Routine.of(log)
        self._warn_of_ignored(log)
        self.choices_ = {name: concealed(log.whole_table, getattr(self, name)) for name in ("keep", "drop")}
        self.denied_ = Conventions.of(log.table).denied
        with denying(self.denied_):
            self._fit(log, **options)
        if self.forecast_ is None:
            self._fit_forecast(log)
        self._fitted = True
        return self

    def read_later_log(self, jobs: Any, durations: Any = None) -> Log:
        """Read sessions to score as the log was read. By default the durations are in the same columns too."""
        log = self._log_to_score(jobs, self.duration_source_ if durations is None else durations)
        return replace(log, features=self.features_)

    def to_state(self) -> dict[str, Any]:
        """Return what the policy has learned, as data."""
        state = {name: getattr(self, name) for name in ("features_", "timezone_", *(self._saved or ()))}
        parts: dict[str, Any] = {name: getattr(self, name) for name in _PARTS} | {"inputs": self._inputs}
        state |= {name: part and asdict(part) for name, part in parts.items()}
        state["turnovers_"] = self.turnovers_ and self.turnovers_.to_config()
        return state | {"forecast_": self.forecast_ and self.forecast_.to_config(self.encoder_)}

    def restore(self, state: dict[str, Any]) -> None:
        """Restore what the policy had learned, from the data that `to_state` gave."""
        for name in ("features_", "timezone_", *(self._saved or ())):
            setattr(self, name, state[name])
        for name, from_config in _PARTS.items():
            setattr(self, name, state.get(name) and from_config(state[name]))
        self.forecast_ = state["forecast_"] and Forecast.from_config(state["forecast_"], self.encoder_)
        self.turnovers_ = state.get("turnovers_") and TurnoverForecast.from_config(state["turnovers_"])
        self._inputs = state["inputs"] and Inputs(**state["inputs"])
        self._fitted = True

    # A new policy overrides the methods below.

    def _fit(self, log: Log) -> None:  # noqa: B027
        """Learn from the log. Unless this calls `_fit_forecast`, the forecast pools all the log's durations."""

    @abstractmethod
    def _allowances(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Floats:
        """Return (sessions, jobs) allowances. Those of padding are ignored."""

    def _outlook(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Outlook:
        return self.forecaster().outlook(table, sessions, terms)

    def _known_effect(self, table: pd.DataFrame) -> Floats | float:
        """Return what the policy knows of each row's log duration, beyond its forecast's encoder."""
        return 0.0

    @property
    def can_keep_history(self) -> bool:
        """Whether the policy's times come from `forecast_.estimates`."""
        return False

    @property
    def _leaves_room(self) -> bool:
        """Whether the policy's times are planned from a forecast of the booked jobs, and so need room for walk-ins."""
        return self._solves_each_list

    def _ignores(self) -> tuple[str, ...]:
        """Name what the policy's times ignore: any of `JOB_RULES`, `OVERTIME`, `SHARED_QUEUE` and `WORDS`."""
        return ()

    def _title(self) -> str:
        return type(self).__name__

    @property
    def wants_history(self) -> bool:
        return bool(as_names(self.history)) or self.date is not None or self.lead != 1

    def _as_list(self, jobs: Any, terms: Terms | None = None) -> pd.DataFrame:
        """Read the jobs to book, and refuse features that cannot be those of the log."""
        reader = self.booker(terms).reader
        if self._inputs is not None:
            self._inputs.check(jobs)
        table = reader.table(jobs)
        # The encoder of the paper's network has no effects, but that of its forecast has.
        encoder = self.encoder_ if self.forecast_ is None else self.forecast_.encoder
        always_new = set(map(plain_name, reader.session))
        for index, feature in enumerate(encoder.features if encoder else ()):
            if find_column(table, feature.name) is not None and plain_name(feature.name) not in always_new:
                refuse_unusable(get_column(table, feature.name), encoder, index)
        return table

    def _fit_forecast(self, log: Log, readings: Readings | None = None, effect: Floats | float = 0.0) -> Encoded:
        """Fit `forecast_` and `demand_`, by default without features. Return the log's cross-fitted encoding."""
        if readings is None:
            readings = Readings.of(log.table, log.sessions, []).without_layout()
        folds = session_folds(log.sessions, self.seed)
        self.forecast_, encoded = Forecast.fit(readings, log, folds, effect, history=self.history_of(log))
        self.demand_ = Demand.of(self.forecast_, readings, log, effect + np.zeros(len(readings)), self.seed)
        return encoded

    def _fit_turnovers(self, log: Log) -> TurnoverForecast:
        own = log if self._forecasts_from_features else replace(log, features=[])
        with withholding_warnings():  # The fit of durations reports on the same cells.
            readings = learn_readings(own, self.history_of(log), session_effects=False)
        return TurnoverForecast.fit(log, readings, self.seed)

    def _expected_rules(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Rules:
        """Return the rules, with each row's amounts and its chance of not coming."""
        is_forecast = terms.rules.no_show is not None or self.rules.learns_turnover
        return self._outlook(table, sessions, terms).rules if is_forecast else read_rules(table, terms)

    def _warn_of_ignored(self, log: Log) -> None:
        if self.wants_history and not self.can_keep_history:
            warn(f"{self._title()} keeps no history, so history, date and lead have no effect. Use ieo or ridge-saa.")
        titles = {name: JOB_RULES[name].title for name in self.rules.per_job}
        others = {OVERTIME: self.costs.overtime, WORDS: log.text, SHARED_QUEUE: self.rules.servers > 1}
        titles |= {name: name for name, is_on in others.items() if is_on}
        if ignored := [titles[name] for name in self._ignores() if name in titles]:
            warn(f"{self._title()} is scored under all rules, but its times take no account of {' or '.join(ignored)}.")

    def _outcome(self, log: Log, prices: Costs) -> Outcome:
        _, starts = self.booker().book_log(as_foreseen(self.forecast_, log))
        return log.replay(starts, prices)

    def _sessions_to_predict(self, table: pd.DataFrame) -> Sessions:
        if self.jobs_per_session and not as_names(self.session):
            return group_by_count(table, self.jobs_per_session, None)
        return self.booker().reader.sessions(table)

    def _log_to_score(self, jobs: Any, durations: Any, weights: ArrayLike | None = None) -> Log:
        log = self._jobs_to_score(jobs, durations, weights)
        present = [name for name in self.features_ if find_column(log.table, name) is not None]
        log = self.reader(as_fitted=True).with_run(replace(log, features=present))
        return self.turnovers_.in_log(log, self.seed) if self.turnovers_ and self.rules.learns_turnover else log

    def _jobs_to_score(self, jobs: Any, durations: Any, weights: ArrayLike | None = None) -> Log:
        self._check_fitted()
        reader = self.reader(as_fitted=True)
        if self._inputs is not None:
            self._inputs.check(jobs)
        if weights is not None:  # As a column, they stay with their rows when others are left out.
            table = as_table(jobs, reader.columns_of_log())
            jobs = table.assign(**{_WEIGHT: checked_weights(weights, len(table))})
        return reader.read_jobs(jobs, durations)

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise self._not_fitted(f"This {type(self).__name__} has learned nothing yet. Call fit first.")

    def __sklearn_is_fitted__(self) -> bool:
        return getattr(self, "_fitted", False)


class StoredForecast(Estimator):
    """The part of a stored policy that books callers and makes templates. It needs no scikit-learn."""

    def _allowances(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Floats:
        raise TypeError("Whole lists need the whole policy.")
