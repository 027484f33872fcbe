"""The ranges that grow with a diary: its table, filter, print area, drop-downs and conditional formats."""

import re
from dataclasses import dataclass

from lxml import etree
from openpyxl.utils import get_column_letter, range_boundaries

from casp_keras.files.workbook_writer.archive import MAIN, Element

_RANGE = re.compile(r"(?<![\w'$])(\$?)[A-Z]{1,3}(\$?)\d+(?::\$?[A-Z]{1,3}\$?\d+)?(?![\w'!])")
_COLUMNS = re.compile(r"(?<=!)(\$[A-Z]{1,3}:\$)([A-Z]{1,3})(?![\w$])")
_AREAS = ("_xlnm.Print_Area", "_xlnm._FilterDatabase")


@dataclass(frozen=True, kw_only=True)
class Growth:
    """How a diary grows: its last row and column before and after the new rows.

    `top` is the header's row, and `totals_row` is where an Excel table's totals were before.
    """

    top: int
    last_row: int
    last_column: int
    new_last_row: int
    new_last_column: int
    totals_row: int | None

    def grow_sheet(self, sheet: Element) -> None:
        for element in sheet.iterchildren(f"{MAIN}dimension", f"{MAIN}autoFilter"):
            element.set("ref", self._grown(element.get("ref", ""), is_area=True))
        for element in sheet.iter(f"{MAIN}conditionalFormatting", f"{MAIN}dataValidation"):
            element.set("sqref", self._grown(element.get("sqref", ""), is_area=False))
        for element in sheet.iterfind(f"{MAIN}extLst//{{*}}sqref"):
            if etree.QName(element.getparent()).localname != "sparkline":  # Each of those fills one cell.
                element.text = self._grown(element.text, is_area=False)

    def grow_names(self, workbook: Element, title: str) -> None:
        """Grow the print area and the filter of the sheet with this title."""
        place = [sheet.get("name") for sheet in workbook.iter(f"{MAIN}sheet")].index(title)
        last, new_last = map(get_column_letter, (self.last_column, self.new_last_column))
        for name in workbook.iter(f"{MAIN}definedName"):
            if name.get("name") in _AREAS and name.get("localSheetId") == str(place) and "(" not in name.text[:8]:
                text = self._grown(name.text, is_area=True)
                name.text = _COLUMNS.sub(lambda found: found[1] + (new_last if found[2] == last else found[2]), text)

    def grow_table(self, table: Element, header: dict[int, str]) -> None:
        """Grow an Excel table to hold all rows and columns. The `header` has the text of each column's first cell."""
        left, top, right, bottom = range_boundaries(table.get("ref"))
        totals = int(table.get("totalsRowCount", 0))
        bottom = max(bottom - totals, self.new_last_row)
        corner = f"{get_column_letter(left)}{top}:{get_column_letter(max(right, self.new_last_column))}"
        table.set("ref", f"{corner}{bottom + totals}")
        table.attrib.pop("insertRow", None)
        for element in table.iterchildren(f"{MAIN}autoFilter"):
            element.set("ref", f"{corner}{bottom}")
        columns = table.find(f"{MAIN}tableColumns")
        for column in range(right + 1, self.new_last_column + 1):
            identity = 1 + max(int(one.get("id")) for one in columns)
            etree.SubElement(columns, f"{MAIN}tableColumn", id=str(identity), name=header[column])
        columns.set("count", str(len(columns)))

    def _grown(self, text: str, *, is_area: bool) -> str:
        """Extend the ranges that reach the last row. An area takes in new columns too, and may be the header alone."""

        def grow(found: re.Match[str]) -> str:
            left, top, right, bottom = range_boundaries(found[0])
            if not top <= self.last_row <= bottom or not (is_area or bottom > self.top):
                return found[0]
            new_right = max(right, self.new_last_column) if is_area and left <= self.last_column <= right else right
            has_totals = is_area and self.totals_row is not None and bottom >= self.totals_row
            new_bottom = max(bottom, self.new_last_row + has_totals)
            if (new_right, new_bottom) == (right, bottom):
                return found[0]
            return f"{found[0].split(':')[0]}:{found[1]}{get_column_letter(new_right)}{found[2]}{new_bottom}"

        return _RANGE.sub(grow, text)
