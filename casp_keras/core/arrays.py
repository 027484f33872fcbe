"""The array conventions: shapes are (sessions, jobs), and a negative duration is padding."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from casp_keras.core.errors import CaspError

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]

PADDING = -1.0


def as_floats(name: str, values: ArrayLike) -> Floats:
    """Return `values` as a float array, without copying one that already is."""
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise CaspError(f"{name} must be a rectangular array of numbers: {error}") from error


def refuse_entries(bad: Bools, values: Floats, name: str, rule: str) -> None:
    """Raise an error that names the first entry of `values` marked `bad`, if there is one."""
    if bad.any():
        where = np.unravel_index(bad.argmax(), bad.shape)
        raise CaspError(f"{rule}, but {name}[{', '.join(map(str, where))}] is {values[where]:g}.")


def as_durations(durations: ArrayLike) -> Floats:
    """Return finite durations of shape (sessions, jobs). A vector is one session."""
    array = np.atleast_2d(as_floats("durations", durations))
    if array.ndim != 2 or array.size == 0:
        raise CaspError(f"durations must have shape (sessions, jobs) and not be empty, but has {array.shape}.")
    refuse_entries(~np.isfinite(array), array, "durations", "Durations must be finite")
    return array
