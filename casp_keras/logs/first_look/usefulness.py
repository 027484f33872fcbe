"""Which of a log's other columns would make features, and which are known only afterwards."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field

import pandas as pd

from casp_keras.core.arrays import Bools
from casp_keras.files.cells.columns import to_labels, uniquely_named
from casp_keras.files.cells.durations import read_spans
from casp_keras.files.cells.numbers import to_numbers
from casp_keras.files.cells.times import kind_of_times
from casp_keras.logs.findings.suspicions import explained_share, gives_away, is_identifier, sample_rows
from casp_keras.logs.guessing import is_named, words_of
from casp_keras.logs.log import Log

_AFTERWARDS = r"wait(ing|ed)?\b(?! cost)|actual|outcome|delay|\blate|overrun|\bpa(id|y\b)|billed|discharg|depart|status"
_MOST_FEATURES = 8
# Chance alone explains about one part in the number of jobs.
_TIMES_CHANCE, _LEAST_SHARE = 8, 0.002


@dataclass(frozen=True)
class Usefulness:
    """Columns by their use.

    Attributes:
        useful: The share that each explains of the durations or of who comes, largest first.
        afterwards: Why each seems to be filled in after the booking.
    """

    useful: dict[Hashable, float] = field(default_factory=dict)
    afterwards: dict[Hashable, str] = field(default_factory=dict)
    identifiers: list[Hashable] = field(default_factory=list)
    others: list[Hashable] = field(default_factory=list)

    @classmethod
    def of(cls, log: Log, taken: Iterable[Hashable]) -> "Usefulness":
        """Judge the columns that are not `taken` by another role."""
        found, shares = cls(), {}
        rows = sample_rows(len(log.table))
        table, served = uniquely_named(log.table.iloc[rows]), log.served[rows]
        ranks, missed = pd.Series(log.durations[rows][served]).rank(), pd.Series(1.0 * ~served)
        for name, cells in table.loc[:, ~table.columns.isin(taken)].items():
            kind = kind_of_times(cells)
            of_durations = explained_share(cells[served], ranks, is_clock=kind == "clock")
            of_coming = 0.0 if served.all() else explained_share(cells, missed)
            if reason := _sign_of_hindsight(cells, kind, served, ranks):
                found.afterwards[name] = reason
            elif kind is None and (is_identifier(cells) or re.search(r"\b(id|index|mrn)\b", words_of(name))):
                found.identifiers.append(name)
            elif kind is None and max(of_durations, of_coming) > max(_TIMES_CHANCE / len(ranks), _LEAST_SHARE):
                shares[name] = max(of_durations, of_coming)
            else:
                found.others.append(name)
        found.useful.update(sorted(shares.items(), key=lambda item: -item[1]))
        return found

    @property
    def features(self) -> list[Hashable]:
        return list(self.useful)[:_MOST_FEATURES]


def _sign_of_hindsight(cells: pd.Series, kind: str | None, served: Bools, ranks: pd.Series) -> str:
    is_empty = (to_labels(cells) == "").to_numpy()
    if (~served).sum() >= 5 and is_empty[~served].mean() > 0.95 and is_empty[served].mean() < 0.5:
        return "empty for no-shows"
    if is_named(cells.name, "booked"):
        return ""
    # A kind of procedure may all but decide a duration. A number that does so was measured with it.
    if gives_away(read_spans(cells[served]) if kind else to_numbers(cells[served]).values, ranks):
        return "gives the duration away"
    is_event = kind is not None and any(is_named(cells.name, role) for role in ("arrived", "start", "end"))
    return "by its name" if is_event or re.search(_AFTERWARDS, words_of(cells.name)) else ""
