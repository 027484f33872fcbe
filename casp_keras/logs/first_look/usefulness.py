"""Which of a log's other columns would make features, and which are known only afterwards."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats
from casp_keras.core.rules import LEARNED
from casp_keras.files.cells.columns import get_column, to_labels, uniquely_named
from casp_keras.files.cells.numbers import to_numbers
from casp_keras.files.cells.text import as_text, matches
from casp_keras.logs.column_names import is_named, words_of
from casp_keras.logs.finding import Finding
from casp_keras.logs.findings.rows import columns_of_statuses
from casp_keras.logs.findings.servers import column_of_servers
from casp_keras.logs.findings.suspicions import explained_share, gives_away, is_identifier, sample_rows
from casp_keras.logs.guessing import holds_times, to_amounts
from casp_keras.logs.log import Log
from casp_keras.logs.turnovers import ByKind

_MOST_FEATURES = 8
# A history is proposed if this share of the jobs are of somebody who was in an earlier session.
_RETURNS = 0.2
# Chance alone explains about one part in the number of jobs.
_TIMES_CHANCE = 8
_LEAST_SHARE = 0.002
# A turnover is worth learning if a feature explains this share of it, and moves it by this share of a job's duration.
_LEAST_OF_TURNOVER = 0.05
_LEAST_DIFFERENCE = 0.02
# An e-mail address, a telephone number, or a house number and its street.
_CONTACT = (
    r".*\S@\S+\.\w.*|[+(0]([ ()./-]*\d){8,15}|(\d{3}[ .-]){2}\d{4}"
    r"|(?i:\d+\w?,? .*\b(st|street|rd|road|ave|avenue|lane|drive|rue)\b.*|.*(stra(ss|ß)e|str\.|weg) \d+.*)"
)
# A column may name people if it takes more values than this to cover most rows. Values spelt like names need fewer.
_FEW_NAMES = 10
_FEW_VALUES = 30


@dataclass(frozen=True)
class Usefulness:
    """A log's remaining columns, sorted by their use as features.

    Attributes:
        useful: The share that each useful column explains of the durations or of who comes, largest first.
        codes: The columns whose numbers are labels, not quantities.
        afterwards: The columns that seem to be filled in after the booking, each with the reason.
    """

    useful: dict[Hashable, float] = field(default_factory=dict)
    codes: list[Hashable] = field(default_factory=list)
    afterwards: dict[Hashable, str] = field(default_factory=dict)
    identifiers: list[Hashable] = field(default_factory=list)
    others: list[Hashable] = field(default_factory=list)

    @classmethod
    def of(cls, log: Log, taken: Iterable[Hashable]) -> "Usefulness":
        """Judge the columns that are not `taken` by another role."""
        found = cls()
        shares = {}
        rows = sample_rows(len(log.table))
        table = uniquely_named(log.table.iloc[rows])
        served = log.served[rows]
        minutes = pd.Series(log.durations[rows][served])
        missed = pd.Series(1.0 * ~served)
        absent = log.table[~log.served]
        for _, said in columns_of_statuses(pd.DataFrame(log.left_out)):
            absent = pd.concat([absent, pd.DataFrame(log.left_out)[(said == "cancelled").to_numpy()]])
        has_queue = log.run.servers > 1
        server = column_of_servers(log) if has_queue and log.timeline.start is not None else None
        for name, cells in table.loc[:, ~table.columns.isin(taken)].items():
            is_time = holds_times(cells)
            is_code = not is_time and _is_code(cells[served], minutes)
            share = max(explained_share(cells[served], minutes.rank()), explained_share(cells, missed))
            if not is_time and _identifies(cells, is_code=is_code):
                found.identifiers.append(name)
            elif reason := _sign_of_hindsight(cells[served], absent[name], minutes, is_code=is_code):
                found.afterwards[name] = reason
            elif name == server or is_named(name, "room") or (has_queue and is_named(name, "staff")):
                found.afterwards[name] = "where a job is served"
            elif not is_time and share > max(_TIMES_CHANCE / len(minutes), _LEAST_SHARE):
                shares[name] = share
            else:
                found.others.append(name)
            if is_code:
                found.codes.append(name)
        found.useful.update(sorted(shares.items(), key=lambda item: -item[1]))
        return found

    def history(self, log: Log) -> Hashable | None:
        """Return the record number of those who often come back, if there is one. Of several, it tells most apart."""
        counts = {}
        for name in self.identifiers:
            labels = to_labels(get_column(log.table, name))
            visits = pd.DataFrame({"who": labels, "session": log.sessions.labels})[(labels != "").to_numpy()]
            people = visits["who"].nunique()
            some = as_text(labels.head(1000))
            # Names and addresses are shared, spelt in many ways, and easy to guess.
            is_number = matches(some, r".*\d.*").mean() > 0.5 > matches(some, _CONTACT).mean()
            is_number &= not is_named(name, "free text")
            if is_number and len(visits.drop_duplicates()) - people > _RETURNS * len(labels):
                counts[name] = people
        return max(counts, key=counts.__getitem__, default=None)

    @property
    def features(self) -> list[Hashable]:
        return list(self.useful)[:_MOST_FEATURES]


def turnover_differs(log: Log, columns: Sequence[Hashable]) -> Finding | None:
    """Propose to learn the turnover if one of the columns explains much of it. That column is the remedy's feature."""
    if log.timeline.start is None or log.timeline.due is None or not (found := ByKind.of(log, columns)).is_shown.any():
        return None
    between = found.between
    is_shown = found.is_shown
    gaps = pd.Series(between.gaps[is_shown])
    table = log.table.iloc[between.earlier[is_shown]].reset_index(drop=True)
    shares = {name: explained_share(get_column(table, name), gaps.clip(upper=gaps.quantile(0.99))) for name in columns}
    best = max(shares, key=shares.__getitem__, default=None)
    share = shares.get(best, 0.0)
    is_sure = share > max(_TIMES_CHANCE / len(gaps), _LEAST_OF_TURNOVER)
    if not is_sure or np.sqrt(share) * gaps.std() < _LEAST_DIFFERENCE * log.mean_duration:
        return None
    message = (
        f"About {gaps.mean():,.1f} minutes pass between two jobs when the next is waiting, and {best!r} explains "
        f"{share:.0%} of how that varies. Give --turnover {LEARNED}."
    )
    return Finding("turnover", message, remedy={"turnover": LEARNED, "features": [best]})


