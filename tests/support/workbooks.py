"""Diaries as spreadsheets save them, with parts that openpyxl does not know."""

import io
import zipfile

from lxml import etree

SHEET = "xl/worksheets/sheet1.xml"
MAIN = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
DROP_DOWN = (
    b'<extLst><ext uri="{CCE6A557-97BC-4b89-ADB6-D9C93CAAB3DF}" '
    b'xmlns:x14="http://schemas.microsoft.com/office/spreadsheetml/2009/9/main"><x14:dataValidations count="1" '
    b'xmlns:xm="http://schemas.microsoft.com/office/excel/2006/main"><x14:dataValidation type="list">'
    b"<x14:formula1><xm:f>Lists!$A$1:$A$2</xm:f></x14:formula1><xm:sqref>E2:E500</xm:sqref></x14:dataValidation>"
    b"</x14:dataValidations></ext></extLst>"
)
IGNORABLE = (
    b'<worksheet xmlns:mc="http://schemas.openxmlformats.org/markup-compatibility/2006" mc:Ignorable="x14ac" '
    b'xmlns:x14ac="http://schemas.microsoft.com/office/spreadsheetml/2009/9/ac" '
)


def parts_of(file):
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def save(book, path, *changes, added=()):
    """Save a workbook with more parts, and with each change of (part, old bytes, new bytes)."""
    book.save(plain := io.BytesIO())
    parts = parts_of(plain) | dict(added)
    for part, old, new in changes:
        assert old in parts[part], (part, old)
        parts[part] = parts[part].replace(old, new)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


def cells_of(sheet):
    """The XML of each cell of a sheet, by its coordinate."""
    return {cell.get("r"): etree.tostring(cell, method="c14n") for cell in etree.fromstring(sheet).iter(f"{MAIN}c")}
