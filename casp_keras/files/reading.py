"""Reading files as tables whose cells are as typed, and whose index is the row number in a spreadsheet."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path

import pandas as pd

from casp_keras.core.errors import CaspError
from casp_keras.files.cells.columns import without_dittos
from casp_keras.files.cells.numbers import likely_decimal, with_fixed_readings
from casp_keras.files.conventions import Conventions
from casp_keras.files.folders import find_files, with_partitions
from casp_keras.files.formats.detection import TextFile, binary_format
from casp_keras.files.formats.json_files import read_json
from casp_keras.files.formats.parquet import read_parquet
from casp_keras.files.formats.text_files import read_text
from casp_keras.files.formats.workbooks import read_workbook
from casp_keras.files.grids import jobs_under
from casp_keras.files.limits import check_size
from casp_keras.files.rights import denied_by


def read_table(
    path: str | PathLike[str],
    *,
    columns: Iterable[Hashable] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, xlsx, xls, JSON, or a Parquet file or folder. Whatever is left out gets a warning.

    Cells stay as they were typed. The table remembers its folder, for image paths, and the last
    four arguments, which apply when a policy reads its columns.

    Args:
        columns: Names that the table should have. They help to find its sheet, header and delimiter.
        sheet: A workbook's sheet.
        encoding: A text file's code page, if the guess is wrong. For a table of callers, it holds for their diary too.
        decimal: "." or ",", for numbers such as 1,250 where the file gives no clue.
        date_order: "dmy", "mdy" or "ymd", for dates such as 03/04/2025.
        timezone: Such as "Europe/Zurich", for timestamps in UTC, and durations that span a clock change.
    """
    conventions = Conventions(encoding=encoding, decimal=decimal, date_order=date_order, timezone=timezone)
    return read_file(Path(path), [str(name) for name in columns], conventions, sheet)


def read_file(
    path: Path, wanted: list[str], conventions: Conventions, sheet: str | None = None, *, is_sparse: bool = False
) -> pd.DataFrame:
    """Read a table as `read_table` does. `jobs_under` explains `is_sparse`."""
    if not path.exists():
        raise CaspError(f"There is no file {path}. Check the name and the folder.")
    encoding = conventions.encoding
    conventions = replace(conventions, folder=str(path.absolute().parent), denied=denied_by([path])).checked()
    kind = "parquet" if path.is_dir() else binary_format(path)
    if sheet is not None and kind not in ("xlsx", "xls"):
        raise CaspError(f"Only a workbook has sheets, but {path} is none. Leave out the sheet {sheet!r}.")

    if kind is None and (file := TextFile.read(path, encoding)).is_json:
        table = read_json(file, wanted)
    elif kind is None:
        text = read_text(file, wanted)
        table = jobs_under(text.cells, text.header, path, is_sparse=is_sparse)
        conventions = replace(conventions, delimiter=text.delimiter)
    elif kind == "parquet":
        table = _read_parquet(path)
    else:
        from casp_keras.files.formats import xls, xlsx  # openpyxl is slow to load.

        with xlsx.xlsx_sheets(path) if kind == "xlsx" else xls.xls_sheets(path) as sheets:
            found = read_workbook(sheets, path, wanted, sheet)
        table = jobs_under(found.cells, found.header, path, found.left_out, is_sparse=is_sparse)
    if table.empty:
        fault = "has a header and no rows" if len(table.columns) else "is empty"
        raise CaspError(f"A table needs a header and at least one row, but {path} {fault}.")
    return with_conventions(without_dittos(table, wanted), conventions)


def with_conventions(table: pd.DataFrame, conventions: Conventions) -> pd.DataFrame:
    # From start_offset on, a schedule's columns have decimal points, whatever mark the list had.
    own = list(table.columns).index("start_offset") if "start_offset" in table.columns else 100
    conventions = replace(conventions, likely_decimal=likely_decimal(table.iloc[:1000, :own]))
    return with_fixed_readings(conventions.attach(table))


def _read_parquet(path: Path) -> pd.DataFrame:
    files = find_files(path)
    if others := [file for file in files if binary_format(file) != "parquet"]:
        raise CaspError(f"A folder is read if it holds Parquet files, but {others[0]} is none. Name one file.")
    parts = [with_partitions(read_parquet(file), file) for file in files] if path.is_dir() else [read_parquet(path)]
    for file, part in zip(files, parts, strict=True):
        if set(part.columns) != set(parts[0].columns):
            raise CaspError(f"A folder's files need the same columns, but {file} differs from {files[0]}.")
    table = pd.concat([part for part in parts if len(part)] or parts[:1])
    check_size(path, rows=len(table))
    # Row 1 is the header, as it would be in a spreadsheet.
    return table.set_axis(pd.RangeIndex(2, len(table) + 2))
