"""A `FeatureEncoder` in TensorFlow operations, from a table's raw columns to what the network reads."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from casp_keras.core.arrays import Floats
from casp_keras.forecast.boosting import DEPTH, YES_FROM, Tree
from casp_keras.forecast.columns import NO_SHOW, SPREAD
from casp_keras.forecast.encoding import LAYOUT_KNOTS, FeatureEncoder
from casp_keras.forecast.estimation import MIN_RELATIVE_SPREAD
from casp_keras.forecast.interactions import STRIDE, Interaction
from casp_keras.nn.serving.labels import Codes, Spelling, Words
from casp_keras.nn.tensors import Tensor


class Lookups(keras.layers.Layer):
    """A layer that gives what `FeatureEncoder.encode` gives. It has no weights, and its strings rule out XLA.

    Call arguments:
        columns: A (sessions, jobs) tensor for each of the encoder's features: float32 if numeric, or else strings.
        real: (sessions, jobs), false for padding.
        layout: (sessions, jobs, effects), to use in place of each job's position and its session's size.

    Returns:
        (sessions, jobs, width) float32: the estimates, then the indicators. Padding gets finite numbers of no meaning.
    """

    def __init__(self, encoder: FeatureEncoder, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})
        self.encoder = encoder
        self.supports_jit = False
        self._tables = _Tables(encoder)
        self.built = True

    def call(self, columns: Sequence[Tensor], real: Tensor, layout: Tensor | None = None) -> Tensor:
        encoder = self.encoder
        layout = _layout(real) if layout is None else layout
        estimates = encoder.intercept.astype(np.float32) + _weigh(layout, encoder.layout_effects)
        indicators = []
        all_codes = []
        for index, (feature, column) in enumerate(zip(encoder.features, columns, strict=True)):
            codes, of_words = self._tables.read(index, column)
            all_codes.append(codes)
            estimates += tf.gather(encoder.level_effects[index].astype(np.float32), codes) + of_words
            indicators.append(tf.one_hot(codes, feature.indicated))
            if len(feature.knots) > 1:
                ramps = _ramps(tf.where(tf.math.is_finite(column), column, feature.middle), feature.knots)
                estimates += _weigh(ramps, encoder.ramp_effects[index])
                indicators.append(ramps)
        of_pairs = sum(_interaction(pair, all_codes) for pair in encoder.interactions)
        longer, wider = (_boosting(trees, [*indicators, layout]) for trees in encoder.trees or ([], []))
        log_duration, spread, log_odds = keras.ops.split(estimates, [SPREAD, NO_SHOW], axis=-1)
        log_spread = tf.math.log(tf.maximum(spread + wider, MIN_RELATIVE_SPREAD))
        return tf.concat([log_duration + of_pairs + longer, log_spread, tf.sigmoid(log_odds), *indicators], axis=-1)


class _Tables(tf.Module):
    def __init__(self, encoder: FeatureEncoder) -> None:
        super().__init__()
        self._spelling = Spelling()
        self._levels = [Codes(feature, self._spelling) for feature in encoder.features]
        self._words = [
            Words(feature.vocabulary, effects, self._spelling) if feature.vocabulary and len(effects) else None
            for feature, effects in zip(encoder.features, encoder.word_effects, strict=True)
        ]

    def read(self, index: int, column: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (sessions, jobs) levels of one feature, and what its words add to the estimates."""
        cells = tf.reshape(column, [-1])
        shape = tf.shape(column)
        if column.dtype != tf.string:
            return tf.reshape(self._levels[index].find_numbers(cells), shape), 0.0
        labels = self._spelling.labels(cells)
        codes = tf.reshape(self._levels[index].find(labels), shape)
        words = self._words[index]
        if words is None:
            return codes, 0.0
        effects = words.effects_of(labels)
        return codes, tf.reshape(effects, [shape[0], shape[1], effects.shape[-1]])


def _layout(real: Tensor) -> Tensor:
    jobs = tf.cast(real, tf.float32)
    positions = tf.cumsum(jobs, axis=1)
    sizes = jobs * tf.reduce_sum(jobs, axis=1, keepdims=True)
    is_last = tf.cast(tf.equal(positions, sizes), tf.float32)[:, :, None]
    return tf.concat([_ramps(positions, LAYOUT_KNOTS), _ramps(sizes, LAYOUT_KNOTS), is_last], axis=-1)


def _interaction(pair: Interaction, codes: list[Tensor]) -> Tensor:
    wanted = tf.reshape(codes[pair.first] * STRIDE + codes[pair.second], [-1])
    found = tf.minimum(tf.searchsorted(pair.keys, wanted), len(pair.keys) - 1)
    effects = tf.gather(pair.effects, found) * tf.cast(tf.gather(pair.keys, found) == wanted, tf.float32)
    return tf.reshape(effects, tf.shape(codes[pair.first]))[:, :, None]


def _boosting(trees: list[Tree], indicators: list[Tensor]) -> Tensor:
    if not trees:
        return 0.0
    answers = tf.gather(tf.concat(indicators, axis=-1) > YES_FROM, [tree.columns for tree in trees], axis=-1)
    leaves = tf.reduce_sum(tf.cast(answers, tf.int32) * 2 ** np.arange(DEPTH, dtype=np.int32), axis=-1)
    places = leaves + 2**DEPTH * tf.range(len(trees))
    effects = tf.gather([leaf for tree in trees for leaf in tree.leaves], places)
    return tf.reduce_sum(effects, axis=-1, keepdims=True)


def _ramps(values: Tensor, knots: Sequence[float]) -> Tensor:
    edges = np.array(knots, dtype=np.float32)
    return tf.clip_by_value((values[:, :, None] - edges[:-1]) / np.diff(edges), 0, 1)


def _weigh(ramps: Tensor, effects: Floats) -> Tensor:
    return tf.tensordot(ramps, effects.astype(np.float32), 1)
