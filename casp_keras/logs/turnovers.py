"""The turnovers that a log's gaps show: alike for all jobs, or each kind of job with its own."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.files.cells.columns import distinct_labels, get_column
from casp_keras.logs.handovers import ENOUGH_HANDOVERS, Handovers, without_outliers
from casp_keras.logs.log import Log


@dataclass(frozen=True, eq=False)
class Turnovers:
    """The turnover after `each` row, and its mean, median and deviation between jobs."""

    each: Floats
    mean: float
    median: float
    deviation: float

    @classmethod
    def of(cls, each: Floats, between: Handovers, shown: Floats) -> "Turnovers":
        used = each[between.earlier]
        return cls(each, float(used.mean()), float(np.median(shown)), float(used.std()))


def turnovers_shown(log: Log, seed: int) -> Turnovers | None:
    """Return the turnovers of a log that has start times, or None if it does not show them."""
    between = Handovers.of(log)
    if (is_shown := between.showing_turnover()) is None:
        return None
    shown = without_outliers(between.gaps[is_shown])
    return Turnovers.of(between.turnover_of_each(shown, len(log.table), seed), between, shown)


@dataclass(frozen=True, eq=False)
class ByKind:
    """A log's handovers, each row's kind, and the gaps that show the turnover of their kind of job."""

    between: Handovers
    kinds: Ints
    is_shown: Bools

    @classmethod
    def of(cls, log: Log, columns: Iterable[Hashable]) -> "ByKind":
        """Take the kinds from the column that tells the gaps apart best. A slow kind may never have the least slack."""
        between = Handovers.of(log).as_if_all_were_due()
        candidates = [np.zeros(len(log.table), np.intp)]
        candidates += [distinct_labels(get_column(log.table, name))[0] for name in columns if len(between.gaps)]
        kinds = min(candidates, key=lambda own: _unexplained(between.gaps, own[between.earlier]))
        is_shown = np.full(len(between.gaps), False)
        groups = [np.arange(len(is_shown)), *_common(kinds[between.earlier])]
        for some in groups:
            between.leeway[some] = between.at(some).usual_delay()
        for some in groups:
            if (own := between.at(some).showing_turnover()) is not None:
                is_shown[some] |= own
        return cls(between, kinds, is_shown)


def turnovers_by_kind(log: Log, seed: int) -> Turnovers | None:
    """Return the turnovers as `turnovers_shown` does, but take no long gap of a slow kind of job for a break."""
    found = ByKind.of(log, log.features)
    between = found.between
    if found.is_shown.sum() < ENOUGH_HANDOVERS / 2:
        return None
    shown = np.sort(between.gaps[found.is_shown])
    each = between.turnover_of_each(shown, len(log.table), seed)
    for some in _common(found.kinds[between.earlier]):
        if found.is_shown[some].any():
            own = between.at(some)
            is_kind = found.kinds == found.kinds[own.earlier[0]]
            each[is_kind] = own.turnover_of_each(np.sort(own.gaps[found.is_shown[some]]), len(each), seed)[is_kind]
    return Turnovers.of(each, between, shown)


def _common(kinds: Ints) -> list[Ints]:
    return [some for some in pd.Series(kinds).groupby(kinds).indices.values() if len(some) >= 2 * ENOUGH_HANDOVERS]


def _unexplained(gaps: Floats, kinds: Ints) -> float:
    """Return the spread of the gaps' ranks within the common kinds, and within all others together."""
    labels = np.zeros(len(gaps), np.intp)
    for label, some in enumerate(_common(kinds), 1):
        labels[some] = label
    ranks = pd.Series(gaps).rank()
    return float(((ranks - ranks.groupby(labels).transform("mean")) ** 2).sum())
