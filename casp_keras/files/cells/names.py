"""Cells that list people or things, as in "Adams; Baker"."""

import re

import pandas as pd

from casp_keras.core.errors import warn
from casp_keras.files.cells.columns import is_gap, loose_label, plain_name, to_labels

_SEPARATOR = re.compile(r"[;|/&+\n]|\band\b")
# Not the comma of "Adams, J."
_COMMA = re.compile(r"(?<!\w{3}),|,(?! ?(?:\w\b\.? ?){1,2}(?:,|$))")
_MARKS = {"1": True, "x": True, "0": False, "-": False, "": False}


def listed_names(cells: pd.Series, *, is_list: bool) -> list[frozenset[str]]:
    """Return the names in each cell. A mark such as "yes" or a number is known by its column's name too.

    A comma may also stand between a surname and a first name. It separates two if one of them stands alone elsewhere,
    or if the column `is_list` and has no semicolons.

    >>> cells = pd.Series(["Adams; Baker", "BAKER, Chen", "Diaz, Ana", None])
    >>> list(map(sorted, listed_names(cells, is_list=True)))
    [['adams', 'baker'], ['baker', 'chen'], ['diaz, ana'], []]
    """
    labels = to_labels(cells.map(lambda cell: cell.replace("\n", ";") if isinstance(cell, str) else cell))
    labels = labels.mask(is_gap(cells), "")
    parts = {label: _cleaned(_SEPARATOR.split(label)) for label in labels.unique()}
    alone = {part for own in parts.values() for part in own}
    always = is_list and not labels.str.contains(";").any()
    is_of_marks = is_list and alone <= _MARKS.keys()

    doubtful: list[str] = []

    def names_in(part: str) -> list[str]:
        if is_of_marks:
            return [plain_name(cells.name)] * _MARKS[part]
        split = _cleaned(_COMMA.split(part))
        names = split if always or alone.intersection(split) else [part]
        if len(names) == 2 and not alone.intersection(names):
            doubtful.append(part)
        return [f"{plain_name(cells.name)} {name}" if name.isdigit() else name for name in names]

    found = {label: frozenset(name for part in own for name in names_in(part)) for label, own in parts.items()}
    if doubtful and labels[labels != ""].str.count(",").eq(1).all():
        warn(f"In {cells.name!r}, {doubtful[0]!r} is read as two names. If it is one, write it without a comma.")
    return [found[label] for label in labels]


def _cleaned(parts: list[str]) -> list[str]:
    return [name for name in (loose_label(part.strip(" ,")) for part in parts) if name not in ("", "-")]
