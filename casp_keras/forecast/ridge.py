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
from scipy import linalg, sparse, special

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.threads import one_blas_thread

_ROUNDS = 25
_NEWTON_STEPS = 5
_MAX_LOGIT = 7.0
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
        return np.r_[target @ self.dense, target @ self.scattered]

    def gram(self) -> Floats:
        dense, mixed, scattered = self._products
        return np.block([[dense, mixed.T], [mixed, scattered.toarray()]])

    @cached_property
    def _products(self) -> tuple[Floats, Floats, sparse.csr_array]:
        return self.dense.T @ self.dense, self.scattered.T @ self.dense, self.scattered.T @ self.scattered


class Ridge:
    """Regressions on one design, given as blocks of columns, each with a penalty of its own.

    The first block is the intercept: one column of ones. A fit returns the coefficients of each
    block, and each row's prediction from a fit that left its fold out.
    """

    def __init__(self, blocks: Sequence[Block], folds: Ints) -> None:
        order = np.argsort([sparse.issparse(block) for block in blocks], kind="stable")
        self._blocks = len(blocks)
        self._groups = np.repeat(order, [blocks[index].shape[1] for index in order])
        dense = [block for block in blocks if not sparse.issparse(block)]
        scattered = sparse.hstack([sparse.csr_array((len(folds), 0)), *filter(sparse.issparse, blocks)], format="csr")
        self._folds = [np.flatnonzero(folds == fold) for fold in np.unique(folds)]
        self._parts = [_Rows(np.hstack([block[rows] for block in dense]), scattered[rows]) for rows in self._folds]

    @one_blas_thread
    def fit(self, target: Floats, without_fold: Floats | None = None) -> tuple[list[Floats], Floats]:
        """Fit the `target`. If it is made from other rows, `without_fold` has (folds, rows) versions of it.

        Each of those owes nothing to one fold, and is what that fold's predictions are learned from.
        """
        coefficients, held_out = self._fit(self._parts, target, without_fold=without_fold)
        return self._by_block(coefficients), held_out

    @one_blas_thread
    def predict_without_each_fold(self, target: Floats) -> Floats:
        """Return (folds, rows) predictions from neither that fold nor the row's own, or NaN where those are one.

        The penalties are those of the latest fit.
        """
        moments = [part.moment(target[rows]) for part, rows in zip(self._parts, self._folds, strict=True)]
        gram = np.asarray(sum(part.gram() for part in self._parts))
        predicted = np.full((len(self._folds), len(target)), np.nan)
        for one, other in combinations(range(len(self._folds)), 2) if len(self._folds) > 2 else ():
            rest = gram - self._parts[one].gram() - self._parts[other].gram()
            coefficients, _ = _solve(rest, sum(moments) - moments[one] - moments[other], self._penalties)
            predicted[one, self._folds[other]] = self._parts[other].times(coefficients)
            predicted[other, self._folds[one]] = self._parts[one].times(coefficients)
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
            coefficients, predicted = self._fit(parts, roots * logits + (events - chances) / roots, hold_out=hold_out)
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

    def _fit(
        self, parts: list[_Rows], target: Floats, *, hold_out: bool = True, without_fold: Floats | None = None
    ) -> tuple[Floats, Floats]:
        def moments(values: Floats) -> Floats:
            return np.array([part.moment(values[rows]) for part, rows in zip(parts, self._folds, strict=True)])

        gram = np.asarray(sum(part.gram() for part in parts))
        of_folds = moments(target)
        moment = of_folds.sum(axis=0)
        self._penalties = _choose_penalties(gram, moment, self._groups, float(target @ target), len(target))
        coefficients, _ = _solve(gram, moment, self._penalties)
        predicted = np.empty(len(target))
        for fold, (part, rows) in enumerate(zip(parts, self._folds, strict=True)):
            if not hold_out:
                predicted[rows] = part.times(coefficients)
            elif len(parts) == 1:
                predicted[rows] = target.mean()
            else:
                own = of_folds if without_fold is None else moments(without_fold[fold])
                of_others, _ = _solve(gram - part.gram(), own.sum(axis=0) - own[fold], self._penalties)
                predicted[rows] = part.times(of_others)
        return coefficients, predicted

    def _by_block(self, coefficients: Floats) -> list[Floats]:
        return [coefficients[self._groups == block] for block in range(self._blocks)]


def _solve(gram: Floats, moment: Floats, penalties: Floats) -> tuple[Floats, Floats]:
    factor = linalg.cholesky(gram + np.diag(penalties), overwrite_a=True, check_finite=False)
    return linalg.cho_solve((factor, False), moment, check_finite=False), factor


def _choose_penalties(gram: Floats, moment: Floats, groups: Ints, squares: float, rows: int) -> Floats:
    by_group = np.r_[0.0, np.full(groups.max(), 10.0)]
    for _ in range(_ROUNDS):
        penalties = by_group[groups]
        coefficients, factor = _solve(gram, moment, penalties)
        inverse = linalg.lapack.dtrtri(factor, overwrite_c=True)[0]
        freedom = np.bincount(groups, 1 - penalties * np.einsum("ij,ij->i", inverse, inverse))
        residual = squares - coefficients @ (moment + penalties * coefficients)
        noise = max(residual, 1e-9) / max(rows - freedom.sum(), 1.0)
        wanted = (noise * freedom + 1e-18) / (np.bincount(groups, coefficients**2) + 1e-24)
        previous = by_group
        by_group = np.r_[0.0, np.clip(wanted[1:], *_PENALTY_RANGE)]
        # A change in a penalty matters as far as its group still has a say in the fit.
        if np.all(np.sqrt(np.abs(freedom[1:])) * np.abs(np.log(by_group[1:] / previous[1:])) < 0.1):
            break
    return by_group[groups]
