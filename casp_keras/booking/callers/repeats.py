"""Callers whom the diary has already, as when a command is run again after it was killed."""

import datetime as dt
import re
from collections.abc import Callable, Hashable, Iterable

import numpy as np
import pandas as pd

from casp_keras.booking.callers.session_columns import NONE
from casp_keras.core.arrays import Bools, Ints
from casp_keras.files.cells.columns import find_column, is_blank, plain_name, to_labels
from casp_keras.files.cells.text import as_text, matches
from casp_keras.files.cells.times import Times
from casp_keras.logs.column_names import is_named, words_of

# Headings that identify one job, besides the usual headings for a person.
_WHICH = re.compile(
    r"(child|person|who|pet|lorry|truck|vehicle|case|order|booking|job)( ?(name|id|no|nr|number|ref))?"
    r"|id|ref|reference|plate|mobile|姓名|氏名|患者|이름"
)
# These may head categories as well as names: "new patient" over "yes", or "contact" over "phone".
_KIND_OR_NAME = re.compile(r"(\w+ )+(patient|client|customer|caller)|(\w+ )*(contact|driver|user|member|guest|visitor)")
_MARK = r"(?i)\s*(?:yes|no|y|n|x|true|false)?\s*"
# Two words with capitals, several digits, or an address for e-mail.
_NAME_OR_NUMBER = r"\p{Lu}\S* \p{Lu}.*|.*\d.*\d.*\d.*|\S+@\S+"
# Such as P10001, 07700900123 or an address for e-mail.
_IDENTIFIER = r"[A-Za-z]+-?\d{4,}|\d{6,7}|\d{9,}|\S+@\S+"


def find_repeats(
    callers: pd.DataFrame, booked: pd.DataFrame, features: Iterable[Hashable], may_have: Callable[[int], Bools]
) -> Ints:
    """Find for each caller a row of `booked` that has all of their cells, or `NONE`. No row is found twice.

    Two callers may have the same features, so a caller must also fill a column that says who they are.
    `may_have` marks the rows whose sessions a caller could be given.
    """
    found = np.full(len(callers), NONE)
    columns = {name: find_column(booked, name) for name in callers.columns}
    known = set(map(plain_name, features))
    says_who = [_says_who(callers[name], is_feature=plain_name(name) in known) for name in columns]
    if booked.empty or not any(says_who):
        return found
    is_filled = np.column_stack([~is_blank(callers[name]) for name in columns])
    codes = np.column_stack([_codes(callers[name], booked, own) for name, own in columns.items()])
    asked, given = np.split(codes, [len(callers)])
    is_in_diary = np.column_stack([np.isin(own, theirs) for own, theirs in zip(asked.T, given.T, strict=True)])
    is_free = np.full(len(booked), True)
    for caller in np.flatnonzero((is_filled & says_who).any(axis=1) & (is_in_diary | ~is_filled).all(axis=1)):
        agrees = (given == asked[caller])[:, is_filled[caller]].all(axis=1)
        if len(rows := np.flatnonzero(agrees & is_free & may_have(int(caller)))):
            found[caller] = rows[0]
            is_free[rows[0]] = False
    return found


def _codes(asked: pd.Series, booked: pd.DataFrame, name: Hashable | None) -> Ints:
    """Number the callers' cells and then the diary's, so that equal ones are equal however a file stores them."""
    given = pd.Series("", booked.index) if name is None else booked[name]
    labels = [to_labels(cells).to_numpy() for cells in (asked, given)]
    if given.dtype == object and any(isinstance(cell, dt.date | dt.time) for cell in given):
        walls = (Times.required(cells).first_wall for cells in (asked, given))
        labels = [np.where(np.isnan(wall), own, wall) for wall, own in zip(walls, labels, strict=True)]
    return pd.factorize(np.concatenate(labels))[0]


def _says_who(cells: pd.Series, *, is_feature: bool) -> bool:
    """Tell whether a column names the caller, by its own name or by its cells."""
    text = as_text(cells)
    heading = words_of(cells.name)
    if matches(text, _MARK).all():
        return False
    if _KIND_OR_NAME.fullmatch(heading):
        return bool(matches(text, _NAME_OR_NUMBER).any())
    if is_named(cells.name, "person") or _WHICH.fullmatch(heading):
        return True
    return not is_feature and bool(matches(text, _IDENTIFIER).all())
