"""Checks on a model's features for mistakes that Keras would let pass, and that would give wrong times."""

import math
from functools import partial

import numpy as np
from keras import ops
from scipy import special

from casp_keras.core.arrays import Floats
from casp_keras.core.errors import CaspError, warn
from casp_keras.nn.backend import IS_TENSORFLOW, call_if, refuse_if
from casp_keras.nn.tensors import Tensor, has_job

# Above this root mean square of a feature, the sigmoid may start saturated.
_LARGEST_SIZE = 20.0
# Without durations, zeros at the sessions' ends count as padding if the odds against chance exceed this.
_ODDS = 200.0
_ALL_NAN = (
    "The layers in front of a ScheduleModel must give it some jobs, but every feature is NaN, which marks padding. "
    "NaN spoils the weights of a layer that is trained or adapted on it. Pad with a number that no job has, as "
    "SessionEncoder(padding=0) does, and put keras.layers.Masking of that number first. Adapt a Normalization layer "
    "to the real jobs alone."
)


def check_padding(features: Floats, durations: Floats | None = None) -> None:
    """Refuse padding that the features and durations disagree on, and warn of zeros that look like padding."""
    gaps = np.isnan(features)
    if durations is not None and (wrong := np.where(durations < 0, ~gaps.all(axis=-1), gaps.any(axis=-1))).any():
        session, job = np.argwhere(wrong)[0]
        raise CaspError(
            "Features must be NaN where the duration is negative, which marks padding, and nowhere else, "
            f"but job {job} of session {session} has duration {durations[session, job]:g} and "
            f"{gaps[session, job].sum()} of {features.shape[2]} features NaN. "
            "Pad with casp_keras.pad_sessions, or set features[durations < 0] = nan."
        )
    if not gaps.any() and _looks_padded_with_zeros(features, durations):
        warn(
            "Zeros count as jobs, but the sessions look padded with them. "
            "Pad the features with NaN and the durations with -1, as casp_keras.pad_sessions does, or "
            "padded_batch(size, padding_values=(np.nan, -1.0)). Or put keras.layers.Masking() first in the model."
        )


def check_sizes(features: Floats, estimates: int) -> None:
    """Warn of large features. The leading `estimates` may have any size."""
    squares = np.nansum(np.square(features, dtype=np.float64), axis=(0, 1))
    sizes = np.sqrt(squares / np.maximum((~np.isnan(features)).sum(axis=(0, 1)), 1))[estimates:]
    if (sizes > _LARGEST_SIZE).any():
        # Rounded so that all batches give one text, which Python shows once.
        warn(
            f"Features should have a size of about 1, but that of feature {estimates + sizes.argmax()} is over "
            f"{10 ** np.floor(np.log10(sizes.max())):,.0f}, so allowances may stick at 0 or at their ceiling. Scale "
            "the features, or call the model's adapt on the training data."
        )


def checked_loss(
    loss: Tensor, features: Tensor, scaled: Tensor, durations: Tensor, estimates: int, *, in_xla: bool
) -> Tensor:
    """Return `loss`, or NaN for bad padding. Run both checks on doubtful batches, unless XLA rules out Python."""
    disagree = ops.any(has_job(features) == (durations < 0))
    if not (in_xla and IS_TENSORFLOW):
        is_blank = ops.all(features == 0, axis=-1) & (durations == 0)
        call_if(disagree | ops.any(is_blank), check_padding, features, durations)
        is_large = ops.abs(scaled[:, :, estimates:]) > _LARGEST_SIZE
        call_if(ops.any(is_large), partial(check_sizes, estimates=estimates), scaled)
    return ops.where(disagree, math.nan, loss)


def unless_spoilt(allowances: Tensor, features: Tensor) -> Tensor:
    """Return the allowances, or raise if the layers in front gave only NaN. XLA and TFLite cannot, and return NaN."""
    is_spoilt = ops.logical_and(ops.all(ops.isnan(features)), ops.size(features) > 0)
    refuse_if(is_spoilt, _ALL_NAN)
    return ops.where(is_spoilt, math.nan, allowances)


def _looks_padded_with_zeros(features: Floats, durations: Floats | None) -> bool:
    """Return whether zeros look like padding. Jobs may be all zeros too, but only padding gathers at one end."""
    blank = np.asarray(~features.any(axis=-1) & (True if durations is None else durations == 0))
    steps = np.diff(blank.astype(np.int8), axis=1)
    if not steps.any() or (steps.min() < 0 < steps.max()):
        return False
    if durations is not None:
        return True
    # Unless some feature is never 0 and takes many values, zeros may be a kind of job that is booked last.
    has_measure = any(one.all() and len(np.unique(one)) > min(len(one) / 2, 20) for one in features[~blank].T)
    return has_measure and np.log(special.comb(blank.shape[1], blank.sum(axis=1))).sum() > math.log(_ODDS)
