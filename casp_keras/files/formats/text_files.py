"""CSV and TSV files, in any encoding and with any delimiter, as grids of text."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow

from casp_keras.core.arrays import Ints
from casp_keras.core.errors import CaspError
from casp_keras.files.cells.text import contains, from_arrow
from casp_keras.files.formats.detection import TextFile
from casp_keras.files.headers import HEAD_ROWS, Header, find_header, has_values
from casp_keras.files.limits import MAX_COLUMNS, check_size, check_unpacked

_CELLS_PER_CHUNK = 1_000_000
# Stands in for the length of a row that holds something beyond the header's last column.
_OVERFLOWING = -1


class TextGrid(NamedTuple):
    """A file's cells, and how it is written: the `dialect` is for `csv.reader`, after the `skipped_lines`."""

    cells: pd.DataFrame
    header: Header
    dialect: dict[str, Any]
    skipped_lines: int

    @property
    def delimiter(self) -> str:
        return str(self.dialect["delimiter"])


def read_text(file: TextFile, wanted: Sequence[str]) -> TextGrid:
    path = file.path
    check_size(path, rows=max(file.raw.count(b"\n"), file.raw.count(b"\r") // 2))
    head = list(islice(file.lines(), 2 * HEAD_ROWS))
    # Excel takes a first line "sep=;" as an instruction, and does not count it as a row.
    stated = re.fullmatch(r'(?i)"?sep=(.)"?[,;\s]*', head[0]) if head else None
    skipped = 1 if stated else 0
    dialects = [
        {"delimiter": delimiter, "skipinitialspace": _is_spaced("".join(head), delimiter)}
        for delimiter in (stated[1] if stated else "\t;,|")
    ]
    dialect = max(dialects, key=lambda dialect: _fit(head[skipped:], dialect, wanted))
    rows = _rows(islice(file.lines(), skipped, None), dialect, path)
    first = list(islice(rows, HEAD_ROWS))
    header = find_header([row[: MAX_COLUMNS + 1] for row in first], wanted)
    width = max((len(first[row]) for row in header.rows), default=0)
    check_size(path, columns=width)
    first[: header.rows.start] = [row[:width] for row in first[: header.rows.start]]
    cells, lengths = _to_grid(chain(first, rows), width, path)
    if (shifted := _first_shifted(cells, lengths)) is not None:
        raise CaspError(
            f"The header of {path} has {width} cell(s), but row {cells.index[shifted] + 1} has more. "
            f"Put quotes around any cell that contains {dialect['delimiter']!r}."
        )
    return TextGrid(cells, header, dialect, skipped)


def _first_shifted(cells: pd.DataFrame, lengths: Ints) -> int | None:
    """Find a row whose cells a stray delimiter has pushed to the right, if only into an empty last column."""
    is_suspect = lengths > max(np.median(lengths), cells.shape[1]) if len(cells) else lengths > 0
    if is_suspect.any():
        kinds = cells.apply(lambda text: 1 * contains(text, r"\S") + contains(text, r"^\W*\d"))
        is_unlike_others = ~pd.MultiIndex.from_frame(kinds).isin(pd.MultiIndex.from_frame(kinds[~is_suspect]))
        filled = (kinds > 0).sum(axis=1).to_numpy()
        is_suspect &= is_unlike_others & (filled >= np.median(filled))
    return next(iter(np.flatnonzero(is_suspect | (lengths == _OVERFLOWING)).tolist()), None)


def _to_grid(rows: Iterator[list[str]], width: int, path: Path) -> tuple[pd.DataFrame, Ints]:
    """Return the rows that hold something, under their numbers from 0, and how many cells each had."""
    chunks = []
    cells = list[str]()
    empty = []
    odd_lengths = {}
    number = -1
    for number, row in enumerate(rows):
        if len(row) == width:
            cells += row
        elif any(row):
            odd_lengths[number] = _OVERFLOWING if "".join(row[width:]).strip() else len(row)
            cells += (row + [""] * width)[:width]
        else:
            empty.append(number)
        if len(cells) >= _CELLS_PER_CHUNK:
            check_unpacked(path, cells=(number + 1 - len(empty)) * width)
            chunks.append(pyarrow.array(cells, pyarrow.large_string()))
            cells.clear()
    chunks.append(pyarrow.array(cells, pyarrow.large_string()))
    lengths = np.full(number + 1, width, np.intp)
    lengths[list(odd_lengths)] = list(odd_lengths.values())
    numbers = np.delete(np.arange(number + 1), empty)
    columns = {place: _column(chunks, place, width) for place in range(width)}
    return pd.DataFrame(columns, index=numbers, copy=False), lengths[numbers]


def _column(chunks: list[pyarrow.Array], place: int, width: int) -> Any:
    return from_arrow(pyarrow.concat_arrays([chunk[place::width] for chunk in chunks]))


def _is_spaced(text: str, delimiter: str) -> bool:
    """Tell whether a space after each delimiter would keep quotes from being seen as such."""
    return f'{delimiter} "' in text and text.count(f"{delimiter} ") > 0.8 * text.count(delimiter)


def _fit(head: list[str], dialect: dict, wanted: Sequence[str]) -> tuple[int, ...]:
    """Score how well a dialect reads the first lines. `csv.Sniffer` is misled by title rows and by decimal commas."""
    try:
        rows = [row[: MAX_COLUMNS + 1] for row in csv.reader(head, **dialect)]
    except csv.Error:
        return (-1,)
    header = find_header(rows, wanted)
    width = max((len(rows[row]) for row in header.rows), default=0)
    body = rows[header.rows.stop :]
    even = sum(len(row) == width for row in body) >= sum(any(row) for row in body) / 2
    return header.found, not has_values(header.names) or header.rows.start == 0, width > 1, even, width


def _rows(lines: Iterator[str], dialect: dict, path: Path) -> Iterator[list[str]]:
    count = 0
    try:
        for row in csv.reader(lines, strict=True, **dialect):
            count += 1
            yield row
    except csv.Error as error:
        raise CaspError(f"Row {count + 1} of {path} cannot be read: {error}. Check its quotes.") from error
