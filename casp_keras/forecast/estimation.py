"""Each job's log duration and its spread: ridge regressions, then pairs of levels, then boosted trees."""

from typing import NamedTuple

import numpy as np

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.scale import DurationScale, most_freaks
from casp_keras.forecast.boosting import Tree, fit_trees
from casp_keras.forecast.interactions import Interaction, fit_interactions
from casp_keras.forecast.ridge import Ridge

MIN_RELATIVE_SPREAD = 0.25
# In units of the mean error. A lower cap hides how erratic a rare kind of job is, and a higher one overbooks it.
_LARGEST_ERROR = 8.0
# A duration seems mistyped if it is off by so many of its job's spreads, and by at least this factor.
_MISTYPED_SPREADS = 6.0
_MISTYPED_FACTOR = 3.0


class Regression(NamedTuple):
    """A fit: each block's `coefficients`, any `trees`, and each row's `held_out` value, fitted without its fold."""

    coefficients: list[Floats]
    trees: list[Tree]
    held_out: Floats


class Estimation(NamedTuple):
    """Regressions for the `location` of log durations, and their `dispersion` in units of `spread`, the mean error."""

    location: Regression
    interactions: list[Interaction]
    dispersion: Regression
    spread: float

    @classmethod
    def fit(cls, ridge: Ridge, durations: Floats, codes: list[Ints], answers: Bools, folds: Ints) -> "Estimation":
        """Fit both regressions. `codes` has each feature's levels, and `answers` is (rows, questions) for the trees."""
        logs = _without_mistyped(ridge, durations)
        coefficients, estimates = ridge.fit(logs)
        interactions, of_pairs = fit_interactions(codes, logs - estimates, folds)
        if interactions:  # Refit, or the single levels would keep the part of the pairs' effects that they absorbed.
            coefficients, estimates = ridge.fit(logs - of_pairs)
        location = _boosted(coefficients, estimates + of_pairs, logs, answers, folds)
        errors = logs - location.held_out
        spread, sizes = _relative_sizes(errors)
        # A freak job puts off the estimates of its few like jobs. Their errors would foretell its own, and the tails
        # would seem light. So a fold's spreads are learned from errors that were made without that fold.
        without_fold = errors + np.nan_to_num(estimates - ridge.predict_without_each_fold(logs - of_pairs))
        dispersion = ridge.fit(sizes, np.array([_relative_sizes(one)[1] for one in without_fold]), kind="sizes")
        return cls(location, interactions, _boosted(*dispersion, sizes, answers, folds), spread)


def seem_mistyped(distances: Floats, spreads: Floats) -> Ints:
    """Return the few rows whose log duration is too far from its estimate, given their `distances` and `spreads`."""
    excess = distances / np.maximum(_MISTYPED_SPREADS * spreads, np.log(_MISTYPED_FACTOR))
    suspects = np.argsort(-excess)[: most_freaks(len(excess))]
    return suspects[excess[suspects] > 1]


def _boosted(coefficients: list[Floats], held_out: Floats, target: Floats, answers: Bools, folds: Ints) -> Regression:
    trees, effects = fit_trees(answers, target - held_out, folds)
    return Regression(coefficients, trees, held_out + effects)


def _relative_sizes(errors: Floats) -> tuple[float, Floats]:
    spread = max(float(np.abs(errors).mean()), 1e-3)
    return spread, np.minimum(np.abs(errors) / spread, _LARGEST_ERROR)


def _without_mistyped(ridge: Ridge, durations: Floats) -> Floats:
    """Return log durations, with estimates in place of the few that lie far from those of similar jobs.

    Each is measured against a fit that has seen it, since a rare kind of job may truly be unlike all others.
    """
    scale = DurationScale.of(durations)
    logs = np.log(scale.clip(durations))
    as_written = np.log(np.maximum(durations, scale.shortest))
    coefficients, estimates = ridge.fit(logs)
    distances = np.abs(as_written - ridge.predict(coefficients))
    if distances.max() < np.log(_MISTYPED_FACTOR):
        return logs
    # A wrong duration shifts the estimates of its few like jobs, and would hide behind their errors.
    farthest = np.argsort(-distances)[: most_freaks(len(logs))]
    without = logs.copy()
    without[farthest] = estimates[farthest]
    _, clean_estimates = ridge.fit(without)
    spread, sizes = _relative_sizes(logs - clean_estimates)
    _, relative_spreads = ridge.fit(sizes, kind="sizes")
    mistyped = seem_mistyped(distances, spread * np.maximum(relative_spreads, MIN_RELATIVE_SPREAD))
    logs[mistyped] = estimates[mistyped]
    return logs
