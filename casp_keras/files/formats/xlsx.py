"""The sheets of an xlsx workbook. They are streamed, so that a cell far from the table costs no memory."""

import datetime as dt
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils import column_index_from_string, range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH, from_excel

from casp_keras.core.errors import CaspError
from casp_keras.files.formats.workbooks import Cells, Layout, Merged, Sheet
from casp_keras.files.limits import SHEET_ROWS, check_unpacked

# How a workbook spells a character that XML cannot hold, as a line end in _x000D_.
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
# When it streams, openpyxl reports none of these, so they are found in the XML.
_HIDDEN_ROW = re.compile(rb'<(?:\w+:)?row\b(?=[^>]*\shidden="(?:1|true)")[^>]*\sr="(\d+)"')
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell\s[^>]*ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FILTER = re.compile(rb'filterColumn\b[^>]*[^/]>|\sfilterMode="(?:1|true)"')
_UNSAVED_FORMULA = re.compile(rb'<c (?![^>]*t="str")[^>]*r="([A-Z]+)\d+"[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')
_STRIKE = re.compile(rb'<(?:\w+:)?strike(?: val="(?:1|true)")? ?/>')
# The built-in formats of East Asian and Thai dates and times, which openpyxl takes for numbers.
_LOCAL_DATES = {*range(27, 37), *range(50, 59), *range(71, 82)}


@contextmanager
def xlsx_sheets(path: Path) -> Iterator[list[Sheet]]:
    try:
        with path.open("rb") as file, zipfile.ZipFile(path) as archive, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            check_unpacked(path, text=sum(member.file_size for member in archive.infolist()))
            if b"purl.oclc.org/ooxml" in archive.read("_rels/.rels"):
                raise ValueError("it is saved as Strict Open XML")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            literal = _literal_escapes(archive)
            yield [
                Sheet(
                    title=sheet.title,
                    is_visible=sheet.sheet_state == "visible",
                    rows=partial(_rows, sheet, literal, path),
                    layout=partial(_layout, archive, sheet),
                    part=sheet._worksheet_path,
                )
                for sheet in book.worksheets
            ]
    except (CaspError, MemoryError, PermissionError):
        raise
    except Exception as error:  # Damaged files fail in every way there is.
        remedy = "Save it as one, also if it is an ods or xlsb file, or unpack it if it is an archive."
        raise CaspError(f"{path} cannot be read as an xlsx workbook ({error}). {remedy}") from error


def _rows(sheet: Any, literal: set[str], path: Path) -> Iterator[tuple[int, Cells]]:
    sheet.reset_dimensions()  # Some programs state a wrong size.
    visited = 0
    for number, row in enumerate(sheet.iter_rows()):
        if number >= SHEET_ROWS:
            raise ValueError(f"it has more than {SHEET_ROWS:,} rows")
        if len(row) > 1000:  # The empty cells that pad a row take time too.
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
    if type(value) in (int, float) and cell.style_array.numFmtId in _LOCAL_DATES:
        value = from_excel(value, cell.parent.parent.epoch)
    return as_formatted(value, cell.number_format) if isinstance(value, int | dt.datetime) else value


def as_formatted(value: Any, number_format: str) -> Any:
    """Return a date without its midnight, a code with its leading zeros, and a time past midnight as a span."""
    if isinstance(value, dt.datetime) and value.year <= 1904 and "h" in number_format and "y" not in number_format:
        return value - (MAC_EPOCH if value.year == 1904 else dt.datetime(1899, 12, 31))
    if isinstance(value, dt.datetime) and value.time() == dt.time() and "h" not in number_format.lower():
        return value.date()
    if type(value) is int and re.fullmatch("00+", number_format):
        return f"{value:0{len(number_format)}d}"
    return value


def _literal_escapes(archive: zipfile.ZipFile) -> set[str]:
    """Find the text that only looks like an escape. It is marked, but openpyxl drops the mark from shared strings."""
    shared = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("sharedStrings.xml"))
    return {one.decode() for one in re.findall(rb"_x005F(_x[0-9A-Fa-f]{4}_)", shared)}


def _layout(archive: zipfile.ZipFile, streamed: Any) -> Layout:
    sheet = archive.read(streamed._worksheet_path)
    unsaved = set(_UNSAVED_FORMULA.findall(sheet)) if b"</f>" in sheet else set()
    has_strikes = any(_STRIKE.search(archive.read(name)) for name in archive.namelist() if name.endswith("styles.xml"))
    rows = enumerate(streamed.iter_rows() if has_strikes else ())
    bounds = [range_boundaries(cells.decode()) for cells in _MERGED.findall(sheet)] if b"mergeCell" in sheet else []
    hidden = {int(row) - 1 for row in _HIDDEN_ROW.findall(sheet)} if b"hidden=" in sheet else set()
    names = archive.namelist() if b"tablePart" in sheet else []
    tables = [archive.read(name) for name in names if name.startswith("xl/tables/")]
    return Layout(
        merged=[Merged(range(top - 1, bottom), left - 1) for left, top, _, bottom in bounds if bottom > top],
        hidden=hidden,
        struck={number: sum(bool(cell.value and cell.font.strike) for cell in row) for number, row in rows},
        unsaved={column_index_from_string(letters.decode()) - 1 for letters in unsaved},
        is_filtered=bool(hidden) and any(map(_FILTER.search, [sheet, *tables])),
    )
