"""Values as a workbook's cells can hold them."""

import re
from decimal import Decimal
from numbers import Real

from openpyxl.cell.cell import KNOWN_TYPES

from casp_keras.core.errors import CaspError

_CELL_LENGTH = 32_767
_NO_TEXT = re.compile("[\0\ud800-\udfff]")
# What XML cannot hold or would change, and text that looks like an escape.
_TO_ESCAPE = re.compile("[\x01-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}[_\x01-\x1f\ufffe\uffff])")


def for_workbook(cell: object) -> object:
    """Return a cell as it is, or as escaped text if it is text or a workbook would lose or round it."""
    is_lost = (
        not isinstance(cell, KNOWN_TYPES)
        or isinstance(cell, bytes)
        or getattr(cell, "tzinfo", None) is not None
        or getattr(cell, "year", 1900) < 1900
        or (isinstance(cell, Real | Decimal) and not abs(float(cell)) < 1e15)
    )
    return escaped(str(cell)) if is_lost or isinstance(cell, str) else cell


def escaped(text: str) -> str:
    text = _TO_ESCAPE.sub(lambda character: f"_x{ord(character[0]):04X}_", _NO_TEXT.sub("\ufffd", text))
    if len(text) > _CELL_LENGTH:
        raise CaspError(f"A workbook's cell holds {_CELL_LENGTH:,} characters, but one has {len(text):,}. Write CSV.")
    return text
