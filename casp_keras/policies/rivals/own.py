"""An estimator of the user's, as a policy that can be compared with the others."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone, is_regressor

from casp_keras.booking.lists import check_allowances
from casp_keras.core.arrays import Floats, as_floats
from casp_keras.core.errors import CaspError
from casp_keras.core.terms import Terms
from casp_keras.files.cells.columns import get_column
from casp_keras.forecast.encoding import learn_features
from casp_keras.logs.log import Log, as_names, names_in
from casp_keras.logs.sessions import Sessions
from casp_keras.policies.base import Policy

# Their regressors take every column as a feature, and would fail on a session's name.
_LIBRARIES = ("sklearn", "xgboost", "lightgbm")


@dataclass(kw_only=True, repr=False, eq=False)
class OwnEstimator(Policy):
    """A policy whose allowances come from a copy of `estimator`, through `fit(jobs, minutes)` and `predict(jobs)`.

    It is shown only what is known at booking, so that it cannot read the answer.
    """

    estimator: Any = None

    def _fit(self, log: Log) -> None:
        known = list(log.features)
        library = type(self.estimator).__module__.partition(".")[0]
        if library in ("keras", "casp_keras"):
            raise CaspError("A Keras model takes no table. Wrap it with its encoder, as in docs/guides/your-own.md.")
        if not (library in _LIBRARIES and is_regressor(self.estimator)):
            others = [*as_names(self.session), *self.rules.amounts.values()]
            known = names_in(log.table, [*others, *known])
        self.columns_ = [name for name in log.table.columns if name in known]
        written = [name for name in log.features if not pd.api.types.is_numeric_dtype(log.table[name])]
        features = learn_features(log.table, written, log.categories, log.text)
        self.numbers_ = [feature for feature in features if feature.numeric and feature.part is None]
        came = log.sessions.jobs[log.served[log.sessions.jobs]]
        self.estimator_ = clone(self.estimator, safe=False)
        self._ask("fit", log.table.iloc[came], pd.Series(log.durations[came], name=log.duration_column))

    def _allowances(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Floats:
        jobs = table.iloc[sessions.jobs]
        answer = self._ask("predict", jobs)
        if isinstance(answer, pd.Series | pd.DataFrame) and answer.index.sort_values().equals(pd.RangeIndex(len(jobs))):
            answer = answer.sort_index()
        allowances = as_floats(f"What {self._title()} predicts", answer)
        if allowances.shape not in ((len(jobs),), (len(jobs), 1)):
            raise CaspError(
                f"{self._title()} must predict one allowance for each of {len(jobs):,} jobs, but its answer has shape "
                f"{allowances.shape}. The last job of a session may get any number."
            )
        padded = np.zeros(sessions.rows.shape)
        padded[sessions.real] = check_allowances(allowances.ravel(), jobs, self._title())
        return padded

    def _ask(self, method: str, jobs: pd.DataFrame, *more: Any) -> Any:
        known = jobs[self.columns_].copy()
        for feature in self.numbers_:  # A file's numbers are still text.
            cells = get_column(jobs, feature.name)
            known[cells.name] = feature.quantities(cells)
        try:
            return getattr(self.estimator_, method)(known.reset_index(drop=True), *more)
        except Exception as error:
            error.add_note(f"{self._title()} was given the columns {self.columns_}, which features chooses.")
            raise

    def _title(self) -> str:
        return type(self.estimator).__name__
