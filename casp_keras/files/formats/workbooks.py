"""A workbook's table as a grid of typed cells, whatever its format."""

from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from casp_keras.core.errors import CaspError, warn
from casp_keras.files.cells.columns import list_rows, plain_name
from casp_keras.files.headers import HEAD_ROWS, Header, find_header
from casp_keras.files.limits import check_unpacked

# The cells that hold something, by their column. Rows and columns count from 0.
Cells = dict[int, Any]


class Merged(NamedTuple):
    rows: range
    column: int


@dataclass(frozen=True, kw_only=True)
class Layout:
    """What a sheet shows besides its values: merged cells, hidden rows and whether it has a filter.

    `struck` counts the struck-through cells of each row. `unsaved` has the columns with formulas that lack a value.
    """

    merged: list[Merged]
    hidden: set[int]
    struck: dict[int, int]
    unsaved: Container[int] = ()
    is_filtered: bool = False


@dataclass(frozen=True, kw_only=True)
class Sheet:
    """One sheet of a workbook. `rows` yields each non-empty row with its number; `part` is its file in an xlsx zip.

    The `layout` is whole only once all rows have been read.
    """

    title: str
    part: str = ""
    is_visible: bool
    rows: Callable[[], Iterator[tuple[int, Cells]]]
    layout: Callable[[], Layout]


class SheetGrid(NamedTuple):
    """A sheet's cells, the rows to be `left_out`, and which of the sheet's `columns` the cells are from.

    Its `rivals` are the other sheets that are as likely to hold the table.
    """

    cells: pd.DataFrame
    header: Header
    left_out: list[int]
    sheet: Sheet
    columns: list[int]
    rivals: list[str]


def read_workbook(sheets: list[Sheet], path: Path, wanted: Sequence[str], name: str | None) -> SheetGrid:
    """Read the named sheet, or else the one that holds the table."""
    if not sheets:
        raise CaspError(f"A workbook needs a sheet of cells, but {path} has none.")
    sheet, rivals = _likeliest_sheet(sheets, wanted) if name is None else (_named_sheet(sheets, name, path), [])
    rows = dict(sheet.rows())
    layout = sheet.layout()
    columns = sorted(set(chain(*rows.values())))
    check_unpacked(path, cells=len(rows) * len(columns))
    if unread := [rival.title for rival in rivals if not _is_extract(rival, rows)]:
        warn(f"Read the sheet {sheet.title!r} of {path}, and not {unread}. To choose, give --sheet (sheet).")
    header = find_header(_as_text(rows, columns), wanted)
    _fill_merged(rows, [one for one in layout.merged if one.rows.start >= header.rows.stop], path, len(columns))
    grid = {place: [row.get(column, "") for row in rows.values()] for place, column in enumerate(columns)}
    check_unpacked(path, text=sum(len(cell) for cells in grid.values() for cell in cells if type(cell) is str))

    for name, column in zip(header.names, columns, strict=False):
        if column in layout.unsaved:
            message = f"Column {name!r} of {path} has formulas with no saved value. Open the file and save it again."
            if plain_name(name) in map(plain_name, wanted):
                raise CaspError(message)
            warn(message)
    left_out = _rows_left_out(rows, header.rows.stop, layout, path)
    cells = pd.DataFrame(grid, index=np.fromiter(rows, np.int64), dtype=object)
    return SheetGrid(cells, header, left_out, sheet, columns, [rival.title for rival in rivals])


def _rows_left_out(rows: dict[int, Cells], first: int, layout: Layout, path: Path) -> list[int]:
    """Return the rows from `first` on that a filter hides or are mostly struck through. Warn of those nearly so."""
    hidden = {number for number in layout.hidden if number >= first and number in rows}
    filtered = hidden if layout.is_filtered else set()
    marked = {number for number, count in layout.struck.items() if count and number >= first and number in rows}
    struck = {number for number in marked if layout.struck[number] > len(rows[number]) / 2}
    for numbers, message in (
        (filtered, "Skipped {} row(s) that a filter hides: {}. To use them, clear the filter."),
        (struck, "Skipped {} row(s) that are struck through: {}."),
        (hidden - filtered - struck, "Kept {} hidden row(s): {}. If they are no jobs, delete them."),
        (marked - struck - filtered, "Kept {} row(s) partly struck through: {}. If they are no jobs, delete them."),
    ):
        if numbers:
            warn(message.format(f"{len(numbers):,}", f"{list_rows([row + 1 for row in sorted(numbers)])} of {path}"))
    return sorted(filtered | struck)


