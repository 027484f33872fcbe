"""Durations, features and orders that can be read, but would teach something false."""

from collections.abc import Hashable, Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.scale import DurationScale
from casp_keras.files.cells.columns import list_rows, to_labels
from casp_keras.files.cells.durations import read_spans
from casp_keras.files.cells.numbers import to_numbers
from casp_keras.files.cells.spellings import COMMON_FROM, misspellings
from casp_keras.files.cells.times import Times, kind_of_times
from casp_keras.logs.finding import Finding
from casp_keras.logs.log import Log

_ENOUGH_JOBS = 30
_SAMPLE = 20_000
# The share of the variance in the durations' ranks that no honest feature is likely to explain.
_GIVEAWAY = 0.95
_SORTED = 0.95
_MANY_ZEROS = 0.05


def suspicions(log: Log, order: Hashable | None) -> Iterator[Finding]:
    if not log.served.all():
        yield from _sorted_no_shows(log, order)
        log = log.only(log.served)
    yield from _freaks(log)
    if len(log.table) >= _ENOUGH_JOBS:
        yield from _zeros(log)
        if log.timeline.start is None or order is not None:  # Otherwise the starts confirm the order.
            yield from _sorted_durations(log, order)
        yield from _doubtful_features(log)
    yield from _misspelt_categories(log)


def explained_share(cells: pd.Series, ranks: pd.Series, *, is_clock: bool = False) -> float:
    """Return the share of the variance in the `ranks` that a column explains, as a number or as a category."""
    numbers = read_spans(cells) if is_clock else to_numbers(cells).values
    return max(_explained_by_number(numbers, ranks), _explained_by_category(to_labels(cells), ranks))


def gives_away(numbers: Floats, ranks: pd.Series) -> bool:
    return _explained_by_number(numbers, ranks) > _GIVEAWAY


def is_identifier(cells: pd.Series) -> bool:
    """Tell whether a column is text that rarely repeats, or whole numbers that rarely do and are long or sequential."""
    labels = to_labels(cells)
    numbers = to_numbers(cells).values
    labels = labels[labels != ""]
    numbers = numbers[np.isfinite(numbers)]
    if len(labels) < _ENOUGH_JOBS:
        return False
    if len(numbers) < len(labels) / 2:
        return bool((~labels.duplicated(keep=False)).mean() > 0.5)
    is_long = np.median(numbers) >= 100_000 and labels.nunique() > 0.8 * len(labels)
    is_run = labels.is_unique and (np.ptp(numbers) < 3 * len(numbers) or (np.diff(numbers) > 0).mean() > 0.9)
    return bool((numbers % 1 == 0).all() and (is_long or is_run))


def sample_rows(count: int) -> Ints:
    """Return a fixed random sample of row positions, large enough to judge a column by."""
    return np.sort(np.random.default_rng(0).permutation(count)[:_SAMPLE])


def _doubtful_features(log: Log) -> Iterator[Finding]:
    rows = sample_rows(len(log.table))
    ranks = pd.Series(log.durations[rows]).rank()
    clocks = {}
    for name in log.features:
        cells = log.table[name].iloc[rows]
        kind = None if name in (*log.categories, *log.text) else kind_of_times(cells)
        if kind is not None:
            clocks[name] = Times.of(cells).clock
        if explained_share(cells, ranks, is_clock=kind == "clock") > _GIVEAWAY:
            yield _giveaway(f"Feature {name!r} all but gives")
        elif kind is None and name not in log.text and is_identifier(cells):
            yield Finding(
                "identifier",
                f"Feature {name!r} looks like an identifier: most of its values occur only once. "
                "It can tell little about new jobs, so leave it out of --features. "
                "If it is free text, name it in --text.",
            )
    for one, other in combinations(clocks, 2):
        if gives_away((clocks[other] - clocks[one]) % MINUTES_PER_DAY, ranks):
            yield _giveaway(f"Features {one!r} and {other!r} together all but give")


