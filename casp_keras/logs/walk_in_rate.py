"""What a model keeps of a log's walk-ins: how often they come, when, and how long they take."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats
from casp_keras.core.walk_ins import WalkIns
from casp_keras.files.cells.columns import plain_name, to_loose_labels
from casp_keras.files.cells.days import WEEKDAYS, weekday_of
from casp_keras.files.cells.spellings import COMMON_FROM
from casp_keras.logs.session_names import SessionNames

_WEEKDAY = "weekday"
_STEP = 10.0
_LEVELS = (np.arange(200) + 0.5) / 200
# The rate is followed for as long as this share of the sessions is open.
_STILL_OPEN = 0.1


@dataclass(frozen=True, kw_only=True)
class WalkInRate:
    """How walk-ins come to a session, for as long as it is open.

    Attributes:
        by_time: How many are expected by the opening, and by every 10 minutes after it.
        per_minute: Their mean rate, which holds after that.
        open_per_job: For how many minutes per booked job a session is open, if its closing time is not known.
        dispersion: The variance of a session's number of walk-ins, over its mean.
        durations: Their quantiles, where the session's booked jobs take the `usual` minutes on average.
        follows_pace: The power of a session's own mean duration, over the usual, by which they take longer.
        factors: For each session column and the weekday, how many times the usual number come at each common value.
        columns: The names of the session columns.
    """

    by_time: list[float]
    per_minute: float
    open_per_job: float
    dispersion: float
    durations: list[float]
    usual: float
    follows_pace: float
    factors: dict[str, dict[str, float]]
    columns: list[str]

    @classmethod
    def of(
        cls, seen: WalkIns, names: SessionNames, lengths: Floats, ends: Floats, jobs: Floats, paces: Floats
    ) -> "WalkInRate | None":
        """Learn from the walk-ins that some sessions have `seen`, or return None if they had none.

        Each session has its length or else NaN, the end of its last slot, its number of jobs and their mean duration.
        """
        if not seen.real.any():
            return None
        later = np.maximum(np.where(seen.real, seen.arrivals, 0).max(axis=1) - ends, 0)
        spans = np.where(np.isnan(lengths), ends + np.quantile(later, 0.9), np.maximum(lengths, _STEP))
        in_time = seen.arrivals <= spans[:, None]
        # Nelson and Aalen's estimate: each arrival counts by the number of sessions that were open then.
        arrivals = np.sort(seen.arrivals[in_time])
        counted = np.r_[0, np.cumsum(1 / (len(spans) - np.searchsorted(np.sort(spans), arrivals)))]
        knots = np.arange(0, np.quantile(spans, 1 - _STILL_OPEN) + _STEP / 2, _STEP)

        usual = float(np.nanmean(paces))
        relative = np.log(np.nan_to_num(paces / usual, nan=1.0).clip(0.1))[np.nonzero(seen.real)[0]]
        durations = seen.durations[seen.real]
        power = _slope(relative, np.log(durations.clip(usual / 20)))
        rate = cls(
            by_time=counted[np.searchsorted(arrivals, knots, side="right")].round(4).tolist(),
            per_minute=float(in_time.sum() / spans.sum()),
            open_per_job=float(spans.sum() / jobs.sum()),
            dispersion=1.0,
            durations=np.quantile(durations / np.exp(power * relative), _LEVELS).round(3).tolist(),
            usual=usual,
            follows_pace=power,
            factors={},
            columns=[str(name) for name in (*names.cells.columns, names.date) if name is not None],
        )
        counts = in_time.sum(axis=1)
        expected = rate._expected_by(spans)
        factors = {}
        for name, labels in _labels(names).items():
            factors[name] = _factors(labels, counts, expected)
            expected = expected * labels.map(factors[name]).fillna(1.0).to_numpy()
        dispersion = float(((counts - expected) ** 2).sum() / max(expected.sum(), 1e-9))
        return replace(rate, dispersion=dispersion, factors={name: own for name, own in factors.items() if own})

    def busyness(self, table: pd.DataFrame) -> Floats:
        """Return for each row how many times the usual number of walk-ins its session expects."""
        labels = _labels(SessionNames.of(table, np.arange(len(table)), self.columns))
        each = [labels[name].map(own).fillna(1.0) for name, own in self.factors.items() if name in labels]
        return np.prod([np.ones(len(table)), *each], axis=0)

    def draw(self, scenarios: int, span: float, paces: Floats | None, busyness: float, seed: int) -> WalkIns:
        """Draw the walk-ins of a session that is open for `span` minutes. `paces` are its jobs' mean durations."""
        rng = np.random.default_rng([seed, 9])
        times = np.r_[np.arange(0, span, _STEP), span]
        expected = self._expected_by(times)
        mean = max(busyness * expected[-1], 1e-9)
        # Rounding at random keeps the mean, and adds a sixth to the variance.
        variance = max(self.dispersion * mean - 1 / 6, 1e-3 * mean)
        counts = np.floor(rng.gamma(mean**2 / variance, variance / mean, scenarios) + rng.random(scenarios))
        shape = scenarios, int(counts.max())
        arrivals = np.interp(expected[-1] * rng.random(shape), expected, times)
        durations = rng.choice(self.durations, shape)
        if paces is not None:
            durations *= (paces[:, None] / self.usual) ** self.follows_pace
        return WalkIns.of(arrivals, durations, np.arange(shape[1]) < counts[:, None])

    def _expected_by(self, times: Floats) -> Floats:
        knots = _STEP * np.arange(len(self.by_time))
        return np.interp(times, knots, self.by_time) + self.per_minute * np.maximum(times - knots[-1], 0)


def _labels(names: SessionNames) -> dict[str, pd.Series]:
    labels = {plain_name(name): to_loose_labels(cells) for name, cells in names.cells.items()}
    readings = list(names.days.values())
    if readings and np.isfinite(readings).all() and not np.ptp(readings, axis=0).any():
        labels[_WEEKDAY] = pd.Series(np.array(WEEKDAYS)[weekday_of(readings[0])]).str.lower()
    return labels


def _factors(labels: pd.Series, counts: Floats, expected: Floats) -> dict[str, float]:
    """Return each common label's ratio of seen to expected, shrunk by how far the labels differ beyond chance."""
    sums = pd.DataFrame({"sessions": 1, "seen": counts, "expected": expected}).groupby(labels.to_numpy()).sum()
    sums = sums[sums["sessions"] >= COMMON_FROM]
    excess = ((sums["seen"] - sums["expected"]) ** 2 - sums["expected"]).sum()
    if excess <= 0:
        return {}
    prior = (sums["expected"] ** 2).sum() / excess
    return ((sums["seen"] + prior) / (sums["expected"] + prior)).round(3).to_dict()


def _slope(x: Floats, y: Floats) -> float:
    """Return the slope of y on x, between 0 and 1. With few points it is shrunk towards 0."""
    x = x - x.mean()
    return float(np.clip(x @ y / (x @ x + 2 * y.var() + 1e-9), 0, 1))
