"""Rows among the jobs that are none: rules and fences, the headings of groups, and rows that continue another.

As with totals, a row needs more than one sign against it to be left out. With one, it stays and is reported.
"""

import re

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.data.summaries import adds_up, amounts_of
from casp_keras.data.text import contains, matches
from casp_keras.data.times import kind_of_times

_RULE = r"[-=_+|:~*\s]*[-=_~*]{3}[-=_+|:~*\s]*"
_DASHES = r"[-=+|:\s]*"
_FENCE = r"\s*(?:```|~~~)\s*[a-zA-Z]*\s*"
_ROW_COUNT = r"(?i)\s*\(?\d+ (?:rows?|row\(s\)|records?)(?: affected| selected| in set.*)?\)?\.?\s*"
_COUNT = re.compile(r"[(\[]\s*(?:count:?\s*)?(\d{1,6})(?: \w+)?\s*[)\]]\s*$", re.IGNORECASE)
_GROUP = (
    r"(?i)[\s*#=-]*(?:(?:room|theat(?:re|er)|or|suite|ward|clinic|dock|door|bay|session|list|team|group|day|week|saal|salle)"
    r"[ :#]+\S.*|(?:morning|afternoon|evening|night|am|pm|(?:mon|tues|wednes|thurs|fri|satur|sun)day)\b.*|.*:)\s*"
)
_MOST_HEADINGS = 20_000


def is_rule(row: list[str]) -> bool:
    """Whether a row is a line of dashes, or the fence of a block of code."""
    line = "|".join(cell for cell in row if cell.strip())
    return bool(re.fullmatch(_FENCE, line) or (not line.strip("-=_+|:~* \t") and re.search("[-=_~*]{3}", line)))


def find_rules(text: pd.DataFrame, filled: Bools) -> Bools:
    """Rules, a count of the rows, and a closing fence with whatever follows it."""
    first, counts = first_cells(text, filled), filled.sum(axis=1)
    marked = (counts == 1) & matches(first, _ROW_COUNT)
    for row in np.flatnonzero(matches(first, f"{_RULE}|{_DASHES}"))[:_MOST_HEADINGS]:
        marked[row] = is_rule(text.iloc[row].tolist())
    fences = np.flatnonzero((counts == 1) & matches(first, _FENCE))
    marked[fences] = True
    marked[fences[-1] if len(fences) else len(marked) :] = True
    return marked


def find_headings(table: pd.DataFrame, text: pd.DataFrame, filled: Bools) -> tuple[Bools, Bools]:
    """The rows that head a group, such as "Room 1 (6)", and those that may."""
    sure, doubtful = np.zeros((2, len(table)), dtype=bool)
    first, counts = first_cells(text, filled), filled.sum(axis=1)
    is_counted = contains(first, r"[(\[].*\d.*[)\]]\s*$")
    rows = np.flatnonzero((counts < filled.sum(axis=1).max()) & (counts <= max(counts.max() / 2, 2)) | is_counted)
    rows = rows[rows < len(table) - 1][:_MOST_HEADINGS]
    # But for its label, a heading has only sums.
    amounts, places = amounts_of(table.iloc[rows]), filled[rows].argmax(axis=1)
    others = filled[rows] & (np.arange(table.shape[1]) != places[:, None])
    is_label = np.isnan(amounts[np.arange(len(rows)), places]) & ~(others & np.isnan(amounts)).any(axis=1)
    rows, places = rows[is_label], places[is_label]
    if not len(rows) or len(rows) > len(table) / 2:
        return sure, doubtful

    jobs = np.delete(filled, rows, axis=0)
    missing = (~filled[rows] & (jobs.mean(axis=0) > 0.9)).sum(axis=1)
    is_lone = (counts[rows] == 1) & (missing > 0)
    is_named = (
        matches(first.iloc[rows], _GROUP)
        & ~np.array([_has_groups(text.iloc[:, place], rows) for place in range(places.max() + 1)])[places]
    )
    stands_apart = is_named | (jobs.sum(axis=0)[places] == 0)
    numbers = amounts_of(table, others[is_label].any(axis=0))
    tallies = _tallies(rows, first, numbers, is_counted)
    sure[rows] = tallies & ((missing > 0) | is_counted[rows]) | (is_lone & stands_apart)
    # Headings come at the top and then again, where jobs with empty cells come anywhere.
    in_series = rows[0] == 0 and len(rows) > 1 and (np.diff(rows) > 1).all()
    doubtful[rows] = (missing > 0) & (
        stands_apart | is_counted[rows] | (is_lone & (in_series | (missing > 1))) | (in_series & (missing > 1))
    )
    return sure, doubtful & ~sure


def find_continuations(text: pd.DataFrame, filled: Bools) -> Bools:
    """Rows that lack the first cells and most others, as an order's further lines or a long note's do."""
    own = filled[:, 0]
    if own.all() or not own[0] or filled.shape[1] < 2:
        return np.zeros(len(text), dtype=bool)
    usual = filled[own].mean(axis=0) > 0.9
    lacking = (~filled & usual).sum(axis=1)
    # A job that did not come lacks its times.
    if kind_of_times(text.iloc[:, 0]) is not None and text.iloc[:1000, 0].str.contains(":").any():
        return ~own & (filled.sum(axis=1) == 1) & (lacking > 2)
    # One cell may be missing by chance, but hardly in many rows.
    is_common = (~own).sum() >= max(len(text) / 5, 2) and text.iloc[:, 0][own].is_unique
    return ~own & (
        (lacking >= max(usual.sum() / 2, 2)) | (~filled[:, 1] & usual[1]) | (is_common & (lacking >= usual.sum() / 2))
    )


def first_cells(text: pd.DataFrame, filled: Bools) -> pd.Series:
    """The first thing that each row holds."""
    first, places = text.iloc[:, 0], filled.argmax(axis=1)
    for place in np.unique(places[places > 0]):
        first = first.where(places != place, text.iloc[:, place])
    return first


def _has_groups(cells: pd.Series, headings: Ints) -> bool:
    """Whether the jobs too have such words in this column."""
    return bool(np.delete(matches(cells, _GROUP), headings).any())


def _tallies(rows: Ints, labels: pd.Series, numbers: Floats, is_counted: Bools) -> Bools:
    """Whether each row has the count or the sums of the jobs under it, up to the next such row or past inner ones."""
    is_job = np.ones(len(labels), dtype=bool)
    is_job[rows] = False
    before = np.r_[0, np.cumsum(is_job)]
    ends, tallies = np.r_[rows[1:], len(labels)], []
    for place, (row, end) in enumerate(zip(rows, ends, strict=True)):
        count = _COUNT.search(labels.iloc[row]) if is_counted[row] else None
        # A group of groups is followed at once by the first of them.
        sizes = before[ends[place : None if end == row + 1 else place + 1]] - before[row]
        tallies.append(int(count[1]) in sizes if count else adds_up(numbers[row], numbers[row + 1 : end], 2))
    # "Smith (2)" may be followed by two jobs by chance, but not all such rows.
    return np.array(tallies) & (np.mean(tallies) > 0.5 or rows[0] == 0)