def _misspelt_categories(log: Log) -> Iterator[Finding]:
    for cells in (log.table[name] for name in log.features if name not in log.text):
        sample = cells.head(_SAMPLE // 10)
        if to_numbers(sample).is_text.mean() > 0.5 and kind_of_times(sample) is None:
            labels = to_labels(cells)
            counts = labels.value_counts()
            for message in misspellings(cells, labels, counts.index[counts == 1], counts.index[counts >= COMMON_FROM]):
                yield Finding("misspelt", message)


def _freaks(log: Log) -> Iterator[Finding]:
    middle, high = np.quantile(log.durations[log.durations > 0], [0.5, 0.9])
    # The second bound catches a placeholder such as 9999 that is too common to be a freak.
    freaks = log.durations > min(DurationScale.of(log.durations).longest, max(30 * middle, 10 * high))
    if freaks.any():
        yield Finding(
            "freaks",
            f"The duration in {list_rows(log.table.index[freaks])} is far above the rest: up to "
            f"{log.durations.max():,.0f} minutes, where the median is {middle:,.1f}. If that is a mistake, correct it, "
            "or leave it out with --drop.",
        )


def _zeros(log: Log) -> Iterator[Finding]:
    if (zeros := log.durations == 0).mean() > _MANY_ZEROS:
        yield Finding(
            "zeros",
            f"{zeros.mean():.0%} of the jobs took no time: {list_rows(log.table.index[zeros])}. That misleads the "
            "estimates of the others. If they did not come, mark them with --no-show (Rules.no_show).",
        )


def _sorted_no_shows(log: Log, order: Hashable | None) -> Iterator[Finding]:
    """Report no-shows that come first or last, as in a file sorted by status or by start time, which they lack."""
    came = log.sessions.pad(log.served, False)
    missed = log.sessions.pad(~log.served, False)
    pairs = came.sum(axis=1) * missed.sum(axis=1)
    if np.count_nonzero(pairs) < _ENOUGH_JOBS / 3:
        return
    later = came.cumsum(axis=1)[missed].sum() / pairs.sum()
    if max(later, 1 - later) >= _SORTED:
        yield Finding(
            "sorted-no-shows",
            f"The no-shows come {'last' if later > 0.5 else 'first'} in their sessions, so a job's place gives away "
            "who misses and the saving will not come true. Give the booked order with --order (order).",
            is_doubt=True,
            is_fault=order is None,
        )


def _sorted_durations(log: Log, order: Hashable | None) -> Iterator[Finding]:
    steps = np.diff(log.sessions.pad(log.durations), axis=1)[log.sessions.followed[:, :-1]]
    rising = (steps > 0).sum()
    falling = (steps < 0).sum()
    # In a sorted file cut into sessions by count, most neighbours are equal, and only the whole file shows it.
    whole = np.diff(log.durations[log.sessions.jobs])
    is_sorted = np.count_nonzero(whole) >= 3 and ((whole >= 0).all() or (whole <= 0).all())
    if is_sorted or (rising + falling >= _ENOUGH_JOBS / 2 and max(rising, falling) >= _SORTED * (rising + falling)):
        source = "The rows are" if order is None else f"By {order!r}, each session is"
        yield Finding(
            "sorted-durations",
            f"{source} sorted by duration, so a job's place gives its duration away and the saving will not "
            "come true. Give the order in which the jobs were served with --order (order), or shuffle the rows.",
            is_doubt=True,
            is_fault=order is None,
        )


def _giveaway(subject: str) -> Finding:
    advice = "If that is not known at booking, the saving will not come true: leave it out of --features."
    return Finding("giveaway", f"{subject} the duration away. {advice}")


def _explained_by_number(numbers: Floats, ranks: pd.Series) -> float:
    known = np.isfinite(numbers)
    if known.sum() < len(ranks) / 2 or np.ptp(numbers[known]) == 0 or np.ptp(ranks[known]) == 0:
        return 0.0
    return float(np.corrcoef(pd.Series(numbers[known]).rank(), ranks[known])[0, 1] ** 2)


def _explained_by_category(labels: pd.Series, ranks: pd.Series) -> float:
    """Return the share of variance explained when each job is predicted by the others of its category."""
    groups = ranks.groupby(labels.to_numpy())
    others = groups.transform("size") - 1
    means = ((groups.transform("sum") - ranks) / others.where(others > 0)).fillna(ranks.mean())
    return 1 - float(((means - ranks) ** 2).mean() / ranks.var()) if ranks.var() > 0 else 0.0
