"""Cells as text, alike in pandas 2 and 3, and parsed once however many checks read them."""

import datetime as dt
import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from pyarrow import array, compute, large_string, timestamp

from casp_keras.core.arrays import Bools, Ints
from casp_keras.files.conventions import Conventions

# What pandas 3 calls "str": Arrow strings, with NaN for a gap.
TEXT = "string[pyarrow_numpy]" if pd.__version__.startswith("2.2.") else pd.StringDtype("pyarrow", np.nan)

Parser = TypeVar("Parser", bound=Callable[..., Any])


def as_text(cells: Any) -> pd.Series:
    """Return any cells as text. A gap becomes the empty text.

    >>> as_text([1, None, "a"]).tolist()
    ['1', '', 'a']
    """
    cells = pd.Series(cells, dtype=object if isinstance(cells, list) else None)
    if (stamps := as_timestamps(cells)) is not None:
        return pd.Series(from_arrow(stamps.cast(large_string())), cells.index, name=cells.name).__finalize__(cells)
    try:
        text = cells.astype(TEXT)
    except UnicodeError:  # Arrow holds only valid UTF-8.
        text = cells.map(text_of, na_action="ignore").astype(TEXT)
    return text.fillna("") if text.hasnans else text


def as_timestamps(cells: pd.Series) -> Any:
    """Return a workbook's column of timestamps as an Arrow array of seconds, or None if it holds anything else."""
    if cells.dtype != object or set(map(type, cells.head(1))) != {dt.datetime}:
        return None
    values = cells.to_numpy()
    if set(map(type, values)) != {dt.datetime} or any(value.tzinfo or value.microsecond for value in values):
        return None
    return array(values, timestamp("s"))


def from_arrow(cells: Any) -> Any:
    """Return Arrow's strings as a pandas array of text."""
    return pd.api.types.pandas_dtype(TEXT).__from_arrow__(cells)


def distinct_texts(cells: pd.Series) -> tuple[Ints, pd.Series]:
    """Return each cell's code, and each code's text. Gaps have code -1, which picks the empty text at the end."""
    codes, distinct = distinct_cells(cells)
    return codes, pd.concat([as_text(distinct), as_text([""])], ignore_index=True)


def distinct_cells(cells: pd.Series) -> tuple[Ints, pd.Index]:
    try:
        return pd.factorize(cells)
    except TypeError:  # Lists have no hash.
        return pd.factorize(cells.map(str, na_action="ignore"))


def matches(text: pd.Series, pattern: str) -> Bools:
    """Mark the texts that match the pattern as a whole."""
    flags = "(?i)" if pattern.startswith("(?i)") else ""
    return contains(text, f"{flags}^(?:{pattern.removeprefix(flags)})$")


def contains(text: pd.Series, pattern: str) -> Bools:
    """Mark the texts that contain the pattern.

    This uses RE2, whose time is linear in the text. pandas may choose Python's engine, or warn of groups.
    """
    return np.array(compute.match_substring_regex(array(text.array), pattern).fill_null(False), dtype=bool)


def may_have_words(text: pd.Series) -> bool:
    """Tell from its bytes whether a column has more than digits and punctuation. That is far quicker than a pattern."""
    for chunk in text.array.__arrow_array__().cast(large_string()).chunks:
        _, offsets, codes = chunk.buffers()
        bounds = np.frombuffer(offsets or b"", np.int64)[chunk.offset : chunk.offset + len(chunk) + 1]
        if len(chunk) and np.frombuffer(codes, np.uint8)[bounds[0] : bounds[-1]].max(initial=0) >= ord("A"):
            return True
    return False


def is_space(text: pd.Series) -> Bools:
    """Mark the texts that are empty or only spaces."""
    cells = array(text.array)
    return np.array(compute.or_(compute.equal(compute.binary_length(cells), 0), compute.utf8_is_space(cells)), bool)


def rewritten(text: pd.Series, rewrites: Sequence[tuple[str, str]]) -> pd.Series:
    """Replace each pattern in turn. Each is searched for first, since Arrow searches much faster than it replaces."""
    if len(rewrites) > 1 and not contains(text, "|".join(f"(?:{pattern})" for pattern, _ in rewrites)).any():
        return text
    for pattern, replacement in rewrites:
        if contains(text, pattern).any():
            text = text.str.replace(pattern, replacement, regex=True)
    return text


def in_plain_letters(text: pd.Series) -> pd.Series:
    """Replace full-width digits, odd spaces and the like by their plain forms."""
    is_ascii = compute.all(compute.string_is_ascii(array(text.array))).as_py()
    return text if is_ascii else as_text(text.str.normalize("NFKC"))


def once_per_column(parse: Parser) -> Parser:
    """Remember what `parse` made of a column of text, while that column lives. Callers share the result."""
    results: dict[int, dict[object, Any]] = {}

    @functools.wraps(parse)
    def remembering(cells: pd.Series, **options: Any) -> Any:
        if not isinstance(cells.array, pd.arrays.ArrowExtensionArray):
            return parse(cells, **options)
        # An Arrow array never changes: to edit a cell, pandas makes another.
        array = cells.array.__arrow_array__()
        key = (Conventions.of(cells), *options.items())
        if id(array) not in results:
            results[id(array)] = {}
            weakref.finalize(array, results.pop, id(array), None)
        known = results[id(array)]
        if key not in known:
            known[key] = parse(cells, **options)
        return known[key]

    return cast(Parser, remembering)


def text_of(cell: object) -> str:
    """Return a cell as valid text. Bytes, as tf.data gives them, are read as UTF-8."""
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell).encode(errors="replace").decode()
