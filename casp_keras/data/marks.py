"""The columns that a session's rules name: yes-or-no marks, and wait costs."""

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats
from casp_keras.data.cells import loose_label, refuse_cells, to_labels
from casp_keras.data.numbers import to_numbers

_YES = ("1", "x", "t", "ja", "oui", "si", "sí", "✓", "✔")
_NO = ("0", "", "-", "f", "nein", "non")
_MISSED = ("no show", "no-show", "no_show", "noshow", "missed", "absent", "dna", "did not attend")
_CAME = ("show", "showed", "attended", "came", "present", "arrived", "seen", "completed")


def read_marks(cells: pd.Series, meaning: str, yes: tuple[str, ...] = (), no: tuple[str, ...] = ()) -> Bools:
    """Which cells say yes, as 1, TRUE, x or one of the words `yes`. An empty cell says no.

    >>> read_marks(pd.Series(["Yes", None, 0, "x"]), "is pinned").tolist()
    [True, False, False, True]
    """
    codes, distinct = pd.factorize(to_labels(cells))
    labels = pd.Index([loose_label(label) for label in distinct], dtype="str")
    marked = labels.isin([*_YES, *yes])[codes]
    unclear = ~marked & ~labels.isin([*_NO, *no])[codes]
    refuse_cells(
        cells, unclear, f"yes (or 1, TRUE, x) for a job that {meaning}, and no (or 0, FALSE, nothing) for others"
    )
    return marked


def read_no_shows(cells: pd.Series) -> Bools:
    return read_marks(cells, "did not come", _MISSED, _CAME)


def read_wait_costs(cells: pd.Series, default: float) -> Floats:
    """Each job's cost of a minute's waiting. An empty cell has the `default`."""
    numbers, is_text = to_numbers(cells)
    refuse_cells(cells, is_text | (numbers < 0), "the cost of a minute's waiting, as a number of 0 or more, or nothing")
    return np.where(np.isnan(numbers), default, numbers)
