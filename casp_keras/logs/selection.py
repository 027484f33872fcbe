"""Choosing a log's rows by their values."""

import difflib
import hashlib
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools
from casp_keras.core.errors import CaspError, warn
from casp_keras.files.cells.columns import find_column, get_column, split_at_commas, to_labels, to_loose_labels
from casp_keras.files.cells.spellings import COMMON_FROM
from casp_keras.files.cells.times import Times, kind_of_times

# For each column, one value or several.
Choice = Mapping[Hashable, Any] | None
_DIGEST = "sha256:"


def check_choice_of_rows(name: str, choice: Choice) -> dict[Hashable, list[Any]]:
    """Check a `keep` or `drop` argument, and return it with a list of values for each column."""
    if choice is not None and not isinstance(choice, Mapping):
        raise CaspError(f"{name} maps columns to values, as {{'status': ['cancelled']}} does, but is {choice!r:.60}.")
    lists = {
        column: list(values) if pd.api.types.is_list_like(values) else [values]
        for column, values in (choice or {}).items()
    }
    for value in (value for values in lists.values() for value in values):
        if not isinstance(value, str | int | float | np.number | np.bool_ | None):
            raise CaspError(f"The values of {name} are text or numbers, but one is {value!r}. Write it as text.")
    return lists


def choose_rows(table: pd.DataFrame, keep: Choice, drop: Choice) -> tuple[Bools, Counter[str]]:
    """Mark the rows that match every column of `keep` and none of `drop`, and count the others by reason."""
    chosen = np.full(len(table), True)
    reasons = Counter[str]()
    for column, values in check_choice_of_rows("keep", keep).items():
        cells = get_column(table, column)
        unwanted = chosen & ~np.any([np.full(len(cells), False), *(_has(cells, value) for value in values)], axis=0)
        reasons[f"with another {cells.name!r}"] += int(unwanted.sum())
        chosen &= ~unwanted
    for column, values in check_choice_of_rows("drop", drop).items():
        cells = get_column(table, column)
        for value in values:
            unwanted = chosen & _has(cells, value)
            reasons[f"where {cells.name!r} is {repr(value) if _label(value) else 'empty'}"] += int(unwanted.sum())
            chosen &= ~unwanted
    return chosen, +reasons


def split_choice(table: pd.DataFrame, texts: Iterable[str]) -> dict[Hashable, list[str]] | None:
    """Parse flags of the form COL=V,V into a choice. A column's name may hold "=", and a value may hold commas.

    >>> split_choice(pd.DataFrame({"Status": ["cancelled, late"]}), ["status=cancelled, late,moved"])
    {'Status': ['cancelled, late', 'moved']}
    """
    choice: dict[Hashable, list[str]] = {}
    for text in texts:
        if not (names := names_in_choice(text)):
            raise CaspError(f"Rows are chosen as in status=cancelled,moved, but {text!r} has no '='.")
        name = next((name for name in names if find_column(table, name) is not None), names[0])
        cells = get_column(table, name)
        values = split_at_commas(text.removeprefix(f"{name}="), partial(_occurs, cells), most_parts=4)
        choice.setdefault(cells.name, []).extend(value.strip() for value in values)
    return choice or None


def names_in_choice(text: str) -> list[str]:
    """List what could be the column's name in COL=V,V."""
    return [text[:place] for place, character in enumerate(text) if character == "="]


def warn_of_misspelt_values(table: pd.DataFrame, keep: Choice, drop: Choice) -> None:
    """Refuse or warn of the values in `keep` and `drop` that no row has, if they look like mistakes.

    A value may just be absent this month. It is suspect if a like one is there, or if all for its column are absent.
    """
    for name, choice in (("keep", keep), ("drop", drop)):
        for column, values in check_choice_of_rows(name, choice).items():
            cells = get_column(table, column)
            absent = [value for value in values if not (_occurs(cells, value) or str(value).startswith(_DIGEST))]
            others = [label for label in to_labels(cells).unique()[:1000] if label not in map(_label, values)]
            for value in absent:
                near = difflib.get_close_matches(_label(value), others, 1, 0.85)
                hint = f"Did you mean {near[0]!r}?" if near else f"It has {', '.join(map(repr, others[:8]))}."
                message = f"No row has {value!r} in column {cells.name!r}, which --{name} ({name}) names. {hint}"
                # "Room 11" and "unconfirmed" are other values than "Room 1" and "confirmed".
                if near and near[0] not in _label(value) and not re.search(r"\d", near[0]):
                    raise CaspError(message)
                if near or len(absent) == len(values):
                    warn(message)


def concealed(table: pd.DataFrame, choice: Choice) -> Choice:
    """Replace each value that few of the table's rows have, such as a name, by a digest that chooses the same rows."""

    def stored(cells: pd.Series, value: Any) -> Any:
        is_plain = _has(cells, value).sum() >= COMMON_FROM or kind_of_times(pd.Series([value])) is not None
        return value if is_plain or str(value).startswith(_DIGEST) else _digest(_label(value))

    lists = check_choice_of_rows("The choice", choice)
    return {name: [stored(get_column(table, name), one) for one in values] for name, values in lists.items()} or None


def describe_left_out(reasons: Mapping[str, int]) -> str:
    """Say in one sentence which rows were left out. The text is empty if every row is used.

    >>> describe_left_out({"where 'status' is 'cancelled'": 36, "repeated": 2})
    "Left out 38 rows: 36 where 'status' is 'cancelled', 2 repeated."
    """
    if not (total := sum(reasons.values())):
        return ""
    listed = ", ".join(f"{rows:,} {reason}" for reason, rows in reasons.items())
    return f"Left out {total:,} {'rows' if total > 1 else 'row'}: {listed}."


def _label(value: Any) -> str:
    return to_loose_labels(pd.Series([value])).iloc[0]


def _digest(label: str) -> str:
    return _DIGEST + hashlib.sha256(label.encode()).hexdigest()[:12]


def _occurs(cells: pd.Series, value: Any) -> bool:
    return bool(_has(cells, value).any())


def _has(cells: pd.Series, value: Any) -> Bools:
    """Mark the cells with a value. Text matches as categories do; a date or time also matches timestamps with it."""
    labels = to_loose_labels(cells)
    if str(value).startswith(_DIGEST):
        return labels.isin([label for label in labels.unique() if _digest(label) == value]).to_numpy()
    matches = (labels == _label(value)).to_numpy()
    wanted = pd.Series([value])
    if kind_of_times(wanted) is None or kind_of_times(cells) is None:
        return matches
    times = Times.of(cells)
    asked = Times.of(wanted)
    # 23:59 stands for its whole minute.
    reach = 1 / 60 if str(value).count(":") > 1 else 1
    in_time = np.isnan(asked.clock) | ((times.clock - asked.clock + 1e-6) // reach == 0)
    readings = (times.days[order] == asked.days[order] for order in times.days if order in asked.days)
    on_day = ~asked.dated | next(readings, False)
    return matches | (in_time & on_day)
