"""Reading a date as people write it."""

import datetime as dt
import math
import re

import numpy as np
import pandas as pd
from dateutil import parser

from casp_keras.core.errors import CaspError
from casp_keras.files.cells.text import distinct_cells
from casp_keras.files.conventions import DATE_ORDERS

_WEEKDAY = r"(?:[^\W\d]{2,10}\.?,?\s+)?"
_THREE_NUMBERS = re.compile(_WEEKDAY + r"(\d{1,4})\s*([-/.年년 ])\s*(\d{1,2})\s*[-/.月월 ]\s*(\d{1,4})[.日일]?")
_MONTH_NAME = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)")
_EPOCH = dt.date(1970, 1, 1)
_LAST_CENTURY_FROM = 50


def read_date(text: str, declared: str | None = None) -> list[float]:
    """Return days since 1970 under each of `DATE_ORDERS`, or NaN where the lowercase text is no such date.

    >>> read_date("2/1/1970"), read_date("2 jan 70")
    ([1.0, 31.0, nan], [1.0, 1.0, 1.0])
    """
    if match := _THREE_NUMBERS.fullmatch(text):
        first, separator, second, third = match.groups()
        if len(first) == 4:
            return [_days(first, second, third)] * len(DATE_ORDERS)
        # Unless it is stated, a short year comes first only in the spelling 25-03-31.
        year_first = declared == "ymd" or (separator == "-" and len(first + second + third) == 6)
        return [
            _days(third, second, first),
            _days(third, first, second),
            _days(first, second, third) if year_first else math.nan,
        ]
    return [_with_month_name(text, declared) if _MONTH_NAME.search(text) else math.nan] * len(DATE_ORDERS)


def refuse_swapped_dates(cells: pd.Series) -> None:
    """Refuse a column in which a spreadsheet swapped day and month up to the 12th, and left later days as text."""
    distinct = distinct_cells(cells)[1] if cells.dtype == object else []
    made = [cell for cell in distinct if isinstance(cell, dt.date)]
    texts = [cell.split(" ")[0] for cell in distinct if made and isinstance(cell, str)]
    readings = np.array([read_date(text)[:2] for text in texts]).reshape(-1, 2)
    left = np.nansum(readings[np.isfinite(readings).sum(axis=1) == 1], axis=1)
    if not len(left) or len(left) < np.isfinite(readings).any(axis=1).sum() or any(date.day > 12 for date in made):
        return
    both_ways = np.array([read_date(f"{date:%d/%m/%Y}")[:2] for date in made])
    as_stored, swapped = np.abs(both_ways - both_ways.clip(left.min(), left.max())).sum(axis=0)
    if swapped < as_stored or (swapped == as_stored and len(made) >= 8):
        raise CaspError(
            f"In column {cells.name!r}, days above the 12th are text, and the others are dates that seem to have day "
            f"and month swapped, such as {made[0]:%d %B %Y}. Import the file again with the right order of dates."
        )


def _days(year: str, month: str, day: str) -> float:
    if len(year) not in (2, 4):
        return math.nan
    if len(year) == 2:
        year = ("19" if int(year) >= _LAST_CENTURY_FROM else "20") + year
    try:
        return float((dt.date(int(year), int(month), int(day)) - _EPOCH).days)
    except ValueError:
        return math.nan


def _with_month_name(text: str, declared: str | None) -> float:
    if ":" in text:  # With a time left in it, dateutil would read the date and lose the time.
        return math.nan
    order = {"dayfirst": True, "yearfirst": declared == "ymd"}
    try:
        # dateutil fills missing parts from a default, so parsing with two defaults shows whether any is missing.
        one, other = (
            parser.parse(text, default=dt.datetime(year, month, month), ignoretz=True, **order)
            for year, month in ((2000, 1), (2004, 3))
        )
    except (ValueError, ArithmeticError):
        return math.nan
    # dateutil also takes the century of a short year from today's date.
    year = str(one.year) if str(one.year) in text else f"{one.year % 100:02d}"
    return _days(year, str(one.month), str(one.day)) if one == other else math.nan
