"""Windows: the values of a scan that are shown as black and as white."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from casp_keras.core.arrays import as_floats
from casp_keras.core.errors import CaspError

# In Hounsfield units: from air to dense tissue, as is usual with LUNA16.
LUNG_WINDOW = (-1000.0, 400.0)

Pixels = NDArray[np.floating]
Window = tuple[float, float]


def check_window(window: Sequence[float | str] | None) -> Window | None:
    if window is None:
        return None
    ends = as_floats("The window", window)
    if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
        raise CaspError(f"A window is two numbers, black and then white, such as -1000,400, but is {window!r}.")
    return float(ends[0]), float(ends[1])


def apply_window(values: NDArray, window: Window) -> Pixels:
    """Scale values to 0 at the window's lower end and below, and to 1 at its upper end and above."""
    black, white = window
    return np.clip((values.astype(np.float32) - black) / (white - black), 0, 1)
