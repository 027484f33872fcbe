"""Networks from (images, height, width, channels) pixels between 0 and 1 to one vector per image."""

from typing import Any

import keras
import numpy as np
from keras import layers, ops
from keras.initializers import GlorotUniform

from casp_keras.nn.images.symmetry import TURNS, RandomView, TurningConvolution
from casp_keras.nn.tensors import Tensor

_register = keras.saving.register_keras_serializable(package="casp_keras")


class _SeededEncoder(keras.layers.Layer):
    def __init__(self, *, seed: int = 0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.seed = seed
        self._seeds = np.random.default_rng(seed).integers(2**30, size=16).tolist()

    def build(self, input_shape: tuple[int, ...]) -> None:
        self.call(ops.zeros((1, *input_shape[1:]), self.compute_dtype))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "seed": self.seed}


@_register
class PaperEncoder(_SeededEncoder):
    """The paper's encoder: three unpooled 2x2 convolutions and a dense layer. The head is its second dense layer.

    The paper gives neither that layer's width nor the strength of the jitter.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        seeds = iter(self._seeds)
        shared = {"dtype": self.dtype_policy}
        self.resize = layers.Resizing(55, 55, **shared)
        self.centre = layers.CenterCrop(50, 50, **shared)
        self.augmentation = [
            layers.RandomCrop(50, 50, seed=next(seeds), **shared),
            layers.RandomFlip("horizontal", seed=next(seeds), **shared),
            layers.RandomBrightness(0.1, value_range=(0, 1), seed=next(seeds), **shared),
            layers.RandomContrast(0.1, value_range=(0, 1), seed=next(seeds), **shared),
        ]
        self.stages = [
            *(
                layers.Conv2D(filters, 2, activation="relu", kernel_initializer=GlorotUniform(next(seeds)), **shared)
                for filters in (32, 64, 128)
            ),
            layers.Flatten(**shared),
            layers.Dense(32, "relu", kernel_initializer=GlorotUniform(next(seeds)), **shared),
        ]

    def call(self, images: Tensor, training: bool = False) -> Tensor:
        values = self.resize(images)
        for step in self.augmentation if training else [self.centre]:
            values = step(values, training=training)
        for stage in self.stages:
            values = stage(values)
        return values


@_register
class SymmetricEncoder(_SeededEncoder):
    """The default encoder: six small convolutions that see the same in an image, its quarter turns and its mirror.

    Together they see 50 x 50 pixels. On a larger image, what they find is pooled over all places.
    """

    learning_rate = 0.01
    _FIELD = 50
    # Filters, kernel size and stride. Each filter is applied in four directions.
    _STAGES = ((4, 4, 2), (8, 3, 1), (12, 3, 1), (12, 3, 1), (16, 3, 2), (24, 3, 1))

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.jitter = RandomView(self._seeds[-1], self.dtype_policy)
        self.dropout = layers.Dropout(0.1, seed=self._seeds[-2], dtype=self.dtype_policy)
        self.stages = [
            TurningConvolution(*stage, first=index == 0, seed=self._seeds[index], dtype=self.dtype_policy)
            for index, stage in enumerate(self._STAGES)
        ]

    def call(self, images: Tensor, training: bool = False) -> Tensor:
        # At other sizes the strides would drop an edge, and a turned image would look different.
        sides = tuple(self._FIELD + 8 * max(round((side - self._FIELD) / 8), 0) for side in images.shape[1:3])
        if sides != tuple(images.shape[1:3]):
            images = ops.image.resize(images, sides)
        if training:
            return self.dropout(self._describe(self.jitter(images), training), training=True)
        return (self._describe(images, training) + self._describe(images[:, ::-1], training)) / 2

    def _describe(self, values: Tensor, training: bool) -> Tensor:
        for index, stage in enumerate(self.stages):
            values = stage(values, training=training)
            if index == 1:
                values = ops.max_pool(values, 2, strides=2)
        found = ops.mean(ops.reshape(values, (-1, *values.shape[1:3], TURNS, values.shape[3] // TURNS)), axis=3)
        return (ops.max(found, axis=(1, 2)) + ops.mean(found, axis=(1, 2))) / 2
