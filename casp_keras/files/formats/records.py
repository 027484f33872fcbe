"""The records of a text file as columns. Arrow splits the plain lines, and Python's `csv` reads the others."""

import csv
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute

from casp_keras.core.arrays import Bools, Ints
from casp_keras.core.errors import CaspError
from casp_keras.files.cells.text import from_arrow
from casp_keras.files.limits import check_unpacked

# Stands in for the length of a row that holds something beyond the header's last column.
OVERFLOWING = -1
_CELLS_PER_CHUNK = 1_000_000
# Fewer lines do not repay loading Arrow's parser, and RE2 counts no further than this many columns.
_FEWEST_LINES = 1000
_MOST_COLUMNS = 1000
_TEXT = pyarrow.large_string()


def records(lines: Iterable[str], dialect: dict[str, Any], path: Path) -> Iterator[list[str]]:
    count = 0
    try:
        for row in csv.reader(lines, strict=True, **dialect):
            count += 1
            yield row
    except csv.Error as error:
        raise _unreadable(count, path, error) from error


def to_lines(utf8: bytes) -> pyarrow.Array:
    """Return the lines with their endings, without copying them."""
    codes = np.frombuffer(utf8, np.uint8)
    ends = np.flatnonzero(codes[:-1] <= ord("\r"))
    ends = ends[(codes[ends] == ord("\n")) | ((codes[ends] == ord("\r")) & (codes[ends + 1] != ord("\n")))]
    offsets = np.concatenate([[0], ends + 1, [len(utf8)]], dtype=np.int64)
    buffers = [None, pyarrow.py_buffer(offsets), pyarrow.py_buffer(utf8)]
    return pyarrow.Array.from_buffers(_TEXT, len(offsets) - 1 if utf8 else 0, buffers)


def to_grid(
    lines: pyarrow.Array, dialect: dict[str, Any], width: int, titles: int, path: Path
) -> tuple[pd.DataFrame, Ints]:
    """Return the rows that hold something, under their numbers from 0, and how many cells each had.

    The first rows are `titles`, which are cut to the `width`.
    """
    is_plain = _are_plain(lines, dialect, width)
    is_kept = is_plain.copy()
    is_first = np.full(len(lines), True)
    lengths = np.full(len(lines), width, np.intp)
    chunks = []
    cells = list[str]()
    is_empty = np.array(compute.is_in(lines, pyarrow.array(["\n", "\r", "\r\n"], _TEXT)), bool)
    for number, first, end, row in _other_records(lines, is_plain | is_empty, dialect, path):
        if end > first + 1:
            is_first[first + 1 : end] = is_kept[first + 1 : end] = False
        if number < titles:
            row = row[:width]
        if len(row) != width:
            if not any(row):
                continue
            lengths[first] = OVERFLOWING if "".join(row[width:]).strip() else len(row)
            row = (row + [""] * width)[:width]
        is_kept[first] = True
        cells += row
        if len(cells) >= _CELLS_PER_CHUNK:
            chunks.append(pyarrow.array(cells, _TEXT))
            check_unpacked(path, cells=sum(map(len, chunks)))
            cells.clear()
    chunks.append(pyarrow.array(cells, _TEXT))
    columns = [pyarrow.concat_arrays([chunk[place::width] for chunk in chunks]) for place in range(width)]
    if (is_plain := is_plain & is_kept).any():
        plain = _split(lines.filter(is_plain), dialect["delimiter"], width)
        columns = _interleaved(plain, columns, is_plain[is_kept])
    numbers = np.flatnonzero(is_kept[is_first])
    return pd.DataFrame(dict(enumerate(map(from_arrow, columns))), index=numbers, copy=False), lengths[is_kept]


def _are_plain(lines: pyarrow.Array, dialect: dict[str, Any], width: int) -> Bools:
    """Mark the lines that are one whole record of this width, which any parser reads alike."""
    mark = ord(dialect["delimiter"])
    if len(lines) < _FEWEST_LINES or not 0 < width <= _MOST_COLUMNS or mark > 127 or chr(mark) in '"\r':
        return np.full(len(lines), False)
    delimiter = rf"\x{mark:02x}"
    space = " " if dialect["skipinitialspace"] else ""
    # Arrow would drop a byte-order mark at the start.
    cell = rf'(?:[^"{delimiter}{space}\r\n\x{{feff}}][^{delimiter}\r\n]*|"(?:[^"\r\n]|"")*")'
    row = rf"{cell}?(?:{delimiter}{cell}?){{{width - 1}}}" if width > 1 else cell
    fits = np.array(compute.match_substring_regex(lines, rf"^{row}\r?\n?$"))
    return fits & (np.array(compute.binary_length(lines)) <= csv.field_size_limit())


def _other_records(
    lines: pyarrow.Array, is_known: Bools, dialect: dict[str, Any], path: Path
) -> Iterator[tuple[int, int, int, list[str]]]:
    """Yield the records that begin on lines not yet known: their number, first line, next line and cells."""
    # Memory views are the quickest way to single items.
    offsets, utf8 = (memoryview(buffer) for buffer in lines.buffers()[1:])
    starts = offsets.cast("q")[lines.offset : lines.offset + len(lines) + 1]
    known = is_known.data
    end = continued = 0
    for run in np.flatnonzero(~is_known).data:
        if run < end:
            continue
        texts = (str(utf8[starts[line] : starts[line + 1]], "utf-8") for line in range(run, len(lines)))
        reader = csv.reader(texts, strict=True, **dialect)
        end = run
        try:
            for row in reader:
                first, end = end, run + reader.line_num
                yield first - continued, first, end, row
                continued += end - first - 1
                if end < len(known) and known[end]:
                    break
        except csv.Error as error:
            raise _unreadable(end - continued, path, error) from error


def _split(lines: pyarrow.Array, delimiter: str, width: int) -> list[pyarrow.ChunkedArray]:
    from pyarrow import csv as arrow

    names = list(map(str, range(width)))
    _, _, utf8 = lines.buffers()
    table = arrow.read_csv(
        pyarrow.BufferReader(utf8[: compute.sum(compute.binary_length(lines)).as_py()]),
        arrow.ReadOptions(column_names=names, use_threads=False),
        arrow.ParseOptions(delimiter=delimiter),
        arrow.ConvertOptions(column_types=dict.fromkeys(names, _TEXT), check_utf8=False),
    )
    return list(table.columns)


def _interleaved(plain: list[pyarrow.ChunkedArray], others: list[pyarrow.Array], is_plain: Bools) -> list[Any]:
    """Put the two kinds of rows back in the file's order."""
    count = is_plain.cumsum()
    order = np.where(is_plain, count - 1, count[-1] + np.arange(len(count)) - count)
    return [pyarrow.concat_arrays([*one.chunks, other]).take(order) for one, other in zip(plain, others, strict=True)]


def _unreadable(number: int, path: Path, error: csv.Error) -> CaspError:
    return CaspError(f"Row {number + 1} of {path} cannot be read: {error}. Check its quotes.")
