"""Checks on a model's data for what would otherwise give a wrong schedule in silence. None calls the model."""

import contextvars
import math
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import NDArray

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.errors import CaspError, warn
from casp_keras.core.rules import durations_in
from casp_keras.nn.inputs.padding import is_images, marker_of
from casp_keras.nn.tensors import Tensor

# The root mean square of a feature above which the sigmoid may start saturated.
_LARGEST_SIZE = 20.0
# So many sessions of a large array show the features' size and any padding with zeros.
_SAMPLE = 2000
# The odds against chance at which zeros count as padding. Batches that are judged alone get many tries.
_POOLED_ODDS = 200.0
_LONE_ODDS = 1e6

MASKING_REMEDY = (
    "Behind other layers, pad with a number in place of NaN, as in np.nan_to_num(features, nan=-999), and put "
    "keras.layers.Masking(-999) first. Adapt a Normalization layer to the real jobs alone."
)


class Inspection:
    """Looks at the batches of one source of data, and gives each warning once.

    Args:
        estimates: How many leading features are in the model's own terms, and may have any size.
        is_nested: Whether other layers have changed the features, and batches come round again.
    """

    def __init__(self, estimates: int = 0, *, is_nested: bool = False) -> None:
        self.error: Exception | None = None
        self._estimates = estimates
        self._is_nested = is_nested
        self._warned: set[str] = set()
        self._batches_seen = 0
        self._log_odds = np.zeros(2)  # Of padding with zeros after the jobs, and before them.

    def check(self, inputs: Any, targets: Any = None) -> None:
        """Check arrays or eager tensors. Shapes that do not fit are left for the model and the loss to refuse."""
        features = _as_numbers(marker_of(inputs))
        durations = _as_numbers(_y_true_in(targets))
        if features is None:
            return
        has_sizes = not is_images(features)
        if is_images(features):
            features = features.mean(axis=(2, 3))
        if features.ndim != 3 or not features.size:
            return
        if durations is not None:
            durations = durations_in(durations)
            if durations.shape != features.shape[:2]:
                return
            self._check_marks_agree(features, durations)
        sample = slice(None, None, max(len(features) // _SAMPLE, 1))
        self._check_zeros(features[sample], None if durations is None else durations[sample])
        if has_sizes:
            self._check_sizes(features[sample])

    def check_when_run(self, inputs: Any, targets: Any = None, index: Tensor = -1) -> Tensor:
        """`check` as an operation in a graph. TensorFlow wraps what it raises, so that is also kept as `error`.

        A batch with an `index` is checked in the first epoch only, so that it counts as evidence once.
        """
        context = contextvars.copy_context()  # The operation runs in another thread.

        def run(place: int, *arrays: NDArray[Any]) -> bool:
            if 0 <= place < self._batches_seen:
                return True
            self._batches_seen += 1
            try:
                context.copy().run(self.check, *arrays)
            except Exception as error:
                self.error = error
                raise
            return True

        tensors = [one for one in (marker_of(inputs), _y_true_in(targets)) if tf.is_tensor(one)]
        return tf.numpy_function(run, [index, *tensors], tf.bool, name="check_padding_and_size")

    def _check_marks_agree(self, features: Floats, durations: Floats) -> None:
        """Padding that the model took for jobs would change its neighbours' allowances unnoticed."""
        gaps = np.isnan(features)
        wrong = np.where(durations < 0, ~gaps.all(axis=-1), gaps.any(axis=-1))
        if not wrong.any():
            return
        session, job = np.argwhere(wrong)[0]
        fault = (
            "Features must be NaN where the duration is negative, which marks padding, and nowhere else, "
            f"but job {job} of session {session} has duration {durations[session, job]:g} and "
            f"{gaps[session, job].sum()} of {features.shape[2]} features NaN."
        )
        if not self._is_nested:
            raise CaspError(f"{fault} Pad with casp_keras.pad_sessions, or set features[durations < 0] = nan.")
        if (durations[wrong] >= 0).any():
            raise CaspError(f"{fault} {MASKING_REMEDY}")
        self._warn_once("marks", f"{fault} {MASKING_REMEDY}")

    def _check_zeros(self, features: Floats, durations: Floats | None) -> None:
        """Jobs may be all zeros too, but only padding gathers at one end of the sessions."""
        if np.isnan(features).any():  # The padding is marked, so the zeros are jobs.
            return
        if durations is None:
            blank: Any = ~features.any(axis=-1)
            if not (blank.any() and _has_measurement(features[~blank])):
                return
        else:
            # Layers in front turn zeros into other numbers, but the same for all padding.
            filler = features[(durations == 0).sum(axis=1).argmax(), -1] if self._is_nested else 0
            blank = (durations == 0) & np.isclose(features, filler).all(axis=-1)
        if np.ptp(blank.sum(axis=1)) == 0:  # Sessions of one length need no padding.
            return
        log_odds = np.array([_log_odds_of_trailing(blank), _log_odds_of_trailing(blank[:, ::-1])])
        self._log_odds = log_odds if self._is_nested else self._log_odds + log_odds
        if self._log_odds.max() > math.log(_LONE_ODDS if self._is_nested else _POOLED_ODDS):
            self._warn_once(
                "zeros",
                f"Zeros count as jobs, but {blank.any(axis=1).sum()} of {len(blank)} sessions look padded with them. "
                "Pad the features with NaN and the durations with -1, as casp_keras.pad_sessions does, or "
                "padded_batch(size, padding_values=(np.nan, -1.0)). Or put keras.layers.Masking() first in the model.",
            )

    def _check_sizes(self, features: Floats) -> None:
        values = features[:, :, self._estimates :].astype(np.float64)
        is_known = ~np.isnan(values)
        sizes = np.sqrt(np.nansum(values**2, axis=(0, 1)) / np.maximum(is_known.sum(axis=(0, 1)), 1))
        if (sizes > _LARGEST_SIZE).any():
            self._warn_once(
                "sizes",
                f"Features should have a size of about 1, but that of feature {self._estimates + sizes.argmax()} is "
                f"{sizes.max():,.0f}, so allowances may stick at 0 or at their ceiling. Scale the features: subtract "
                "each one's mean and divide by its deviation, or put keras.layers.Normalization in front.",
            )

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(message)


def _log_odds_of_trailing(blank: Bools) -> float:
    """How much likelier the `blank` places are if half the sessions keep them last, than if they fall anywhere.

    Where they do fall anywhere, the product over any number of batches reaches k with a chance of at most 1 / k.
    """
    jobs = blank.shape[1]
    counts = blank.sum(axis=1)
    log_factorials = np.concatenate([[0.0], np.cumsum(np.log(np.arange(1, jobs + 1)))])
    log_orders = log_factorials[jobs] - log_factorials[counts] - log_factorials[jobs - counts]
    are_last = (blank[:, :-1] <= blank[:, 1:]).all(axis=1)
    return float((np.logaddexp(0, np.where(are_last, log_orders, -np.inf)) - math.log(2)).sum())


def _has_measurement(jobs: Floats) -> bool:
    """Whether a feature is never 0 and takes many values. Without one, zeros may be a kind of job, booked last."""
    return any(column.all() and len(np.unique(column)) > min(len(column) / 2, 20) for column in jobs.T)


def _y_true_in(targets: Any) -> Any:
    return targets.get("allowances") if isinstance(targets, dict) else targets


def _as_numbers(values: Any) -> NDArray[Any] | None:
    array = np.asarray(values) if hasattr(values, "__array__") else None
    return array if array is not None and array.dtype.kind in "biuf" else None
