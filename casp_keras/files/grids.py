"""Turning a text file's or a sheet's grid of cells into its table of jobs. What is left out gets a warning."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Ints
from casp_keras.core.errors import warn
from casp_keras.files.cells.columns import is_blank, list_rows
from casp_keras.files.cells.text import as_text, is_space
from casp_keras.files.formats.formulas import undefuse
from casp_keras.files.headers import Header
from casp_keras.files.strays import find_continuations, find_headings, find_rules
from casp_keras.files.summaries import find_summaries


def jobs_under(
    grid: pd.DataFrame, header: Header, path: Path, left_out: Sequence[int] = (), *, is_sparse: bool = False
) -> pd.DataFrame:
    """Return the jobs under the header. The `grid` has a file's rows by number from 0, and may lack the empty ones.

    In a table that `is_sparse`, a row of a few cells is no heading or total.
    """
    if not header.rows:
        return pd.DataFrame()
    text = pd.DataFrame({place: as_text(cells) for place, cells in grid.items()})
    filled = _filled(text, is_space)
    has_title = filled[grid.index < header.rows.start].any()
    if len(header.rows) > 1 or has_title:
        above = ", and skipped what is above" if has_title else ""
        warn(f"Took {list_rows([row + 1 for row in header.rows])} of {path} as the header{above}.")

    names = np.array((header.names + [""] * grid.shape[1])[: grid.shape[1]], dtype=object)
    rows = _where(filled.any(axis=1) & (grid.index >= header.rows.stop))
    filled = filled[rows]
    columns = np.flatnonzero((names != "") | filled.any(axis=0))
    table, text = (
        cells.iloc[rows].iloc[:, columns].set_axis(names[columns].tolist(), axis=1).set_axis(grid.index[rows] + 1)
        for cells in (grid, text)
    )
    filled = filled[:, columns]
    if table.empty:
        return table
    if empty := table.index[-1] - header.rows.stop - len(table):
        warn(f"Skipped {empty:,} empty row(s) in {path}.")
    # Totals count the rows that a filter hides too.
    is_job = _are_jobs(table, text, filled, path, is_sparse) & ~np.isin(table.index - 1, left_out)
    if not is_job.all():  # An unnamed column may have held only a ruled line.
        table = table.iloc[_where(is_job)].loc[:, (names[columns] != "") | filled[_where(is_job)].any(axis=0)]
    return _undefused(table) if isinstance(grid.dtypes.iloc[0], pd.StringDtype) else table


def rows_under(grid: pd.DataFrame, header: Header) -> pd.DataFrame:
    """Return every row under the header, however little it holds. The `grid` is as in `jobs_under`."""
    names = (header.names + [""] * grid.shape[1])[: grid.shape[1]]
    table = grid[grid.index >= header.rows.stop].set_axis(names, axis=1)
    table = table.set_axis(table.index + 1)
    return _undefused(table) if any(isinstance(kind, pd.StringDtype) for kind in grid.dtypes) else table


def _are_jobs(table: pd.DataFrame, text: pd.DataFrame, filled: Bools, path: Path, is_sparse: bool) -> Bools:
    all_rows = table.index
    if table.shape[1] > 1:
        filled = _filled(text, is_blank)

    def may_be_stray() -> Bools:
        return (filled.sum(axis=1) < 2) | np.all(filled, axis=1) | (not is_sparse)

    def skip(rows: Bools, what: str) -> None:
        nonlocal table, text, filled
        if rows.any() and (rows := rows & may_be_stray()).any():
            warn(f"Skipped {list_rows(table.index[rows])} of {path}: {what}")
            kept = _where(~rows)
            table = table.iloc[kept]
            text = text.iloc[kept]
            filled = np.asfortranarray(filled[kept])

    def doubt(rows: Bools, advice: str) -> None:
        if rows.any() and not is_sparse:
            warn(f"Kept {list_rows(table.index[rows])} of {path} as a job. {advice}")

    skip(filled.sum(axis=1) == 0, "nothing but gaps.")
    if len(table):
        skip(find_rules(text, filled), "rules, fences or footers.")
    if len(table):
        summaries, doubtful = find_summaries(table, text, filled)
        doubt(doubtful, "If it is a total, remove it.")
        skip(summaries, "totals, notes or a repeated header.")
    if len(table):
        headings, doubtful = find_headings(table, text, filled)
        continued = find_continuations(text, filled) & ~headings
        doubt(continued, "Its first cells are empty: if it only continues the row above, remove it.")
        doubt(doubtful & ~continued, "It has little but a label: if it is a heading, remove it.")
        skip(headings, "headings of groups. If each group is a session, name it in a column.")
    return np.isin(all_rows, table.index)


def _filled(text: pd.DataFrame, is_empty: Callable[[pd.Series], Bools]) -> Bools:
    """Mark the filled cells. They are stored by column, which makes counting along rows many times as quick."""
    return ~np.array([is_empty(cells) for _, cells in text.items()]).T


def _where(marked: Bools) -> slice | Ints:
    """Return the marked places: as a slice if they are in one piece, so that taking them copies nothing."""
    places = np.flatnonzero(marked)
    return slice(places[0], places[-1] + 1) if len(places) and np.ptp(places) < len(places) else places


def _undefused(table: pd.DataFrame) -> pd.DataFrame:
    """Remove the apostrophes that keep a spreadsheet from running the cells of a text file."""
    table = table.set_axis([undefuse(name) for name in table.columns], axis=1)
    for place in range(table.shape[1]):
        if (cells := table.iloc[:, place]).str.startswith("'").any():
            table.isetitem(place, as_text(cells.map(undefuse)))
    return table
