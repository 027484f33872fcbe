"""Files to tables whose cells are as typed, and whose index is the row number in a spreadsheet."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from casp_keras.core.errors import CaspError, warn
from casp_keras.data.cells import list_rows
from casp_keras.data.conventions import Conventions
from casp_keras.data.headers import Header
from casp_keras.data.numbers import likely_decimal
from casp_keras.data.summaries import find_summaries
from casp_keras.data.text_files import read_text

_ZIP, _PARQUET, _OLD_EXCEL = b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0"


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
    """Read a CSV, TSV, xlsx or Parquet file as people save them. Whatever is left out gets a warning.

    Cells stay as they were typed. The table remembers its folder, for image paths, and the last
    three arguments, which apply when a policy reads its columns.

    Args:
        columns: Names that the table should have. They help to find its sheet, header and delimiter.
        sheet: A workbook's sheet.
        encoding: A text file's code page, if it is not UTF-8 and the guess is wrong.
        decimal: "." or ",", for numbers such as 1,250 where the file gives no clue.
        date_order: "dmy", "mdy" or "ymd", for dates such as 03/04/2025.
        timezone: Such as "Europe/Zurich", for durations that span a clock change.
    """
    path, wanted = Path(path), [str(name) for name in columns]
    if not path.is_file():
        raise CaspError(f"There is no file {path}. Check the name and the folder.")
    folder = str(path.absolute().parent)
    conventions = Conventions(decimal=decimal, date_order=date_order, timezone=timezone, folder=folder)
    with path.open("rb") as file:
        signature = file.read(4)
    if signature == _OLD_EXCEL:
        raise CaspError(f"{path} is an old .xls workbook, or has a password. Save it as xlsx, without one.")
    if sheet is not None and signature != _ZIP:
        raise CaspError(f"Only a workbook has sheets, but {path} is none. Leave out the sheet {sheet!r}.")

    if signature == _PARQUET:
        from casp_keras.data.parquet import read_parquet

        table = read_parquet(path)
    elif signature == _ZIP:
        from casp_keras.data.workbooks import read_workbook

        table = _jobs_under(*read_workbook(path, wanted, sheet), path)
    else:
        grid, header, delimiter = read_text(path, wanted, encoding)
        table, conventions = _jobs_under(grid, header, path), replace(conventions, delimiter=delimiter)
    if table.empty:
        found = "has a header and no rows" if len(table.columns) else "is empty"
        raise CaspError(f"A table needs a header and at least one row, but {path} {found}.")
    return with_conventions(table, conventions)


def with_conventions(table: pd.DataFrame, conventions: Conventions) -> pd.DataFrame:
    return replace(conventions, likely_decimal=likely_decimal(table.iloc[:1000, :100])).attach(table)


def _jobs_under(grid: pd.DataFrame, header: Header, path: Path) -> pd.DataFrame:
    if not header.rows:
        return pd.DataFrame()
    filled = np.column_stack([cells.astype("str").str.strip() != "" for _, cells in grid.items()])
    if len(header.rows) > 1 or filled[: header.rows.start].any():
        above = ", and skipped what is above" if filled[: header.rows.start].any() else ""
        warn(f"Took {list_rows([row + 1 for row in header.rows])} of {path} as the header{above}.")

    names = np.array((header.names + [""] * grid.shape[1])[: grid.shape[1]], dtype=object)
    rows = header.rows.stop + np.flatnonzero(filled[header.rows.stop :].any(axis=1))
    kept = np.flatnonzero((names != "") | filled[rows].any(axis=0))
    table = grid.iloc[rows, kept].set_axis(names[kept].tolist(), axis=1).set_axis(rows + 1)
    if table.empty:
        return table
    summaries, doubtful = find_summaries(table, filled[rows][:, kept])
    if doubtful.any():
        warn(f"Kept {list_rows(table.index[doubtful])} of {path} as a job. If it is a total, remove it.")
    if summaries.any():
        warn(f"Skipped {list_rows(table.index[summaries])} of {path}: totals, notes or a repeated header.")
        table = table[~summaries]
    if empty := rows[-1] + 1 - header.rows.stop - len(rows):
        warn(f"Skipped {empty:,} empty row(s) in {path}.")
    return table
