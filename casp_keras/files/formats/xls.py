"""The sheets of an Excel 97-2003 workbook."""

import datetime as dt
import io
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import xlrd
from openpyxl.styles.numbers import is_timedelta_format
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

from casp_keras.core.errors import CaspError
from casp_keras.files.formats.workbooks import Cells, Layout, Merged, Sheet
from casp_keras.files.formats.xlsx_cells import as_formatted


@contextmanager
def xls_sheets(path: Path) -> Iterator[list[Sheet]]:
    try:
        book = xlrd.open_workbook(path, logfile=io.StringIO(), formatting_info=True, ragged_rows=True)
    except Exception as error:  # xlrd fails on damaged files in every way there is.
        raise CaspError(
            f"{path} cannot be read as an xls workbook ({error}). If it has a password, save it without one."
        ) from error
    with book:
        yield [
            Sheet(title=one.name, is_visible=not one.visibility, rows=partial(_rows, one), layout=partial(_layout, one))
            for one in book.sheets()
        ]


def _rows(sheet: Any) -> Iterator[tuple[int, Cells]]:
    for number, row in enumerate(sheet.get_rows()):
        if cells := {column: _as_shown(cell, sheet.book) for column, cell in enumerate(row) if cell.value != ""}:
            yield number, cells


def _as_shown(cell: Any, book: Any) -> Any:
    value = cell.value
    if cell.ctype == xlrd.XL_CELL_TEXT:
        return value
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(value)
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code.get(value, "#N/A")
    number_format = getattr(book.format_map.get(book.xf_list[cell.xf_index].format_key), "format_str", None) or ""
    if cell.ctype == xlrd.XL_CELL_DATE and 0 <= value < (dt.datetime.max - MAC_EPOCH).days:
        value = from_excel(value, MAC_EPOCH if book.datemode else WINDOWS_EPOCH, is_timedelta_format(number_format))
    elif value.is_integer():
        value = int(value)
    return as_formatted(value, number_format)


def _layout(sheet: Any) -> Layout:
    """Read a sheet's layout. xlrd does not tell why a row is hidden, so such rows are kept, with a warning."""
    is_struck = [sheet.book.font_list[style.font_index].struck_out for style in sheet.book.xf_list]
    rows = enumerate(sheet.get_rows() if any(is_struck) else ())
    return Layout(
        struck={number: sum(bool(cell.value and is_struck[cell.xf_index]) for cell in row) for number, row in rows},
        merged=[Merged(range(top, below), left) for top, below, left, _ in sheet.merged_cells],
        hidden={number for number, row in sheet.rowinfo_map.items() if row.hidden},
    )
