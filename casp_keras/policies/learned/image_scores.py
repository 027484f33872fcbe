"""The part of `Scheduler` that deals with images: it boils each down to a few scores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.linear_model import Ridge

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.errors import CaspError, check_choice, check_count, warn
from casp_keras.files.cells.columns import get_column
from casp_keras.files.cells.spellings import merged_labels
from casp_keras.files.images.column import Images, read_labels
from casp_keras.files.images.windows import Window, check_window
from casp_keras.forecast.columns import DURATION
from casp_keras.forecast.encoding import IMAGE_ENCODERS, Encoded
from casp_keras.forecast.levels import LEAST_ROWS

if TYPE_CHECKING:
    from casp_keras.nn.model import FeatureModel

_MIN_IMAGE_SIZE = 8
MAX_IMAGE_SIZE = 512
_ENOUGH_TO_CHECK = 20


@dataclass(frozen=True, eq=False)
class ImageScores:
    """Each row's scores, and what they add to its log estimated duration."""

    scores: Floats
    effect: Floats

    @classmethod
    def none(cls, rows: int) -> ImageScores:
        return cls(np.empty((rows, 0)), np.zeros(rows))

    @classmethod
    def of(cls, network: FeatureModel, scores: Floats, *, with_effect: bool) -> ImageScores:
        effect = np.ravel(network.reader.effect(scores))
        return cls(scores, effect if with_effect else np.zeros_like(effect))

    def join(self, encoded: Encoded) -> Encoded:
        """Add the scores and their effect to `encoded`, as an image model does before its scheduling layers."""
        if not self.scores.size:
            return encoded
        from casp_keras.nn.images.reader import SCORE_GAIN

        joined = np.c_[encoded, SCORE_GAIN * self.scores]
        joined[:, DURATION] = encoded[:, DURATION] + self.effect
        return joined.astype(np.float32)


def score_images(network: FeatureModel, images: Images) -> Floats:
    return np.concatenate([network.reader(batch)[0] for batch in images.each_file()])[images.files]


def read_images(table: pd.DataFrame, column: Any, encoder: Any, size: int, window: Sequence[float] | None) -> Images:
    """Read the column's images, in the shape that the encoder takes if it has one."""
    channels = None
    if isinstance(encoder, str):
        check_choice("image_encoder", encoder, IMAGE_ENCODERS)
    else:
        height, width, channels = _input_shape(encoder)
        if height != width or channels not in (None, 1, 3):
            raise CaspError(f"An encoder must take square images of 1 or 3 channels, not {(height, width, channels)}.")
        size = height or size
        window = _trained_window(encoder, check_window(window))
    if check_count("image_size", size, least=_MIN_IMAGE_SIZE) > MAX_IMAGE_SIZE:
        raise CaspError(f"image_size must be at most {MAX_IMAGE_SIZE}, but is {size:,}. Larger files are scaled down.")
    return Images.read(get_column(table, column), size, channels, check_window(window))


def read_classes(cells: pd.Series) -> tuple[list[str], Floats]:
    """Return the classes and their indicators as `read_labels` does, without the names of rare classes."""
    classes, indicators = read_labels(cells)
    rows = merged_labels(cells).value_counts()
    return [name if rows[name] >= LEAST_ROWS else "(rare)" for name in classes], indicators


def as_soft_label(errors: Floats) -> Floats:
    """Return how much longer than its estimate each job took, from 0 to 1. That teaches faster than the cost."""
    low, high = np.quantile(errors, [0.02, 0.98])
    return np.clip((errors - low) / max(high - low, 1e-6), 0, 1)


def fit_effect(network: FeatureModel, images: Images, errors: Floats, training: Bools, held: Bools) -> Floats:
    """Regress the errors in log duration on the scores, and return the scores. Silence any that fail when held out."""
    scores = score_images(network, images)
    regression = Ridge(alpha=0.1).fit(scores[training], errors[training])
    network.reader.effect.set_weights([regression.coef_[:, None], np.array([regression.intercept_])])
    unseen = held & ~np.isin(images.files, images.files[training])
    if unseen.sum() < _ENOUGH_TO_CHECK:
        warn(
            f"Only {unseen.sum()} validation job(s) have an image that training has not seen, too few to check that "
            "the network has not just memorised the log. The schedule may be too tight."
        )
    elif not stats.pearsonr(regression.predict(scores[unseen]), errors[unseen], alternative="greater").pvalue < 0.05:
        warn(
            "The images tell nothing about the durations of the validation sessions, so the model ignores them, "
            "also for its labels."
        )
        network.reader.silence()
        return score_images(network, images)
    return scores


def is_reused(encoder: Any) -> bool:
    """Return whether an `image_encoder` is a whole model that reads images, whose reader is used as it is."""
    from casp_keras.nn.model import FeatureModel

    return isinstance(encoder, FeatureModel) and encoder.reader is not None


def _trained_window(encoder: Any, window: Window | None) -> Window | None:
    if not is_reused(encoder) or "window" not in encoder.reader.source:
        return window
    trained = check_window(encoder.reader.source["window"])
    if window not in (None, trained):
        raise CaspError(f"The reused model learned with the window {trained}, not {window}. Leave the window out.")
    return trained


def _input_shape(encoder: Any) -> tuple[int | None, ...]:
    import keras

    if is_reused(encoder):
        if not encoder.built:
            raise CaspError("An image model can be reused once it has learned from images. Call fit first.")
        return tuple(encoder.job_shapes["images"])
    if not isinstance(encoder, keras.Model):
        raise CaspError(f"image_encoder must be 'default', 'paper' or a Keras model, but is {encoder!r}.")
    shape = getattr(encoder, "input_shape", (None,) * 4)
    if len(shape) != 4:
        raise CaspError(f"An encoder must take (images, height, width, channels), but takes {shape}.")
    return tuple(shape[1:])
