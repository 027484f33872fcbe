"""Endless training batches of sessions, drawn from jobs that are encoded once."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from casp_keras.core.arrays import PADDING, Floats, Ints
from casp_keras.data.encoding import Encoded
from casp_keras.data.sessions import Sessions
from casp_keras.nn.recursion import Tensor

_JOBS_PER_BATCH = 400
_BATCHES_PER_DRAW = 50
# Some dealt sessions get a random length, up to at least this, so that any length is scheduled well.
_MIN_WIDTH = 12
_RANDOM_LENGTH_SHARE = 0.2


class Batches:
    """Datasets of (features, targets). All training batches have one shape, so XLA compiles once."""

    def __init__(self, encoded: Encoded, targets: Floats, lengths: Ints) -> None:
        # Row -1 of a session's layout picks the padding that is appended here.
        self._features = tf.concat([encoded, np.full((1, encoded.shape[1]), np.nan, np.float32)], axis=0)
        self._targets = tf.constant(np.r_[targets, np.full_like(targets[:1], PADDING)], tf.float32)
        self._width = max(int(lengths.max()), _MIN_WIDTH)
        self.size = int(np.clip(round(_JOBS_PER_BATCH / lengths.mean()), 4, 64))

    def dealt(self, sessions: Sessions, seed: int) -> tf.data.Dataset:
        """The sessions' jobs, dealt again and again into fresh sessions of the same lengths."""
        jobs, lengths = tf.constant(sessions.jobs, tf.int64), tf.constant(sessions.lengths, tf.int64)
        shape = (_BATCHES_PER_DRAW, self.size, 1)

        def draw(key: Tensor) -> Tensor:
            keys = tf.random.split(key, 4)
            any_length = tf.random.stateless_uniform(shape, keys[0], 2, self._width + 1, tf.int64)
            at_random = tf.random.stateless_uniform(shape, keys[1]) < _RANDOM_LENGTH_SHARE
            length = tf.where(at_random, any_length, _choice(lengths, shape, keys[2]))
            rows = _choice(jobs, (*shape[:2], self._width), keys[3])
            return tf.where(tf.range(self._width, dtype=tf.int64) < length, rows, tf.constant(-1, tf.int64))

        return self._from_draws(draw, seed)

    def shuffled(self, sessions: Sessions, seed: int) -> tf.data.Dataset:
        """The sessions as they happened, in random order."""
        widened = np.pad(sessions.rows, [(0, 0), (0, self._width - sessions.rows.shape[1])], constant_values=-1)
        rows = tf.constant(widened, tf.int64)
        return self._from_draws(lambda key: _choice(rows, (_BATCHES_PER_DRAW, self.size), key), seed)

    def once(self, sessions: Sessions) -> tf.data.Dataset:
        """Each session once, for validation."""
        size = max(2**22 // self._width**2, 1)
        return on_one_thread(tf.data.Dataset.from_tensor_slices(sessions.rows).batch(size).map(self._gather).cache())

    def _from_draws(self, draw: Callable[[Tensor], Tensor], seed: int) -> tf.data.Dataset:
        keys = tf.data.Dataset.counter().map(lambda count: tf.stack([tf.constant(seed, tf.int64), count]))
        return on_one_thread(keys.map(draw).unbatch().map(self._gather))

    def _gather(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        rows = rows % len(self._targets)
        return tf.gather(self._features, rows), tf.gather(self._targets, rows)


def on_one_thread(data: tf.data.Dataset) -> tf.data.Dataset:
    """A gather is too quick to gain from background threads, and ending them can stall for seconds."""
    options = tf.data.Options()
    options.autotune.enabled = False
    options.experimental_optimization.apply_default_optimizations = False
    options.experimental_optimization.inject_prefetch = False
    return data.with_options(options)


def _choice(items: Tensor, shape: tuple[int, ...], key: Tensor) -> Tensor:
    return tf.gather(items, tf.random.stateless_uniform(shape, key, 0, len(items), tf.int64))
