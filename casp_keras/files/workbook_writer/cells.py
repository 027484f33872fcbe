"""The rows and cells of a sheet's XML. Rows and columns count from 1, as they do there."""

from bisect import bisect
from functools import cached_property

from lxml import etree
from openpyxl.formula.translate import Translator
from openpyxl.utils import column_index_from_string, get_column_letter

from casp_keras.files.workbook_writer.archive import MAIN, Element

_ROW_FORMAT = ("s", "customFormat", "ht", "customHeight")
_KEEP_SPACES = {"{http://www.w3.org/XML/1998/namespace}space": "preserve"}


class SheetCells:
    """Finds the rows and cells under the `root` of a sheet, and makes those that it lacks."""

    def __init__(self, root: Element) -> None:
        self.data = root.find(f"{MAIN}sheetData")
        self.rows: dict[int, Element] = {}
        number = 0
        for row in self.data.iterfind(f"{MAIN}row"):
            number = int(row.get("r", number + 1))
            self.rows[number] = row
        self._numbers = list(self.rows)

    def of_row(self, number: int) -> dict[int, Element]:
        """Return a row's cells by their columns."""
        cells = {}
        column = 0
        for cell in self.rows[number].iterfind(f"{MAIN}c") if number in self.rows else ():
            letters = cell.get("r", "").rstrip("0123456789")
            column = column_index_from_string(letters) if letters else column + 1
            cells[column] = cell
        return cells

    def row(self, number: int) -> Element:
        if number not in self.rows:
            self.rows[number] = self.data.makeelement(f"{MAIN}row", r=str(number))
            place = bisect(self._numbers, number)
            if place:
                self.rows[self._numbers[place - 1]].addnext(self.rows[number])
            else:
                self.data.insert(0, self.rows[number])
            self._numbers.insert(place, number)
        return self.rows[number]

    def cell(self, number: int, column: int) -> Element:
        row = self.row(number)
        cells = self.of_row(number)
        if column not in cells:
            cells[column] = row.makeelement(f"{MAIN}c", r=f"{get_column_letter(column)}{number}")
            row.insert(sum(other < column for other in cells), cells[column])
            row.attrib.pop("spans", None)  # A hint of the columns in use, which may no longer hold.
        return cells[column]

    def move_row(self, number: int, to: int) -> None:
        """Move a row's cells and format to an empty row."""
        source = self.row(number)
        target = self.row(to)
        cells = self.of_row(number)
        target.clear()
        target.attrib.update({**source.attrib, "r": str(to)})
        for column, cell in cells.items():
            cell.set("r", f"{get_column_letter(column)}{to}")
            target.append(cell)
        source.clear()
        source.set("r", str(number))

    def format_row_like(self, number: int, model: int) -> None:
        """Show a row, and give it the height and the style of another where it has none."""
        own = self.row(number).attrib
        own.pop("hidden", None)
        given = self.rows[model].attrib if model in self.rows else {}
        own.update({name: given[name] for name in _ROW_FORMAT if name in given and name not in own})

    def fill_down(self, source: Element, target: Element) -> None:
        """Continue a cell's plain formula in a cell that has none, as dragging it down would."""
        formula = source.find(f"{MAIN}f")
        if formula is None or formula.get("t") not in (None, "normal", "shared") or has_formula(target):
            return
        written = formula if formula.text else self._shared_formulas.get(formula.get("si"))
        if written is not None and (origin := written.getparent().get("r")):
            moved = Translator(f"={written.text}", origin).translate_formula(target.get("r"))
            target[:] = []
            target.attrib.pop("t", None)
            etree.SubElement(target, f"{MAIN}f").text = moved.removeprefix("=")

    @cached_property
    def _shared_formulas(self) -> dict[str, Element]:
        return {one.get("si"): one for one in self.data.iter(f"{MAIN}f") if one.get("t") == "shared" and one.text}


def has_formula(cell: Element) -> bool:
    return cell.find(f"{MAIN}f") is not None


def set_value(cell: Element, value: str | bool | float) -> None:
    """Store text in the cell itself, so that the workbook's shared strings stay as they are."""
    cell[:] = []
    if isinstance(value, str):
        cell.set("t", "inlineStr")
        etree.SubElement(etree.SubElement(cell, f"{MAIN}is"), f"{MAIN}t", _KEEP_SPACES).text = value
    else:
        cell.set("t", "b" if isinstance(value, bool) else "n")
        etree.SubElement(cell, f"{MAIN}v").text = str(int(value) if isinstance(value, bool) else value)
