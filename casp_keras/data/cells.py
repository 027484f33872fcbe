"""Finding columns, reading their cells as labels or numbers, and naming the cells that are wrong."""

import difflib
from collections.abc import Hashable

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.errors import CaspError

# An exported model applies these same rules, so the patterns keep to what RE2 understands.
LABEL_REWRITES = (
    ("[\\s\u00a0\u202f]+", " "),
    ("^ | $", ""),
    (r"^(-?[0-9]+)\.0+$", r"\1"),
    (r"^(true|yes)$", "1"),
    (r"^(false|no)$", "0"),
    (r"^(na|n/a|#n/a|nan|null|none|<na>)$", ""),
)


def find_column(table: pd.DataFrame, name: Hashable) -> Hashable | None:
    """The table's own name for a column, whatever its letter case and surrounding spaces."""
    matches = [column for column in table.columns if column == name] or [
        column for column in table.columns if _plain(column) == _plain(name)
    ]
    if len(matches) > 1:
        raise CaspError(f"A column needs a name of its own, but {len(matches)} are called {name!r}. Rename one.")
    return matches[0] if matches else None


def get_column(table: pd.DataFrame, name: Hashable) -> pd.Series:
    """The named column, or an error that suggests the nearest name."""
    found = find_column(table, name)
    if found is not None:
        return table[found]
    names = {_plain(column): column for column in table.columns}
    near = difflib.get_close_matches(_plain(name), names, n=1)
    hint = f" Did you mean {names[near[0]]!r}?" if near else ""
    listed = ", ".join(repr(column) for column in table.columns[:40])
    raise CaspError(f"There is no column {name!r}.{hint} The columns are {listed}.")


def split_names(table: pd.DataFrame, text: str) -> list[Hashable]:
    """The columns in a comma-separated list. A name may itself contain commas.

    >>> split_names(pd.DataFrame(columns=["Age", "Weight, kg"]), "weight, kg,age")
    ['Weight, kg', 'Age']
    """
    parts, names = text.rstrip(", ").split(","), []
    while parts:
        known = (n for n in range(len(parts), 1, -1) if find_column(table, ",".join(parts[:n])) is not None)
        taken = next(known, 1)
        names.append(get_column(table, ",".join(parts[:taken])).name)
        parts = parts[taken:]
    return names


def to_labels(cells: pd.Series) -> pd.Series:
    """Cells as categories, in one spelling each. A gap becomes the empty label.

    >>> to_labels(pd.Series([" Knee", 1.0, "TRUE", None, "NA"])).tolist()
    ['knee', '1', '1', '', '']
    """
    codes, distinct = pd.factorize(cells)
    # Gaps have code -1, which picks the empty label at the end.
    labels = pd.Series([*map(str, distinct), ""], dtype="str").str.lower()
    for pattern, replacement in LABEL_REWRITES:
        labels = labels.str.replace(pattern, replacement, regex=True)
    return labels.take(codes).set_axis(cells.index).rename(cells.name)


def to_numbers(cells: pd.Series, *, booleans: bool = False) -> tuple[Floats, Bools]:
    """Cells as numbers, and which cells hold something else. Those and gaps become NaN.

    Words such as "yes" and "FALSE" count as 1 and 0 only with `booleans`.
    """
    if pd.api.types.is_numeric_dtype(cells):
        numbers = cells.to_numpy(dtype=np.float64, na_value=np.nan)
        filled = ~np.isnan(numbers)
    else:
        labels = to_labels(cells)
        filled = (labels != "").to_numpy()
        if _has_decimal_commas(labels):
            labels = labels.str.replace(",", ".")
        parsed = pd.to_numeric(labels, errors="coerce").to_numpy(dtype=np.float64, na_value=np.nan)
        numbers = parsed if booleans else np.where(cells.astype("str").str.contains(r"\d"), parsed, np.nan)
    usable = np.isfinite(numbers)
    return np.where(usable, numbers, np.nan), filled & ~usable


def describe_cells(cells: pd.Series, marked: Bools) -> str:
    """Name the first few marked cells by their rows, as in "row 3 has 'x' and row 9 is empty"."""
    shown = [
        f"row {row} is empty" if pd.isna(cell) or not str(cell).strip() else f"row {row} has {_shortened(str(cell))!r}"
        for row, cell in cells[marked].head(3).items()
    ]
    if (more := int(marked.sum()) - len(shown)) > 0:
        shown.append(f"so on for {more:,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def refuse_cells(cells: pd.Series, bad: Bools, rule: str, hint: str = "") -> None:
    """Raise an error that names the column and the `bad` rows, if there are any."""
    if bad.any():
        raise CaspError(
            f"Column {cells.name!r} must hold {rule}, but {describe_cells(cells, bad)}. "
            f"Correct or remove {'that row' if bad.sum() == 1 else 'those rows'}. {hint}".strip()
        )


def _shortened(text: str) -> str:
    # Both ends, since a path ends with what matters.
    return text if len(text) <= 60 else f"{text[:20]}...{text[-37:]}"


def _plain(name: Hashable) -> str:
    return " ".join(str(name).split()).casefold()


def _has_decimal_commas(labels: pd.Series) -> bool:
    """Whether some comma cannot be a thousands separator, in a column with no decimal points."""
    decimal = labels.str.fullmatch(r"-?\d+,\d+") & ~labels.str.fullmatch(r"-?[1-9]\d{0,2},\d{3}")
    return bool(decimal.any() and not labels.str.contains(r"\d\.\d").any())
