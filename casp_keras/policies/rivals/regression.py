"""Predict, then optimise: a regression on log duration, then SAA on its out-of-fold errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.errors import check_choice
from casp_keras.core.terms import Terms
from casp_keras.forecast.columns import DURATION
from casp_keras.forecast.draws import to_quantiles
from casp_keras.forecast.encoding import Readings
from casp_keras.logs.log import Log
from casp_keras.logs.sessions import Sessions
from casp_keras.policies.rivals.tree_inputs import TreeInputs
from casp_keras.policies.tabular import TabularPolicy, log_durations


@dataclass(kw_only=True, repr=False, eq=False)
class RegressionSAA(TabularPolicy):
    """SAA on each job's predicted duration times the log's out-of-fold ratios of actual to predicted.

    `regressor` is fitted to log durations. "ridge" is the regression that `Scheduler` starts from,
    with a penalty for each column. "boosting" is scikit-learn's gradient boosting, stopped early,
    with its depth chosen by cross-validation. A scikit-learn regressor of your own is given the
    features as numbers: one-hot levels and ramps. With `text`, both also get the ridge's estimate.
    """

    regressor: Any = "ridge"
    _solves_each_list = True

    @property
    def _saved(self) -> tuple[str, ...] | None:  # type: ignore[override]
        return ("ratios_",) if self.regressor == "ridge" else None

    @property
    def can_keep_history(self) -> bool:
        return self.regressor == "ridge"

    def _fit(self, log: Log) -> None:
        if isinstance(self.regressor, str):
            check_choice("regressor", self.regressor, ("ridge", "boosting"))
        readings, durations, folds, held_out = self._fit_on_served(log)
        if self.regressor != "ridge":
            held_out = self._fit_regressor(
                readings, self._from_words(readings, held_out), log_durations(durations), folds
            )
        self.ratios_ = to_quantiles(durations / np.exp(held_out))

    def _fit_regressor(self, readings: Readings, from_words: Floats, target: Floats, folds: Ints) -> Floats:
        if self.regressor == "boosting":
            self.inputs_, inputs = TreeInputs.fit(readings, target, folds, layout=self.session_effects)
            candidates = [_boosting(leaves, len(target), self.seed) for leaves in (4, 16)]
        else:
            inputs = self._numbers(readings)
            candidates = [clone(self.regressor)]
        inputs = np.c_[inputs, from_words]
        held_out = [cross_val_predict(one, inputs, target, cv=PredefinedSplit(folds % 5)) for one in candidates]
        best = int(np.argmin([np.mean((predicted - target) ** 2) for predicted in held_out]))
        self.regressor_ = candidates[best].fit(inputs, target)
        return held_out[best]

    def _numbers(self, readings: Readings) -> Floats:
        return readings.matrix(layout=len(readings.layout) if self.session_effects else 0).toarray()

    def _allowances(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Floats:
        readings = self._read(table, sessions)
        if self.regressor == "ridge":
            predicted = (self.forecast_ or self.encoder_).estimates(readings)[:, DURATION]
        else:
            inputs = self.inputs_.encode(readings) if self.regressor == "boosting" else self._numbers(readings)
            predicted = self.regressor_.predict(np.c_[inputs, self._from_words(readings)])
        ratios = np.asarray(self.ratios_)
        return self._solve(table, sessions, terms, lambda rows: np.outer(np.exp(predicted[rows]), ratios))


def _boosting(leaves: int, rows: int, seed: int) -> HistGradientBoostingRegressor:
    return HistGradientBoostingRegressor(
        learning_rate=0.06,
        max_iter=1500 if rows >= 100 else 50,
        max_leaf_nodes=leaves,
        min_samples_leaf=10,
        early_stopping=rows >= 100,
        validation_fraction=0.15,
        n_iter_no_change=30,
        random_state=seed,
    )
