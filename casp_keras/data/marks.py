"""The columns that a session's rules name: yes-or-no marks, and wait costs."""

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats
from casp_keras.data.cells import loose_label, refuse_cells, to_labels
from casp_keras.data.numbers import to_numbers

_YES = ("1", "x", "t", "ja", "oui", "si", "sí", "✓", "✔")
_NO = ("0", "", "-", "f", "nein", "non")
_DID_NOT_ATTEND = ("dna", "did not attend", "did not attend (dna)", "fta", "failed to attend")
_MISSED = ("no show", "no-show", "no_show", "noshow", "missed", "absent", *_DID_NOT_ATTEND)
_CANCELLED = ("cancelled", "canceled")
_OVER = ("done", "finished", "seen", "completed", "complete", "checked out", "attended", "kept")
_NOT_OVER = ("show", "showed", "came", "present", "arrived", "checked in", "waiting", "booked", "scheduled")
_KEEP_NO_SHOWS = "Keep the no-shows' rows: remove only bookings that were cancelled in time to be filled."

Words = tuple[str, ...]


def read_marks(cells: pd.Series, meaning: str, yes: Words = (), no: Words = (), hint: str = "") -> Bools:
    """Which cells say yes, as 1, TRUE, x or one of the words `yes`. An empty cell says no.

    >>> read_marks(pd.Series(["Yes", None, 0, "x"]), "is pinned").tolist()
    [True, False, False, True]
    """
    marked, unmarked = _says(cells, _YES + yes, _NO + no)
    rule = f"yes (or 1, TRUE, x) for a job that {meaning}, and no (or 0, FALSE, nothing) for others"
    refuse_cells(cells, ~marked & ~unmarked, rule, hint)
    return marked


def read_no_shows(cells: pd.Series) -> Bools:
    """In a log, a cancellation is refused: only the user knows whether its slot went to another."""
    return read_marks(cells, "did not come", _MISSED, _OVER + _NOT_OVER, _KEEP_NO_SHOWS)


def read_absences(cells: pd.Series) -> Bools:
    """Who on a list is known not to come."""
    return read_marks(cells, "does not come", _MISSED + _CANCELLED, _OVER + _NOT_OVER)


def read_statuses(cells: pd.Series) -> tuple[Bools, Bools]:
    """Who on a list is finished, and who is known not to come."""
    gone = _MISSED + _CANCELLED
    return read_marks(cells, "is finished", _OVER, _NOT_OVER + gone), _says(cells, gone)[0]


def read_wait_costs(cells: pd.Series, default: float) -> Floats:
    """Each job's cost of a minute's waiting. An empty cell has the `default`."""
    numbers, is_text = to_numbers(cells)
    refuse_cells(cells, is_text | (numbers < 0), "the cost of a minute's waiting, as a number of 0 or more, or nothing")
    return np.where(np.isnan(numbers), default, numbers)


def _says(cells: pd.Series, *answers: Words) -> list[Bools]:
    """For each answer, which cells hold one of its words."""
    codes, distinct = pd.factorize(to_labels(cells))
    labels = pd.Index([loose_label(label) for label in distinct], dtype="str")
    return [labels.isin(words)[codes] for words in answers]
