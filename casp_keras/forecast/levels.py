"""The values of a column as a model holds them: the common ones by name, and the rare ones by their digests."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.files.cells.columns import loose_label
from casp_keras.forecast.digests import digest_bits, digest_texts, look_up, places_of, salt_for
from casp_keras.forecast.letters import decomposed

# A value, a word or a class is rare if fewer rows than this have it.
LEAST_ROWS = 5
# Where rare values fill this share of the rows, the column may name people, and some of those come often.
_MANY_RARE = 0.1
_LEAST_ROWS_AMONG_RARE = 20
# No label begins like this, since labels are in lower case.
_MARK = "RARE "
GAP_BITS = 0x7FC00000


@dataclass(frozen=True)
class Levels:
    """A column's values. A concealed one is named by a mark and two digests: of its exact and its loose spelling."""

    names: Sequence[str]
    salt: str
    numeric: bool = False

    @classmethod
    def concealing(cls, labels: Sequence[str], counts: Sequence[int], *, numeric: bool = False) -> "Levels":
        """Conceal the labels that few rows have, given how many rows have each.

        >>> levels = Levels.concealing(["review", "zelda quimby"], [99, 3])
        >>> [is_concealed(name) for name in levels.names], levels.find(["zelda quimby", "zelda"]).tolist()
        ([False, True], [1, 2])
        """
        return cls(labels, salt_for(labels), numeric).with_concealed(_are_rare(counts))

    def with_concealed(self, marked: Bools) -> "Levels":
        of_spelling = self.digests(loose=False).tolist()
        digests = zip(of_spelling, of_spelling if self.numeric else self.digests(loose=True).tolist(), strict=True)
        names = [
            f"{_MARK}{exact:x} {loose:x}" if label and rare else label
            for label, rare, (exact, loose) in zip(self.names, marked, digests, strict=True)
        ]
        return Levels(names, self.salt, self.numeric)

    def digests(self, *, loose: bool) -> Ints:
        """Return each level's digest. The `loose` one is the same for all its spellings."""
        concealed = np.array([is_concealed(name) for name in self.names], bool)
        labels = [name for name in self.names if not is_concealed(name)]
        digests = np.empty(len(self.names), np.int64)
        digests[concealed] = [int(name.split()[2 if loose else 1], 16) for name in self.names if is_concealed(name)]
        if self.numeric:
            digests[~concealed] = _digest_numbers(np.array([float(label or "nan") for label in labels]), self.salt)
        else:
            digests[~concealed] = digest_texts(_loosened(labels) if loose else labels, self.salt)
        return digests

    @cached_property
    def exact_codes(self) -> pd.Series:
        return places_of(self.digests(loose=False))

    @cached_property
    def loose_codes(self) -> pd.Series:
        return places_of(self.digests(loose=True))

    def find(self, labels: Sequence[str]) -> Ints:
        """Return each label's place among the levels, or the number of levels if it is not there in any spelling."""
        unseen = len(self.names)
        codes = look_up(digest_texts(labels, self.salt), self.exact_codes, unseen)
        others = np.flatnonzero(codes == unseen)
        if len(others):
            loose = _loosened([labels[place] for place in others.tolist()])
            codes[others] = look_up(digest_texts(loose, self.salt), self.loose_codes, unseen)
        return codes

    def find_numbers(self, values: Floats) -> Ints:
        """Return each number's place among the levels, or the number of levels if it is not there."""
        return look_up(_digest_numbers(values, self.salt), self.exact_codes, len(self.names))

    def conceal_aliases(self, aliases: dict[str, str], labels: Sequence[str]) -> dict[str, int]:
        """Return the place of each alias's level among the `labels`, under the alias's digest."""
        places = {label: place for place, label in enumerate(labels)}
        known = [alias for alias, label in aliases.items() if label in places]
        digests = digest_texts(known, self.salt)
        return {f"{digest:x}": places[aliases[alias]] for alias, digest in zip(known, digests, strict=True)}


def is_concealed(name: str) -> bool:
    return name.startswith(_MARK)


def _are_rare(counts: Sequence[int]) -> Bools:
    rows = np.asarray(counts)
    has_many_rare = rows[rows < LEAST_ROWS].sum() > _MANY_RARE * rows.sum()
    return rows < (_LEAST_ROWS_AMONG_RARE if has_many_rare else LEAST_ROWS)


def _loosened(labels: Sequence[str]) -> list[str]:
    return [decomposed(loose_label(label)) for label in labels]


def _digest_numbers(values: Floats, salt: str) -> Ints:
    bits = (values + 0.0).astype(np.float32).view(np.int32).astype(np.int64)
    return digest_bits(np.where(np.isnan(values), GAP_BITS, bits), salt)
