"""What is remembered of a feature column, and how its cells become numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.errors import CaspError, warn
from casp_keras.files.cells.columns import describe_cells, distinct_labels, to_labels
from casp_keras.files.cells.numbers import decimal_mark, has_unclear_commas, to_numbers
from casp_keras.files.cells.spellings import find_aliases, misspellings
from casp_keras.files.cells.times import kind_of_times
from casp_keras.files.conventions import Conventions
from casp_keras.files.limits import MAX_CATEGORIES
from casp_keras.forecast.date_parts import holds_spans, read_part, useful_parts
from casp_keras.forecast.knots import choose_knots
from casp_keras.forecast.levels import Levels, is_concealed
from casp_keras.forecast.words import Vocabulary

_COMMON_COUNT = 20
_MAX_COMMON_LEVELS = 128
_MAX_INDICATORS = 512


@dataclass(frozen=True)
class Feature:
    """What a model remembers of one column of the log.

    Every column is a category, whose `levels` are its values, commonest first. So a procedure
    number or "visit 1" can have an effect of its own. A numeric column is a quantity as well,
    encoded by how far its value has climbed between each pair of `knots`. `novelty` is the share
    of new jobs that can be expected to have a level never seen. The network has an input of its
    own for each of the first `indicated` levels.

    A column of dates or times gives several features, one for each `part`. `date_order` and `decimal`
    record the log's format, for a list too short to show its own. `bounds` reads ">89" as 89, where
    models of format 1 take it as a gap. With `local`, a UTC time counts in its table's time zone,
    where models before format 4 take it as written. A column of text has a `vocabulary` too.

    Rare levels are concealed with the `salt`, as `Levels` describes. `aliases` gives the place of the
    level for the digest of each rarer spelling.
    """

    name: str
    numeric: bool
    levels: list[str]
    counts: list[int]
    knots: list[float]
    novelty: float
    indicated: int
    part: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    bounds: bool = False
    local: bool = False
    aliases: dict[str, int] = field(default_factory=dict)
    vocabulary: Vocabulary | None = None
    salt: str = ""

    @classmethod
    def of_text(cls, cells: pd.Series, width: int) -> "Feature":
        """Learn a column of text as a category that is also read by its words, which take at most `width` columns."""
        return replace(cls._blank(cells), vocabulary=Vocabulary.learn(cells, width))._learn(cells)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Feature":
        words = config.get("vocabulary")
        return replace(cls(**config), vocabulary=None if words is None else Vocabulary(**words))

    @classmethod
    def _blank(cls, cells: pd.Series) -> "Feature":
        return cls(str(cells.name), False, [], [], [], 0.0, 0, bounds=True, local=True)

    @classmethod
    def of_column(cls, cells: pd.Series, *, is_category: bool = False) -> list["Feature"]:
        blank = cls._blank(cells)
        if is_category or isinstance(cells.dtype, pd.CategoricalDtype) or pd.api.types.is_bool_dtype(cells):
            return [blank._learn(cells)]
        if holds_spans(cells):
            return [replace(blank, numeric=True, part="minutes")._learn(cells)]
        if kind_of_times(cells) is not None:
            parts, order = useful_parts(cells)
            return [replace(blank, numeric=True, part=part, date_order=order)._learn(cells) for part in parts]
        numbers, is_text = to_numbers(cells, bounds=True, decimal=".")
        # With many different numbers, the column is a quantity even if a few words are common, such as "unknown".
        is_varied = len(np.unique(numbers)) > 10
        words = to_labels(cells[is_text]).nunique()
        words_allowed = 1 / 19  # Cells of text per cell with a number.
        if is_varied and words <= 3:
            words_allowed = 1 / 4 if words > 1 else np.inf
        if words_allowed * np.isfinite(numbers).sum() > is_text.sum():
            return [replace(blank, numeric=True, decimal=decimal_mark(cells))._learn(cells)]
        if is_varied and np.isfinite(numbers).sum() > is_text.sum():
            warn(
                f"Column {cells.name!r} is mostly numbers, but is read as categories, since "
                f"{describe_cells(cells, is_text)}. Empty such cells, or name it in --categories (categories)."
            )
        return [blank._learn(cells)]

    def _learn(self, cells: pd.Series) -> "Feature":
        values = self.quantities(cells) if self.numeric else None
        counts = (to_labels(cells) if values is None else pd.Series(values)).value_counts(dropna=False)
        aliases = find_aliases(counts) if values is None else {}
        if aliases:
            counts = counts.rename(aliases).groupby(level=0).sum()
        if values is None and self.vocabulary is None and (recurring := int((counts > 1).sum())) > MAX_CATEGORIES:
            raise CaspError(
                f"A feature can have at most {MAX_CATEGORIES:,} categories, but {self.name!r} has {recurring:,}. "
                "If it is an identifier, leave it out. If it is free text, name it in --text (text)."
            )
        novelty = float((counts == 1).sum() / len(cells))
        if novelty > 0.5:  # An identifier: only values that recur can tell anything.
            counts = counts[counts > 1]
        if values is not None:
            # Values of a measurement repeat only by chance, and are no categories.
            if novelty > 0.05 and counts[counts > 2].sum() < len(cells) / 2:
                counts = counts[counts.index.isna()]
            counts.index = to_labels(pd.Series(counts.index))
        counts = counts.sort_index().sort_values(ascending=False, kind="stable")
        common = min(int((counts >= _COMMON_COUNT).sum()), _MAX_COMMON_LEVELS)
        labels = counts.index.tolist()
        levels = Levels.concealing(labels, counts.tolist(), numeric=self.numeric)
        return replace(
            self,
            levels=list(levels.names),
            salt=levels.salt,
            counts=counts.tolist(),
            knots=[] if values is None else choose_knots(values),
            novelty=novelty,
            indicated=common,
            aliases=levels.conceal_aliases(aliases, labels),
        )

    def read(self, cells: pd.Series) -> tuple[Ints, Floats]:
        """Return each cell's level, or `len(levels)` for one never seen, and the (rows, knots - 1) ramps."""
        values = self.quantities(cells, report=True) if self.numeric else None
        if values is None:
            which, labels = distinct_labels(cells)
            codes = self.index.find(labels.tolist())[which]
        else:
            codes = self.index.find_numbers(values)
        if self.part is None and self.vocabulary is None:
            self._warn_if_unfamiliar(cells, codes == len(self.levels), values)
        if values is None:
            return codes, np.empty((len(cells), 0))
        return codes, to_ramps(np.where(np.isnan(values), self.middle, values), self.knots)

    def read_words(self, cells: pd.Series) -> sparse.csr_array:
        """Return the (rows, groups) matrix of `Vocabulary.read`. It has no columns unless this feature is text."""
        return sparse.csr_array((len(cells), 0)) if self.vocabulary is None else self.vocabulary.read(cells)

    def quantities(self, cells: pd.Series, *, report: bool = False) -> Floats:
        """Return the cells as numbers, with NaN for a gap. With `report`, warn of those that took a guess."""
        if self.part is not None:
            numbers = read_part(cells if self.local else _as_written(cells), self.part, self.date_order)
        else:
            decimal = self._decimal_of(cells)
            numbers, is_text = to_numbers(cells, booleans=True, bounds=self.bounds, decimal=decimal or ".")
            if report:
                self._warn_of_guesses(cells, is_text, decimal)
        # An exported model receives float32, and must see the same values.
        limit = np.finfo(np.float32).max / 4
        return np.clip(numbers, -limit, limit).astype(np.float32).astype(np.float64) + 0.0  # That turns -0 into 0.

    def _decimal_of(self, cells: pd.Series) -> str | None:
        """Return the decimal mark that puts numbers such as 1,250 in the log's range, or else the log's own mark."""
        if not self.knots or pd.api.types.is_numeric_dtype(cells):
            return self.decimal
        readings = {mark: to_numbers(cells, booleans=True, bounds=self.bounds, decimal=mark).values for mark in ".,"}
        unclear = np.abs(readings["."] - readings[","]) > 0
        # Thousandths of a number are near 0, and so a little beyond many a range.
        fitting = [
            mark
            for mark, numbers in readings.items()
            if (self._are_in_range(numbers) & (numbers >= self.knots[0] / 2))[unclear].any()
        ]
        return fitting[0] if len(fitting) == 1 else self.decimal

    def _are_in_range(self, values: Floats) -> Bools:
        """Mark the numbers that lie between those of the log, or a little beyond."""
        reach = (self.knots[-1] - self.knots[0]) / 10
        return (values >= self.knots[0] - reach) & (values <= self.knots[-1] + reach)

    def _warn_of_guesses(self, cells: pd.Series, is_text: Bools, decimal: str | None) -> None:
        unclear = to_numbers(cells, booleans=True, decimal=decimal).is_text & ~is_text
        commas = has_unclear_commas(cells) & unclear if unclear.any() else unclear
        guesses = {"unknown": is_text, "thousands, unless you give --decimal": commas, "that number": unclear & ~commas}
        for meaning, marked in guesses.items():
            if marked.any():
                warn(f"Column {self.name!r} is numeric, but {describe_cells(cells, marked)}: taken as {meaning}.")

    def _warn_if_unfamiliar(self, cells: pd.Series, unseen: Bools, values: Floats | None) -> None:
        if values is None and unseen.any():
            labels = to_labels(cells)
            for message in misspellings(cells, labels, labels[unseen].unique(), self.named_levels):
                warn(message)
        elif values is not None:
            unseen = unseen & ~self._are_in_range(values)
        if unseen.mean() < 0.5 and unseen.any():  # A few gaps are normal, though the log happened to have none.
            unseen = unseen & (to_labels(cells) != "").to_numpy()
        expected = self.novelty if values is None else min(self.novelty, 0.1)
        if unseen.mean() > min(2 * expected + 0.05, expected + 0.25):
            warn(
                f"Column {self.name!r} has values never seen in the log, in {unseen.sum():,} of {len(cells):,} rows: "
                f"{describe_cells(cells, unseen)}. Check their spelling or unit."
            )

    @cached_property
    def index(self) -> Levels:
        return Levels(self.levels, self.salt, self.numeric)

    @property
    def named_levels(self) -> list[str]:
        """The levels that are not concealed, commonest first."""
        return [level for level in self.levels if not is_concealed(level)]

    @property
    def title(self) -> str:
        return self.name if self.part is None else f"{self.name} {self.part}"

    @property
    def reading(self) -> str:
        """How the column was read, in a few words."""
        gaps = dict(zip(self.levels, self.counts, strict=True)).get("", 0)
        if self.numeric:
            kind = f"numbers from {self.knots[0]:,.6g} to {self.knots[-1]:,.6g}"
        elif count := len(self.levels) - bool(gaps):
            names = [repr(level) for level in self.named_levels if level][:3]
            listed = ", ".join(names if len(names) == count else [*names, "..."]) if names else "all rare"
            kind = f"{count:,} categor{'y' if count == 1 else 'ies'}: {listed}"
        else:
            kind = "no value that recurs"
        if self.vocabulary is not None:
            kind = f"text, by {len(self.vocabulary.runs):,} runs of characters; {kind}"
        return f"{kind}; {gaps:,} gap{'s' if gaps > 1 else ''}" if gaps else kind

    def with_levels(self, count: int) -> "Feature":
        """Return this feature with only its `count` commonest levels."""
        novelty = self.novelty + sum(self.counts[count:]) / max(sum(self.counts), 1)
        levels = self.levels[:count]
        counts = self.counts[:count]
        return replace(self, levels=levels, counts=counts, indicated=min(self.indicated, count), novelty=novelty)

    def concealed(self) -> "Feature":
        """Return this feature with even its common levels held as digests, as for a column that names people."""
        return replace(self, levels=list(self.index.with_concealed(np.full(len(self.levels), True)).names))

    def fully_indicated(self) -> "Feature":
        """Return this feature with indicators for rare levels too, for a network that has no other way to know them."""
        return replace(self, indicated=min(len(self.levels), _MAX_INDICATORS))

    @property
    def middle(self) -> float:
        """The value that stands in for a gap."""
        return self.knots[len(self.knots) // 2]


def to_ramps(values: Floats | Ints, knots: Sequence[float]) -> Floats:
    """Return (rows, knots - 1) ramps: how far each value has climbed between each pair of knots, from 0 to 1."""
    ramps = np.subtract(values[:, None], knots[:-1], dtype=np.float64)
    return np.clip(np.divide(ramps, np.diff(knots), out=ramps), 0, 1, out=ramps)


def one_hot(codes: Ints, width: int) -> sparse.csr_array:
    """Return (rows, width) indicators of the codes. A code of `width` or more gives a row of zeros."""
    rows = np.flatnonzero(codes < width)
    return sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), shape=(len(codes), width))


def _as_written(cells: pd.Series) -> pd.Series:
    return replace(Conventions.of(cells), timezone=None).attach(cells)
