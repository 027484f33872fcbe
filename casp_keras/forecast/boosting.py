"""Gradient boosting of what the regressions leave unexplained, such as a distance that matters only at rush hour.

The trees are oblivious: all nodes of one depth ask the same question. So a tree is a few columns and a table,
which a model folder can hold as data and a SavedModel can look up. scikit-learn's fast trees are private.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.threads import one_blas_thread

DEPTH = 4
_RATE = 0.2
_PRIOR_ROWS = 10.0
_MOST_TREES = 200
_PATIENCE = 8
_PARTS = 5
_MOST_ROWS = 20_000
# An indicator or a ramp answers yes above this. At one half, float32 and float64 would disagree on a midpoint.
YES_FROM = 0.4999
# The held-out gain, in standard errors, that trees need in order to be kept.
_SUPPORT = 2.0


@dataclass(frozen=True)
class Tree:
    """An oblivious tree. A row's answers in the `columns`, read as a binary number, pick one of the `leaves`."""

    columns: list[int]
    leaves: list[float]

    def apply(self, answers: Bools) -> Floats:
        digits = (answers[:, column] * np.uint8(2**depth) for depth, column in enumerate(self.columns))
        return np.take(self.leaves, sum(digits))


def apply_trees(trees: list[Tree], answers: Bools) -> Floats:
    answers = np.asfortranarray(answers)  # A tree reads a few whole columns.
    return sum((tree.apply(answers) for tree in trees), np.zeros(len(answers)))


@one_blas_thread
def fit_trees(answers: Bools, errors: Floats, folds: Ints) -> tuple[list[Tree], Floats]:
    """Fit trees to the `errors`, and return them with each row's out-of-fold effect.

    No tree is kept unless they clearly help rows that they have not seen. `answers` is (rows, questions).
    """
    parts = folds % _PARTS
    sampled = np.random.default_rng(0).permutation(len(errors)) < _MOST_ROWS
    others = [sampled & (parts != part) for part in np.unique(parts)]
    if len(others) < 2 or not answers.shape[1]:
        return [], np.zeros(len(errors))
    held = [np.flatnonzero(parts == part) for part in np.unique(parts)]
    unseen = [np.asfortranarray(answers[rows]) for rows in held]
    effects = np.zeros(len(errors))
    best = effects.copy()
    least = errors @ errors
    count = 0
    # A part with no question to ask grows no tree, and then none is kept.
    growing = zip(*(_grow(answers[rows], errors[rows]) for rows in others), strict=False)
    for grown, trees in enumerate(islice(growing, _MOST_TREES), 1):
        for tree, rows, own in zip(trees, held, unseen, strict=True):
            effects[rows] += tree.apply(own)
        if (squares := (errors - effects) @ (errors - effects)) < least:
            best = effects.copy()
            least = squares
            count = grown
        elif grown >= count + _PATIENCE:
            break
    gains = errors**2 - (errors - best) ** 2
    if not gains.sum() > _SUPPORT * np.linalg.norm(gains):
        return [], np.zeros(len(errors))
    return list(islice(_grow(answers[sampled], errors[sampled]), count)), best


def _grow(answers: Bools, errors: Floats) -> Iterator[Tree]:
    """Yield one tree after another, each fitted to the errors that the earlier ones leave."""
    # Skip a question that all rows answer alike: the other answer's leaf is unknown. The last column counts all rows.
    asked = np.flatnonzero(answers.any(axis=0) & ~answers.all(axis=0))
    numbers = np.c_[answers[:, asked], np.ones(len(errors), bool)].astype(np.float32)
    left = errors.astype(np.float32)
    answers = np.asfortranarray(answers)
    while len(asked):
        columns = []
        leaf = np.zeros(len(left), np.uint8)
        for depth in range(DEPTH):
            members = leaf == np.arange(2**depth, dtype=np.uint8)[:, None]
            counts, sums = np.split(np.concatenate([members, members * left]) @ numbers, 2)
            other_counts = counts[:, -1:] - counts
            other_sums = sums[:, -1:] - sums
            explained = sums**2 / (counts + _PRIOR_ROWS) + other_sums**2 / (other_counts + _PRIOR_ROWS)
            columns.append(int(asked[explained[:, :-1].sum(axis=0).argmax()]))
            leaf += answers[:, columns[-1]] * np.uint8(2**depth)
        sums = np.bincount(leaf, left, 2**DEPTH)
        counts = np.bincount(leaf, minlength=2**DEPTH)
        leaves = (_RATE * sums / (counts + _PRIOR_ROWS)).round(6)
        left -= leaves[leaf]
        yield Tree(columns, leaves.tolist())
