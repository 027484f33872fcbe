"""What is remembered of a feature column, and how its cells become numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.errors import warn
from casp_keras.data.cells import describe_cells, to_labels, to_numbers

_COMMON_COUNT = 20
_MAX_COMMON_LEVELS = 128
_MAX_INDICATORS = 512
_KNOT_QUANTILES = np.r_[0, 0.005, 0.02, np.arange(1, 16) / 16, 0.98, 0.995, 1]


@dataclass(frozen=True)
class Feature:
    """One column of the log.

    Every column is a category, whose `levels` are its values, commonest first. So a procedure
    number or "visit 1" can have an effect of its own. A numeric column is a quantity as well,
    encoded by how far its value has climbed between each pair of `knots`. `novelty` is the share
    of new jobs that can be expected to have a level never seen. The network has an input of its
    own for each of the first `indicated` levels.
    """

    name: str
    numeric: bool
    levels: list[str]
    counts: list[int]
    knots: list[float]
    novelty: float
    indicated: int

    @classmethod
    def learn(cls, cells: pd.Series) -> "Feature":
        numeric = _is_numeric(cells)
        values = _quantities(cells) if numeric else None
        counts = _labels(cells, values).value_counts()
        novelty = float((counts == 1).sum() / len(cells))
        if novelty > 0.5:  # An identifier: only those that come back can tell anything.
            counts = counts[counts > 1]
        knots = np.empty(0)
        if values is not None:
            knots = np.unique(np.nanquantile(values, _KNOT_QUANTILES, method="lower"))
            # Values of a measurement repeat only by chance, and are no categories.
            if novelty > 0.05 and counts[counts > 2].sum() < len(cells) / 2:
                counts = counts[counts.index == ""]
        counts = counts.sort_index().sort_values(ascending=False, kind="stable")
        common = min(int((counts >= _COMMON_COUNT).sum()), _MAX_COMMON_LEVELS)
        return cls(str(cells.name), numeric, counts.index.tolist(), counts.tolist(), knots.tolist(), novelty, common)

    def read(self, cells: pd.Series) -> tuple[Ints, Floats]:
        """Each cell's level, or `len(levels)` for one never seen, and its (rows, knots - 1) ramps."""
        values = _quantities(cells, report=True) if self.numeric else None
        codes = pd.Index(self.levels, dtype="str").get_indexer(_labels(cells, values))
        codes[codes < 0] = len(self.levels)
        if values is None:
            unseen = codes == len(self.levels)
            if unseen.mean() > self.novelty + 0.25:
                examples = describe_cells(cells, unseen)
                warn(f"Column {self.name!r} has many values never seen in the log: {examples}.")
            return codes, np.empty((len(cells), 0))
        return codes, to_ramps(np.where(np.isnan(values), self.middle, values), self.knots)

    def with_levels(self, count: int) -> "Feature":
        """This feature with only its `count` commonest levels."""
        novelty = self.novelty + sum(self.counts[count:]) / max(sum(self.counts), 1)
        levels, counts = self.levels[:count], self.counts[:count]
        return replace(self, levels=levels, counts=counts, indicated=min(self.indicated, count), novelty=novelty)

    def fully_indicated(self) -> "Feature":
        """This feature with indicators for rare levels too, for a network that has no other way to know them."""
        return replace(self, indicated=min(len(self.levels), _MAX_INDICATORS))

    @property
    def middle(self) -> float:
        """The value that stands in for a gap."""
        return self.knots[len(self.knots) // 2]


def to_ramps(values: Floats | Ints, knots: Sequence[float]) -> Floats:
    """(rows, knots - 1): how far each value has climbed between each pair of knots, from 0 to 1."""
    return np.clip((values[:, None] - np.array(knots[:-1])) / np.diff(knots), 0, 1)


def one_hot(codes: Ints, width: int) -> sparse.csr_array:
    """(rows, width) indicators. A code of `width` or more gives a row of zeros."""
    rows = np.flatnonzero(codes < width)
    return sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), shape=(len(codes), width))


def _is_numeric(cells: pd.Series) -> bool:
    if isinstance(cells.dtype, pd.CategoricalDtype) or pd.api.types.is_bool_dtype(cells):
        return False
    numbers, is_text = to_numbers(cells)
    return bool(np.isfinite(numbers).sum() > 19 * is_text.sum())


def _quantities(cells: pd.Series, *, report: bool = False) -> Floats:
    numbers, is_text = to_numbers(cells, booleans=True)
    if report and is_text.any():
        warn(f"Column {cells.name!r} is numeric, but {describe_cells(cells, is_text)}: taken as unknown.")
    # An exported model receives float32, and must see the same values.
    limit = np.finfo(np.float32).max / 4
    return np.clip(numbers, -limit, limit).astype(np.float32).astype(np.float64)


def _labels(cells: pd.Series, values: Floats | None) -> pd.Series:
    return to_labels(cells if values is None else pd.Series(values + 0.0))  # Adding 0 turns -0 into 0.
