"""Where new rows and columns go on a diary's sheet, and the writing of them."""

import datetime as dt
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from pathlib import Path

import pandas as pd
from openpyxl.utils import get_column_letter, range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH
from openpyxl.worksheet.cell_range import CellRange

from casp_keras.core.errors import CaspError
from casp_keras.files.appending import Addition
from casp_keras.files.formats.workbooks import SheetGrid
from casp_keras.files.limits import SHEET_ROWS
from casp_keras.files.workbook_writer.archive import MAIN, Archive, Element
from casp_keras.files.workbook_writer.cells import SheetCells, has_formula, set_value
from casp_keras.files.workbook_writer.looks import Look
from casp_keras.files.workbook_writer.ranges import Growth
from casp_keras.files.workbook_writer.values import escaped

_ROWS_TO_IMITATE = 50
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >][^<]*")


@dataclass(frozen=True, eq=False)
class DiarySheet:
    """The sheet of an `archive` that was `read` as a diary. Rows and columns count from 1."""

    path: Path
    archive: Archive
    read: SheetGrid

    @property
    def grid(self) -> pd.DataFrame:
        """The cells that were read, without the totals of an Excel table."""
        return self.read.cells[self.read.cells.index + 1 != self._totals_row]

    def with_rows(self, table: pd.DataFrame) -> bytes:
        """Return the workbook with the table's rows under the diary's, and any new columns on the right."""
        addition = Addition.of(table, list(self._header.values()))
        added = dict(zip(count(self._last_column + 1), addition.names))
        columns = [*self._header, *added]
        values = {columns[place]: cells for place, cells in addition.columns.items()}
        filled = self._filled_rows(set(values))
        last = self._last_row(filled)
        rows = range(last + 1, last + 1 + len(table))
        self._make_room(rows, set(added), filled)

        heading = self._cells.of_row(self._top).get(self._last_column)
        for column, name in added.items():
            self._styled(self._top, column, None if heading is None else heading.get("s"))
            set_value(self._cells.cell(self._top, column), escaped(name))
        self._write(rows, values, [column for column in columns if column <= max(added, default=self._last_column)])

        growth = Growth(
            top=self._top,
            last_row=last,
            last_column=max(self._last_column, 1),
            new_last_row=rows[-1],
            new_last_column=self._last_column + len(added),
            totals_row=self._totals_row,
        )
        growth.grow_sheet(self._root)
        growth.grow_names(self.archive.xml(self.archive.workbook), self.read.sheet.title)
        if self._table is not None:
            growth.grow_table(self._table, {column: escaped(name) for column, name in (self._header | added).items()})
        if self._formulas and self._root.find(f"{MAIN}sheetCalcPr") is None:
            # Formulas keep their saved values, and the spreadsheet is asked to bring them up to date.
            self._cells.data.addnext(self._root.makeelement(f"{MAIN}sheetCalcPr", fullCalcOnLoad="1"))
        return self.archive.packed()

    @property
    def _top(self) -> int:
        return self.read.header.rows.start + 1

    @cached_property
    def _root(self) -> Element:
        return self.archive.xml(self.read.sheet.part)

    @cached_property
    def _cells(self) -> SheetCells:
        return SheetCells(self._root)

    @cached_property
    def _header(self) -> dict[int, str]:
        """The name of each column that is in use, which may be empty."""
        names = iter(self.read.header.names)
        return {column + 1: next(names, "") for column in self.read.columns}

    @cached_property
    def _merged(self) -> list[CellRange]:
        return [CellRange(merged.get("ref")) for merged in self._root.iter(f"{MAIN}mergeCell")]

    @cached_property
    def _formulas(self) -> list[bytes]:
        """The formulas of all sheets."""
        sheets = self.archive.related(self.archive.workbook, "worksheet")
        return [formula for sheet in sheets for formula in _FORMULA.findall(self.archive.raw(sheet))]

    @cached_property
    def _table(self) -> Element | None:
        """The Excel table that the diary is, if any: the widest whose first row is the header."""
        tables = map(self.archive.xml, self.archive.related(self.read.sheet.part, "table"))
        own = [table for table in tables if range_boundaries(table.get("ref"))[1] - 1 in self.read.header.rows]
        return max(own, key=lambda table: len(table.find(f"{MAIN}tableColumns")), default=None)

    @property
    def _totals_row(self) -> int | None:
        if self._table is None or self._table.get("totalsRowCount", "0") == "0":
            return None
        return int(range_boundaries(self._table.get("ref"))[3])

    @cached_property
    def _last_column(self) -> int:
        if self._table is None:
            merged = [cells.max_col for cells in self._merged if cells.max_row >= self._top]
            return max([0, *self._header, *merged])
        beside = count(range_boundaries(self._table.get("ref"))[2] + 1)
        return next(column for column in beside if not self._header.get(column)) - 1

    def _filled_rows(self, written: set[int]) -> set[int]:
        """Find the rows that cannot take a booking with cells in the `written` columns.

        In other columns, a row may have been prepared with formulas, running numbers or empty checkboxes.
        """
        cells = self.grid.set_axis(list(self._header), axis=1).set_axis(self.grid.index + 1)
        cells = cells.loc[:, cells.columns <= self._last_column]
        filled = {self._top, *cells.index[(cells.loc[:, cells.columns.isin(written)] != "").any(axis=1)]}
        for merged in self._merged:
            if merged.min_col <= self._last_column:
                filled.update(range(merged.min_row, merged.max_row + 1))
        for number in self._cells.rows.keys() - filled - {self._totals_row}:
            formulas = {column for column, cell in self._cells.of_row(number).items() if has_formula(cell)}
            typed = cells.loc[number, ~cells.columns.isin(formulas)] if number in cells.index else ()
            if formulas & written or any(cell is True or not (cell == "" or isinstance(cell, int)) for cell in typed):
                filled.add(number)
        return filled

    def _last_row(self, filled: set[int]) -> int:
        """Find the row to write under. Notes that stand apart under an Excel table do not count."""
        if self._table is None:
            return max(filled)
        bottom = range_boundaries(self._table.get("ref"))[3]
        end = self._totals_row or next(number for number in count(bottom + 1) if number not in filled)
        return max(number for number in filled if number < end)

    def _make_room(self, rows: range, new_columns: set[int], filled: set[int]) -> None:
        """Move a table's totals under the new rows, and refuse to write over anything."""
        totals = self._totals_row or 0
        needed = set(range(rows.start, rows.stop + (totals in rows)))
        is_blocked = needed & filled or rows.stop > SHEET_ROWS
        if is_blocked or (totals in rows and not self._can_move(totals, needed)):
            raise CaspError(
                f"The diary in {self.path} has no room for {len(rows):,} more row(s) under row {rows.start - 1}, "
                "so nobody was booked. Insert empty rows at the end of its table."
            )
        beside = [one for one in self._merged if one.max_row >= self._top and one.min_row < rows.stop]
        in_use = {*self._header, *(column for one in beside for column in range(one.min_col, one.max_col + 1))}
        if taken := new_columns & in_use:
            raise CaspError(
                f"Booking adds {len(new_columns)} column(s) to the table in {self.path}, but column "
                f"{get_column_letter(min(taken))} is in use, so nobody was booked. Insert empty columns before it."
            )
        if totals in rows:
            self._cells.move_row(totals, rows.stop)
            for chain in self.archive.related(self.archive.workbook, "calcChain"):
                self._move_in_chain(self.archive.xml(chain), totals, rows.stop)

    def _can_move(self, totals: int, needed: set[int]) -> bool:
        """Tell whether the totals can move down, with no formula to rewrite and nothing beside the table to disturb."""
        sums = [cell.findtext(f"{MAIN}f", "") for cell in self._cells.of_row(totals).values()]
        is_named = any(re.search(rb"[A-Z]\$?%d\b" % totals, formula) for formula in self._formulas)
        sums_a_range = any(re.search(rf"[A-Z]\$?{totals - 1}\b", formula) for formula in sums)
        cells = self.read.cells.set_axis(list(self._header), axis=1)
        beside = cells.loc[(cells.index + 1).isin(needed), cells.columns > self._last_column]
        return not (is_named or sums_a_range or (beside != "").any(axis=None))

    def _move_in_chain(self, chain: Element, old: int, new: int) -> None:
        """Correct Excel's list of the cells that have formulas, without which it reports damage."""
        sheets = self.archive.xml(self.archive.workbook).iter(f"{MAIN}sheet")
        own = next(sheet.get("sheetId") for sheet in sheets if sheet.get("name") == self.read.sheet.title)
        sheet = None
        for entry in chain:
            sheet = entry.get("i", sheet)
            if sheet == own:
                entry.set("r", re.sub(rf"(?<=[A-Z]){old}$", str(new), entry.get("r")))

    def _write(self, rows: range, values: dict[int, list[object]], columns: list[int]) -> None:
        """Fill the rows like the last ones above them. A column without `values` continues its formula, if any."""
        body = self.grid.set_axis(list(self._header), axis=1).drop(index=self.read.left_out, errors="ignore")
        body = body.set_axis(body.index + 1)
        body = body[(body.index > self.read.header.rows.stop) & (body.index < rows.start)].tail(_ROWS_TO_IMITATE)
        old = {number: self._cells.of_row(number) for number in body.index}
        last = max(old, default=0)
        for number in rows:
            self._cells.format_row_like(number, last)
        for column in sorted({*columns, *values}):
            above = {number: cells[column] for number, cells in old.items() if column in cells}
            look = Look.of(list(above.values()), [body[column][one] if column in body else "" for one in above])
            stored = look.stored(values[column], self._epoch) if column in values else [""] * len(rows)
            for number, value in zip(rows, stored, strict=True):
                cell = self._styled(number, column, look.style, overrules=value != "" and look.holds_times)
                if value != "":
                    set_value(cell, value)
                elif column not in values and last in above:
                    self._cells.fill_down(above[last], cell)

    @property
    def _epoch(self) -> dt.datetime:
        settings = self.archive.xml(self.archive.workbook).find(f"{MAIN}workbookPr")
        return MAC_EPOCH if settings is not None and settings.get("date1904") in ("1", "true") else WINDOWS_EPOCH

    def _styled(self, number: int, column: int, style: str | None, *, overrules: bool = False) -> Element:
        """Return a cell with this style. One that was formatted ahead keeps its own, unless this one `overrules`."""
        cell = self._cells.cell(number, column)
        if style is not None and (overrules or "s" not in cell.attrib):
            cell.set("s", style)
        return cell
