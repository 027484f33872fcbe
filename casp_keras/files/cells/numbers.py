"""Cells as numbers, with either decimal mark and with thousands separators."""

from decimal import Decimal
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute

from casp_keras.core.arrays import Bools, Floats
from casp_keras.files.cells.columns import is_gap, to_labels
from casp_keras.files.cells.text import as_text, distinct_cells, in_plain_letters, matches, once_per_column, rewritten
from casp_keras.files.conventions import Conventions

_OTHER_MARK = {".": ",", ",": "."}
# The built-in types come first, since testing for an abstract one is slow.
_NUMBERS = (float, int, Real, Decimal)
# 1,234 or 1.234: either a thousand or one.
_UNCLEAR = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
_PLAIN = r"(?:-?\d+(?:\.(?:\d\d?|\d{4,}))?)?"
_BOUND = r"^(?:[<>]=?|[≤≥~$€£¥]) ?|\+$| ?(?:[%$€£]|years|yrs|kg|cm|mm|min)$"


class Numbers(NamedTuple):
    values: Floats
    is_text: Bools


class _Spelt(str):
    """The text of a cell such as 1.250, with the `number` that it means under its file's decimal mark."""

    number: float


@once_per_column
def to_numbers(
    cells: pd.Series, *, booleans: bool = False, bounds: bool = False, decimal: str | None = None
) -> Numbers:
    """Return the cells as numbers, and mark those that hold something else. Such cells and gaps become NaN.

    Args:
        booleans: Read words such as "yes" and "FALSE" as 1 and 0.
        bounds: Read ">89", "90+" and "$5" as 89, 90 and 5.
        decimal: The mark to assume where the column does not show its own. With no clue at all,
            1.234 is about one, and 1,234 is no number.

    >>> to_numbers(pd.Series(["1.234,5", "2.000", "7", "many"]))
    Numbers(values=array([1234.5, 2000. ,    7. ,    nan]), is_text=array([False, False, False,  True]))
    """
    if pd.api.types.is_numeric_dtype(cells):
        numbers = cells.to_numpy(dtype=np.float64, na_value=np.nan)
        return Numbers(np.where(np.isfinite(numbers), numbers, np.nan), np.isinf(numbers))
    if cells.dtype.kind == "M":
        return Numbers(np.full(len(cells), np.nan), cells.notna().to_numpy())
    codes, distinct = distinct_cells(cells)
    stored, text = _split(distinct)
    if matches(text, _PLAIN).all():  # The usual case, which needs no guess.
        numbers = _to_floats(text)
        is_empty = (text == "").to_numpy() & np.isnan(stored)
    else:
        if bounds:
            text = text.str.replace(_BOUND, "", regex=True)
        numbers = _parse(text, _decimal_mark(text, Conventions.of(cells), decimal))
        is_empty = np.isnan(numbers) & np.isnan(stored)
        is_empty[is_empty] = is_gap(pd.Series(distinct[is_empty]))
        if booleans:
            labels = to_labels(pd.Series(distinct))
            numbers = np.where(labels.isin(["0", "1"]), labels == "1", numbers)
    numbers = np.where(np.isnan(stored), numbers, stored)
    usable = np.isfinite(numbers)
    # Gaps have code -1, which picks what is appended here.
    return Numbers(np.r_[np.where(usable, numbers, np.nan), np.nan][codes], np.r_[~is_empty & ~usable, False][codes])


def decimal_mark(cells: pd.Series) -> str | None:
    """Return the column's decimal mark, if the column or its file shows one."""
    return None if pd.api.types.is_numeric_dtype(cells) else _decimal_mark(_texts(cells), Conventions.of(cells), None)


def likely_decimal(sample: pd.DataFrame) -> str | None:
    """Return the decimal mark of the unmistakable numbers in a table's columns of numbers, if they agree."""
    columns = [_texts(cells) for _, cells in sample.items() if cells.dtype.kind == "O"]
    marks = {_shown_mark(text) for text in columns if np.isfinite(_parse(text, ".")).sum() > 0.8 * (text != "").sum()}
    return next(iter(marks - {None})) if len(marks - {None}) == 1 else None