def _is_code(cells: pd.Series, minutes: pd.Series) -> bool:
    """Tell whether numbers are labels: by name, by their fixed width, or since neighbours have unlike durations."""
    numbers, is_text = to_numbers(cells)
    known = numbers[np.isfinite(numbers)]
    if len(known) <= is_text.sum() or len(np.unique(known)) < 3:
        return False
    if is_named(cells.name, "code", "staff"):
        return True
    if is_named(cells.name, "amount", "quantity", "duration", "foreseen") or (known % 1 > 0).any():
        return False
    groups = minutes.rank().groupby(numbers).agg(["mean", "size"]).query("size >= 3")
    if groups["size"].sum() < len(known) / 2 or len(groups) < 3:
        return False
    if known.min() >= 1000 and np.ptp(np.log10(known) // 1) == 0 and (known % 10 > 0).mean() > 0.5:
        return True
    trend = pd.Series(numbers).corr(minutes, method="spearman") ** 2
    is_jagged = (groups["mean"].diff() ** 2).mean() > groups["mean"].var()
    return bool(is_jagged and explained_share(cells, minutes.rank()) > 2 * trend + _LEAST_SHARE)


def _identifies(cells: pd.Series, *, is_code: bool) -> bool:
    """Tell whether a column may name a person or a record. Many values need a heading that says what else they are."""
    shares = as_text(cells[to_labels(cells) != ""]).str.strip().value_counts(normalize=True)
    if len(shares) <= 2:
        return False
    name = cells.name
    # "Type patient" and "Age patient" describe the patient.
    is_personal = is_named(name, "person") and not re.match(r"(type|tipo|age|alter|edad|sexe?)\b", words_of(name))
    if is_personal or is_identifier(cells) or matches(as_text(shares.index), _CONTACT).mean() > 0.3:
        return True
    numbers, is_text = to_numbers(cells)
    is_label = is_code or is_text.sum() > np.isfinite(numbers).sum() or is_named(name, "serial")
    is_kind = is_named(name, "kind", "staff", "room", "period")
    is_kind |= is_named(name, "code") and not is_named(name, "serial")
    if not is_label or (is_kind and not is_named(name, "free text")):
        return False
    like_names = np.mean([value == value.title() or value == value.upper() for value in shares.index]) > 0.7
    like_names &= matches(as_text(shares.index), r"\D+").mean() > 0.7
    few = _FEW_NAMES if like_names or is_named(name, "serial", "free text") else _FEW_VALUES
    return bool(shares.head(few).sum() < 0.8)


def _sign_of_hindsight(cells: pd.Series, of_absent: pd.Series, minutes: pd.Series, *, is_code: bool) -> str:
    """Say why a column seems to be filled in after the job, from its `cells` for those who came and for the others."""
    name = cells.name
    for blanks in ([""], ["", "0"]):
        if len(of_absent) >= 5 and to_labels(of_absent).isin(blanks).mean() > 0.95:
            usual = to_labels(cells).isin(blanks).mean()
            if usual < 0.5 and usual ** len(of_absent) < 1e-3:
                return "empty for no-shows"
    if is_named(name, "foreseen") or (is_code and not is_named(name, "outcome")):
        return ""
    # A kind of procedure may all but decide a duration. A number that does so was measured with it.
    numbers = to_amounts(cells)
    if not is_named(name, "quantity") and gives_away(numbers, minutes.rank()):
        return "gives the duration away"
    is_measured = pd.Series(numbers).nunique() > 5 and is_named(name, "duration")
    is_event = holds_times(cells) and is_named(name, "arrived", "start", "end")
    if is_event or is_named(name, "outcome") or (is_measured and not is_named(name, "booked", "quantity")):
        return "by its name"
    return "grows with the job" if not is_named(name, "quantity", "booked") and _accrues(numbers, minutes) else ""


def _accrues(numbers: Floats, minutes: pd.Series) -> bool:
    """Tell whether an amount comes at one rate per minute in short jobs and in long ones, as what is produced does.

    A cause of long jobs, such as a load's size, does not: some jobs are long for other reasons.
    """
    known = np.isfinite(numbers)
    amounts = numbers[known]
    lengths = minutes.to_numpy()[known]
    if len(np.unique(amounts)) <= 3 or amounts.min() < 0 or np.ptp(lengths) == 0:
        return False
    slope, _ = np.polyfit(lengths / lengths.mean(), amounts / amounts.mean(), 1)
    correlation = np.corrcoef(lengths, amounts)[0, 1]
    error = abs(slope) * np.sqrt((1 / max(correlation**2, 1e-9) - 1) / len(amounts))
    return bool(error < 0.2 and abs(slope - 1) < 0.05 + 2 * error)