def _fill_merged(rows: dict[int, Cells], merged: list[Merged], path: Path, width: int) -> None:
    """Copy a cell that is merged down a column, such as a day, into each job that it spans.

    A row with next to nothing of its own is the lower part of one tall job, and stays as it is.
    """
    check_unpacked(path, cells=sum(len(one.rows) for one in merged))
    jobs = {number for number, row in rows.items() if len(row) > width / 4} if merged else set()
    own = {number: len(rows[number]) for number in jobs}
    for one in merged:
        if (value := rows.get(one.rows.start, {}).get(one.column)) is not None:
            for number in jobs.intersection(one.rows):
                rows[number][one.column] = value
    if doubtful := sorted(number + 1 for number in jobs if own[number] == 1 and len(rows[number]) > 2):
        warn(f"Kept {list_rows(doubtful)} of {path} as a job, with one cell not merged. If it is none, remove it.")


def _named_sheet(sheets: list[Sheet], name: str, path: Path) -> Sheet:
    for spelling in (str, plain_name):
        for sheet in sheets:
            if spelling(sheet.title) == spelling(name):
                return sheet
    raise CaspError(f"There is no sheet {name!r} in {path}. Its sheets are {[sheet.title for sheet in sheets]}.")


def _likeliest_sheet(sheets: list[Sheet], wanted: Sequence[str]) -> tuple[Sheet, list[Sheet]]:
    """Return the first sheet with the most wanted columns, or if none has any, the fullest; and its rivals."""
    sheets = [sheet for sheet in sheets if sheet.is_visible] or sheets
    if len(sheets) == 1:
        return sheets[0], []
    found, cells = zip(*(_survey(sheet, wanted) for sheet in sheets), strict=True)
    scores = [(names, count > 0) for names, count in zip(found, cells, strict=True)]
    tied = [index for index, score in enumerate(scores) if score == max(scores)]
    best = tied[0] if max(scores)[0] > 0 else max(tied, key=cells.__getitem__)
    return sheets[best], [sheets[index] for index in tied if index != best and cells[index]]


def holds(sheet: Sheet, columns: Sequence[str]) -> bool:
    """Tell whether a visible sheet has all of these columns, and something under them."""
    found, cells = _survey(sheet, columns)
    return sheet.is_visible and found == len(columns) and cells > 0


def _survey(sheet: Sheet, wanted: Sequence[str]) -> tuple[int, int]:
    """Count the wanted names in a sheet's header, and the cells in the first rows under it."""
    head = dict(takewhile(lambda numbered: numbered[0] < HEAD_ROWS, sheet.rows()))
    header = find_header(_as_text(head, sorted(set(chain(*head.values())))), wanted)
    return header.found, sum(len(row) for number, row in head.items() if number >= header.rows.stop)


def _is_extract(sheet: Sheet, rows: dict[int, Cells]) -> bool:
    """Tell whether a sheet holds some of these rows and nothing else, as one room's page does."""
    known = {tuple(row.items()) for row in rows.values()}
    seen = set()
    for _, row in sheet.rows():
        if (cells := tuple(row.items())) not in known:
            return False
        seen.add(cells)
    return seen < known


def _as_text(rows: dict[int, Cells], columns: list[int]) -> list[list[str]]:
    """Return as text the first rows, among which the header may be."""
    count = min(max(rows, default=-1) + 1, HEAD_ROWS)
    return [[str(rows.get(number, {}).get(column, "")) for column in columns] for number in range(count)]
