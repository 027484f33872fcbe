"""Warnings about a log that can be read, but would teach something false."""

from collections.abc import Hashable
from itertools import combinations

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats
from casp_keras.core.errors import warn
from casp_keras.core.scale import DurationScale
from casp_keras.data.cells import list_rows, to_labels
from casp_keras.data.durations import read_spans
from casp_keras.data.numbers import to_numbers
from casp_keras.data.times import MINUTES_PER_DAY, Times, kind_of_times
from casp_keras.logs.log import Log

_ENOUGH_JOBS = 30
_SAMPLE = 20_000
# The share of the variance in the durations' ranks that no honest feature is likely to explain.
_GIVEAWAY = 0.95
_SORTED = 0.95
_MANY_ZEROS = 0.05


def warn_of_suspicions(log: Log, order: Hashable | None) -> None:
    if not log.served.all():
        _warn_if_no_shows_are_sorted(log)
        log = log.without_no_shows()
    _warn_of_freaks(log)
    if len(log.table) < _ENOUGH_JOBS:
        return
    _warn_of_zeros(log)
    _warn_if_sorted(log, order)
    rows = np.sort(np.random.default_rng(0).permutation(len(log.table))[:_SAMPLE])
    ranks, clocks = pd.Series(log.durations[rows]).rank(), {}
    for name in log.features:
        cells = log.table[name].iloc[rows]
        kind = None if name in log.categories else kind_of_times(cells)
        if kind is not None:
            clocks[name] = Times.of(cells).clock
        numbers = read_spans(cells) if kind == "clock" else to_numbers(cells)[0]
        labels = to_labels(cells)
        if max(_explained_by_number(numbers, ranks), _explained_by_category(labels, ranks)) > _GIVEAWAY:
            _warn_of_giveaway(f"Feature {name!r} all but gives")
        elif kind is None and _is_identifier(labels[labels != ""], numbers):
            warn(
                f"Feature {name!r} looks like an identifier: most of its values occur only once. "
                "It can tell little about new jobs, so leave it out."
            )
    for one, other in combinations(clocks, 2):
        if _explained_by_number((clocks[other] - clocks[one]) % MINUTES_PER_DAY, ranks) > _GIVEAWAY:
            _warn_of_giveaway(f"Features {one!r} and {other!r} together all but give")


def _warn_of_freaks(log: Log) -> None:
    middle, high = np.quantile(log.durations[log.durations > 0], [0.5, 0.9])
    # The second bound catches a placeholder such as 9999 that is too common to be a freak.
    freaks = log.durations > min(DurationScale.of(log.durations).longest, max(30 * middle, 10 * high))
    if freaks.any():
        warn(
            f"The duration in {list_rows(log.table.index[freaks])} is far above the rest: up to "
            f"{log.durations.max():,.0f} minutes, where the median is {middle:,.1f}. If that is a mistake, correct it."
        )


def _warn_of_zeros(log: Log) -> None:
    if (zeros := log.durations == 0).mean() > _MANY_ZEROS:
        warn(
            f"{zeros.mean():.0%} of the jobs took no time: {list_rows(log.table.index[zeros])}. That misleads the "
            "estimates of the others. If they did not come, mark them with --no-show (Rules.no_show)."
        )


def _warn_if_no_shows_are_sorted(log: Log) -> None:
    """As in a file sorted by start time, which they lack, or by status."""
    came, missed = log.sessions.pad(log.served, False), log.sessions.pad(~log.served, False)
    pairs = came.sum(axis=1) * missed.sum(axis=1)
    if np.count_nonzero(pairs) < _ENOUGH_JOBS / 3:
        return
    later = came.cumsum(axis=1)[missed].sum() / pairs.sum()
    if max(later, 1 - later) >= _SORTED:
        warn(
            f"The no-shows come {'last' if later > 0.5 else 'first'} in their sessions, so a job's place gives away "
            "who misses and the saving will not come true. Give the booked order with --order (order)."
        )


def _warn_if_sorted(log: Log, order: Hashable | None) -> None:
    steps = np.diff(log.sessions.pad(log.durations), axis=1)[log.sessions.followed[:, :-1]]
    rising, falling = (steps > 0).sum(), (steps < 0).sum()
    # In a sorted file cut into sessions by count, most neighbours are equal, and only the whole file shows it.
    whole = np.diff(log.durations[log.sessions.jobs])
    is_sorted = np.count_nonzero(whole) >= 3 and ((whole >= 0).all() or (whole <= 0).all())
    if is_sorted or (rising + falling >= _ENOUGH_JOBS / 2 and max(rising, falling) >= _SORTED * (rising + falling)):
        source = "The rows are" if order is None else f"By {order!r}, each session is"
        warn(
            f"{source} sorted by duration, so a job's place gives its duration away and the saving will not "
            "come true. Give the order in which the jobs were served with --order (order)."
        )


def _warn_of_giveaway(subject: str) -> None:
    warn(f"{subject} the duration away. If that is not known at booking, the saving will not come true.")


def _explained_by_number(numbers: Floats, ranks: pd.Series) -> float:
    known = np.isfinite(numbers)
    if known.sum() < len(ranks) / 2 or np.ptp(numbers[known]) == 0 or np.ptp(ranks[known]) == 0:
        return 0.0
    return float(np.corrcoef(pd.Series(numbers[known]).rank(), ranks[known])[0, 1] ** 2)


def _explained_by_category(labels: pd.Series, ranks: pd.Series) -> float:
    """Each job is judged by the others of its category."""
    groups = ranks.groupby(labels.to_numpy())
    others = groups.transform("size") - 1
    means = ((groups.transform("sum") - ranks) / others.where(others > 0)).fillna(ranks.mean())
    return 1 - float(((means - ranks) ** 2).mean() / ranks.var()) if ranks.var() > 0 else 0.0


def _is_identifier(labels: pd.Series, numbers: Floats) -> bool:
    """Text that rarely repeats, or whole numbers that rarely do and are long or run in sequence."""
    if len(labels) < _ENOUGH_JOBS:
        return False
    numbers = numbers[np.isfinite(numbers)]
    if len(numbers) < len(labels) / 2:
        return bool((~labels.duplicated(keep=False)).mean() > 0.5)
    is_long = np.median(numbers) >= 100_000 and labels.nunique() > 0.8 * len(labels)
    is_run = labels.is_unique and (np.ptp(numbers) < 3 * len(numbers) or (np.diff(numbers) > 0).mean() > 0.9)
    return bool((numbers % 1 == 0).all() and (is_long or is_run))
