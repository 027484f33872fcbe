"""Files to tables whose cells are as typed, and whose index is the row number in a spreadsheet."""

from collections.abc import Hashable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools
from casp_keras.core.errors import CaspError, warn
from casp_keras.data.cells import is_blank, list_rows
from casp_keras.data.conventions import Conventions
from casp_keras.data.folders import find_files, with_partitions
from casp_keras.data.formats import format_of
from casp_keras.data.formulas import undefuse
from casp_keras.data.headers import Header
from casp_keras.data.json_files import read_json
from casp_keras.data.limits import check_size
from casp_keras.data.numbers import likely_decimal
from casp_keras.data.strays import find_continuations, find_headings, find_rules
from casp_keras.data.summaries import find_summaries
from casp_keras.data.text import as_text
from casp_keras.data.text_files import read_text
from casp_keras.data.workbooks import Sheet, read_workbook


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
    three arguments, which apply when a policy reads its columns.

    Args:
        columns: Names that the table should have. They help to find its sheet, header and delimiter.
        sheet: A workbook's sheet.
        encoding: A text file's code page, if it is not UTF-8 and the guess is wrong.
        decimal: "." or ",", for numbers such as 1,250 where the file gives no clue.
        date_order: "dmy", "mdy" or "ymd", for dates such as 03/04/2025.
        timezone: Such as "Europe/Zurich", for timestamps in UTC, and durations that span a clock change.
    """
    path, wanted = Path(path), [str(name) for name in columns]
    if not path.exists():
        raise CaspError(f"There is no file {path}. Check the name and the folder.")
    folder = str(path.absolute().parent)
    conventions = Conventions(decimal=decimal, date_order=date_order, timezone=timezone, folder=folder)
    kind = "parquet" if path.is_dir() else format_of(path)
    if sheet is not None and kind not in ("xlsx", "xls"):
        raise CaspError(f"Only a workbook has sheets, but {path} is none. Leave out the sheet {sheet!r}.")

    if kind == "text":
        grid, header, delimiter = read_text(path, wanted, encoding)
        table, conventions = _jobs_under(grid, header, path), replace(conventions, delimiter=delimiter)
    elif kind in ("json", "parquet"):
        table = read_json(path, wanted) if kind == "json" else _read_parquet(path)
    else:
        with _sheets(path, kind) as sheets:
            grid, header, filtered = read_workbook(sheets, path, wanted, sheet)
        table = _jobs_under(grid, header, path, filtered)
    if table.empty:
        found = "has a header and no rows" if len(table.columns) else "is empty"
        raise CaspError(f"A table needs a header and at least one row, but {path} {found}.")
    return with_conventions(table, conventions)


def with_conventions(table: pd.DataFrame, conventions: Conventions) -> pd.DataFrame:
    # From this column on, a schedule has its own decimal points, whatever the list had.
    own = list(table.columns).index("start_offset") if "start_offset" in table.columns else 100
    return replace(conventions, likely_decimal=likely_decimal(table.iloc[:1000, :own])).attach(table)


def _sheets(path: Path, kind: str) -> AbstractContextManager[list[Sheet]]:
    from casp_keras.data import xls, xlsx

    return xlsx.xlsx_sheets(path) if kind == "xlsx" else xls.xls_sheets(path)


def _read_parquet(path: Path) -> pd.DataFrame:
    from casp_keras.data.parquet import read_parquet

    files = find_files(path)
    if others := [file for file in files if format_of(file) != "parquet"]:
        raise CaspError(f"A folder is read if it holds Parquet files, but {others[0]} is none. Name one file.")
    parts = [with_partitions(read_parquet(file), file) for file in files] if path.is_dir() else [read_parquet(path)]
    for file, part in zip(files, parts, strict=True):
        if set(part.columns) != set(parts[0].columns):
            raise CaspError(f"A folder's files need the same columns, but {file} differs from {files[0]}.")
    table = pd.concat([part for part in parts if len(part)] or parts[:1])
    check_size(path, rows=len(table))
    # Row 1 is the header, as it would be in a spreadsheet.
    return table.set_axis(pd.RangeIndex(2, len(table) + 2))


def _jobs_under(grid: pd.DataFrame, header: Header, path: Path, filtered: Sequence[int] = ()) -> pd.DataFrame:
    """The `grid` has a file's rows under their numbers from 0, and may lack the empty ones."""
    if not header.rows:
        return pd.DataFrame()
    text = pd.DataFrame({place: as_text(cells) for place, cells in grid.items()})
    filled = np.column_stack([cells.str.strip() != "" for _, cells in text.items()])
    has_title = filled[grid.index < header.rows.start].any()
    if len(header.rows) > 1 or has_title:
        above = ", and skipped what is above" if has_title else ""
        warn(f"Took {list_rows([row + 1 for row in header.rows])} of {path} as the header{above}.")

    names = np.array((header.names + [""] * grid.shape[1])[: grid.shape[1]], dtype=object)
    rows = np.flatnonzero(filled.any(axis=1) & (grid.index >= header.rows.stop))
    columns = np.flatnonzero((names != "") | filled[rows].any(axis=0))
    table, text = (
        cells.iloc[rows, columns].set_axis(names[columns].tolist(), axis=1).set_axis(grid.index[rows] + 1)
        for cells in (grid, text)
    )
    if table.empty:
        return table
    if empty := table.index[-1] - header.rows.stop - len(rows):
        warn(f"Skipped {empty:,} empty row(s) in {path}.")
    # Totals count the rows that a filter hides too.
    is_job = _are_jobs(table, text, filled[rows][:, columns], path) & ~np.isin(table.index - 1, filtered)
    if not is_job.all():  # A rule may have been all that a column without a name held.
        table = table.loc[is_job, (names[columns] != "") | filled[rows[is_job]][:, columns].any(axis=0)]
    return _undefused(table) if isinstance(grid.dtypes.iloc[0], pd.StringDtype) else table


