"""Cells as labels, levels and words, in TensorFlow operations. All tensors here have one entry for each cell."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from casp_keras.core.arrays import Floats
from casp_keras.files.cells.columns import LABEL_REWRITES, LOOSE_REWRITES
from casp_keras.forecast.digests import MODULUS, WEIGHTS, digest_bits, weighted, weights_of
from casp_keras.forecast.features import Feature
from casp_keras.forecast.letters import combining_classes, folded_letters, lower_letters
from casp_keras.forecast.levels import GAP_BITS
from casp_keras.forecast.words import MAX_CHARACTERS, RUN_LENGTHS, WORD_REWRITES, Vocabulary
from casp_keras.nn.tensors import Tensor

# No valid text has this byte.
_ABSENT = b"\xff"
_COMBINING_CLASSES = 256


class Spelling(tf.Module):
    """Rewrites of text by the same letter tables as the NumPy code, since `tf.strings.lower` has rules of its own."""

    def __init__(self) -> None:
        super().__init__()
        self._lower = _table(lower_letters(), _ABSENT)
        self._folded = _table(folded_letters(), _ABSENT)
        self._classes = _table(combining_classes(), 0)

    def labels(self, cells: Tensor) -> Tensor:
        """Turn cells into labels, as `to_labels` does."""
        return _rewritten(_translated(cells, self._lower), LABEL_REWRITES)

    def loose_labels(self, labels: Tensor) -> Tensor:
        """Loosen labels as `loose_label` does, with the accents apart from their letters."""
        return _rewritten(self._with_accents_sorted(_translated(labels, self._folded)), LOOSE_REWRITES)

    def runs(self, labels: Tensor) -> tf.RaggedTensor:
        """Return each label's runs of characters as `runs_of` does, but with repeats."""
        beginnings = _joined(_characters(labels)[:, :MAX_CHARACTERS])
        words = _rewritten(_translated(beginnings, self._folded), (*WORD_REWRITES, ("^ | $", "")))
        return tf.strings.ngrams(_characters(" " + words + " "), list(RUN_LENGTHS), separator="")

    def _with_accents_sorted(self, texts: Tensor) -> Tensor:
        characters = _characters(texts)
        classes = tf.cast(self._classes.lookup(characters.values), tf.int64)
        letters = tf.cumsum(tf.cast(classes == 0, tf.int64)) + characters.value_rowids()
        order = tf.argsort(letters * _COMBINING_CLASSES + classes, stable=True)
        return _joined(characters.with_values(tf.gather(characters.values, order)))


class Codes(tf.Module):
    """A feature's `Levels.find` and `Levels.find_numbers` in TensorFlow. It holds only digests of the levels."""

    def __init__(self, feature: Feature, spelling: Spelling) -> None:
        super().__init__()
        self._spelling = spelling
        self._salt = feature.salt
        self._unseen = len(feature.levels)
        aliases = {int(digest, 16): code for digest, code in feature.aliases.items() if code < self._unseen}
        self._exact = _digest_table(feature.index.exact_codes.to_dict() | aliases, self._unseen)
        if not feature.numeric:
            self._loose = _digest_table(feature.index.loose_codes.to_dict(), self._unseen)

    def find(self, labels: Tensor) -> Tensor:
        codes = self._exact.lookup(digests(labels, self._salt))
        unseen = tf.where(codes == self._unseen)
        loose = self._spelling.loose_labels(tf.gather_nd(labels, unseen))
        return tf.tensor_scatter_nd_update(codes, unseen, self._loose.lookup(digests(loose, self._salt)))

    def find_numbers(self, numbers: Tensor) -> Tensor:
        bits = tf.where(numbers == 0, 0, tf.bitcast(numbers, tf.int32))  # That turns -0 into 0.
        bits = tf.where(tf.math.is_finite(numbers), bits, GAP_BITS)
        return self._exact.lookup(digest_bits(tf.cast(bits, tf.int64), self._salt))


class Words(tf.Module):
    """The effects of a text's words: what `Vocabulary.read` gives, times the `effects` of its groups."""

    def __init__(self, vocabulary: Vocabulary, effects: Floats, spelling: Spelling) -> None:
        super().__init__()
        self._spelling = spelling
        self._usual = vocabulary.usual
        self._salt = vocabulary.salt
        self._places = _digest_table(vocabulary.runs.to_dict(), -1)
        self._effects = (vocabulary.to_columns @ effects).astype(np.float32)

    def effects_of(self, labels: Tensor) -> Tensor:
        """Return what each label's words add to the estimates, with shape (cells, 2 or 3)."""
        runs = self._spelling.runs(labels)
        size = len(self._effects)
        places = tf.cast(self._places.lookup(digests(runs.values, self._salt)), tf.int64)
        # A run counts once in a cell, however often it occurs there.
        pairs = tf.unique(tf.boolean_mask(runs.value_rowids() * size + places, places >= 0)).y
        cells = pairs // size
        effects = tf.gather(self._effects, pairs % size)
        sums = tf.math.unsorted_segment_sum(effects, cells, tf.size(labels))
        counts = tf.math.unsorted_segment_sum(tf.ones_like(effects), cells, tf.size(labels))
        return sums * tf.math.rsqrt(tf.maximum(counts, self._usual))


def digests(texts: Tensor, salt: str) -> Tensor:
    """Return each text's digest, as `digest_texts` does."""
    characters = tf.strings.unicode_decode(texts, "UTF-8")
    owners = characters.value_rowids()
    places = tf.range(tf.size(owners, tf.int64)) - tf.gather(characters.row_starts(), owners)
    terms = weighted(tf.cast(characters.values, tf.int64), tf.gather(weights_of(salt), places % WEIGHTS))
    return tf.math.unsorted_segment_sum(terms, owners, characters.nrows()) % MODULUS


def _digest_table(codes: Mapping[int, int], default: int) -> tf.lookup.StaticHashTable:
    # A table may not be empty, and no digest is negative.
    entries = tf.lookup.KeyValueTensorInitializer([*codes, -1], [*codes.values(), default], tf.int64, tf.int32)
    return tf.lookup.StaticHashTable(entries, default)


def _table(entries: Mapping[Any, Any], default: int | bytes) -> tf.lookup.StaticHashTable:
    # A table may not be empty.
    keys = [*entries, _ABSENT]
    values = [*entries.values(), default]
    return tf.lookup.StaticHashTable(tf.lookup.KeyValueTensorInitializer(keys, values), default)


def _characters(texts: Tensor) -> tf.RaggedTensor:
    return tf.strings.unicode_split(texts, "UTF-8")


def _joined(characters: tf.RaggedTensor) -> Tensor:
    return tf.strings.unsorted_segment_join(characters.values, characters.value_rowids(), characters.nrows())


def _translated(texts: Tensor, table: tf.lookup.StaticHashTable) -> Tensor:
    characters = _characters(texts)
    found = table.lookup(characters.values)
    return _joined(characters.with_values(tf.where(found == _ABSENT, characters.values, found)))


def _rewritten(texts: Tensor, rewrites: Iterable[tuple[str, str]]) -> Tensor:
    for pattern, replacement in rewrites:
        texts = tf.strings.regex_replace(texts, pattern, replacement)
    return texts
