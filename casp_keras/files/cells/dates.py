"""One date, as people write it."""

import datetime as dt
import math
import re

from dateutil import parser

from casp_keras.files.conventions import DATE_ORDERS

_WEEKDAY = r"(?:[^\W\d]{2,10}\.?,?\s+)?"
_THREE_NUMBERS = re.compile(_WEEKDAY + r"(\d{1,4})\s*([-/.年년 ])\s*(\d{1,2})\s*[-/.月월 ]\s*(\d{1,4})[.日일]?")
_MONTH_NAME = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)")
_EPOCH = dt.date(1970, 1, 1)
_LAST_CENTURY_FROM = 50


def read_date(text: str, declared: str | None = None) -> list[float]:
    """Days since 1970 under each of `DATE_ORDERS`, or NaN where the lowercase text is no such date.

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
        # dateutil fills what is missing from a default, which two different ones give away.
        one, other = (
            parser.parse(text, default=dt.datetime(year, month, month), ignoretz=True, **order)
            for year, month in ((2000, 1), (2004, 3))
        )
    except (ValueError, ArithmeticError):
        return math.nan
    # It also takes the century of a short year from today's date.
    year = str(one.year) if str(one.year) in text else f"{one.year % 100:02d}"
    return _days(year, str(one.month), str(one.day)) if one == other else math.nan
