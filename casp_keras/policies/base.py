"""What all policies share: reading tables, laying out a schedule and scoring it."""

import datetime as dt
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.costs import Costs, check_costs
from casp_keras.core.errors import CaspError, check_count, check_seed, warn
from casp_keras.core.scale import DurationScale
from casp_keras.core.simulation import Outcome, to_start_times
from casp_keras.data.cells import find_column, get_column, nearest_column
from casp_keras.data.durations import is_copy_of_durations, read_durations, refuse_copy_of_durations
from casp_keras.data.log import Columns, Log, as_duration_cells, as_names, as_table, without_bad_rows
from casp_keras.data.sessions import Sessions, group_by_columns, group_by_count
from casp_keras.data.suspicions import warn_of_suspicions
from casp_keras.data.times import format_clock, opening_minutes

DEFAULT_JOBS_PER_SESSION = 10
_TOO_MANY_FOR_ONE = 1000


class NotFitted(CaspError, NotFittedError):
    """A policy was used before `fit`."""


# A dataclass writes the keyword-only constructor that scikit-learn inspects, inherited fields included.
@dataclass(kw_only=True, repr=False, eq=False)
class Policy(BaseEstimator, ABC):
    """An estimator from a table of jobs to their allowances, in minutes. See `Scheduler` for the arguments."""

    costs: Costs = field(default=Costs())
    session: Columns = None
    jobs_per_session: int | None = None
    order: Hashable | None = None
    features: Columns = None
    seed: int = 0
    categories: Columns = None
    skip_bad_rows: bool = False
    # The fitted attributes that a model folder holds; None if the policy cannot be saved as data.
    _saved: ClassVar[tuple[str, ...] | None] = None

    def fit(self, X: Any, y: Any) -> Self:
        """Learn from past jobs `X`, a table or a file, and their durations `y`: minutes, or a column's name."""
        return self._fit_with(self._fit, self.read_log(X, y))

    def predict(self, X: Any) -> Floats:
        """Each row's allowance. For the last job of a session it is the expected duration.

        Sessions are as in `schedule`. But without session columns, rows are cut into sessions as in
        `fit` if `jobs_per_session` was given or they are too many for one.
        """
        table = as_table(X, self.columns_to_schedule())
        if not as_names(self.session) and (self.jobs_per_session or len(table) > _TOO_MANY_FOR_ONE):
            sessions = group_by_count(table, self.jobs_per_session or DEFAULT_JOBS_PER_SESSION, None)
        else:
            sessions = self.sessions_to_schedule(table)
        return self._checked_allowances(table, sessions)

    def schedule(self, jobs: Any, *, opens: str | dt.time | None = None) -> pd.DataFrame:
        """A copy of `jobs` with `start_offset` and `allowance` in minutes, and with `opens`, `appointment`.

        Sessions come from those session columns that `jobs` has; without any it is one session.
        Within a session, the order of the rows is the order of the jobs.
        """
        table = as_table(jobs, self.columns_to_schedule())
        opening = None if opens is None else opening_minutes(opens)
        sessions = self.sessions_to_schedule(table)
        allowances = self._checked_allowances(table, sessions)
        offsets = sessions.unpad(to_start_times(sessions.pad(allowances, 0)))
        added: dict[str, Any] = {"start_offset": offsets, "allowance": allowances}
        if opening is not None:
            added["appointment"] = format_clock(opening + offsets)
        if taken := [name for name in added if name in table.columns]:
            raise CaspError(f"The schedule adds a column {taken[0]!r}, but the jobs have one. Rename or remove it.")
        return table.assign(**added)

    def simulate(self, X: Any, y: Any) -> Outcome:
        """What would have happened had the sessions of this log been booked by the policy."""
        log = self._read_jobs(X, y)[0]
        return log.outcome(self._checked_allowances(log.table, log.sessions), self.costs)

    def score(self, X: Any, y: Any) -> float:
        """Minus the mean cost of a session, since scikit-learn takes higher to be better."""
        return -float(self.simulate(X, y).cost.mean())

    @property
    def can_be_saved(self) -> bool:
        """False for policies that hold trees or an estimator of yours, since model folders hold no code."""
        return self._saved is not None

    def save(self, path: str | PathLike[str]) -> None:
        """Write a model folder that `casp_keras.load` and the command line open."""
        from casp_keras.policies.storage import save

        self._check_fitted()
        if not self.can_be_saved:
            raise CaspError(f"A model folder holds only data, but {self!r} holds fitted trees or code.")
        save(self, Path(path))

    def _state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("features_", *(self._saved or ()))}

    def _restore(self, state: dict[str, Any]) -> None:
        for name in ("features_", *(self._saved or ())):
            setattr(self, name, state[name])
        self._fitted = True

    @abstractmethod
    def _fit(self, log: Log) -> None: ...

    @abstractmethod
    def _allowances(self, table: pd.DataFrame, sessions: Sessions) -> Floats:
        """(sessions, jobs) allowances. Those of padding are ignored."""

    def _fit_with(self, learn: Callable[[Log], None], log: Log) -> Self:
        # A fit that fails halfway must not pass for the previous one.
        self._fitted = False
        self.features_ = log.features
        learn(log)
        self._fitted = True
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return getattr(self, "_fitted", False)

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFitted(f"This {type(self).__name__} has learned nothing yet. Call fit first.")

    def _checked_allowances(self, table: pd.DataFrame, sessions: Sessions) -> Floats:
        self._check_fitted()
        return sessions.unpad(self._allowances(table, sessions)).astype(np.float64)

    def read_log(self, jobs: Any, durations: Any) -> Log:
        """Check the settings and the log as `fit` does, without fitting."""
        check_seed(self.seed)
        if check_costs(self.costs).wait + self.costs.idle == 0:
            raise CaspError("The wait cost or the idle cost must be above 0, but both are 0.")
        log = self._with_features(*self._read_jobs(jobs, durations))
        DurationScale.of(log.durations)
        if log.sessions.lengths.max() < 2:
            raise CaspError(
                "Learning needs a session of two jobs or more, but every session has one job. "
                "Check that the session columns name a day or a room, not a job."
            )
        warn_of_suspicions(log, self.order)
        return log

    def columns_to_schedule(self) -> list[Hashable]:
        """The columns that a list of jobs is expected to have, by which its table is found in a file."""
        features = getattr(self, "features_", as_names(self.features))
        return [*features, *as_names(self.session), *self._columns_with_a_role().values()]

    def _read_jobs(self, jobs: Any, durations: Any) -> tuple[Log, Hashable]:
        """The log without its features, and the name of the column that the durations came from."""
        named = [durations] if isinstance(durations, str) else []
        table = as_table(jobs, [*self.columns_to_schedule(), *as_names(self.order), *named])
        cells = as_duration_cells(table, durations)
        minutes = read_durations(cells, errors="coerce" if self.skip_bad_rows else "raise").to_numpy()
        if self.skip_bad_rows:
            table, minutes = without_bad_rows(table, minutes, as_names(self.session), self.order)
        return Log(table, minutes, self._sessions_of_log(table)), cells.name

    def _with_features(self, log: Log, answer: Hashable) -> Log:
        features = self._feature_names(log.table, log.durations, answer)
        categories = [get_column(log.table, name).name for name in as_names(self.categories)]
        if features and (others := [name for name in categories if name not in features]):
            raise CaspError(f"Only a feature can be a category, but {others[0]!r} is none. Add it to the features.")
        return replace(log, features=features, categories=categories)

    def _feature_names(self, table: pd.DataFrame, minutes: Floats, answer: Hashable | None) -> list[Hashable]:
        """`answer` is the name of the column that the durations came from."""
        roles = {get_column(table, name).name: role for role, name in self._columns_with_a_role().items()}
        if answer is not None:
            roles[answer] = "the duration"
        if self.features is None:
            taken = [*roles, *(get_column(table, name).name for name in as_names(self.session) + as_names(self.order))]
            others = [name for name in table.columns if name not in taken]
            return [name for name in others if not is_copy_of_durations(get_column(table, name), minutes)]
        names = list(dict.fromkeys(get_column(table, name).name for name in as_names(self.features)))
        for name in names:
            if name in roles:
                raise CaspError(
                    f"A feature must be a fact known at booking, but {name!r} is {roles[name]}. Leave it out."
                )
            refuse_copy_of_durations(table[name], minutes)
        return names

    def _columns_with_a_role(self) -> dict[str, Hashable]:
        """Columns that the policy reads in a way of its own, and never as features."""
        return {}

    def _sessions_of_log(self, table: pd.DataFrame) -> Sessions:
        if not as_names(self.session):
            count = DEFAULT_JOBS_PER_SESSION if self.jobs_per_session is None else self.jobs_per_session
            return group_by_count(table, check_count("jobs_per_session", count, least=2), self.order)
        if self.jobs_per_session is not None:
            raise CaspError("Sessions come from session columns or from jobs_per_session, but both were given.")
        return group_by_columns(table, as_names(self.session), self.order)

    def sessions_to_schedule(self, table: pd.DataFrame) -> Sessions:
        present = [name for name in as_names(self.session) if find_column(table, name) is not None]
        others = pd.DataFrame(columns=[name for name in table if name not in self.columns_to_schedule()])
        for name in as_names(self.session):
            if name not in present and (near := nearest_column(others, name, 0.7)) is not None:
                warn(f"The jobs have no session column {name!r}, so it is left out. If that is {near!r}, rename it.")
        return group_by_columns(table, present, None)


class Trial(NamedTuple):
    """A fitted policy, and its padded allowances and their outcome on sessions that it has not seen."""

    policy: Policy
    allowances: Floats
    outcome: Outcome


def fit_and_simulate(policy: Policy, log: Log, training: Bools, test: Bools) -> Trial:
    """Fit a copy of `policy` on some sessions, and try it on others."""
    if policy.features is not None:
        log = replace(log, features=policy._feature_names(log.table, log.durations, None))
    if policy.categories is not None:
        log = replace(log, categories=[get_column(log.table, name).name for name in as_names(policy.categories)])
    past, future = log.part(training), log.part(test)
    fitted = clone(policy)
    fitted._fit_with(fitted._fit, past)
    allowances = fitted._checked_allowances(future.table, future.sessions)
    return Trial(fitted, future.sessions.pad(allowances, 0), future.outcome(allowances, policy.costs))
