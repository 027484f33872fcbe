"""The cells in a sheet's XML, as they are shown. openpyxl's reader is slow, since it makes objects for each."""

import datetime as dt
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, NamedTuple
from xml.etree.ElementTree import Element, TreeBuilder, XMLParser

from openpyxl.styles.cell_style import StyleArray
from openpyxl.styles.numbers import BUILTIN_FORMATS, BUILTIN_FORMATS_MAX_SIZE
from openpyxl.styles.stylesheet import Stylesheet
from openpyxl.utils import column_index_from_string
from openpyxl.utils.datetime import MAC_EPOCH, from_excel, from_ISO8601
from openpyxl.xml.constants import SHEET_MAIN_NS

from casp_keras.files.formats.workbooks import Cells
from casp_keras.files.limits import SHEET_ROWS

_DATA, _ROW, _VALUE, _INLINE, _TEXT, _RUN, _TABLE, _STRING = (
    f"{{{SHEET_MAIN_NS}}}{name}" for name in ("sheetData", "row", "v", "is", "t", "r", "sst", "si")
)
# How a workbook spells a character that XML cannot hold, as a line end in _x000D_.
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
# The built-in formats of East Asian and Thai dates and times, which openpyxl takes for numbers.
_LOCAL_DATES = {*range(27, 37), *range(50, 59), *range(71, 82)}
# Elements that are dropped this soon never reach the garbage collector's slow passes.
_BYTES_AT_A_TIME = 4096


class _Reading(NamedTuple):
    """How to `read` the text of cells of one type and style. The `number_format` is empty if it changes nothing."""

    read: Callable[[str], Any]
    number_format: str
    is_struck: bool


@dataclass(frozen=True, eq=False)
class CellReader:
    """Reads a workbook's cells. `strings` are its shared ones, in which the `literal` only look like escapes."""

    styles: Stylesheet
    epoch: dt.datetime
    strings: list[str]
    literal: set[str]

    @classmethod
    def of(cls, styles: Stylesheet, epoch: dt.datetime, shared: IO[bytes] | None) -> "CellReader":
        texts = [] if shared is None else list(map(_text, _elements(shared, _TABLE, _STRING)))
        marked = (re.findall(r"_x005F(_x[0-9A-Fa-f]{4}_)", text) for text in texts if "_x005F" in text)
        return cls(styles, epoch, [text.replace("x005F_", "") for text in texts], set().union(*marked))

    def rows(self, sheet: IO[bytes], struck: dict[int, int]) -> Iterator[tuple[int, Cells]]:
        """Yield each row that holds something with its number, and count its cells that are `struck` through."""
        readings: dict[tuple[str | None, str | None], _Reading] = {}
        columns: dict[str, int] = {}
        number = latest = -1
        for row in _elements(sheet, _DATA, _ROW):
            number = int(float(row.get("r", number + 2))) - 1
            if number >= SHEET_ROWS:
                raise ValueError(f"it has more than {SHEET_ROWS:,} rows")
            if number <= latest:
                continue
            latest = number
            cells = {}
            column = -1
            strikes = 0
            for cell in row:
                if not (letters := cell.get("r", "").rstrip("0123456789")):
                    column += 1
                elif letters in columns:
                    column = columns[letters]
                else:
                    column = columns[letters] = column_index_from_string(letters) - 1
                kind = cell.get("t")
                text = _text(cell.find(_INLINE)) if kind == "inlineStr" else cell.findtext(_VALUE)
                if text:
                    if (key := (kind, cell.get("s"))) not in readings:
                        readings[key] = self._reading(kind or "n", int(cell.get("s") or 0))
                    read, number_format, is_struck = readings[key]
                    if (value := read(text)) != "":
                        cells[column] = as_formatted(value, number_format) if number_format else value
                        if is_struck and value:
                            strikes += 1
            if strikes:
                struck[number] = strikes
            if cells:
                yield number, cells

    def _reading(self, kind: str, style: int) -> _Reading:
        styles = self.styles
        look = styles.cell_styles[style] if style < len(styles.cell_styles) else StyleArray()
        is_struck = look.fontId < len(styles.fonts) and bool(styles.fonts[look.fontId].strike)
        custom = look.numFmtId - BUILTIN_FORMATS_MAX_SIZE
        is_custom = 0 <= custom < len(styles.number_formats)
        shown = styles.number_formats[custom] if is_custom else BUILTIN_FORMATS.get(look.numFmtId, "General")
        readings: dict[str, Callable[[str], Any]] = {
            "s": lambda text: self._unescaped(self.strings[int(text)]),
            "b": lambda text: bool(int(text)),
            "d": from_ISO8601,
            "n": _number,
        }
        is_date = style in styles.date_formats or look.numFmtId in _LOCAL_DATES
        if is_date:
            readings["n"] = partial(_date, self.epoch, style in styles.timedelta_formats)
        matters = kind == "d" or is_date or shown.startswith("00")
        return _Reading(readings.get(kind, self._unescaped), shown if matters else "", is_struck)

    def _unescaped(self, text: str) -> str:
        if "_x" not in text:
            return text
        text = _ESCAPE.sub(lambda escape: escape[0] if escape[0] in self.literal else chr(int(escape[1], 16)), text)
        return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def as_formatted(value: Any, number_format: str) -> Any:
    """Return a date without its midnight, a code with its leading zeros, and a time past midnight as a span."""
    if isinstance(value, dt.datetime):
        if value.year <= 1904 and "h" in number_format and "y" not in number_format:
            return value - (MAC_EPOCH if value.year == 1904 else dt.datetime(1899, 12, 31))
        if "h" not in number_format.lower() and value.time() == dt.time():
            return value.date()
    elif type(value) is int and re.fullmatch("00+", number_format):
        return f"{value:0{len(number_format)}d}"
    return value


def _number(text: str) -> float:
    return float(text) if "." in text or "E" in text or "e" in text else int(text)


def _date(epoch: dt.datetime, is_span: bool, text: str) -> Any:
    serial = float(text)
    try:
        if is_span or serial < 60:
            return from_excel(serial, epoch, is_span)
        # As `from_excel` does, but quicker.
        days, part = divmod(serial, 1)
        return epoch + dt.timedelta(days, 0, 0, round(part * 86_400 * 1000))
    except (OverflowError, ValueError):
        return "#VALUE!"


def _text(string: Element | None) -> str:
    """Return a string's text without its formatting, and without any guide to its pronunciation."""
    if string is None:
        return ""
    text = string.findtext(_TEXT, "")
    for run in string.findall(_RUN):
        text += run.findtext(_TEXT, "")
    return text


def _elements(xml: IO[bytes], parent: str, tag: str) -> Iterator[Element]:
    """Yield the `parent`'s children as they are parsed, and drop them. `iterparse` would stop at every element."""
    builder = TreeBuilder()
    document = builder.start("document", {})
    parser = XMLParser(target=builder)
    holder = None
    while piece := xml.read(_BYTES_AT_A_TIME if holder is not None else max(xml.tell(), _BYTES_AT_A_TIME)):
        parser.feed(piece)
        if holder is None:
            holder = next(document.iter(parent), None)
        if holder is not None:
            # The last may be unfinished.
            yield from (child for child in holder[:-1] if child.tag == tag)
            del holder[:-1]
    parser.close()
    for holder in document.iter(parent):
        yield from holder.findall(tag)
