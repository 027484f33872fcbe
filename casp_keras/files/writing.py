"""Writing tables that open whatever they hold, with users' text kept as text."""

import os
import re
from collections.abc import Mapping
from decimal import Decimal
from itertools import chain
from numbers import Real
from pathlib import Path
from typing import Any

import openpyxl
import pandas as pd
from openpyxl.cell.cell import KNOWN_TYPES, WriteOnlyCell
from openpyxl.styles import Alignment, Font
from openpyxl.utils import get_column_letter

from casp_keras.core.arrays import Ints
from casp_keras.core.errors import CaspError
from casp_keras.files.formats.formulas import defuse
from casp_keras.files.formats.xlsx import SHEET_ROWS
from casp_keras.files.replacing import replacing_file

_CELL_LENGTH = 32_767
# Numbers go to the left as text does, or on paper they would run into the text of the next column.
_LEFT = Alignment(horizontal="left")
_HEADING = Font(name="Calibri", size=11, bold=True)
_NO_TEXT = re.compile("[\0\ud800-\udfff]")
# What XML cannot hold or would change, and text that looks like an escape.
_TO_ESCAPE = re.compile("[\x01-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}[_\x01-\x1f\ufffe\uffff])")


def check_table_destination(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".tsv", ".xlsx") or path.is_dir():
        raise CaspError(f"The output must be a file ending in .csv, .tsv or .xlsx, but is {path}.")


def check_not_input(out: Path, source: Path) -> None:
    if out.exists() and source.exists() and out.samefile(source):
        raise CaspError(f"An input file is never overwritten, but the output is {source}. Choose another name.")


def check_writable(path: Path) -> None:
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise CaspError(f"{path} cannot be written, since {folder} is no folder that you may write to. Choose another.")


def write_table(table: pd.DataFrame, path: Path, pages: Mapping[str, Ints] | None = None) -> None:
    """Write CSV, TSV or xlsx, by the path's extension. A workbook gets a further sheet with the rows of each page."""
    check_table_destination(path)
    with replacing_file(path) as partial:
        if path.suffix.lower() == ".xlsx":
            _write_workbook(table, partial, pages or {})
        else:
            partial.write_bytes(_to_csv(table, "\t" if path.suffix.lower() == ".tsv" else ","))


def _to_csv(table: pd.DataFrame, delimiter: str) -> bytes:
    safe = table.astype(object).apply(_defuse_column).rename(columns=defuse)
    # The writer quotes only the characters that it ends lines with.
    text = safe.to_csv(index=False, sep=delimiter, lineterminator="\r\n")
    if text.count("\r") == len(table) + 1:
        text = safe.to_csv(index=False, sep=delimiter)
    text = _NO_TEXT.sub("\ufffd", text)
    # Excel garbles accents unless the file starts with a byte-order mark.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _defuse_column(cells: pd.Series) -> pd.Series:
    # Not `map`, which would turn whole numbers beside a gap into floats.
    return pd.Series([defuse(cell) for cell in cells], index=cells.index, dtype=object)


def for_workbook(cell: object) -> object:
    """As text, whatever a workbook cannot hold or would round."""
    is_lost = (
        not isinstance(cell, KNOWN_TYPES)
        or isinstance(cell, bytes)
        or getattr(cell, "tzinfo", None) is not None
        or getattr(cell, "year", 1900) < 1900
        or (isinstance(cell, Real | Decimal) and not abs(float(cell)) < 1e15)
    )
    if not is_lost and not isinstance(cell, str):
        return cell
    text = _NO_TEXT.sub("\ufffd", str(cell))
    text = _TO_ESCAPE.sub(lambda character: f"_x{ord(character[0]):04X}_", text)
    if len(text) > _CELL_LENGTH:
        raise CaspError(f"A workbook's cell holds {_CELL_LENGTH:,} characters, but one has {len(text):,}. Write CSV.")
    return text


def _write_workbook(table: pd.DataFrame, path: Path, pages: Mapping[str, Ints]) -> None:
    if len(table) >= SHEET_ROWS:
        raise CaspError(f"A sheet holds {SHEET_ROWS:,} rows, but there are {len(table):,} and a header. Write CSV.")
    rows = chain([table.columns], table.astype(object).where(table.notna(), None).itertuples(index=False))
    header, *values = [list(map(for_workbook, row)) for row in rows]
    book = openpyxl.Workbook(write_only=True)
    for title, places in {"Schedule": range(len(table)), **pages}.items():
        sheet = book.create_sheet(title)
        _set_up_for_printing(sheet, table)
        if title in pages:
            sheet.oddHeader.left.text, sheet.oddHeader.left.size = title, 14
        _fill(sheet, [header, *(values[place] for place in places)])
    book.save(path)


def _fill(sheet: Any, values: list[list[object]]) -> None:
    for row in values:
        cells = [WriteOnlyCell(sheet, value) for value in row]
        for cell in cells:
            if cell.data_type in ("f", "e"):
                cell.data_type = "s"
            if row is values[0]:
                cell.font = _HEADING
            if cell.data_type != "s":
                cell.alignment = _LEFT
        sheet.append(cells)


def _set_up_for_printing(sheet: Any, table: pd.DataFrame) -> None:
    """Ruled columns wide enough to read, one page wide, with the header on every page."""
    for place, (name, cells) in enumerate(table.head(200).items(), 1):
        widest = max(len(str(cell)) for cell in (name, *cells))
        sheet.column_dimensions[get_column_letter(place)].width = min(widest + 2, 40)
    sheet.freeze_panes, sheet.print_title_rows = "A2", "1:1"
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
    sheet.sheet_properties.pageSetUpPr.fitToPage = sheet.print_options.gridLines = True
    sheet.page_margins.left = sheet.page_margins.right = 0.4
