"""Layers for images that have no up or down. Tensors are (images, height, width, channels)."""

import math

import keras
import numpy as np
from keras import ops

from casp_keras.nn.backend import normalise_batch, shared_constant
from casp_keras.nn.tensors import Tensor

TURNS = 4
_MOMENTUM = 0.9
_EPSILON = 1e-3
_ZOOM = 0.25
_SHIFT_SHARE = 0.02
_GAMMA = 0.2
_NOISE = 0.08


class TurningConvolution(keras.layers.Layer):
    """A convolution that applies each filter in four directions, then batch normalisation and ReLU.

    This is a group convolution (Cohen and Welling, 2016): a quarter of the weights, so fewer images
    to learn them from. Its channels are (turns, filters), and so are its input's unless it is the `first`.
    """

    def __init__(
        self, filters: int, size: int, stride: int, *, first: bool, seed: int, dtype: keras.DTypePolicy
    ) -> None:
        super().__init__(dtype=dtype)
        self.filters = filters
        self.size = size
        self.stride = stride
        self.first = first
        self.seed = seed

    def build(self, input_shape: tuple[int, ...]) -> None:
        channels = input_shape[-1]
        turns = 1 if self.first else TURNS
        count = self.size**2 * channels * self.filters
        spread = (self.size**2 * channels) ** -0.5
        self.kernel = self.add_weight(shape=(count,), initializer=keras.initializers.RandomNormal(0, spread, self.seed))
        places = np.arange(count).reshape(self.size, self.size, turns, channels // turns, self.filters)
        turned = [np.roll(np.rot90(places, turn), turn, axis=2) for turn in range(TURNS)]
        places = np.concatenate(turned, -1).reshape(self.size, self.size, channels, -1)
        self._places = shared_constant(places.astype(np.int32))
        self.scale = self.add_weight(shape=(self.filters,), initializer="ones")
        self.offset = self.add_weight(shape=(self.filters,), initializer="zeros")
        self.variance = self.add_weight(shape=(self.filters,), initializer="ones", trainable=False)
        self.mean = self.add_weight(shape=(self.filters,), initializer="zeros", trainable=False)

    def call(self, values: Tensor, training: bool = False) -> Tensor:
        found = ops.conv(values, ops.take(self.kernel, self._places), self.stride)
        if training and self.trainable:
            by_filter = ops.reshape(found, (-1, found.shape[1], TURNS * found.shape[2], self.filters))
            batch, scale, offset = (ops.cast(part, "float32") for part in (by_filter, self.scale, self.offset))
            results = normalise_batch(batch, scale, offset, _EPSILON)
            normalised, *moments = (ops.cast(part, found.dtype) for part in results)
            for moving, current in zip((self.mean, self.variance), moments, strict=True):
                moving.assign(_MOMENTUM * moving + (1 - _MOMENTUM) * current)
            return ops.relu(ops.reshape(normalised, (-1, *found.shape[1:])))
        gain = self.scale * ops.rsqrt(self.variance + _EPSILON)
        return ops.relu(found * ops.tile(gain, [TURNS]) + ops.tile(self.offset - gain * self.mean, [TURNS]))


class RandomView(keras.layers.Layer):
    """A layer that turns, mirrors, zooms and shifts each image at random, and varies its contrast and noise.

    Keras's own layers would resample once for each of these, and blur the image.
    """

    def __init__(self, seed: int, dtype: keras.DTypePolicy) -> None:
        super().__init__(dtype=dtype)
        self.generator = keras.random.SeedGenerator(seed)

    def call(self, images: Tensor) -> Tensor:
        options = {"seed": self.generator, "dtype": images.dtype}
        turn, mirror, zoom, noise = ops.unstack(keras.random.uniform((4, ops.shape(images)[0]), -1, 1, **options))
        right, down, gamma = ops.unstack(keras.random.normal((3, ops.shape(images)[0]), **options))
        cos, sin = (ops.exp(_ZOOM * zoom) * wave(math.pi * turn) for wave in (ops.cos, ops.sin))
        flip = 2 * ops.cast(mirror < 0, images.dtype) - 1
        y, x = ((side - 1) / 2 for side in images.shape[1:3])
        rows = [
            (flip * cos, -sin, x * (1 + 2 * _SHIFT_SHARE * right)),
            (flip * sin, cos, y * (1 + 2 * _SHIFT_SHARE * down)),
        ]
        entries = [entry for a, b, centre in rows for entry in (a, b, centre - a * x - b * y)]
        moved = ops.image.affine_transform(images, ops.stack([*entries, 0 * cos, 0 * cos], 1), fill_mode="reflect")
        grain = (_NOISE * noise**2)[:, None, None, None] * keras.random.normal(ops.shape(images), **options)
        return ops.clip(ops.maximum(moved, 0) ** ops.exp(_GAMMA * gamma)[:, None, None, None] + grain, 0, 1)
