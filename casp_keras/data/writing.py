"""Writing files and folders whole or not at all, with users' text kept as text."""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import openpyxl
import pandas as pd
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, KNOWN_TYPES, WriteOnlyCell
from openpyxl.styles import Alignment, Font
from openpyxl.utils import get_column_letter

from casp_keras.core.errors import CaspError

PARTIAL_PREFIX = ".partial-"
_SHEET_ROWS = 2**20
# Numbers too, or on paper they run into the text to their right.
_LEFT, _HEADING = Alignment(horizontal="left"), Font(name="Calibri", size=11, bold=True)

# What a spreadsheet would run: a leading =, @, + or -, other than in a plain number or a lone sign.
_FORMULA = re.compile(r"\s*(?:[=@]|[+-](?![\d.,]*(?:[eE][+-]?\d+)?\s*$))")


def check_table_destination(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".tsv", ".xlsx") or path.is_dir():
        raise CaspError(f"The output must be a file ending in .csv, .tsv or .xlsx, but is {path}.")


def check_not_input(out: Path, source: Path) -> None:
    if out.exists() and source.exists() and out.samefile(source):
        raise CaspError(f"An input file is never overwritten, but the output is {source}. Choose another name.")


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write CSV, TSV or xlsx, by the path's extension."""
    check_table_destination(path)
    with replacing_file(path) as partial:
        if path.suffix.lower() == ".xlsx":
            _write_workbook(table, partial)
        else:
            safe = table.astype(object).apply(_defuse_column).rename(columns=_defuse)
            text = safe.to_csv(index=False, sep="\t" if path.suffix.lower() == ".tsv" else ",")
            # Excel garbles accents unless the file starts with a byte-order mark.
            partial.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


@contextmanager
def replacing_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once it is written."""
    partial = _beside(path)
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def replacing_folder(path: Path, *, marker: str) -> Iterator[Path]:
    """As `replacing_file`. A folder that is not empty is replaced only if it holds the file `marker`."""
    if path.exists() and (path.is_file() or (any(path.iterdir()) and not (path / marker).exists())):
        raise CaspError(f"{path} exists and holds no {marker}, so it is not replaced. Choose a new folder.")
    path = path.resolve()
    partial, previous = _beside(path), _beside(path)
    try:
        yield partial
        if path == Path.cwd():  # A shell would be left in the old folder, so this one is filled in place.
            shutil.copytree(partial, path, dirs_exist_ok=True)
            return
        # Files that the user added stay.
        for entry in path.iterdir() if path.exists() else ():
            if not (partial / entry.name).exists():
                (shutil.copytree if entry.is_dir() else shutil.copy2)(entry, partial / entry.name)
        if path.exists():
            path.rename(previous)
        partial.rename(path)
    finally:
        if previous.exists() and not path.exists():
            previous.rename(path)
        for leftover in (partial, previous):
            shutil.rmtree(leftover, ignore_errors=True)


def _beside(path: Path) -> Path:
    path.absolute().parent.mkdir(parents=True, exist_ok=True)
    return path.absolute().with_name(f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:8]}{path.suffix.lower()}")


def _defuse_column(cells: pd.Series) -> pd.Series:
    # Not `map`, which would turn whole numbers beside a gap into floats.
    return pd.Series([_defuse(cell) for cell in cells], index=cells.index, dtype=object)


def _defuse(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _write_workbook(table: pd.DataFrame, path: Path) -> None:
    def legal(cell: object) -> object:
        # A workbook cannot hold time zones or control characters.
        if getattr(cell, "tzinfo", None) is not None or not isinstance(cell, KNOWN_TYPES):
            cell = str(cell)
        if isinstance(cell, int) and abs(cell) >= 10**15:  # A spreadsheet would round it.
            cell = str(cell)
        return ILLEGAL_CHARACTERS_RE.sub("\ufffd", cell) if isinstance(cell, str) else cell

    if len(table) >= _SHEET_ROWS:
        raise CaspError(f"A sheet holds {_SHEET_ROWS:,} rows, but there are {len(table):,} and a header. Write CSV.")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Schedule")
    _set_up_for_printing(sheet, table)
    for row in chain([table.columns], table.astype(object).where(table.notna(), None).itertuples(index=False)):
        cells = [WriteOnlyCell(sheet, legal(value)) for value in row]
        for cell in cells:
            if cell.data_type in ("f", "e"):
                cell.data_type = "s"
            if row is table.columns:
                cell.font = _HEADING
            if cell.data_type != "s":
                cell.alignment = _LEFT
        sheet.append(cells)
    book.save(path)


def _set_up_for_printing(sheet: Any, table: pd.DataFrame) -> None:
    """Ruled columns wide enough to read, one page wide, with the header on every page."""
    for place, (name, cells) in enumerate(table.head(200).items(), 1):
        widest = max(len(str(cell)) for cell in (name, *cells))
        sheet.column_dimensions[get_column_letter(place)].width = min(widest + 2, 40)
    sheet.freeze_panes, sheet.print_title_rows = "A2", "1:1"
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
    sheet.sheet_properties.pageSetUpPr.fitToPage = sheet.print_options.gridLines = True
    sheet.page_margins.left = sheet.page_margins.right = 0.4
