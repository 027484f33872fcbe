"""Finding columns, reading their cells as labels, and naming the cells that are wrong."""

import codecs
import difflib
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Ints
from casp_keras.core.errors import CaspError
from casp_keras.files.cells.text import (
    as_text,
    distinct_cells,
    distinct_texts,
    is_space,
    matches,
    may_have_words,
    once_per_column,
    rewritten,
    text_of,
)

# An exported model applies these same rules, so the patterns keep to what RE2 understands.
LABEL_REWRITES = (
    # Spelt out, since what \s means differs between Python and RE2, and pandas may use either.
    ("[\t-\r\x1c- \x85\u00a0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000]+", " "),
    ("^ | $", ""),
    (r"^(-?[0-9]+)\.0+$", r"\1"),
    (r"^(true|yes)$", "1"),
    (r"^(false|no)$", "0"),
    (r"^(na|n/a|#n/a|nan|null|none|<na>)$", ""),
)
# How databases and programs write a gap. Letter case counts, since Nan and Nat are names.
_NULL = r"NULL|null|\\N|[(<\[](?:NULL|null)[)>\]]|NaN|nan|NaT|<NA>|#N/A"
_NO_LABEL = re.compile(r"na|n/a|#n/a|nan|null|none|<na>|\\n|[(<\[](?:null|none|blank)[)>\]]|#null!|undefined")
# Among numbers and times, these are gaps too. Among categories, a dash may mean "negative".
_NO_VALUE = (
    "|[-.?\u2013\u2014]+|nat|nil|n[.]a[.]?|missing|"
    "(?:0000-00-00|00.00.0000|(?:0001|1753|1900|1970)-01-01|0?[01].0?[01].(?:1900|1970)|1899-12-30|(?:12.30|30.12).1899)"
    f"(?:[ t][0:.]+z?| 12:[0:]+ am)?|(?:9999-12-31|(?:12.31|31.12).9999).*|{_NO_LABEL.pattern}"
)
_YES = ("y", "yes", "true", "wahr", "vrai")
_NO = ("n", "no", "false", "falsch", "faux")
_SHORT_ANSWERS = dict.fromkeys(_YES, "1") | dict.fromkeys(_NO, "0")
INVISIBLE_CHARACTERS = "\u00ad\u200b-\u200f\u2060\ufeff"
# Invisible characters, and the apostrophe that keeps a spreadsheet from running a cell.
_INVISIBLE = re.compile(f"[{INVISIBLE_CHARACTERS}]|^'+(?=\\s*[-+=@])")
_TYPOGRAPHY = str.maketrans("\u2019\u2010\u2013\u2014\u2212", "'----")
# How Python prints bytes. Models before format 4 hold such levels, and so do files written from tf.data.
_PRINTED_BYTES = re.compile(r"""b'(.*)'|b"(.*)\"""")
# The steps of `loose_label` as patterns, for an exported model. It folds the letters before it applies them.
LOOSE_REWRITES = (
    (f"[{INVISIBLE_CHARACTERS}]", ""),
    ("^'+( *[-+=@])", r"\1"),
    (" +", " "),
    ("^ | $", ""),
    (f"^(?:{_PRINTED_BYTES.pattern})$", r"\1\2"),
    (r"^(-?\p{Nd}+)[.,]0+$", r"\1"),
    *((chr(mark), chr(plain)) for mark, plain in _TYPOGRAPHY.items()),
    (f"^(?:{_NO_LABEL.pattern})$", ""),
    *((f"^{answer}$", digit) for answer, digit in _SHORT_ANSWERS.items()),
)
_DITTO = "(?i)[ -]*(?:[\"\u201c-\u201e\u2033\u3003]+|['\u2019,]{2}|ditt?o|dt?o[.]|idem|(?:same )?as above|同上)[ -]*"
_WORDLESS = ("integer", "floating", "mixed-integer-float", "datetime", "date", "time")
_ROWS_TO_LIST = 20


def plain_name(name: Hashable) -> str:
    """Return a name in lower case, with single spaces and without invisible characters."""
    return " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFKC", str(name))).split()).casefold()


