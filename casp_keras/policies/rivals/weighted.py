"""Weighted SAA (Bertsimas and Kallus): a job's scenarios are the durations of past jobs like it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.ensemble import RandomForestRegressor
from sklearn.neighbors import NearestNeighbors

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.terms import Terms
from casp_keras.forecast.columns import DURATION
from casp_keras.forecast.draws import LEVELS, to_quantiles
from casp_keras.logs.log import Log
from casp_keras.logs.sessions import Sessions
from casp_keras.policies.rivals.tree_inputs import TreeInputs
from casp_keras.policies.tabular import TabularPolicy, log_durations

_LEAF_SIZES = (3, 8, 20, 50)
_NEIGHBOURS = (10, 20, 40, 80, 160, 320, 640)
_JOBS_TO_TUNE_ON = 2000


@dataclass(kw_only=True, repr=False, eq=False)
class ForestSAA(TabularPolicy):
    """SAA on past jobs, weighted by how often they share a random forest's leaf, whose size is chosen out of fold."""

    _solves_each_list = True

    def _fit(self, log: Log) -> None:
        readings, durations, folds, held_out = self._fit_on_served(log)
        target = log_durations(durations)
        self.inputs_, inputs = TreeInputs.fit(readings, target, folds, layout=self.session_effects)
        inputs = np.c_[inputs, self._from_words(readings, held_out)]
        held = folds < max(folds.max() // 3, folds.min() + 1)

        def error(leaf: int) -> float:
            forest = _Forest(inputs[~held], target[~held], durations[~held], leaf, 50, self.seed)
            return _distribution_error(forest.quantiles(inputs[held][:_JOBS_TO_TUNE_ON]), durations[held])

        self.forest_ = _Forest(inputs, target, durations, min(_LEAF_SIZES, key=error), 200, self.seed)

    def _allowances(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Floats:
        readings = self._read(table, sessions)
        leaves = self.forest_.leaves(np.c_[self.inputs_.encode(readings), self._from_words(readings)])
        return self._solve(table, sessions, terms, lambda rows: self.forest_.in_leaves(leaves[rows]))


class _Forest:
    """A quantile regression forest."""

    def __init__(self, inputs: Floats, target: Floats, durations: Floats, leaf: int, trees: int, seed: int) -> None:
        self._trees = RandomForestRegressor(trees, min_samples_leaf=leaf, max_features=0.5, random_state=seed)
        self._trees.fit(inputs, target)
        order = np.argsort(durations)
        self._durations = durations[order]
        members = self.leaves(inputs[order]).T.tocsr()
        self._members = sparse.diags_array(1 / np.maximum(members.sum(axis=1), 1)) @ members

    def leaves(self, inputs: Floats) -> sparse.csr_array:
        """Return a (jobs, nodes of all trees) matrix, with 1 for each leaf that a job falls in."""
        offsets = np.cumsum([0, *(tree.tree_.node_count for tree in self._trees.estimators_)])
        nodes = self._trees.apply(inputs) + offsets[:-1]
        starts = np.arange(0, nodes.size + 1, nodes.shape[1])
        return sparse.csr_array((np.ones(nodes.size), nodes.ravel(), starts), shape=(len(nodes), offsets[-1]))

    def in_leaves(self, leaves: sparse.csr_array) -> Floats:
        """Return each job's quantiles, from the past durations in its `leaves`."""
        weights = (leaves @ self._members).sorted_indices()
        quantiles = []
        for first, last in zip(weights.indptr[:-1], weights.indptr[1:], strict=True):
            total = np.cumsum(weights.data[first:last])
            quantiles.append(self._durations[weights.indices[first + np.searchsorted(total, LEVELS * total[-1])]])
        return np.array(quantiles)

    def quantiles(self, inputs: Floats) -> Floats:
        return self.in_leaves(self.leaves(inputs))


@dataclass(kw_only=True, repr=False, eq=False)
class NeighboursSAA(TabularPolicy):
    """SAA on the k nearest past jobs, which weigh equally, with k chosen by leaving jobs out.

    Each feature is measured by its effect on log duration, so that useless ones add no distance.
    """

    _saved = ("points_", "durations_", "neighbours_")
    _solves_each_list = True

    def _fit(self, log: Log) -> None:
        readings, durations, *_ = self._fit_on_served(log)
        rng = np.random.default_rng(self.seed)
        # The jitter breaks ties at random, and not in favour of the log's first rows.
        effects = self.encoder_.effects(readings)[:, :, DURATION].T
        self.points_ = effects + rng.normal(0, 1e-6, effects.shape)
        self.durations_ = durations
        probes = rng.permutation(len(effects))[:_JOBS_TO_TUNE_ON]
        counts = [count for count in _NEIGHBOURS if count < len(effects)] or [len(effects) - 1]
        others = durations[self._nearest(self.points_[probes], counts[-1] + 1)[:, 1:]]
        self.neighbours_ = min(
            counts, key=lambda k: _distribution_error(to_quantiles(others[:, :k]), durations[probes])
        )

    def _nearest(self, points: Floats, count: int) -> Ints:
        search = NearestNeighbors(n_neighbors=count, algorithm="kd_tree").fit(self.points_)
        return search.kneighbors(points, return_distance=False)

    def _allowances(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Floats:
        points = self.encoder_.effects(self._read(table, sessions))[:, :, DURATION].T
        durations = np.asarray(self.durations_)[self._nearest(points, self.neighbours_)]
        return self._solve(table, sessions, terms, lambda rows: to_quantiles(durations[rows]))


def _distribution_error(quantiles: Floats, durations: Floats) -> float:
    """Return the pinball loss over all levels, which is least for the true distribution."""
    errors = durations[: len(quantiles), None] - quantiles
    return float(np.mean(errors * (LEVELS - (errors < 0))))
