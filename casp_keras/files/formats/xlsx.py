"""The sheets of an xlsx workbook. They are streamed, so that a cell far from the table costs no memory."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.stylesheet import Stylesheet
from openpyxl.utils import column_index_from_string, range_boundaries
from openpyxl.xml.constants import ARC_STYLE, SHARED_STRINGS
from openpyxl.xml.functions import fromstring

from casp_keras.core.errors import CaspError
from casp_keras.files.formats.workbooks import Cells, Layout, Merged, Sheet
from casp_keras.files.formats.xlsx_cells import CellReader
from casp_keras.files.limits import check_unpacked

_HIDDEN_ROW = re.compile(rb'<(?:\w+:)?row\b(?=[^>]*\shidden="(?:1|true)")[^>]*\sr="(\d+)"')
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell\s[^>]*ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FILTER = re.compile(rb'filterColumn\b[^>]*[^/]>|\sfilterMode="(?:1|true)"')
_UNSAVED_FORMULA = re.compile(rb'<c (?![^>]*t="str")[^>]*r="([A-Z]+)\d+"[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')


@contextmanager
def xlsx_sheets(path: Path) -> Iterator[list[Sheet]]:
    try:
        with path.open("rb") as file, zipfile.ZipFile(path) as archive, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            check_unpacked(path, text=sum(member.file_size for member in archive.infolist()))
            if b"purl.oclc.org/ooxml" in archive.read("_rels/.rels"):
                raise ValueError("it is saved as Strict Open XML")
            yield list(_sheets(ExcelReader(file, read_only=True), archive))
    except (CaspError, MemoryError, PermissionError):
        raise
    except Exception as error:  # Damaged files fail in every way there is.
        remedy = "Save it as one, also if it is an ods or xlsb file, or unpack it if it is an archive."
        raise CaspError(f"{path} cannot be read as an xlsx workbook ({error}). {remedy}") from error


def _sheets(package: Any, archive: zipfile.ZipFile) -> Iterator[Sheet]:
    """Have openpyxl read the list of sheets and the styles, but no cells."""
    package.read_manifest()
    package.read_workbook()
    styles = (
        Stylesheet.from_tree(fromstring(archive.read(ARC_STYLE))) if ARC_STYLE in package.valid_files else Stylesheet()
    )
    shared = package.package.find(SHARED_STRINGS)
    reader = CellReader.of(styles, package.wb.epoch, None if shared is None else archive.open(shared.PartName[1:]))
    for sheet, link in package.parser.find_sheets():
        if link.target in package.valid_files and "chartsheet" not in link.Type:
            struck: dict[int, int] = {}
            yield Sheet(
                title=sheet.name,
                is_visible=sheet.state == "visible",
                rows=partial(_rows, archive, link.target, reader, struck),
                layout=partial(_layout, archive, link.target, struck),
                part=link.target,
            )


def _rows(
    archive: zipfile.ZipFile, part: str, reader: CellReader, struck: dict[int, int]
) -> Iterator[tuple[int, Cells]]:
    with archive.open(part) as sheet:
        yield from reader.rows(sheet, struck)


def _layout(archive: zipfile.ZipFile, part: str, struck: dict[int, int]) -> Layout:
    sheet = archive.read(part)
    unsaved = set(_UNSAVED_FORMULA.findall(sheet)) if b"</f>" in sheet else set()
    bounds = [range_boundaries(cells.decode()) for cells in _MERGED.findall(sheet)] if b"mergeCell" in sheet else []
    hidden = {int(row) - 1 for row in _HIDDEN_ROW.findall(sheet)} if b"hidden=" in sheet else set()
    names = archive.namelist() if b"tablePart" in sheet else []
    tables = [archive.read(name) for name in names if name.startswith("xl/tables/")]
    return Layout(
        merged=[Merged(range(top - 1, bottom), left - 1) for left, top, _, bottom in bounds if bottom > top],
        hidden=hidden,
        struck=struck,
        unsaved={column_index_from_string(letters.decode()) - 1 for letters in unsaved},
        is_filtered=bool(hidden) and any(map(_FILTER.search, [sheet, *tables])),
    )
