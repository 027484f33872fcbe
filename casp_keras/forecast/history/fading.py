"""Sums over earlier days, in which each day counts for less than the next."""

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats, Ints

# More days than any log spans.
_DAYS = 2**30


class Ledger:
    """Values added up by key and day. The key 0 stands for none, and has no entries."""

    def __init__(self, keys: np.ndarray, days: Ints, values: Floats) -> None:
        """Take each entry's key and day, and (entries, columns) values."""
        has_key = keys != 0
        codes, distinct = pd.factorize(keys[has_key])
        self._keys = pd.Index(distinct)
        self._cells, cell_of = np.unique(_cell(codes, days[has_key]), return_inverse=True)
        self._totals: np.ndarray = np.column_stack([np.bincount(cell_of, column) for column in values[has_key].T])

    def find(self, keys: np.ndarray, days: Ints) -> tuple[Ints, Floats]:
        """Return the place of each key's latest day up to each of these, and how long before that is: inf if none."""
        wanted = _cell(self._keys.get_indexer(keys), days)
        places = np.searchsorted(self._cells, wanted, side="right") - 1
        found = np.r_[self._cells, -(_DAYS**2)][places]
        return places, np.where(found // _DAYS == wanted // _DAYS, wanted - found, np.inf)

    def sums(self, found: tuple[Ints, Floats], half_life: float) -> Floats:
        """Return the (queries, columns) sums up to the days that were `found`."""
        places, ages = found
        is_same_key = np.diff(self._cells // _DAYS, prepend=-1) == 0
        kept = np.where(is_same_key, 0.5 ** (np.diff(self._cells, prepend=0) / half_life), 0.0)
        sums = np.r_[running(self._totals, kept), np.zeros((1, self._totals.shape[1]))]
        return sums[places] * 0.5 ** (ages / half_life)[:, None]


def _cell(codes: Ints, days: Ints) -> Ints:
    return codes.astype(np.int64) * _DAYS + days + _DAYS // 2


def running(values: Floats, kept: Floats) -> Floats:
    """Return sums along the first axis, in which each row adds its values to the share `kept` of the sum before.

    >>> running(np.array([[4.0], [1.0], [7.0]]), np.array([0.0, 0.5, 0.0])).ravel().tolist()
    [4.0, 3.0, 7.0]
    """
    sums = values.astype(np.float64)
    kept = kept.astype(np.float64)
    reach = 1
    while kept[reach:].any():  # Each round looks twice as far back.
        sums[reach:] += kept[reach:, None] * sums[:-reach]
        kept[reach:] *= kept[:-reach]
        reach *= 2
    return sums
