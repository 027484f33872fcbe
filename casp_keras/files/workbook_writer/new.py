"""A table as a new workbook that is ready to print."""

import io
import zipfile
from collections.abc import Iterable, Mapping
from typing import Any

import openpyxl
import pandas as pd
from openpyxl.drawing.spreadsheet_drawing import SpreadsheetDrawing
from openpyxl.styles import Alignment, Font
from openpyxl.utils import get_column_letter
from openpyxl.worksheet._writer import WorksheetWriter
from openpyxl.writer.excel import ExcelWriter

from casp_keras.core.arrays import Ints
from casp_keras.core.errors import CaspError
from casp_keras.files.limits import SHEET_ROWS
from casp_keras.files.workbook_writer.values import for_workbook

# Numbers go to the left as text does, or on paper they would run into the text of the next column.
_LEFT = Alignment(horizontal="left")
_HEADING = Font(name="Calibri", size=11, bold=True)


def new_workbook(table: pd.DataFrame, pages: Mapping[str, Ints]) -> bytes:
    """Return a workbook with the table, and a further sheet with the rows of each page."""
    if len(table) >= SHEET_ROWS:
        raise CaspError(f"A sheet holds {SHEET_ROWS:,} rows, but there are {len(table):,} and a header. Write CSV.")
    rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, places in {"Schedule": range(len(table)), **pages}.items():
        sheet = book.create_sheet(title)
        _set_up_for_printing(sheet, table)
        if title in pages:
            sheet.oddHeader.left.text = title
            sheet.oddHeader.left.size = 14
        _fill(sheet, [table.columns, *(rows[place] for place in places)])
    packed = io.BytesIO()
    _InMemory(book, zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED)).save()
    return packed.getvalue()


class _InMemory(ExcelWriter):
    """A writer that stays in memory. openpyxl's own uses temporary files, which a killed process leaves behind."""

    def write_worksheet(self, sheet: Any) -> None:
        sheet._drawing = SpreadsheetDrawing()  # noqa: SLF001
        writer = WorksheetWriter(sheet, io.BytesIO())
        writer.write()
        self._archive.writestr(sheet.path.lstrip("/"), writer.read())
        self.manifest.append(sheet)


def _fill(sheet: Any, rows: list[Iterable[object]]) -> None:
    for number, row in enumerate(rows, 1):
        for column, value in enumerate(row, 1):
            cell = sheet.cell(number, column, for_workbook(value))
            if cell.data_type in ("f", "e"):
                cell.data_type = "s"
            if number == 1:
                cell.font = _HEADING
            if cell.data_type != "s":
                cell.alignment = _LEFT


def _set_up_for_printing(sheet: Any, table: pd.DataFrame) -> None:
    """Rule the columns, make them wide enough to read and one page wide in all, and repeat the header."""
    for place, (name, cells) in enumerate(table.head(200).items(), 1):
        widest = max(len(str(cell)) for cell in (name, *cells))
        sheet.column_dimensions[get_column_letter(place)].width = min(widest + 2, 40)
    sheet.freeze_panes = "A2"
    sheet.print_title_rows = "1:1"
    sheet.page_setup.orientation = "landscape"
    sheet.page_setup.fitToHeight = 0
    sheet.sheet_properties.pageSetUpPr.fitToPage = sheet.print_options.gridLines = True
    sheet.page_margins.left = sheet.page_margins.right = 0.4
