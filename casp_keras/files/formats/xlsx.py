"""The sheets of an xlsx workbook. They are streamed, so that a cell far from the table costs no memory."""

import datetime as dt
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils import range_boundaries

from casp_keras.core.errors import CaspError, warn
from casp_keras.files.formats.workbooks import Cells, Layout, Merged, Sheet
from casp_keras.files.limits import check_unpacked

SHEET_ROWS = 2**20
# How a workbook spells a character that XML cannot hold, as a line end in _x000D_.
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
# A streaming openpyxl tells none of these.
_HIDDEN_ROW = re.compile(rb'<(?:\w+:)?row\b(?=[^>]*\shidden="(?:1|true)")[^>]*\sr="(\d+)"')
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell\s[^>]*ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FILTER = re.compile(rb'filterColumn\b[^>]*[^/]>|\sfilterMode="(?:1|true)"')
_UNSAVED_FORMULA = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
_DAMAGE = (
    LookupError,
    ValueError,
    TypeError,
    AttributeError,
    ArithmeticError,
    OSError,
    EOFError,
    SyntaxError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)


@contextmanager
def xlsx_sheets(path: Path) -> Iterator[list[Sheet]]:
    try:
        with path.open("rb") as file, zipfile.ZipFile(path) as archive, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            check_unpacked(path, text=sum(member.file_size for member in archive.infolist()))
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            literal = _literal_escapes(archive)
            yield [
                Sheet(
                    title=sheet.title,
                    is_visible=sheet.sheet_state == "visible",
                    rows=partial(_rows, sheet, literal, path),
                    layout=partial(_layout, archive, sheet._worksheet_path, path),
                )
                for sheet in book.worksheets
            ]
    except CaspError:
        raise
    except _DAMAGE as error:
        raise CaspError(f"{path} cannot be read as an xlsx workbook ({error}). Save it again as one.") from error


def _rows(sheet: Any, literal: set[str], path: Path) -> Iterator[tuple[int, Cells]]:
    sheet.reset_dimensions()  # Some programs state a wrong size.
    visited = 0
    for number, row in enumerate(sheet.iter_rows()):
        if number >= SHEET_ROWS:
            raise ValueError(f"it has more than {SHEET_ROWS:,} rows")
        if len(row) > 1000:  # Cells that are not there take time too.
            visited += len(row)
            check_unpacked(path, text=visited)
        cells = {column: _as_shown(cell, literal) for column, cell in enumerate(row) if cell.value not in (None, "")}
        if cells:
            yield number, cells


def _as_shown(cell: Any, literal: set[str]) -> Any:
    value = cell.value
    if isinstance(value, str) and "_x" in value:
        text = _ESCAPE.sub(lambda escape: escape[0] if escape[0] in literal else chr(int(escape[1], 16)), value)
        return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    return as_formatted(value, cell.number_format) if isinstance(value, int | dt.datetime) else value


def as_formatted(value: Any, number_format: str) -> Any:
    """A date without its midnight, and a code with its leading zeros."""
    if isinstance(value, dt.datetime) and value.time() == dt.time() and "h" not in number_format.lower():
        return value.date()
    if type(value) is int and re.fullmatch("00+", number_format):
        return f"{value:0{len(number_format)}d}"
    return value


def _literal_escapes(archive: zipfile.ZipFile) -> set[str]:
    """Text that only looks like an escape is marked so, but openpyxl drops the mark from shared strings."""
    shared = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("sharedStrings.xml"))
    return {one.decode() for one in re.findall(rb"_x005F(_x[0-9A-Fa-f]{4}_)", shared)}


def _layout(archive: zipfile.ZipFile, member: str, path: Path) -> Layout:
    sheet = archive.read(member)
    if b"</f>" in sheet and _UNSAVED_FORMULA.search(sheet):
        warn(f"{path} has formulas with no saved value, which count as empty. Open it and save it again.")
    bounds = [range_boundaries(cells.decode()) for cells in _MERGED.findall(sheet)] if b"mergeCell" in sheet else []
    hidden = {int(row) - 1 for row in _HIDDEN_ROW.findall(sheet)} if b"hidden=" in sheet else set()
    names = archive.namelist() if b"tablePart" in sheet else []
    tables = [archive.read(name) for name in names if name.startswith("xl/tables/")]
    return Layout(
        merged=[Merged(range(top - 1, bottom), left - 1) for left, top, _, bottom in bounds if bottom > top],
        hidden=hidden,
        is_filtered=bool(hidden) and any(map(_FILTER.search, [sheet, *tables])),
    )
