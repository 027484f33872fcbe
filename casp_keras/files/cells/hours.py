"""Cells that give a session's hours: clock times, breaks, and words for a day off."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY, Window
from casp_keras.files.cells.columns import distinct_labels, find_column, get_column, is_gap, loose_label, refuse_cells
from casp_keras.files.cells.text import distinct_texts
from casp_keras.files.cells.times import Times

# On a 12-hour clock, an end that comes before its beginning is in the afternoon.
AFTERNOON = 13 * 60
_TIME = r"(?<![\d:.])([01]?\d|2[0-4])(?:[:.h]?([0-5]\d)(?::00)?|h)?(?!\d)\s*(?:([ap])\.?m\b\.?)?"
_WINDOW = re.compile(rf"{_TIME}\s*(?:[-\u2013\u2014]|to|until)\s*{_TIME}")
_OPEN = re.compile(
    r"|-|1|ok|open(ed)?|work(s|ing)?|on|in|(on )?duty|present|available|free|active|normal|usual|regular|extra"
    r"|booked|scheduled|confirmed|planned|offen|ouvert"
)
_OFF = re.compile(
    r"^0$|clos|shut|cancel|holiday|vacation|leave|\boff\b|unavail|\bnot (avail|work|in\b)|block|sick|away|absent"
    r"|training|course|study|meeting|admin|lunch|break|\b(a/?l|pto)\b|geschlossen|urlaub|feiertag|fermé|congé"
)
_LATER_PART = r"p\.?m\.?|afternoon|evening|nachmittags?|abends?|après-midi|soir|tarde"
_PART_OF_DAY = re.compile(rf"a\.?m\.?|morning|night|vormittags?|matin|mañana|{_LATER_PART}")


def read_clock(table: pd.DataFrame, name: Hashable) -> Floats:
    """Read a column as minutes after midnight. An empty cell gives NaN, and so do all if there is no such column."""
    if find_column(table, name) is None:
        return np.full(len(table), np.nan)
    cells = get_column(table, name)
    clock = Times.required(cells).clock
    if len(unread := cells[np.isnan(clock) & cells.notna().to_numpy()]):
        refuse_cells(unread, ~is_gap(unread), "clock times such as 08:15, or nothing")
    return clock


def read_breaks(cells: pd.Series) -> tuple[Ints, list[tuple[Window, ...]]]:
    """Return each cell's code, and the breaks of each code."""
    codes, text = distinct_texts(cells)
    codes = codes % len(text)
    breaks = [windows_in(one) for one in text]
    is_unread = np.array([not windows for windows in breaks]) & ~is_gap(text) & ~text.str.lower().isin(["no", "0"])
    refuse_cells(cells, np.asarray(is_unread)[codes], "breaks such as 10:30-10:45; 12:00-13:00, or nothing")
    return codes, breaks


def windows_in(text: str) -> tuple[Window, ...]:
    """Return the ranges of time in a text, or none if any number in it is not part of one.

    >>> list(map(str, windows_in("coffee 10.30 to 10.45, lunch 12:30-1:30; 3-3:15 pm")))
    ['10:30-10:45', '12:30-13:30', '15:00-15:15']
    """
    text = text.lower()
    if re.search(r"\d", _WINDOW.sub("", text)):
        return ()
    windows = []
    for from_hour, from_minute, from_half, to_hour, to_minute, to_half in _WINDOW.findall(text):
        begins = _minutes(from_hour, from_minute, from_half)
        ends = _minutes(to_hour, to_minute, to_half)
        if to_half and not from_half and (later := _minutes(from_hour, from_minute, to_half)) < ends:
            begins = later
        if ends < begins < AFTERNOON and not to_half:
            ends += 12 * 60
        if ends == begins:
            return ()
        windows.append(window_between(begins, ends))
    return tuple(windows)


def window_between(begins: float, ends: float) -> Window:
    return Window(round(begins) % MINUTES_PER_DAY, round(ends - begins - 1) % MINUTES_PER_DAY + 1)


def read_days_off(cells: pd.Series) -> tuple[Bools, Bools]:
    """Mark the statuses that say that a session is off, and those that say neither that nor that it is open."""
    codes, labels = distinct_labels(cells)
    words = [loose_label(label) for label in labels]
    is_off = np.array([bool(_OFF.search(word)) for word in words])
    is_open = np.array([bool(_OPEN.fullmatch(word)) for word in words])
    return is_off[codes], (~is_off & ~is_open)[codes]


def holds_parts_of_day(cells: pd.Series) -> bool:
    """Tell whether all filled cells are words such as AM, PM and evening, and not all are the same."""
    labels = [label for label in distinct_labels(cells)[1] if label]
    return len(labels) > 1 and all(map(_PART_OF_DAY.fullmatch, labels))


def says_after_noon(cells: pd.Series) -> Bools:
    codes, labels = distinct_labels(cells)
    return labels.str.fullmatch(_LATER_PART).to_numpy(bool)[codes]


def _minutes(hour: str, minute: str, half: str) -> int:
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    return 60 * hours + int(minute or 0)
