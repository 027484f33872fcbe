"""Writing tables that open whatever they hold, with users' text kept as text."""

import re
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from casp_keras.core.arrays import Ints
from casp_keras.core.errors import CaspError
from casp_keras.files.formats.detection import TextFile
from casp_keras.files.formats.formulas import defuse
from casp_keras.files.replacing import replacing_file


def check_table_destination(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".tsv", ".xlsx") or path.is_dir():
        raise CaspError(f"The output must be a file ending in .csv, .tsv or .xlsx, but is {path}.")


def write_table(table: pd.DataFrame, path: Path, pages: Mapping[str, Ints] | None = None) -> None:
    """Write CSV, TSV or xlsx, by the path's extension. A workbook gets a further sheet with the rows of each page."""
    check_table_destination(path)
    with replacing_file(path) as partial:
        partial.write_bytes(as_bytes(table, path, pages))


def as_bytes(
    table: pd.DataFrame, path: Path, pages: Mapping[str, Ints] | None = None, encoding: str | None = None
) -> bytes:
    """Return what `write_table` would write to this path."""
    if path.suffix.lower() == ".xlsx":
        from casp_keras.files.workbook_writer.new import new_workbook  # openpyxl is slow to load.

        return new_workbook(table, pages or {})
    text = _to_csv(table, "\t" if path.suffix.lower() == ".tsv" else ",")
    return TextFile(path, b"", encoding or "ascii").encoded(text)


def _to_csv(table: pd.DataFrame, delimiter: str) -> str:
    safe = table.astype(object).apply(_defuse_column).rename(columns=defuse)
    # The writer quotes only the characters that it ends lines with.
    text = safe.to_csv(index=False, sep=delimiter, lineterminator="\r\n")
    if text.count("\r") == len(table) + 1:
        text = safe.to_csv(index=False, sep=delimiter)
    return re.sub("[\0\ud800-\udfff]", "\ufffd", text)


def _defuse_column(cells: pd.Series) -> pd.Series:
    # Not `map`, which would turn whole numbers beside a gap into floats.
    return pd.Series([defuse(cell) for cell in cells], index=cells.index, dtype=object)
