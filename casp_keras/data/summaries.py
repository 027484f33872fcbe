"""The rows of a table that are no jobs: totals, subtotals, notes at the end and repeated headers."""

import re

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools
from casp_keras.data.numbers import to_numbers

_WORDS = (
    "(?:grand ?|sub[- ]?)?totals?|sum|average|mean|count|summe|gesamt(?:summe|ergebnis)?|totaal|totale|somme|suma|"
    "soma|summa|razem|celkem|toplam|итого|всего|合计|总计|合計|총계|합계"
)
_LABEL = re.compile(rf"(?i)\W*(?:{_WORDS})\W*(?:\(.*\))?")
# "Total minutes" and "Monday Total", but also "Total knee replacement", so the numbers have to add up.
_IN_LABEL = rf"(?i)(?:^|[^a-z])(?:{_WORDS})(?:$|[^a-z])"
_LAST_ROWS = 8
_MAX_SUBTOTALS = 20_000


def find_summaries(table: pd.DataFrame, filled: Bools) -> Bools:
    """Mark them in a table without empty rows, whose index shows where there were any. `filled` is for each cell."""
    text, counts = table.astype("str").fillna(""), filled.sum(axis=1)
    sparse = counts < np.median(counts)
    named = [index for index, name in enumerate(table.columns) if name.strip()]
    marked = np.zeros(len(table), dtype=bool)
    if len(named) > 1:
        marked |= np.all([text.iloc[:, index] == table.columns[index] for index in named], axis=0)

    near_end = np.arange(len(table)) >= len(table) - _LAST_ROWS
    suspects = np.flatnonzero(sparse | near_end)
    labelled = text.iloc[suspects].apply(lambda cells: cells.str.contains(_IN_LABEL)).any(axis=1).to_numpy()
    rows = np.union1d(suspects[labelled][-_MAX_SUBTOTALS:], np.flatnonzero(sparse)[-1:] if sparse[-1] else [])
    if len(rows):
        _mark_totals(marked, rows.astype(np.intp), table, text, sparse)

    # Notes come last, one cell to a row, after an empty row or the totals.
    first_note = len(table)
    while first_note > 1 and (counts[first_note - 1] == 1 or marked[first_note - 1]) and np.median(counts) > 2:
        first_note -= 1
    apart = np.diff(table.index[first_note - 1 :]) > 1
    marked[first_note:] |= np.logical_or.accumulate(apart | marked[first_note:])
    return marked


def _mark_totals(marked: Bools, rows: np.ndarray, table: pd.DataFrame, text: pd.DataFrame, sparse: Bools) -> None:
    numbers = np.column_stack([to_numbers(cells)[0] for _, cells in table.items()])
    total, since = np.zeros(table.shape[1]), 0
    for row in rows:
        part = np.nansum(numbers[since:row], axis=0)
        sums = np.array([part, total + part]) if row - since > 1 else np.array([total + part])
        # Two jobs or one can add up to the next by chance, so an unlabelled total needs more.
        adds_up = row > 1 and bool((np.isclose(sums, numbers[row], rtol=1e-3) & (sums != 0)).any())
        cells = text.iloc[row].str.strip()
        words = [index for index, cell in enumerate(cells) if re.search(r"[^\W\d]", cell)]
        is_label = bool(words) and _LABEL.fullmatch(cells.iloc[words[0]]) is not None
        at_end = row >= len(table) - _LAST_ROWS
        if not words:
            is_total = adds_up and row > 3
        elif is_label and at_end:
            # It may be a value like any other, as in a total or a partial hip replacement.
            is_unique = (text.iloc[:, words[0]] == text.iat[row, words[0]]).sum() == 1
            is_total = (adds_up and (sparse[row] or is_unique)) or (is_unique and sparse[row] and len(words) == 1)
        else:
            is_total = adds_up and len(words) == 1 and bool(sparse[row] or re.search(_IN_LABEL, cells.iloc[words[0]]))
        if is_total:
            marked[row], total, since = True, total + part, row + 1
