"""The rows of a table that are not jobs: totals, subtotals, notes at the end and repeated headers.

A job lost here would miss its appointment, so a row needs more than one sign against it.
"""

import re

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.files.cells.durations import read_spans
from casp_keras.files.cells.numbers import to_numbers
from casp_keras.files.cells.text import contains, matches, may_have_words

_TOTAL = (
    "(?:grand ?|sub[- ]?)?totals?|total g[eé]n[eé]ral|sum|summe|gesamt(?:summe|ergebnis)?|totaal|totale|"
    "somme|suma|soma|summa|razem|celkem|toplam|итого|всего|合计|总计|合計|총계|합계"
)
_STATISTIC = "all|average|mean|median|count|number of \\w+|min(?:imum)?|max(?:imum)?"
_OF_WHAT = r"for .*|\d.*|(?:minutes|hours|duration|time|patients|cases|jobs|records|rows)(?:\W.*)?"
# "Total:", "Monday Total" and "Total minutes", but not "Total knee replacement" or "Full blood count".
_LABEL = (
    rf"(?i)[\s*_=-]*(?:(?:{_TOTAL}|{_STATISTIC})(?:[\s:]+(?:{_OF_WHAT}))?"
    r"|.{1,40} (?:sub-?)?total)[\s:*_=.-]*(?:\(.*\))?"
)
_PROSE = re.compile(r".*:|[*#(©]|\S+ \S+ \S+ \S|(?i:(?:end of|page \d|generated|printed|exported))")
_MAX_LABELLED = 200_000


def find_summaries(table: pd.DataFrame, text: pd.DataFrame, filled: Bools) -> tuple[Bools, Bools]:
    """Mark the rows that are not jobs, and those that look like totals but stay.

    The table has no empty rows, and its index shows where there were any. `text` and `filled` are for each cell.
    """
    counts = filled.sum(axis=1)
    sparse = counts < np.median(counts)
    named = [index for index, name in enumerate(table.columns) if name.strip()]
    marked = np.zeros(len(table), dtype=bool)
    if len(named) > 1:
        marked[:] = True
        for index in named:
            if marked.any():
                marked &= (text.iloc[:, index] == table.columns[index]).to_numpy()

    labels = (np.array([are_labels(cells) for _, cells in text.items()]) & ~marked).T
    labelled = np.flatnonzero(labels.any(axis=1))
    if 0 < len(labelled) <= min(len(table) / 2 + 1, _MAX_LABELLED):
        marked[labelled] = _are_totals(labelled, table, labels, filled, sparse)
    if sparse[-1] and not labels[-1].any() and not filled[-1, 0] and len(table) > 3:
        amounts = amounts_of(table, filled[-1])
        marked[-1] |= np.isfinite(amounts[-1]).all() and adds_up(amounts[-1], amounts[:-1][~marked[:-1]], 3)

    # Notes come last, one cell to a row, after an empty row or the totals.
    first = len(table)
    while first > 1 and (marked[first - 1] or (sparse[first - 1] and counts[first - 1] == 1)):
        first -= 1
    apart = np.logical_or.accumulate((np.diff(table.index[first - 1 :]) > 1) | marked[first:])
    for row in first + np.flatnonzero(apart):
        cells = text.iloc[:, filled[row].argmax()]
        marked[row] |= bool(_PROSE.match(cells.iloc[row].strip())) and (cells == cells.iloc[row]).sum() == 1
    kept = labels.any(axis=1) & ~marked
    return marked, kept & (kept.sum() <= 2) & (np.arange(len(table)) >= len(table) - 5)


def are_labels(text: pd.Series) -> Bools:
    """Mark the cells such as "Total". The whole pattern reads only those that have one of its words."""
    if not may_have_words(text):
        return np.full(len(text), False)
    labels = contains(text, f"(?i){_TOTAL}|{_STATISTIC}")
    labels[labels] = matches(text[labels], _LABEL)
    return labels


def _are_totals(rows: Ints, table: pd.DataFrame, labels: Bools, filled: Bools, sparse: Bools) -> Bools:
    columns = np.asarray((filled & ~labels)[rows].any(axis=0))
    amounts = amounts_of(table, columns)
    is_job = np.asarray(~labels.any(axis=1))
    blocks = [amounts[first:row] for first, row in zip(np.r_[0, rows[:-1] + 1], rows, strict=True)]
    adding_up = np.array([adds_up(amounts[row], block, 2) for row, block in zip(rows, blocks, strict=True)])
    # Where most of these rows add up, all are subtotals, even the row of a day with one job.
    if adding_up.sum() > max(len(rows) / 2, 1):
        return np.ones(len(rows), dtype=bool)

    totals = np.zeros(len(rows), dtype=bool)
    for index, row in list(enumerate(rows))[-20:]:
        cells = table.iloc[:, labels[row].argmax()]
        # It may be a value like any other, as in a total or a partial hip replacement.
        is_unique = (cells == cells.iloc[row]).sum() == 1
        has_words = np.isnan(amounts[row, (filled & ~labels)[row, columns]]).any()
        is_last = not (is_job[row:] & (filled[row:].sum(axis=1) > 1)).any() and row > 0
        if adding_up[index] or adds_up(amounts[row], amounts[:row][is_job[:row]], 2):
            totals[index] = is_unique or sparse[row]
        else:
            totals[index] = is_last and is_unique and not has_words and (sparse[row] or totals[:index].any())
    return totals


def amounts_of(table: pd.DataFrame, columns: Bools | None = None) -> Floats:
    """Return the cells as (rows, columns) numbers, with minutes where a cell is a time span."""
    columns = np.full(table.shape[1], True) if columns is None else columns
    amounts = np.empty((len(table), columns.sum()))
    for place, index in enumerate(np.flatnonzero(columns)):
        amounts[:, place], is_text = to_numbers(table.iloc[:, index], decimal=".")
        if is_text.any():
            amounts[is_text, place] = read_spans(table.iloc[:, index][is_text])
    return amounts


def adds_up(row: Floats, jobs: Floats, terms: int) -> bool:
    """Tell whether a row totals the `jobs`.

    One of its numbers must be the sum or fractional mean of at least so many `terms`. Each other must be a sum, a
    mean, the count of jobs or a key, which repeats the last job's value.
    """
    known = np.isfinite(row)
    if not (len(jobs) and known.any()):
        return False
    sums = np.nansum(jobs, axis=0)
    counts = np.isfinite(jobs).sum(axis=0)
    is_sum = np.isclose(row, sums, rtol=1e-3)
    is_mean = np.abs(row - sums / np.maximum(counts, 1)) <= 0.051
    explained = is_sum | is_mean | (row == len(jobs)) | (row == jobs[-1])
    telling = (is_sum | (is_mean & (row % 1 > 0))) & ((jobs > 0).sum(axis=0) >= terms)
    return bool(explained[known].all() and telling.any())
