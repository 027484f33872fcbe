"""Rows that are not jobs: ruled lines and code fences, the headings of groups, and rows that continue another.

A job lost here would miss its appointment, so a row that may be one stays, and is reported.
"""

import re

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.files.cells.text import contains, matches
from casp_keras.files.summaries import adds_up, amounts_of

_RULE = "[-=_+|:~* \t]*"
_FENCE = r"\s*(?:```[a-zA-Z]*|~~~[a-z]*)\s*"
_FOOTER = (
    r"(?i)\s*(?:\(?\d+ (?:rows?|row\(s\)|records?)(?: affected| selected| in set.*)?\)?\.?|page \d+(?: of \d+)?"
    r"|end of (?:report|list)\W*|(?:generated|printed|exported):? (?:at |on |by |\d).*)\s*"
)
_COUNT = r"(?i)[(\[]\s*(?:count:?\s*)?([0-9]{1,6})(?: (?:item|record|row|job|case|patient|visit)s?)?\s*[)\]]\s*$"
# "Room 1", "Monday 3 March" and "Surgeon:", but not "Ward round".
_GROUP = (
    r"(?i)[\s*#=-]*(?:(?:room|theat(?:re|er)|or|suite|ward|clinic|dock|door|bay|session|list|team|group|day|week"
    r"|saal|salle)(?:[ #]+(?:\d+[a-z]?|[a-z]\d*)\b.*|:.*)"
    r"|(?:morning|afternoon|evening|night|am|pm)(?: session| clinic| list| shift)?"
    r"|(?:mon|tues|wednes|thurs|fri|satur|sun)day(?:,? .*\d.*)?|.*:)[\s*=-]*"
)
_MOST_HEADINGS = 20_000


def is_rule(row: list[str]) -> bool:
    """Tell whether a row is a line of dashes, or the fence of a block of code."""
    line = "|".join(cell.strip() for cell in row if cell.strip())
    # In a table of one column, a dash is a job's value.
    return bool(re.fullmatch(_FENCE, line) or (re.fullmatch(_RULE, line) and len(line) >= (1 if len(row) > 1 else 3)))


def find_rules(text: pd.DataFrame, filled: Bools) -> Bools:
    """Mark ruled lines, the footers of pages and queries, code fences, and the prose after the last fence."""
    first = first_cells(text, filled)
    counts = filled.sum(axis=1)
    is_short = (counts == 1) | (counts < np.median(counts))
    marked = is_short & matches(first, _FOOTER)
    for row in np.flatnonzero(matches(first, _RULE))[:_MOST_HEADINGS]:
        marked[row] = is_rule(text.iloc[row].tolist())
    if len(fences := np.flatnonzero((counts == 1) & matches(first, _FENCE))):
        marked[fences] = True
        marked[fences[-1] :] |= is_short[fences[-1] :]
    return marked


def find_headings(table: pd.DataFrame, text: pd.DataFrame, filled: Bools) -> tuple[Bools, Bools]:
    """Mark the rows with three or more signs of heading a group, as "Room 1 (6)" may have, and those with two."""
    first = first_cells(text, filled)
    counts = filled.sum(axis=1)
    is_counted = contains(first, _COUNT)
    is_named = matches(first, _GROUP)
    is_named &= is_named.sum() <= len(table) / 2
    is_candidate = is_counted | (is_named & (counts < counts.max())) | _has_only_sums(table, filled)
    rows = np.flatnonzero(is_candidate)
    signs = np.zeros(len(table), np.intp)
    if 0 < len(rows) <= min(len(table) * 0.6, _MOST_HEADINGS):
        jobs = filled[~is_candidate]
        places = filled[rows].argmax(axis=1)
        missing = (~filled[rows] & (jobs.mean(axis=0) > 0.9)).sum(axis=1)
        stands_apart = (is_named[rows] & ~is_named[~is_candidate].any()) | (jobs.sum(axis=0)[places] == 0)
        amounts = amounts_of(table, (filled[rows] & (np.arange(table.shape[1]) > places[:, None])).any(axis=0))
        has_count, has_sums = _tallies(rows, first, amounts)
        # Headings come at the top and then again.
        likely = has_count | has_sums | stands_apart
        in_series = (likely | is_counted[rows]) & (rows[0] == 0 and likely[0] and likely.sum() > 1)
        is_lone = (counts[rows] == 1) & (missing > 1)
        signs[rows] = np.sum([missing > 0, is_lone, stands_apart, has_count, has_sums, in_series], axis=0)
    return signs >= 3, signs == 2


def find_continuations(text: pd.DataFrame, filled: Bools) -> Bools:
    """Mark the rows that lack the first cells and most others, as the further lines of an order or a long note do."""
    own = filled[:, 0]
    if own.all() or not own[0] or filled.shape[1] < 2:
        return np.zeros(len(text), dtype=bool)
    usual = filled[own].mean(axis=0) > 0.9
    has_times = np.array([contains(cells.head(1000), r"\d:\d\d").any() for _, cells in text.items()])
    # A job that did not come lacks its times, and its duration.
    lacking = (~filled & usual & ~has_times).sum(axis=1)
    if has_times[0]:
        return ~own & (lacking >= 2)
    lacks_second = ~filled[:, 1] & usual[1] & (own.sum() > 1)
    # One cell may be missing by chance, but hardly in many rows.
    is_common = (~own).sum() >= max(len(text) / 5, 2) and text.iloc[:, 0][own].is_unique
    return ~own & (lacks_second | (lacking >= max(usual.sum() / 2, 1 if is_common else 2)))


def first_cells(text: pd.DataFrame, filled: Bools) -> pd.Series:
    """Return each row's first filled cell."""
    first = text.iloc[:, 0]
    places = filled.argmax(axis=1)
    for place in np.unique(places[places > 0]):
        first = first.where(places != place, text.iloc[:, place])
    return first


def _has_only_sums(table: pd.DataFrame, filled: Bools) -> Bools:
    """Mark the rows that are one cell, or a label and a few numbers."""
    counts = filled.sum(axis=1)
    is_short = (counts < counts.max()) & (counts <= max(counts.max() / 2, 2))
    if 0 < is_short.sum() <= _MOST_HEADINGS:
        own = filled[is_short]
        words = own & np.isnan(amounts_of(table[is_short]))
        begins_with_word = words[np.arange(len(own)), own.argmax(axis=1)]
        is_short[is_short] = (begins_with_word & (words.sum(axis=1) == 1)) | (own[:, 0] & (own.sum(axis=1) == 1))
    return is_short


def _tallies(rows: Ints, labels: pd.Series, amounts: Floats) -> tuple[Bools, Bools]:
    """Tell whether each row has the count, and whether it has the sums, of the jobs down to the next such row."""
    ends = np.r_[rows[1:], len(labels)]
    sizes = ends - rows - 1
    has_count = []
    has_sums = []
    for place, (row, end) in enumerate(zip(rows, ends, strict=True)):
        count = re.search(_COUNT, labels.iloc[row])
        # A group of groups is followed at once by the first of them.
        fitting = np.cumsum(sizes[place:]) if end == row + 1 else [sizes[place]]
        has_count.append(count is not None and int(count[1]) in fitting)
        has_sums.append(adds_up(amounts[row], amounts[row + 1 : end], 2))
    return np.array(has_count), np.array(has_sums)
