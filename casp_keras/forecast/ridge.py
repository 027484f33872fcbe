"""Ridge regression with one penalty per group of columns, each chosen by the data.

This is a random-effects model fitted by maximum marginal likelihood (MacKay's updates). One
penalty for all columns, as in scikit-learn, cannot trust a procedure code and ignore a
postcode at the same time.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import TypeAlias

import numpy as np
from scipy import sparse, special

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.threads import one_blas_thread
from casp_keras.forecast.normal_equations import Factor, Gram

_ROUNDS = 25
# The search for penalties ends once a round adds less than about this to the log likelihood of a row.
_LEAST_GAIN = 1e-4
_NEWTON_STEPS = 5
_MAX_LOGIT = 7.0
_FIRST_PENALTY = 10.0
_PENALTY_RANGE = (1e-3, 1e6)

Block: TypeAlias = Floats | sparse.csr_array


class _Rows:
    """Some rows of a design, dense columns first. Products of dense columns are ten times slower if held as sparse."""

    def __init__(self, dense: Floats, scattered: sparse.csr_array) -> None:
        self.dense = dense
        self.scattered = scattered

    def scaled(self, factors: Floats) -> "_Rows":
        return _Rows(factors[:, None] * self.dense, sparse.csr_array(sparse.diags_array(factors) @ self.scattered))

    def times(self, coefficients: Floats) -> Floats:
        split = self.dense.shape[1]
        return self.dense @ coefficients[:split] + self.scattered @ coefficients[split:]

    def moment(self, target: Floats) -> Floats:
        return np.concatenate([self.dense.T @ target, self.scattered.T @ target])


class Ridge:
    """Regressions on one design, given as blocks of columns, each with a penalty of its own.

    The first block is the intercept: one column of ones. A fit returns the coefficients of each
    block, and each row's prediction from a fit that left its fold out.
    """

    def __init__(self, blocks: Sequence[Block], folds: Ints) -> None:
        # The widest block of one-hot levels goes last.
        widths = [block.shape[1] * _is_exclusive(block) for block in blocks]
        self._exclusive = max(widths)
        is_last = (np.arange(len(blocks)) == np.argmax(widths)) & (self._exclusive > 0)
        order = np.lexsort([is_last, [sparse.issparse(block) for block in blocks]])
        self._blocks = len(blocks)
        self._groups = np.repeat(order, [blocks[index].shape[1] for index in order])
        dense = [block for block in blocks if not sparse.issparse(block)]
        scattered = [blocks[index] for index in order[len(dense) :]]
        whole = sparse.hstack([sparse.csr_array((len(folds), 0)), *scattered], format="csr")
        self._folds = [np.flatnonzero(folds == fold) for fold in np.unique(folds)]
        self._parts = [_Rows(np.hstack([block[rows] for block in dense]), whole[rows]) for rows in self._folds]
        self._by_group: dict[str, Floats] = {}

    @one_blas_thread
    def fit(self, target: Floats, without_fold: Floats | None = None, *, kind: str = "") -> tuple[list[Floats], Floats]:
        """Fit the `target`. If it is made from other rows, `without_fold` has (folds, rows) versions of it.

        Each of those owes nothing to one fold, and is what that fold's predictions are learned from. The search for
        penalties begins with those of the last target of this `kind`.
        """
        coefficients, held_out = self._fit(self._parts, self._gram, target, kind, without_fold=without_fold)
        return self._by_block(coefficients), held_out

    @one_blas_thread
    def predict_without_each_fold(self, target: Floats) -> Floats:
        """Return (folds, rows) predictions from neither that fold nor the row's own, or NaN where those are one.

        The penalties are those of the latest fit.
        """
        predicted = np.full((len(self._folds), len(target)), np.nan)
        if len(self._folds) <= 2:
            return predicted
        pairs = np.array([*combinations(range(len(self._folds)), 2)])
        moments = self._moments(self._parts, target)
        coefficients = self._without(
            self._parts, pairs, moments.sum(axis=1, keepdims=True) - moments[:, pairs].sum(axis=2)
        )
        for fold, (part, rows) in enumerate(zip(self._parts, self._folds, strict=True)):
            systems, side = np.nonzero(pairs == fold)
            predicted[pairs[systems, 1 - side][:, None], rows] = part.times(coefficients[:, systems]).T
        return predicted

    def predict(self, by_block: list[Floats]) -> Floats:
        """Predict each row from the coefficients of a fit."""
        coefficients = np.empty(len(self._groups))
        predicted = np.empty(sum(map(len, self._folds)))
        for block, values in enumerate(by_block):
            coefficients[self._groups == block] = values
        for part, rows in zip(self._parts, self._folds, strict=True):
            predicted[rows] = part.times(coefficients)
        return predicted

    @one_blas_thread
    def fit_logistic(self, events: Bools) -> tuple[list[Floats], Floats]:
        """Fit the log odds of an event, by reweighted least squares.

        A left-out fold's prediction is one Newton step away from the fit on all folds.
        """
        logits = np.full(len(events), special.logit((events.sum() + 0.5) / (len(events) + 1)))
        if events.all() or not events.any():
            return self._by_block(np.where(self._groups == 0, logits[0], 0.0)), logits

        def newton_step(*, hold_out: bool) -> tuple[Floats, Floats]:
            chances = special.expit(logits)
            roots = np.sqrt(chances * (1 - chances))
            parts = [part.scaled(roots[rows]) for part, rows in zip(self._parts, self._folds, strict=True)]
            target = roots * logits + (events - chances) / roots
            coefficients, predicted = self._fit(parts, self._gram_of(parts), target, "odds", hold_out=hold_out)
            return coefficients, predicted / roots

        for _ in range(_NEWTON_STEPS):
            # A full step overshoots for a group whose events are far commoner than the others'.
            _, proposed = newton_step(hold_out=False)
            moves = np.clip(proposed - logits, -1.5, 1.5)
            logits = np.clip(logits + moves, -_MAX_LOGIT, _MAX_LOGIT)
            if np.abs(moves).max() < 0.3:
                break
        coefficients, held_out = newton_step(hold_out=True)
        return self._by_block(coefficients), held_out

    @cached_property
    def _gram(self) -> Gram:
        return self._gram_of(self._parts)

    def _gram_of(self, parts: list[_Rows]) -> Gram:
        scattered = sparse.vstack([part.scattered for part in parts], format="csr")
        return Gram.of(np.vstack([part.dense for part in parts]), scattered, self._exclusive)

    def _moments(self, parts: list[_Rows], target: Floats) -> Floats:
        """Return the (columns, folds) products of the design with a target."""
        return np.column_stack([part.moment(target[rows]) for part, rows in zip(parts, self._folds, strict=True)])

    def _fit(
        self,
        parts: list[_Rows],
        gram: Gram,
        target: Floats,
        kind: str,
        *,
        hold_out: bool = True,
        without_fold: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        moments = self._moments(parts, target)
        moment = moments.sum(axis=1)
        first: Floats = np.r_[0.0, np.full(self._groups.max(), _FIRST_PENALTY)]
        start = self._by_group.get(kind, first)
        self._by_group[kind] = _choose_penalties(gram, moment, self._groups, target, start)
        self._factor = Factor(gram, self._by_group[kind][self._groups])
        coefficients = self._factor.solve(moment[:, None])
        if hold_out and len(parts) == 1:
            return coefficients[:, 0], np.full(len(target), target.mean())
        of_folds = np.repeat(coefficients, len(parts), axis=1)
        if hold_out:
            each = (
                [moments] * len(parts) if without_fold is None else [self._moments(parts, one) for one in without_fold]
            )
            of_others = np.column_stack([own.sum(axis=1) - own[:, fold] for fold, own in enumerate(each)])
            of_folds = self._without(parts, np.arange(len(parts))[:, None], of_others)
        predicted = np.empty(len(target))
        for part, rows, own in zip(parts, self._folds, of_folds.T, strict=True):
            predicted[rows] = part.times(own)
        return coefficients[:, 0], predicted

    def _without(self, parts: list[_Rows], folds: Ints, moments: Floats) -> Floats:
        """Return the coefficients of the latest fit's systems that each lack one row of `folds`."""

        def left_out(columns: Floats) -> Floats:
            products = np.zeros(columns.shape)
            for fold, part in enumerate(parts):
                systems = np.nonzero(folds == fold)[0]
                products[:, systems] += part.moment(part.times(columns[:, systems]))
            return products

        return self._factor.solve_without(moments, left_out)

    def _by_block(self, coefficients: Floats) -> list[Floats]:
        return [coefficients[self._groups == block] for block in range(self._blocks)]


def _is_exclusive(block: Block) -> bool:
    return sparse.issparse(block) and np.diff(sparse.csr_array(block).indptr).max() <= 1


def _choose_penalties(gram: Gram, moment: Floats, groups: Ints, target: Floats, by_group: Floats) -> Floats:
    """Return each group's penalty, beginning with these."""
    for _ in range(_ROUNDS):
        penalties = by_group[groups]
        factor = Factor(gram, penalties)
        coefficients = factor.solve(moment[:, None])[:, 0]
        freedom = np.maximum(np.bincount(groups, 1 - penalties * factor.diagonal_of_inverse()), 0.0)
        residual = float(target @ target - coefficients @ (moment + penalties * coefficients))
        noise = max(residual, 1e-9) / max(len(target) - freedom.sum(), 1.0)
        wanted = (noise * freedom + 1e-18) / (np.bincount(groups, coefficients**2) + 1e-24)
        previous = by_group
        by_group = np.r_[0.0, np.clip(wanted[1:], *_PENALTY_RANGE)]
        # A change in a penalty matters as far as its group still has a say in the fit.
        gain = freedom[1:] @ np.log(by_group[1:] / previous[1:]) ** 2 / 2
        if gain < _LEAST_GAIN * len(target):
            break
    return by_group
