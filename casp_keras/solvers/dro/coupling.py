"""Joint distributions with few scenarios, built from their parts."""

import numpy as np

from casp_keras.core.arrays import Floats, Ints

# A probability below this is a solver's rounding.
NEGLIGIBLE = 1e-13


def couple(*parts: Floats) -> tuple[Floats, list[Ints]]:
    """Lay distributions side by side on [0, 1], and cut wherever one of them moves on.

    Returns each piece's share, and for each distribution the outcome that the piece lies in.

    >>> couple(np.array([0.5, 0.5]), np.array([0.25, 0.75]))
    (array([0.25, 0.25, 0.5 ]), [array([0, 0, 1]), array([0, 1, 1])])
    """
    ends = [(total := np.cumsum(part)) / total[-1] for part in parts]
    cuts = np.unique(np.concatenate([[0.0], *ends]))
    return np.diff(cuts), [np.searchsorted(end, cuts[1:]) for end in ends]
