"""Effects of pairs of levels, such as one surgeon doing one procedure, beyond those of each level alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from casp_keras.core.arrays import Floats, Ints

# A pair's key is first * STRIDE + second, so STRIDE must be above any level's code.
STRIDE = 10_000
_MAX_PAIRS = 6
_ROWS_TO_SCREEN = 20_000
_SHRINKAGE = (2.0, 6.0, 20.0, 60.0)


@dataclass(frozen=True)
class Interaction:
    """What each pair of levels of two features adds to log duration. `keys` are sorted."""

    first: int
    second: int
    keys: list[int]
    effects: list[float]

    def apply(self, codes: Sequence[Ints] | Mapping[int, Ints]) -> Floats:
        wanted = codes[self.first] * STRIDE + codes[self.second]
        found = np.minimum(np.searchsorted(self.keys, wanted), len(self.keys) - 1)
        return np.where(np.take(self.keys, found) == wanted, np.take(self.effects, found), 0.0)


def fit_interactions(codes: list[Ints], errors: Floats, folds: Ints) -> tuple[list[Interaction], Floats]:
    """Greedily add the pairs that clearly lower out-of-fold `errors`. Also returns their out-of-fold sum."""
    varied = [index for index, column in enumerate(codes) if np.ptp(column) > 0]
    some = slice(None, None, max(len(errors) // _ROWS_TO_SCREEN, 1))
    screened = [column[some] for column in codes]
    gains = {}
    for pair in combinations(varied, 2):
        _, _, gain = _fit_pair(*pair, screened, errors[some], folds[some])
        gains[pair] = gain.sum()

    kept = []
    total = np.zeros(len(errors))
    for pair in sorted(gains, key=lambda pair: -gains[pair])[:_MAX_PAIRS]:
        interaction, held_out, gain = _fit_pair(*pair, codes, errors - total, folds)
        # Many pairs are tried, so chance alone would pass a lower bar.
        if gain.sum() > 3 * np.linalg.norm(gain):
            kept.append(interaction)
            total += held_out
    return kept, total


def _fit_pair(
    first: int, second: int, codes: list[Ints], errors: Floats, folds: Ints
) -> tuple[Interaction, Floats, Floats]:
    """Fit a pair's effects as shrunken means of the errors.

    Also return each row's out-of-fold effect, and what that takes off its squared error.
    """
    keys, cell = np.unique(codes[first] * STRIDE + codes[second], return_inverse=True)
    sums = np.bincount(cell, errors)
    counts = np.bincount(cell)
    own = cell * (folds.max() + 1) + folds
    other_sums = sums[cell] - np.bincount(own, errors)[own]
    other_counts = counts[cell] - np.bincount(own)[own]
    shrinkage = min(_SHRINKAGE, key=lambda prior: np.sum((errors - other_sums / (other_counts + prior)) ** 2))
    held_out = other_sums / (other_counts + shrinkage)
    interaction = Interaction(first, second, keys.tolist(), (sums / (counts + shrinkage)).tolist())
    return interaction, held_out, errors**2 - (errors - held_out) ** 2
