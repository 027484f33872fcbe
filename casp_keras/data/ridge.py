"""Ridge regression with one penalty per group of columns, each chosen by the data.

This is a random-effects model fitted by maximum marginal likelihood (MacKay's updates). One
penalty for all columns, as in scikit-learn, cannot trust a procedure code and ignore a
postcode at the same time.
"""

import numpy as np
from scipy import linalg, sparse, special

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.threads import one_blas_thread

_ROUNDS = 25
_NEWTON_STEPS, _MAX_LOGIT = 5, 7.0
_PENALTY_RANGE = (1e-3, 1e6)


@one_blas_thread
def fit_ridge(design: sparse.csr_array, groups: Ints, target: Floats, folds: Ints) -> tuple[Floats, Floats]:
    """Return the coefficients, and each row's prediction from a fit that left its fold out.

    Column 0 of `design` is the intercept, and is alone in group 0.
    """
    gram, moment = (design.T @ design).toarray(), design.T @ target
    penalties = _choose_penalties(gram, moment, groups, float(target @ target), len(target))
    held_out = np.empty(len(target))
    for fold in np.unique(folds):
        inside = folds == fold
        part = design[inside]
        if inside.all():
            held_out[:] = target.mean()
        else:
            rest = gram - (part.T @ part).toarray(), moment - part.T @ target[inside]
            held_out[inside] = part @ _solve(*rest, penalties)[0]
    return _solve(gram, moment, penalties)[0], held_out


def fit_logistic(design: sparse.csr_array, groups: Ints, events: Bools, folds: Ints) -> tuple[Floats, Floats]:
    """As `fit_ridge`, for the log odds of an event, by reweighted least squares.

    A left-out fold's prediction is one Newton step away from the fit on all folds.
    """
    logits = np.full(len(events), special.logit((events.sum() + 0.5) / (len(events) + 1)))
    if events.all() or not events.any():
        return np.r_[logits[0], np.zeros(design.shape[1] - 1)], logits

    def newton_step(folds: Ints) -> tuple[Floats, Floats]:
        chances = special.expit(logits)
        roots = np.sqrt(chances * (1 - chances))
        weighted = sparse.csr_array(sparse.diags_array(roots) @ design)
        coefficients, held_out = fit_ridge(weighted, groups, roots * logits + (events - chances) / roots, folds)
        return coefficients, held_out / roots

    for _ in range(_NEWTON_STEPS):
        # A full step overshoots for a group whose events are far commoner than the others'.
        moves = np.clip(design @ newton_step(0 * folds)[0] - logits, -1.5, 1.5)
        logits = np.clip(logits + moves, -_MAX_LOGIT, _MAX_LOGIT)
        if np.abs(moves).max() < 0.3:
            break
    return newton_step(folds)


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
        previous, by_group = by_group, np.r_[0.0, np.clip(wanted[1:], *_PENALTY_RANGE)]
        # A change in a penalty matters as far as its group still has a say in the fit.
        if np.all(np.sqrt(np.abs(freedom[1:])) * np.abs(np.log(by_group[1:] / previous[1:])) < 0.1):
            break
    return by_group[groups]
