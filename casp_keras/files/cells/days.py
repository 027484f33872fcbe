"""Cells that name several days: weekdays, and ranges of dates."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats, Ints
from casp_keras.files.cells.columns import is_gap, plain_name, refuse_cells
from casp_keras.files.cells.text import as_text, distinct_texts
from casp_keras.files.cells.times import Times
from casp_keras.files.conventions import Conventions

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
# A set of weekdays is a number with a bit for each, Monday's the lowest.
EVERY_DAY = 0b1111111
_OTHER_NAMES = (
    "montag lundi lunes",
    "dienstag mardi martes",
    "mittwoch mercredi miércoles weds",
    "donnerstag jeudi jueves",
    "freitag vendredi viernes",
    "samstag samedi sábado",
    "sonntag dimanche domingo",
)
_SEVERAL = {"weekday": 0b0011111, "weekend": 0b1100000, "daily": EVERY_DAY, "all": EVERY_DAY, "day": EVERY_DAY}
_UNTIL = r"\s+(?:to|until|till|through|thru|bis|au)\s+|\s*(?:[\u2013\u2014]|\.\.+)\s*"
# A hyphen or a slash may also be part of a date.
_BETWEEN_DATES = re.compile(rf"(?i){_UNTIL}|\s+-\s+|(?<=[/.]\d{{4}})-|(?<=\d{{4}}-\d\d-\d\d)[-/](?=\d{{4}})")
# As in 26-29 March 2027, or 26.-29.03.2027.
_DAYS_OF_ONE_MONTH = re.compile(rf"(?i)^(\d\d?)\.?(?:{_UNTIL}|\s*-\s*)(\d\d?)(\.?\s*[a-z]{{3}}.*|[./]\d\d?[./]\d+)$")


@dataclass(frozen=True, eq=False)
class DayRanges:
    """The days that each cell names: those from `first` to `last` that are among its `weekdays`.

    Attributes:
        first, last: Days since 1970 under each date order that fits. They are infinite for a cell without dates.
    """

    first: dict[str, Floats]
    last: dict[str, Floats]
    weekdays: Ints

    @classmethod
    def read(cls, cells: pd.Series) -> "DayRanges":
        """Read dates, ranges of dates and weekdays. An empty cell names every day."""
        codes, text = distinct_texts(cells)
        weekdays = np.where(is_gap(text), EVERY_DAY, [_weekdays_in(one) for one in text])
        is_dated = weekdays == 0
        ends = [_ends(one) if dated else ("", "") for one, dated in zip(text, is_dated, strict=True)]
        times = Times.of(Conventions.of(cells).attach(as_text([end for both in ends for end in both])))
        readings = {
            order: np.where(is_dated, days.reshape(-1, 2).T, [[-np.inf], [np.inf]])
            for order, days in times.days.items()
        }
        rule = "dates with their year, ranges such as 2027-03-26 to 2027-03-29, or weekdays"
        unread = {order: ~(first <= last)[codes] for order, (first, last) in readings.items()}
        refuse_cells(cells, min(unread.values(), key=np.sum), rule)
        fitting = {order: days[:, codes] for order, days in readings.items() if not unread[order].any()}
        first, last = ({order: days[end] for order, days in fitting.items()} for end in (0, 1))
        return cls(first, last, np.where(is_dated, EVERY_DAY, weekdays)[codes])


def is_range_of_dates(cells: pd.Series) -> np.ndarray:
    codes, text = distinct_texts(cells)
    return np.array([len(set(_ends(one))) > 1 for one in text])[codes]


def read_weekdays(cells: pd.Series) -> Ints:
    """Read each cell as a set of weekdays. An empty cell names every day.

    >>> [f"{days:07b}" for days in read_weekdays(pd.Series(["Wed", "Mon-Thu", "Tuesdays and Fridays", None]))]
    ['0000100', '0001111', '0010010', '1111111']
    """
    codes, text = distinct_texts(cells)
    weekdays = np.where(is_gap(text), EVERY_DAY, [_weekdays_in(one) for one in text])[codes]
    refuse_cells(cells, weekdays == 0, "the names of weekdays, such as Wednesday or Mon-Fri, or nothing")
    return weekdays


def weekday_of(days: Floats) -> Ints:
    """Return the weekday of days since 1970, with 0 for Monday."""
    return (days.astype(np.intp) + 3) % 7


def format_date(days: float) -> str:
    return str(np.datetime64(int(days), "D"))


def _ends(text: str) -> tuple[str, str]:
    if match := _DAYS_OF_ONE_MONTH.fullmatch(text.strip()):
        return match[1] + match[3], match[2] + match[3]
    first, *rest = _BETWEEN_DATES.split(text.strip(), maxsplit=1)
    return first, rest[0] if rest else first


def _weekdays_in(text: str) -> int:
    """Return the set of weekdays that a text lists, or 0 if it says anything else."""
    weekdays = 0
    for part in re.split(r"\s*(?:[,;/&+]|\band\b)\s*", plain_name(text).removeprefix("every ")):
        ends = [_weekday(name) for name in re.split(rf"{_UNTIL}|\s*-\s*", part)]
        if part.removesuffix("s") in _SEVERAL:
            weekdays |= _SEVERAL[part.removesuffix("s")]
        elif len(ends) <= 2 and min(ends) >= 0:
            for step in range((ends[-1] - ends[0]) % 7 + 1):
                weekdays |= 1 << (ends[0] + step) % 7
        else:
            return 0
    return weekdays


def _weekday(name: str) -> int:
    """Return the one weekday whose name begins so, or -1."""
    name = name.rstrip(".")
    spellings = [f"{english.lower()}s {others}".split() for english, others in zip(WEEKDAYS, _OTHER_NAMES, strict=True)]
    found = [day for day, names in enumerate(spellings) if any(one.startswith(name) for one in names)]
    return found[0] if len(found) == 1 and len(name) > 1 else -1
