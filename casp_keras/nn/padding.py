"""The check that features and durations mark the same jobs as padding."""

from typing import Any

import numpy as np
import tensorflow as tf

from casp_keras.core.errors import CaspError


def check_padding(features: Any, durations: Any) -> None:
    """Padding that the model took for jobs would change its neighbours' allowances unnoticed."""
    if isinstance(features, tf.data.Dataset):
        first = next(features.take(1).as_numpy_iterator(), None)
        features, durations = first[:2] if isinstance(first, tuple) and len(first) > 1 else (None, None)
    if isinstance(durations, dict):
        durations = durations.get("allowances")
    if isinstance(features, dict):
        features = features.get("features", features.get("images"))
    if isinstance(features, np.ndarray) and features.ndim == 5:
        features = features[:, :, 0, 0]
    if not (isinstance(features, np.ndarray) and isinstance(durations, np.ndarray)):
        return
    durations = durations[:, :, 0] if durations.ndim == 3 else durations
    if features.ndim != 3 or features.shape[:2] != durations.shape:
        return
    gaps = np.isnan(features)
    wrong = np.where(durations < 0, ~gaps.all(axis=-1), gaps.any(axis=-1))
    if wrong.any():
        session, job = np.argwhere(wrong)[0]
        raise CaspError(
            "Features must be NaN where the duration is negative, which marks padding, and nowhere else, "
            f"but job {job} of session {session} has duration {durations[session, job]:g} and "
            f"{gaps[session, job].sum()} of {features.shape[2]} features NaN. "
            "Pad with casp_keras.pad_sessions, or set features[durations < 0] = nan."
        )
