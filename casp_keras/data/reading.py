"""Files to tables whose cells are as typed, and whose index is the row number in a spreadsheet."""

import codecs
import csv
import io
import zipfile
from os import PathLike
from pathlib import Path

import pandas as pd

from casp_keras.core.errors import CaspError, warn

# The key in a table's `attrs` of the folder that paths in it count from.
FOLDER = "folder"


def read_table(path: str | PathLike[str], *, sheet: str | None = None) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file with a header in its first row."""
    path = Path(path)
    if not path.is_file():
        raise CaspError(f"There is no file {path}. Check the name and the folder.")
    if zipfile.is_zipfile(path):
        grid = _read_workbook(path, sheet)
    elif sheet is None:
        grid = _read_text(path)
    else:
        raise CaspError(f"Only a workbook has sheets, but {path} is text. Leave out the sheet {sheet!r}.")

    grid.index += 1
    filled = grid.astype("str").fillna("").apply(lambda cells: cells.str.strip() != "")
    used = grid.index[filled.any(axis=1)]
    if len(used) < 2:
        found = "is empty" if used.empty else "has a header and no rows"
        raise CaspError(f"A table needs a header and at least one row, but {path} {found}.")
    if empty := used[-1] - used[0] + 1 - len(used):
        warn(f"Skipped {empty:,} empty row(s) in {path}.")
    header = grid.loc[used[0]].astype("str").fillna("")
    table = grid.loc[used[1:]].set_axis(header.tolist(), axis=1)
    table.attrs[FOLDER] = str(path.absolute().parent)
    return table


def _read_workbook(path: Path, sheet: str | None) -> pd.DataFrame:
    try:
        with pd.ExcelFile(path, engine="openpyxl") as book:
            if sheet is None or sheet in book.sheet_names:
                return pd.read_excel(book, sheet or 0, header=None, dtype=object, na_filter=False)
    except (KeyError, ValueError, OSError, zipfile.BadZipFile) as error:
        raise CaspError(f"{path} cannot be read as an xlsx workbook ({error}). Save it again.") from error
    raise CaspError(f"There is no sheet {sheet!r} in {path}. Its sheets are {book.sheet_names}.")


def _read_text(path: Path) -> pd.DataFrame:
    text = _decode(path)
    try:
        delimiter = csv.Sniffer().sniff("\n".join(text[:65536].splitlines()[:50]), ",;\t|").delimiter
    except csv.Error:
        delimiter = max(",;\t|", key=text.lstrip().partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True)
    rows: list[list[str]] = []
    try:
        rows.extend(reader)
    except csv.Error as error:
        raise CaspError(f"Row {len(rows) + 1} of {path} cannot be read: {error}. Check its quotes.") from error
    width = next((len(row) for row in rows if any(row)), 0)
    for number, row in enumerate(rows, 1):
        if any(row[width:]):
            raise CaspError(
                f"The header of {path} has {width} cell(s), but row {number} has {len(row)}. "
                f"Put the header first, and quotes around any cell that contains {delimiter!r}."
            )
    return pd.DataFrame([(row + [""] * width)[:width] for row in rows], dtype="str")


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    marked_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if marked_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
        if "\0" not in text:
            warn(f"{path} is not UTF-8, and was read as Windows-1252.")
    if "\0" in text:
        raise CaspError(f"A table must be a CSV, TSV or xlsx file, but {path} is none. Save it as one.")
    return text
