"""CSV and TSV files, in any encoding and with any delimiter, as grids of text."""

import csv
import re
from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Ints
from casp_keras.core.errors import CaspError
from casp_keras.files.cells.text import contains
from casp_keras.files.formats.detection import TextFile
from casp_keras.files.formats.records import OVERFLOWING, records, to_grid, to_lines
from casp_keras.files.headers import HEAD_ROWS, Header, find_header, has_values
from casp_keras.files.limits import MAX_COLUMNS, check_size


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
    codes = np.frombuffer(file.raw, np.uint8)
    feeds, returns = (int(np.count_nonzero(codes == code)) for code in b"\n\r")
    check_size(path, rows=max(feeds, returns // 2))
    head = list(islice(file.lines(), 2 * HEAD_ROWS))
    # Excel takes a first line "sep=;" as an instruction, and does not count it as a row.
    stated = re.fullmatch(r'(?i)"?sep=(.)"?[,;\s]*', head[0]) if head else None
    skipped = 1 if stated else 0
    dialects = [
        {"delimiter": delimiter, "skipinitialspace": _is_spaced("".join(head), delimiter)}
        for delimiter in (stated[1] if stated else "\t;,|")
    ]
    dialect = max(dialects, key=lambda dialect: _fit(head[skipped:], dialect, wanted))
    first = list(islice(records(islice(file.lines(), skipped, None), dialect, path), HEAD_ROWS))
    header = find_header([row[: MAX_COLUMNS + 1] for row in first], wanted)
    width = max((len(first[row]) for row in header.rows), default=0)
    check_size(path, columns=width)
    cells, lengths = to_grid(to_lines(file.utf8())[skipped:], dialect, width, header.rows.start, path)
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
    return next(iter(np.flatnonzero(is_suspect | (lengths == OVERFLOWING)).tolist()), None)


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
