"""Forecasts that the user brings, as columns of the list itself."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real

import numpy as np
import pandas as pd
from scipy import interpolate, special

from casp_keras.core.arrays import Floats
from casp_keras.core.errors import CaspError
from casp_keras.core.quantiles import SCORES, SHARES, log_variance, lognormal
from casp_keras.files.cells.columns import describe_cells, get_column, refuse_cells
from casp_keras.files.cells.durations import read_estimates

# The powers of a duration that may be nearest to normal: from the logarithm, at 0, to the duration itself.
_POWERS = np.linspace(0, 1, 11)
# How much steeper than the median slope a tail may be.
_STEEPER = 1.25
# No quantile is extrapolated to more than this multiple of the highest that was given.
_FURTHEST = 20.0
# This many minutes stand in for 0 on a log scale.
_NO_TIME = 1e-9


@dataclass(frozen=True, eq=False)
class Durations:
    """Each row's duration: its (rows, levels) `quantiles` at the planner's levels, and its `mean`.

    It is lognormal with this `log_median` and `spread`, but for any `corrections`, as in `Outlook`.
    """

    quantiles: Floats
    mean: Floats
    log_median: Floats
    spread: Floats
    corrections: Floats | None = None


@dataclass(frozen=True)
class MomentColumns:
    """The columns of each job's mean duration and standard deviation, for a lognormal duration."""

    mean: Hashable
    std: Hashable

    @property
    def names(self) -> list[Hashable]:
        return [self.mean, self.std]

    def read(self, table: pd.DataFrame, unit: str) -> Durations:
        mean, std = (read_estimates(get_column(table, name), unit) for name in self.names)
        refuse_cells(get_column(table, self.std), (mean == 0) & (std > 0), "0 for a job whose mean is 0")
        variance = log_variance(mean, std)
        with np.errstate(divide="ignore"):  # A job may take no time.
            log_median = np.log(mean) - variance / 2
        return Durations(lognormal(mean, std, SCORES), mean, log_median, np.sqrt(variance))


@dataclass(frozen=True)
class QuantileColumns:
    """The column of each job's quantile at each level, from the lowest level to the highest."""

    columns: Mapping[float, Hashable]

    @classmethod
    def of(cls, columns: object) -> "QuantileColumns":
        if not isinstance(columns, Mapping) or len(columns) < 2:
            raise CaspError(
                f"Quantiles must give the columns of two levels or more, such as 0.1, 0.5 and 0.9, but are {columns!r}."
            )
        for level, name in columns.items():
            if not (isinstance(level, Real) and 0 < float(level) < 1):
                raise CaspError(
                    f"A quantile's level must be above 0 and below 1, but that of {name!r} is {level!r}. "
                    "Write the 90th percentile as 0.9, and the shortest and longest durations as 0.01 and 0.99."
                )
            if not pd.api.types.is_hashable(name):
                raise CaspError(f"A quantile is a column's name, but that at {level} is {name!r:.60}. Name one.")
        return cls({float(level): columns[level] for level in sorted(columns)})

    @property
    def names(self) -> list[Hashable]:
        return list(self.columns.values())

    def read(self, table: pd.DataFrame, unit: str) -> Durations:
        given = {level: read_estimates(get_column(table, name), unit) for level, name in self.columns.items()}
        for lower, upper in pairwise(given):
            if (falls := given[upper] < given[lower] * (1 - 1e-9)).any():
                raise CaspError(
                    f"Quantiles must not cross, but {self.columns[upper]!r} at {upper:g} is below "
                    f"{self.columns[lower]!r} at {lower:g}: "
                    f"{describe_cells(get_column(table, self.columns[upper]), falls)}. "
                    "Check the levels. If a model gave them so, sort each row's quantiles."
                )
        quantiles = _at_planner_levels(special.ndtri(list(given)), np.column_stack(list(given.values())))
        logs = np.log(quantiles)
        spread = (logs[:, -1] - logs[:, -2]) / (SCORES[-1] - SCORES[-2])
        log_median = logs[:, -1] - spread * SCORES[-1]
        corrections = logs - log_median[:, None] - spread[:, None] * SCORES
        return Durations(quantiles, quantiles @ SHARES, log_median, spread, corrections)


def forecast_columns(mean: Hashable, std: Hashable, quantiles: object) -> MomentColumns | QuantileColumns:
    """Check that the arguments name a forecast in just one way, and return its columns."""
    given = [name for name, one in {"mean": mean, "std": std, "quantiles": quantiles}.items() if one is not None]
    if given not in (["mean", "std"], ["quantiles"]):
        raise CaspError(
            f"A forecast is either mean and std, or quantiles, but here it is {' and '.join(given) or 'missing'}. "
            "Give --mean and --std, or --quantiles."
        )
    return MomentColumns(mean, std) if quantiles is None else QuantileColumns.of(quantiles)


def _at_planner_levels(scores: Floats, given: Floats) -> Floats:
    """Turn (rows, levels) quantiles, at these normal scores, into those at the planner's levels.

    Each row is raised to the power under which it is nearest to a straight line over the scores, as a normal duration's
    quantiles are. Straight lines then join the quantiles, and go on beyond them. There they are at most a little
    steeper than is usual in the row, since a steep last step is more often a second peak than a long tail.
    """
    highest = np.maximum(given[:, -1:], _NO_TIME)
    shares = np.maximum(given / highest, _NO_TIME)
    bends = [_bend(scores, special.boxcox(shares, power)) for power in _POWERS]
    powers = np.where(given[:, 0] > 0, _POWERS[np.argmin(bends, axis=0)], 1.0)[:, None]  # 0 has no logarithm.
    values = special.boxcox(shares, powers)
    slopes = np.diff(values) / np.diff(scores)
    overall = np.ptp(values, axis=1) / np.ptp(scores)  # It serves where most quantiles are equal.
    steepest = np.maximum(_STEEPER * np.median(slopes, axis=1), overall / 4)[:, None]
    within = np.clip(SCORES, scores[0], scores[-1])
    beyond = np.minimum(np.where(within > SCORES, slopes[:, :1], slopes[:, -1:]), steepest) * (SCORES - within)
    lines = interpolate.make_interp_spline(scores, values, k=1, axis=1)(within) + beyond
    found = np.nan_to_num(special.inv_boxcox(np.minimum(lines, special.boxcox(_FURTHEST, powers)), powers))
    return np.maximum(found * highest, _NO_TIME)


def _bend(scores: Floats, values: Floats) -> Floats:
    """Return the share of each row's variance that no straight line explains. Rounding settles ties for the first."""
    centred = values - values.mean(axis=1, keepdims=True)
    direction = (scores - scores.mean()) / np.linalg.norm(scores - scores.mean())
    return np.round(1 - (centred @ direction) ** 2 / np.maximum((centred**2).sum(axis=1), 1e-300), 9)
