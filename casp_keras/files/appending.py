"""Rows added to a user's own file, which keeps its layout, its spelling and whatever else it holds."""

import csv
import io
import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import openpyxl
import pandas as pd
from openpyxl.worksheet.cell_range import CellRange

from casp_keras.core.errors import CaspError
from casp_keras.files.cells.columns import plain_name
from casp_keras.files.formats.formulas import defuse, undefuse
from casp_keras.files.formats.text_files import TextGrid
from casp_keras.files.formats.workbooks import SheetGrid
from casp_keras.files.writing import for_workbook

# The parts of a workbook that openpyxl would drop or change.
_NOT_KEPT = re.compile(r"xl/(charts|chartsheets|drawings/drawing|slicers|threadedComments|vbaProject|connections)")


@dataclass(frozen=True)
class _Addition:
    """The `names` of new columns, and `rows` that have a cell for each old column and then for each new one."""

    names: list[str]
    rows: list[list[object]]

    @classmethod
    def of(cls, table: pd.DataFrame, header: Sequence[str]) -> "_Addition":
        known = [plain_name(undefuse(name)) for name in header]
        names = [str(name) for name in table.columns if plain_name(name) not in known]
        cells = table.astype(object).where(table.notna(), None).set_axis(map(plain_name, table.columns), axis=1)
        if cells.columns.has_duplicates:
            name = table.columns[cells.columns.duplicated()][0]
            raise CaspError(f"A column needs a name of its own, but several are called {name!r}. Rename one.")
        wanted = [*known, *map(plain_name, names)]
        return cls(names, [[_whole(row.get(name)) for name in wanted] for row in cells.to_dict("records")])


def _whole(cell: object) -> object:
    """pandas turns whole numbers beside a gap into floats."""
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def append_to_text(path: Path, read: TextGrid, table: pd.DataFrame, out: Path) -> None:
    addition = _Addition.of(table, read.header.names[: read.cells.shape[1]])
    raw = path.read_bytes().rstrip(b"\x1a")
    lines = list(io.TextIOWrapper(io.BytesIO(raw), read.encoding, newline=""))
    ending = "\r\n" if lines[0].endswith("\r\n") else "\r" if lines[0].endswith("\r") else "\n"

    def spelt(cells: Sequence[object]) -> str:
        # The writer quotes only the characters that it ends lines with.
        csv.writer(line := io.StringIO(), delimiter=read.delimiter, lineterminator="\r\n").writerow(map(defuse, cells))
        return line.getvalue().removesuffix("\r\n").replace("\0", "\ufffd")

    if not lines[-1].endswith(("\r", "\n")):
        lines[-1] += ending
    if addition.names:
        records = csv.reader(lines[read.skipped_lines :], **read.dialect)
        for number, record in enumerate(records):
            if number >= read.header.rows.start and record:
                last, gaps = read.skipped_lines + records.line_num - 1, read.cells.shape[1] - len(record)
                added = addition.names if number == read.header.rows.start else [""] * len(addition.names)
                kept = lines[last].rstrip("\r\n")
                lines[last] = kept + spelt([""] * (1 + max(gaps, 0)) + added) + lines[last][len(kept) :]
    text = "".join(lines) + "".join(spelt(row) + ending for row in addition.rows)
    # Excel garbles accents unless the file starts with a byte-order mark.
    encoding = "utf-8-sig" if raw.isascii() and b"\0" not in raw and not text.isascii() else read.encoding
    try:
        out.write_bytes(text.encode(encoding))
    except UnicodeEncodeError as error:
        character = error.object[error.start]
        raise CaspError(f"{path} is in {encoding}, which has no {character!r}. Save it as UTF-8.") from error


def append_to_workbook(path: Path, read: SheetGrid, table: pd.DataFrame, out: Path) -> None:
    remedy = "Keep the diary in a workbook of its own, or as CSV."
    with zipfile.ZipFile(path) as archive:
        if lost := next(filter(None, map(_NOT_KEPT.match, archive.namelist())), None):
            raise CaspError(f"Adding rows would lose a part of {path} ({lost[1].split('/')[0]}). {remedy}")
    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, rich_text=True)
    sheet, top = book[read.title], read.header.rows.start + 1
    addition = _Addition.of(table, (read.header.names + [""] * len(read.columns))[: len(read.columns)])
    columns = [column + 1 for column in read.columns]
    # Merged cells cannot be written to, though they are empty.
    merged = sheet.merged_cells.ranges
    last = max([int(read.cells.index[-1]) + 1, *(cells.max_row for cells in merged)])
    right = max([columns[-1], *(cells.max_col for cells in merged if cells.min_row <= top <= cells.max_row)])
    columns += range(right + 1, right + 1 + len(addition.names))
    for row in sheet.iter_rows(min_row=top, max_row=last + len(table), max_col=columns[-1]):
        if formula := next((cell for cell in row if cell.data_type == "f"), None):
            raise CaspError(f"Adding rows would empty the formula in {formula.coordinate} of {path}. {remedy}")
    header: list[object] = [*[None] * len(read.columns), *addition.names]
    for number, cells in [(top, header), *enumerate(addition.rows, last + 1)]:
        for column, value in zip(columns, cells, strict=True):
            if value is not None:
                cell = sheet.cell(number, column, for_workbook(value))
                cell.data_type = "s" if cell.data_type in ("f", "e") else cell.data_type
    for own in sheet.tables.values():  # An Excel table grows with its rows, as when they are typed.
        if (cells := CellRange(own.ref)).max_row == last and not own.totalsRowCount:
            cells.expand(down=len(table))
            own.ref = cells.coord
            if own.autoFilter is not None:
                own.autoFilter.ref = cells.coord
    book.save(out)