def with_fixed_readings(table: pd.DataFrame) -> pd.DataFrame:
    """Make each number that needs the file's decimal mark carry its value, since pandas drops `attrs` in a merge."""
    conventions = Conventions.of(table)
    if not (conventions.decimal or conventions.likely_decimal or conventions.delimiter == ";"):
        return table
    for place, (_, cells) in enumerate(list(table.items())):
        may_be_unclear = isinstance(cells.dtype, pd.StringDtype) and _has_short_cells(cells)
        if may_be_unclear and (is_unclear := matches(cells, _UNCLEAR)).any():
            numbers = to_numbers(conventions.attach(cells)).values
            differs = is_unclear & np.isfinite(numbers) & (numbers != to_numbers(Conventions().attach(cells)).values)
            spelt = cells.to_numpy(object)
            for row in np.flatnonzero(differs):
                spelt[row] = _Spelt(spelt[row])
                spelt[row].number = numbers[row]
            table.isetitem(place, pd.Series(spelt, table.index, object) if differs.any() else cells)
    return table


def _has_short_cells(text: pd.Series) -> bool:
    """Tell whether any cell is as long as 1,234 or -123,456, which is quicker than matching each."""
    lengths = np.asarray(compute.binary_length(pyarrow.array(text.array)))
    return bool(((lengths >= 5) & (lengths <= 8)).any())


def has_unclear_commas(cells: pd.Series) -> Bools:
    """Mark the cells that are not numbers only because their comma could mark either decimals or thousands."""
    return to_numbers(cells).is_text & ~to_numbers(cells, decimal=".").is_text


def _texts(cells: pd.Series) -> pd.Series:
    _, distinct = distinct_cells(cells)
    _, text = _split(distinct)
    return text


def _split(distinct: pd.Index) -> tuple[Floats, pd.Series]:
    """Split cells into those that are already stored as numbers, and the rest as plain text."""
    stored = np.full(len(distinct), np.nan)
    if distinct.dtype == object:
        stored[:] = [_stored_number(value) for value in distinct.tolist()]
        distinct = pd.Index(np.where(np.isnan(stored), distinct, ""), dtype=object)
    elif not isinstance(distinct.dtype, pd.StringDtype):
        stored[:] = [_stored_number(value) for value in distinct]
    text = in_plain_letters(as_text(distinct).where(np.isnan(stored), ""))
    return stored, text.str.replace("\u2212", "-").str.replace("\u2019", "'").str.strip()


def _stored_number(value: object) -> float:
    if isinstance(value, _Spelt):
        return value.number
    is_number = isinstance(value, _NUMBERS) and not isinstance(value, bool)
    try:
        return float(value) if is_number else np.nan  # type: ignore[arg-type]
    except (OverflowError, ValueError):
        return np.inf


def _to_floats(digits: pd.Series) -> Floats:
    """Convert digits with Arrow, which rounds as Python does and is many times as fast as `pd.to_numeric`."""
    return np.array(pyarrow.array(digits.where(digits != "", "nan").array).cast("float64"))


def _pattern(decimal: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{_OTHER_MARK[decimal]} ']\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    return rf"[+-]?(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"


def _parse(text: pd.Series, decimal: str | None) -> Floats:
    """Read each cell as a number, by the decimal mark that it shows, or else by `decimal`."""
    numbers = np.full(len(text), np.nan)
    rest = np.ones(len(text), dtype=bool)
    if decimal is None:
        rest = ~(matches(text, _UNCLEAR) & matches(text, ".*,.*"))
    for mark in (decimal or ".", _OTHER_MARK[decimal or "."]):
        if not rest.any():
            break
        fits = rest & matches(text, _pattern(mark))
        digits = rewritten(text[fits], [(f"[{_OTHER_MARK[mark]} ']|^[+]", "")]).str.replace(mark, ".")
        numbers[fits] = _to_floats(digits)
        rest &= ~fits
    return numbers


def _shown_mark(text: pd.Series) -> str | None:
    point, comma = (matches(text, _pattern(mark)) for mark in ".,")
    points = (point & ~comma).any()
    commas = (comma & ~point).any()
    if points == commas:
        return None
    return "." if points else ","


def _decimal_mark(text: pd.Series, conventions: Conventions, assumed: str | None) -> str | None:
    if mark := conventions.decimal or _shown_mark(text):
        return mark
    unclear = text[matches(text, _UNCLEAR)]
    whole = text[matches(text, r"\d+")].str.len()
    separator = unclear.iloc[0][-4] if len(unclear) else None
    # Beside 950, the 1,200 is a thousand: a program that writes three decimals would have written 950,000.
    if separator and whole.max() == 3 and separator != conventions.likely_decimal:
        are_common = len(whole) >= max(len(unclear) / 10, 2) and whole.median() == 3
        if (are_common or unclear.str.endswith("0").any()) and (separator, conventions.delimiter) != (".", ","):
            return _OTHER_MARK[separator]
    semicolons = "," if separator == "," and conventions.delimiter == ";" else None
    return conventions.likely_decimal or assumed or semicolons