def _are_jobs(table: pd.DataFrame, text: pd.DataFrame, filled: Bools, path: Path) -> Bools:
    is_job = np.full(len(table), True)
    if table.shape[1] > 1:
        filled = np.column_stack([~is_blank(cells) for _, cells in text.items()])

    def rest() -> tuple[pd.DataFrame, pd.DataFrame, Bools]:
        return (table, text, filled) if is_job.all() else (table[is_job], text[is_job], filled[is_job])

    def skip(rows: Bools, what: str) -> None:
        if rows.any():
            warn(f"Skipped {list_rows(table.index[is_job][rows])} of {path}: {what}")
            is_job[is_job] = ~rows

    def doubt(rows: Bools, advice: str) -> None:
        if rows.any():
            warn(f"Kept {list_rows(table.index[is_job][rows])} of {path} as a job. {advice}")

    skip(filled.sum(axis=1) == 0, "nothing but gaps.")
    if is_job.any():
        skip(find_rules(*rest()[1:]), "rules, fences or footers.")
    if is_job.any():
        summaries, doubtful = find_summaries(*rest())
        doubt(doubtful, "If it is a total, remove it.")
        skip(summaries, "totals, notes or a repeated header.")
    if is_job.any():
        headings, doubtful = find_headings(*rest())
        continued = find_continuations(*rest()[1:]) & ~headings
        doubt(continued, "Its first cells are empty: if it only continues the row above, remove it.")
        doubt(doubtful & ~continued, "It has little but a label: if it is a heading, remove it.")
        skip(headings, "headings of groups. If each group is a session, name it in a column.")
    return is_job


def _undefused(table: pd.DataFrame) -> pd.DataFrame:
    """Without the apostrophes that keep a spreadsheet from running the cells of a text file."""
    table = table.set_axis([undefuse(name) for name in table.columns], axis=1)
    for place in range(table.shape[1]):
        if (cells := table.iloc[:, place]).str.startswith("'").any():
            table.isetitem(place, as_text(cells.map(undefuse)))
    return table
