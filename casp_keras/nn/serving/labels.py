"""Cells as labels, levels and words, in TensorFlow operations. All tensors here have one entry for each cell."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from casp_keras.core.arrays import Floats
from casp_keras.files.cells.columns import LABEL_REWRITES, LOOSE_REWRITES, loose_label
from casp_keras.forecast.features import Feature
from casp_keras.forecast.letters import combining_classes, decomposed, folded_letters, lower_letters
from casp_keras.forecast.words import MAX_CHARACTERS, RUN_LENGTHS, WORD_REWRITES, Vocabulary
from casp_keras.nn.tensors import Tensor

# No valid text has this byte.
_ABSENT = b"\xff"
_COMBINING_CLASSES = 256


class Spelling(tf.Module):
    """Changes letters by the tables that NumPy's side follows, since `tf.strings.lower` has rules of its own."""

    def __init__(self) -> None:
        super().__init__()
        self._lower, self._folded = _table(lower_letters(), _ABSENT), _table(folded_letters(), _ABSENT)
        self._classes = _table(combining_classes(), 0)

    def labels(self, cells: Tensor) -> Tensor:
        """As `to_labels`."""
        return _rewritten(_translated(cells, self._lower), LABEL_REWRITES)

    def loose_labels(self, labels: Tensor) -> Tensor:
        """As `loose_label`, with the accents apart from their letters."""
        return _rewritten(self._with_accents_sorted(_translated(labels, self._folded)), LOOSE_REWRITES)

    def runs(self, labels: Tensor) -> tf.RaggedTensor:
        """As `runs_of`, but with repeats."""
        beginnings = _joined(_characters(labels)[:, :MAX_CHARACTERS])
        words = _rewritten(_translated(beginnings, self._folded), (*WORD_REWRITES, ("^ | $", "")))
        return tf.strings.ngrams(_characters(" " + words + " "), list(RUN_LENGTHS), separator="")

    def _with_accents_sorted(self, texts: Tensor) -> Tensor:
        characters = _characters(texts)
        classes = tf.cast(self._classes.lookup(characters.values), tf.int64)
        letters = tf.cumsum(tf.cast(classes == 0, tf.int64)) + characters.value_rowids()
        order = tf.argsort(letters * _COMBINING_CLASSES + classes, stable=True)
        return _joined(characters.with_values(tf.gather(characters.values, order)))


class Levels(tf.Module):
    """As `find_levels`."""

    def __init__(self, feature: Feature, spelling: Spelling) -> None:
        super().__init__()
        self._spelling, self._numeric = spelling, feature.numeric
        self._unseen = len(feature.levels)
        codes = {level: code for code, level in enumerate(feature.levels)}
        if feature.numeric:
            with tf.init_scope():
                numbers = tf.constant([float(level or "nan") for level in codes], tf.float32)
                codes = dict(zip(number_labels(numbers).numpy(), codes.values(), strict=True))
        else:
            loose = {decomposed(loose_label(level)): code for level, code in reversed(codes.items())}
            self._loose = _table(loose, self._unseen)
            codes |= {alias: codes[level] for alias, level in feature.aliases.items() if level in codes}
        self._exact = _table(codes, self._unseen)

    def find(self, labels: Tensor) -> Tensor:
        codes = self._exact.lookup(labels)
        if self._numeric:
            return codes
        unseen = tf.where(codes == self._unseen)
        loose = self._spelling.loose_labels(tf.gather_nd(labels, unseen))
        return tf.tensor_scatter_nd_update(codes, unseen, self._loose.lookup(loose))


class Words(tf.Module):
    """As `Vocabulary.read`, times the `effects` of its groups."""

    def __init__(self, vocabulary: Vocabulary, effects: Floats, spelling: Spelling) -> None:
        super().__init__()
        self._spelling, self._usual = spelling, vocabulary.usual
        self._places = _table(vocabulary.runs, -1)
        self._effects = (vocabulary.to_columns @ effects).astype(np.float32)

    def effects_of(self, labels: Tensor) -> Tensor:
        """(cells, 2 or 3): what each label's words add to the estimates."""
        runs, size = self._spelling.runs(labels), len(self._effects)
        places = tf.cast(self._places.lookup(runs.values), tf.int64)
        # A run counts once in a cell, however often it occurs there.
        pairs = tf.unique(tf.boolean_mask(runs.value_rowids() * size + places, places >= 0)).y
        cells, effects = pairs // size, tf.gather(self._effects, pairs % size)
        sums = tf.math.unsorted_segment_sum(effects, cells, tf.size(labels))
        counts = tf.math.unsorted_segment_sum(tf.ones_like(effects), cells, tf.size(labels))
        return sums * tf.math.rsqrt(tf.maximum(counts, self._usual))


def number_labels(numbers: Tensor) -> Tensor:
    """A spelling of each float32 that no other has. A gap becomes the empty label."""
    text = tf.strings.as_string(numbers, precision=9, scientific=True)
    return tf.where(tf.math.is_finite(numbers), tf.where(numbers == 0, "0", text), "")


def _table(entries: Mapping[Any, Any], default: int | bytes) -> tf.lookup.StaticHashTable:
    # A table may not be empty.
    keys, values = [*entries, _ABSENT], [*entries.values(), default]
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
