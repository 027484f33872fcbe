"""Text as runs of characters, so that a name never seen is known by the words that it shares with others."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import chain

import numpy as np
import pandas as pd
from scipy import sparse

from casp_keras.core.arrays import Ints
from casp_keras.files.cells.columns import INVISIBLE_CHARACTERS, distinct_labels
from casp_keras.forecast.digests import digest_texts, look_up, places_of, salt_for
from casp_keras.forecast.letters import folded_letters
from casp_keras.forecast.levels import LEAST_ROWS

RUN_LENGTHS = (3, 4, 5)
MAX_CHARACTERS = 2000
# An exported model applies these same rules, so the patterns keep to what RE2 understands.
WORD_REWRITES = (
    (f"[\u0300-\u036f{INVISIBLE_CHARACTERS}]", ""),
    # A Chinese character is a word. Between spaces, one makes a run of 3 and two make a run of 5.
    ("([\u3400-\u9fff\U00020000-\U0003ffff])", r" \1 "),
    ("[\x00-\x22'-*,-/:;?\\[-`{-~\u2010-\u2027\u3001-\u3003\u3008-\u3011\u30fb]+", " "),
)
_CHARACTERS_TO_LEARN_FROM = 1_000_000
_TEXTS_AT_ONCE = 2000
_USUAL_SHARE = 0.9


@dataclass(frozen=True)
class Vocabulary:
    """The runs of characters that a column of text is read by.

    Runs that always occur together, as those of one word do, share a column of the regression. That
    changes no estimate, and makes the regression far narrower. The digest of so few characters hides little, so a run
    that few rows have is kept only where texts recur, as procedures' names do, and two of them share it.

    Attributes:
        groups: The digests of each column's runs, the most telling column first.
        usual: How many known runs most texts have at most. Those of a longer text count for less,
            or a page of notes would add up to any duration.
        salt: The salt of those digests.
    """

    groups: list[list[int]]
    usual: float
    salt: str

    @classmethod
    def of_runs(cls, groups: list[list[str]], usual: float) -> "Vocabulary":
        salt = salt_for(chain.from_iterable(groups))
        return cls([sorted(digest_texts(runs, salt).tolist()) for runs in groups], usual, salt)

    @classmethod
    def learn(cls, cells: pd.Series, width: int) -> "Vocabulary":
        """Learn at most `width` groups of runs. Durations play no part, so held-out jobs stay held out."""
        codes, labels = distinct_labels(cells)
        jobs = np.bincount(codes, minlength=len(labels))
        sample = _sample(labels, jobs)
        texts_with: dict[str, list[int]] = defaultdict(list)
        for text, label in zip(sample, labels.iloc[sample], strict=True):
            for run in runs_of(label):
                texts_with[run].append(text)
        rows = jobs.tolist()
        texts_recur = (jobs == 1).sum() <= len(cells) / 2
        together: dict[tuple[int, ...], list[str]] = defaultdict(list)
        for run in sorted(texts_with):
            texts = texts_with[run]
            is_common = sum(rows[text] for text in texts[:LEAST_ROWS]) >= LEAST_ROWS
            if is_common or (texts_recur and len(texts) > 1):
                together[tuple(texts)].append(run)

        # What a group can tell grows with its runs and the texts that share it. A lone text is a category already.
        def worth(texts: tuple[int, ...]) -> float:
            return len(together[texts]) * (len(texts) - 0.9)

        kept = sorted(together, key=worth, reverse=True)[:width]
        known = np.zeros(len(labels))
        for group in kept:
            known[list(group)] += len(together[group])
        usual = np.quantile(known[known > 0], _USUAL_SHARE) if kept else 1.0
        return cls.of_runs([together[group] for group in kept], float(usual))

    @cached_property
    def runs(self) -> pd.Series:
        """The place of each run's digest, group after group."""
        return places_of(list(chain.from_iterable(self.groups)))

    @cached_property
    def to_columns(self) -> sparse.csr_array:
        """A (runs, groups) matrix that adds up runs, weighted so that a group's penalty applies to each of its runs."""
        sizes = np.array([len(group) for group in self.groups], dtype=np.intp)
        columns = np.repeat(np.arange(len(sizes)), sizes)
        entries = sizes[columns] ** -0.5, (np.arange(len(columns)), columns)
        return sparse.csr_array(entries, shape=(len(columns), len(sizes)))

    def read(self, cells: pd.Series) -> sparse.csr_array:
        """Return how much of each group each cell has, as (rows, groups). Runs that the log lacked are ignored."""
        codes, labels = distinct_labels(cells)
        pieces = (labels.iloc[first : first + _TEXTS_AT_ONCE] for first in range(0, len(labels), _TEXTS_AT_ONCE))
        return sparse.vstack([self._read_labels(piece) for piece in pieces], format="csr")[codes]

    def _read_labels(self, labels: Iterable[str]) -> sparse.csr_array:
        runs = [runs_of(label) for label in labels]
        owners = np.repeat(np.arange(len(runs)), [len(own) for own in runs])
        places = look_up(digest_texts(list(chain.from_iterable(runs)), self.salt), self.runs, -1)
        owners = owners[places >= 0]
        weights = np.maximum(np.bincount(owners), self.usual)[owners] ** -0.5
        shape = len(runs), self.to_columns.shape[0]
        return sparse.csr_array((weights, (owners, places[places >= 0])), shape=shape) @ self.to_columns


def runs_of(label: str) -> set[str]:
    """Return the runs of characters in a label, with a space on either side of each word and no accents or punctuation.

    >>> sorted(runs_of("(é)")), sorted(runs_of("膝"))
    ([' e '], [' 膝 '])
    """
    text = label[:MAX_CHARACTERS].translate(_folding())
    for pattern, replacement in WORD_REWRITES:
        text = re.sub(pattern, replacement, text)
    text = f" {text.strip(' ')} "
    return {text[first : first + length] for length in RUN_LENGTHS for first in range(len(text) - length + 1)}


@cache
def _folding() -> dict[int, str]:
    return str.maketrans(folded_letters())


def _sample(labels: pd.Series, jobs: Ints) -> list[int]:
    """Return the places of as many labels as can be learned from quickly: the commonest, with ties broken at random."""
    shuffled = np.random.default_rng(0).permutation(np.flatnonzero(jobs))
    ordered = shuffled[np.argsort(-jobs[shuffled], kind="stable")]
    lengths = np.minimum(labels.str.len().to_numpy()[ordered], MAX_CHARACTERS)
    return ordered[np.cumsum(lengths) <= _CHARACTERS_TO_LEARN_FROM].tolist()
