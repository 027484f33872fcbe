"""Columns and names in a rota that would have no effect."""

import difflib
import re

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Ints
from casp_keras.core.errors import CaspError, warn
from casp_keras.files.cells.columns import describe_cells, find_column, is_gap, nearest_column, plain_name
from casp_keras.files.cells.hours import holds_parts_of_day
from casp_keras.files.cells.text import as_text, matches
from casp_keras.logs.column_names import is_named, words_of
from casp_keras.logs.session_names import SessionNames

# The code of a session cell that is for all.
ALL = -1
_WEEKS = r"^(week|cycle|pattern)( no| type)?$|\b(odd|even)\b"
# Headings that people give to what a rota says in another way.
_REMEDIES = {
    r"break|lunch|pause|coffee|\btea\b": "Write each break as 12:00-13:00 under 'breaks'",
    r"^(is )?(closed|(day )?off|holiday|(on )?leave|blocked|available|open|working)$": "Put closed under 'status'",
    _WEEKS: "For weeks that differ, give the rows ranges of dates",
}


def check_other_columns(cells: pd.DataFrame, names: SessionNames, is_weekly: Bools) -> None:
    """Refuse those `cells` of a rota that are none of the jobs' session columns, and yet seem to matter."""
    known = set(map(plain_name, [*names.cells.columns, *names.lacking]))
    others = cells.loc[:, [plain_name(name) not in known for name in cells]]
    for name, own in names.cells.items():
        if find_column(cells, name) is None:
            values = as_text(own).unique()
            alike = [other for other, theirs in others.items() if as_text(theirs).isin(values).mean() > 0.3]
            if near := nearest_column(others, name, 0.7) or next(iter(alike), None):
                raise CaspError(f"The rota's sessions belong in a column {name!r}. Rename {near!r}.")
    for name, own in others.items():
        for pattern, remedy in _REMEDIES.items():
            # A week's number beside a date is only a note.
            matters = ~is_gap(own) & (is_weekly | (pattern != _WEEKS))
            if re.search(pattern, words_of(name)) and matters.any():
                raise CaspError(f"The rota's column {name!r} would not be read. {remedy}, and remove that column.")
        is_server = names.cells.columns.empty and is_named(name, "staff", "room") and own.nunique() > 1
        if is_server or holds_parts_of_day(own):
            warn(
                f"The rota's {name!r} is no session column, so each row holds for all. To use it, add it to --session."
            )


def warn_of_strangers(own: pd.Series, codes: Ints, opens: Bools, cells: pd.Series, of_cells: Ints, title: str) -> None:
    """Warn of a day off that is lost because its doctor is misspelt.

    Args:
        own, codes, opens: A session column of the rota, its codes, and whether each row opens sessions.
        cells, of_cells: That column of the jobs' sessions, and its codes.
    """
    is_stranger = (codes != ALL) & ~np.isin(codes, np.r_[codes[opens], of_cells])
    if not is_stranger.any():
        return
    if (codes[opens] == ALL).any() or not opens.any():  # It may be one who has no jobs here.
        known = list(map(plain_name, as_text(cells).unique()))
        strangers = own[is_stranger].unique()
        alike = [name for name in strangers if difflib.get_close_matches(plain_name(name), known, 1, 0.7)]
        is_stranger &= own.isin(alike).to_numpy() & ~matches(own, r".*\d.*")
    if is_stranger.any():
        warn(
            f"In column {own.name!r} of the {title}, {describe_cells(own, is_stranger)}, which names no session, so "
            "that has no effect. Check the spelling, and give each name a row of its own."
        )
