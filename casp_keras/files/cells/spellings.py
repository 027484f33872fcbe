"""One category in several spellings: those that are merged, and those that only look alike."""

import re
import unicodedata
from collections.abc import Iterable, Iterator

import pandas as pd

from casp_keras.files.cells.columns import describe_cells, loose_label, to_labels

COMMON_FROM = 5
_MOST_TO_COMPARE = 2000
_MOST_TO_REPORT = 3
_LONGEST = 60
# A letter more or less makes another word of a short one, and digits and signs always count.
_LONG_WORD = re.compile(r"[^\W\d_]{5,}")


def find_aliases(counts: pd.Series) -> dict[str, str]:
    """Map each rarer spelling of a label to the usual one. `counts` has the number of rows with each label.

    >>> find_aliases(pd.Series({"ct": 9, "\uff43\uff54": 2, "(null)": 1, "n": 3, "0": 4}))
    {'\uff43\uff54': 'ct', '(null)': ''}
    """
    commonest_first = counts.sort_index().sort_values(ascending=False, kind="stable").index
    loose = {label: loose_label(label) for label in commonest_first}
    if not set(loose.values()) <= {"0", "1", ""}:  # Among other codes, N need not mean no.
        loose |= {label: label for label in ("y", "n") if label in loose}
    usual = {key: label for label, key in reversed(loose.items())} | {"": ""}
    return {label: usual[key] for label, key in loose.items() if usual[key] != label}


def merged_labels(cells: pd.Series) -> pd.Series:
    """Return each cell's label, in the column's usual spelling."""
    labels = to_labels(cells)
    aliases = find_aliases(labels.value_counts())
    return labels.map(lambda label: aliases.get(label, label)) if aliases else labels


def misspellings(cells: pd.Series, labels: pd.Series, rare: Iterable[str], common: Iterable[str]) -> Iterator[str]:
    """Yield a message for the first few `rare` labels that match a `common` one but for a letter or punctuation."""
    known = {variant: label for label in reversed(list(common)[:_MOST_TO_COMPARE]) for variant in _variants(label)}
    alike = {
        label: known[min(shared)]
        for label in list(rare)[:_MOST_TO_COMPARE]
        if (shared := _variants(label) & known.keys())
    }
    for label in [label for label in alike if loose_label(label) != loose_label(alike[label])][:_MOST_TO_REPORT]:
        yield (
            f"In column {cells.name!r}, {describe_cells(cells, (labels == label).to_numpy())}, which counts as a "
            f"category of its own. If it means {alike[label]!r}, correct it."
        )


def _variants(label: str) -> set[str]:
    """Spell a label without accents, spaces and punctuation: whole, and less any one letter of its long words."""
    if len(label) > _LONGEST:
        return set()
    plain = "".join(one for one in unicodedata.normalize("NFKD", label) if not unicodedata.combining(one))
    places = [place for word in _LONG_WORD.finditer(plain) for place in range(*word.span())]
    spellings = [plain, *(plain[:place] + plain[place + 1 :] for place in places)]
    return {re.sub(r"[\s!?'\"*_,;:/()]|(?<!\d)\.|\.(?!\d)|(?<=[^\W\d])-(?=\w)", "", one) for one in spellings} - {""}
