"""What a new cell takes from those above it: their format, their kind of value, and their formula."""

import datetime as dt
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from openpyxl.utils.datetime import to_excel

from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.files.cells.times import Times
from casp_keras.files.workbook_writer.archive import Element
from casp_keras.files.workbook_writer.values import for_workbook

_TIMES = (dt.date, dt.time, dt.timedelta)
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,13})(\.[0-9]*[1-9])?")


@dataclass(frozen=True)
class Look:
    """A column's usual `style`, and an `example` of what its cells in that style hold, or else the empty text."""

    style: str | None
    example: object

    @classmethod
    def of(cls, cells: list[Element], values: list[object]) -> "Look":
        """Find the look of a column's cells, given from the top. The commonest style wins, so no highlight spreads."""
        pairs = [(cell.get("s"), value) for cell, value in zip(cells, values, strict=True)]
        pairs = [pair for pair in pairs if pair[1] != ""] or pairs or [(None, "")]
        style = Counter(style for style, _ in reversed(pairs)).most_common(1)[0][0]
        return cls(style, dict(pairs)[style])

    @property
    def holds_times(self) -> bool:
        return isinstance(self.example, _TIMES)

    def stored(self, values: list[object], epoch: dt.datetime) -> list[Any]:
        """Convert values to what the column stores: a count of days for a time, a number, or else escaped text."""
        days = self._as_days(values, epoch) if self.holds_times else np.full(len(values), np.nan)
        return [self._plain(value) if np.isnan(day) else day for value, day in zip(values, days.tolist(), strict=True)]

    def _as_days(self, values: list[object], epoch: dt.datetime) -> np.ndarray:
        times = Times.required(pd.Series(values, dtype=object))
        readings = np.array(list(times.days.values()))
        is_clear = (readings == readings[0]).all(axis=0) & np.isnan(times.offset)
        clock = times.clock / MINUTES_PER_DAY
        dated = readings[0] + to_excel(dt.date(1970, 1, 1), epoch) + np.nan_to_num(clock)
        if isinstance(self.example, dt.date):
            return np.where(is_clear & (dated > 60), dated, np.nan)  # Spreadsheets miscount before March 1900.
        return np.where(times.dated, np.nan, clock)

    def _plain(self, value: object) -> Any:
        is_numeric = type(self.example) in (int, float)
        if is_numeric and isinstance(value, str) and _PLAIN_NUMBER.fullmatch(value):
            return float(value) if "." in value else int(value)
        # Without a format for it, a date would show as a count of days.
        return for_workbook(str(value) if isinstance(value, _TIMES) else value)