def find_column(table: pd.DataFrame, name: Hashable) -> Hashable | None:
    """Return the table's own name for a column, whatever its letter case and surrounding spaces."""
    exact = [column for column in table.columns if column == name]
    named = exact or [column for column in table.columns if plain_name(column) == plain_name(name)]
    if len(named) > 1:
        raise CaspError(f"A column needs a name of its own, but {len(named)} are called {name!r}. Rename one.")
    return named[0] if named else None


def uniquely_named(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the columns that share a name, since no argument could name one of them."""
    return table.loc[:, ~table.columns.duplicated(keep=False)]


def get_column(table: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return the named column, or raise an error that suggests the nearest name."""
    found = find_column(table, name)
    if found is not None:
        cells = table[found]
        cells.attrs = table.attrs  # pandas 2 may hand out a column from before they were set.
        return cells
    near = nearest_column(table, name)
    hint = "" if near is None else f" Did you mean {near!r}?"
    listed = ", ".join(repr(column) for column in table.columns[:40])
    raise CaspError(f"There is no column {name!r}.{hint} The columns are {listed}.")


def nearest_column(table: pd.DataFrame, name: Hashable, likeness: float = 0.6) -> Hashable | None:
    names = {plain_name(column): column for column in table.columns}
    return next((names[near] for near in difflib.get_close_matches(plain_name(name), names, 1, likeness)), None)


def split_names(table: pd.DataFrame, text: str) -> list[Hashable]:
    """Return the columns in a comma-separated list. A name may itself contain commas.

    >>> split_names(pd.DataFrame(columns=["Age", "Weight, kg"]), "weight, kg,age")
    ['Weight, kg', 'Age']
    """
    names = split_at_commas(text.rstrip(", "), lambda name: find_column(table, name) is not None) if text else []
    return [get_column(table, name).name for name in names]


def split_at_commas(text: str, is_known: Callable[[str], bool], most_parts: int | None = None) -> Iterator[str]:
    """Yield the items of a comma-separated list. Parts stay together where they make one known item."""
    parts = text.split(",")
    while parts:
        counts = range(len(parts[:most_parts]), 1, -1)
        taken = next((count for count in counts if is_known(",".join(parts[:count]))), 1)
        yield ",".join(parts[:taken])
        parts = parts[taken:]


def possible_names(text: str) -> list[str]:
    """List every name that `split_names` could find in the list.

    >>> possible_names("Weight, kg")
    ['Weight', 'Weight, kg', ' kg']
    """
    parts = text.split(",")
    return [",".join(parts[first:last]) for first, last in combinations(range(len(parts) + 1), 2) if last - first < 5]


def to_labels(cells: pd.Series) -> pd.Series:
    """Return the cells as category labels, in one spelling each. A gap becomes the empty label.

    >>> to_labels(pd.Series([" Knee", 1.0, "TRUE", None, "NA"])).tolist()
    ['knee', '1', '1', '', '']
    """
    codes, labels = distinct_labels(cells)
    return labels.take(codes).set_axis(cells.index).rename(cells.name)


@once_per_column
def distinct_labels(cells: pd.Series) -> tuple[Ints, pd.Series]:
    """Return each cell's code, and the label of each code."""
    codes, distinct = distinct_cells(cells)
    text = distinct if isinstance(distinct.dtype, pd.StringDtype) else list(map(text_of, distinct))
    labels = rewritten(pd.concat([as_text(text), as_text([""])], ignore_index=True).str.lower(), LABEL_REWRITES)
    merged, found = pd.factorize(labels)
    return merged[codes], pd.Series(found)


def to_loose_labels(cells: pd.Series) -> pd.Series:
    codes, labels = distinct_labels(cells)
    return as_text([loose_label(label) for label in labels]).take(codes).set_axis(cells.index)


def loose_label(label: str) -> str:
    """Return a label without mere differences of spelling, such as how an accent is stored.

    >>> [loose_label(label) for label in ("\uff43\uff54", "(null)", "'+ve", "b'knee'", "wahr")]
    ['ct', '', '+ve', 'knee', '1']
    """
    plain = plain_name(label)
    if printed := _PRINTED_BYTES.fullmatch(plain):
        plain = plain_name(_unescaped(printed[1] or printed[2] or ""))
    plain = re.sub(r"^(-?\d+)[.,]0+$", r"\1", plain).translate(_TYPOGRAPHY)
    return "" if _NO_LABEL.fullmatch(plain) else _SHORT_ANSWERS.get(plain, plain)


def is_blank(cells: pd.Series) -> Bools:
    """Mark the cells that are empty, or a database's NULL."""
    if pd.api.types.is_numeric_dtype(cells) or cells.dtype.kind in "mM":
        return cells.isna().to_numpy()
    text = as_text(cells)
    return matches(text.str.strip(), f"|{_NULL}") if may_have_words(text) else is_space(text)


def is_gap(cells: pd.Series) -> Bools:
    """Mark the cells of a column of numbers or times that say that there is no value.

    >>> is_gap(pd.Series(["-", "(null)", "0000-00-00", None, "0", "soon"])).tolist()
    [True, True, True, True, False, False]
    """
    codes, text = distinct_texts(cells)
    return matches(text.str.strip().str.lower(), _NO_VALUE)[codes]


def without_dittos(table: pd.DataFrame, names: Iterable[Hashable]) -> pd.DataFrame:
    """Replace each ditto mark in the named columns by the cell above it.

    >>> without_dittos(pd.DataFrame({"day": ["Mon", '"', "Ditto"]}), ["day"])["day"].tolist()
    ['Mon', 'Mon', 'Mon']
    """
    table = table.copy(deep=False)
    for place in np.flatnonzero(table.columns.map(plain_name).isin(list(map(plain_name, names)))):
        cells = table.iloc[:, place]
        if cells.dtype.kind != "O" or (cells.dtype == object and pd.api.types.infer_dtype(cells) in _WORDLESS):
            continue
        if (is_ditto := matches(as_text(cells), _DITTO)).any():
            table.isetitem(int(place), cells.array.take(np.maximum.accumulate(np.arange(len(cells)) * ~is_ditto)))
    return table


def describe_cells(cells: pd.Series, marked: Bools) -> str:
    """Name the marked cells by their rows, as in "row 3 has 'x' and row 9 is empty"."""
    shown = [
        f"row {row} is empty" if _is_empty(cell) else f"row {row} has {_shortened(str(cell))!r}"
        for row, cell in cells[marked].head(3).items()
    ]
    if marked.sum() > len(shown):
        shown.append(f"so on in {list_rows(cells.index[marked][len(shown) :])}")
    return in_words(shown)


def list_rows(rows: Sequence[Hashable], most: int = _ROWS_TO_LIST) -> str:
    """Name rows as in "rows 3, 9 and 12", and cut the list short if there are many."""
    shown = [str(row) for row in rows[:most]]
    if len(rows) > len(shown):
        shown.append(f"{len(rows) - len(shown):,} more")
    return f"{'rows' if len(rows) > 1 else 'row'} {in_words(shown)}"


def refuse_cells(cells: pd.Series, bad: Bools, rule: str, hint: str = "") -> None:
    """Raise an error that names the column and the `bad` rows, if there are any."""
    if bad.any():
        raise CaspError(
            f"Column {cells.name!r} must hold {rule}, but {describe_cells(cells, bad)}. "
            f"Correct or remove {'that row' if bad.sum() == 1 else 'those rows'}. {hint}".strip()
        )


def _unescaped(printed: str) -> str:
    """Decode text in which bytes were printed with backslash escapes."""
    raw = re.sub(
        rb"\\(x[0-9a-f]{2}|[\\'tnr])",
        lambda escape: codecs.decode(escape[0], "unicode_escape").encode("latin-1"),
        printed.encode(),
    )
    return to_labels(pd.Series([raw])).iloc[0] if raw != printed.encode() else printed


def _shortened(text: str) -> str:
    # Keep both ends, since a path ends with what matters.
    return text if len(text) <= 60 else f"{text[:20]}...{text[-37:]}"


def _is_empty(cell: object) -> bool:
    return pd.isna(cell) is True or not str(cell).strip()


def in_words(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
