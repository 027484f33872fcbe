"""xlsx workbooks as grids of typed cells."""

import datetime as dt
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import openpyxl
import pandas as pd

from casp_keras.core.errors import CaspError, warn
from casp_keras.data.cells import plain_name
from casp_keras.data.headers import HEAD_ROWS, Header, find_header

# Larger files are streamed, and openpyxl then cannot tell which cells are merged.
_STREAM_FROM_BYTES = 5_000_000
_UNSAVED_FORMULA = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
_DAMAGE = (KeyError, ValueError, TypeError, OSError, EOFError, SyntaxError, zipfile.BadZipFile, zlib.error)


def read_workbook(path: Path, wanted: Sequence[str], sheet: str | None) -> tuple[pd.DataFrame, Header]:
    """The cells and the header of the named sheet, or else of the one that holds the table."""
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(file, read_only=path.stat().st_size > _STREAM_FROM_BYTES, data_only=True)
            chosen = _likeliest_sheet(book, wanted, path) if sheet is None else _named_sheet(book, sheet, path)
            rows = list(_rows(chosen))
            if not book.read_only:
                _warn_of_unsaved_formulas(path)
    except CaspError:
        raise
    except _DAMAGE as error:
        raise CaspError(f"{path} cannot be read as an xlsx workbook ({error}). Save it again as one.") from error
    header = find_header(_as_text(rows[:HEAD_ROWS]), wanted)
    grid = pd.DataFrame(rows, dtype=object).fillna("")
    # A cell that is merged down a column, such as a day, holds for each of its rows.
    for merged in getattr(chosen, "merged_cells", ()):
        if header.rows.stop < merged.min_row <= len(grid) and merged.min_col <= grid.shape[1]:
            first, column = merged.min_row - 1, merged.min_col - 1
            grid.iloc[first : merged.max_row, column] = grid.iat[first, column]
    return grid, header


def _warn_of_unsaved_formulas(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        sheets = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
        if any(_UNSAVED_FORMULA.search(sheet) for sheet in sheets):
            warn(f"{path} has formulas with no saved value, which count as empty. Open it and save it again.")


def _named_sheet(book: Any, name: str, path: Path) -> Any:
    for same in (str.__eq__, lambda one, other: plain_name(one) == plain_name(other)):
        for sheet in book.worksheets:
            if same(sheet.title, str(name)):
                return sheet
    raise CaspError(f"There is no sheet {name!r} in {path}. Its sheets are {book.sheetnames}.")


def _likeliest_sheet(book: Any, wanted: Sequence[str], path: Path) -> Any:
    """The first that has the most wanted columns; with none of them anywhere, the fullest."""
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"] or book.worksheets
    heads = [_as_text(list(islice(_rows(sheet), HEAD_ROWS))) for sheet in sheets]
    headers = [find_header(head, wanted) for head in heads]
    cells = [sum(map(bool, chain(*head[header.rows.stop :]))) for head, header in zip(heads, headers, strict=True)]
    scores = [header.found if count else -1 for header, count in zip(headers, cells, strict=True)]
    tied = [index for index, score in enumerate(scores) if score == max(scores)]
    best = tied[0] if max(scores) > 0 else max(tied, key=cells.__getitem__)
    if others := [sheets[index].title for index in tied if index != best and cells[index]]:
        warn(f"Read the sheet {sheets[best].title!r} of {path}, and not {others}. To choose, give --sheet (sheet).")
    return sheets[best]


def _rows(sheet: Any) -> Iterator[list[Any]]:
    if hasattr(sheet, "reset_dimensions"):  # Some programs state a wrong size.
        sheet.reset_dimensions()
    return ([_as_shown(cell) for cell in row] for row in sheet.iter_rows())


def _as_shown(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, dt.datetime) and value.time() == dt.time() and "h" not in cell.number_format.lower():
        return value.date()
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return f"{value:0{len(cell.number_format)}d}"
    return "" if value is None else value


def _as_text(rows: list[list[Any]]) -> list[list[str]]:
    return [[str(cell) for cell in row] for row in rows]
