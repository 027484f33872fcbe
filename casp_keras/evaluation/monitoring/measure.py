"""One quantity over time beside its forecast, and whether the gap is beyond chance and large enough to matter."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from casp_keras.core.arrays import Bools, Floats
from casp_keras.logs.sessions import Sessions

AS_EXPECTED = "as expected"
CHANGED = "changed"
TOO_LITTLE = "too little data"
MIN_SESSIONS = 5
MIN_JOBS = 20
# Stretches of this many latest sessions are also judged alone, so that a long log does not dilute a recent change.
_RECENT = (10, 30, 100)
# The shortest stretch can show only a gross change, which needs little of the error rate.
_WEIGHT_OF_SHORTEST = 0.25


class Risk(NamedTuple):
    """The chances of a false alarm that a check may take, in each direction."""

    rise: float
    fall: float

    def times(self, share: float) -> "Risk":
        return Risk(self.rise * share, self.fall * share)


# These chances of a false alarm add up to 4.5%.
RISKS = {
    "durations": Risk(0.005, 0.003),
    "kind": Risk(0.005, 0.003),
    "ranges": Risk(0.001, 0.003),
    "no-shows": Risk(0.012, 0.002),
    "waits": Risk(0.003, 0.001),
    "promise": Risk(0.003, 0.0),
    "categories": Risk(0.002, 0.0),
    "refit": Risk(0.002, 0.0),
}


def by_session(
    sessions: Sessions,
    counted: Bools,
    observed: Floats,
    expected: Floats,
    variance: Floats,
    gap: Floats | None = None,
) -> pd.DataFrame:
    """Return each session's sums over its `counted` rows.

    The `gap` is what is tested, by default observed less expected. A session's `variance` is that of its
    summed gaps, were the forecast right.
    """
    gap = observed - expected if gap is None else gap
    columns = {"jobs": 1.0 * counted, "observed": observed, "expected": expected, "gap": gap, "variance": variance}
    return pd.DataFrame(
        {name: sessions.pad(np.where(counted, values, 0.0), 0).sum(axis=1) for name, values in columns.items()}
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Measure:
    """A quantity to check, as observed and as expected in each session.

    Attributes:
        topic: One of `RISKS`.
        unit: "minutes", "share" or "cost". With `in_logs`, the sums are of logarithms.
        sums: Each session's sums, as `by_session` gives them, earliest first.
        learned_from: How many such jobs the model's own log had.
        matters: The least mean gap that is worth an alarm.
        dates: A label of each session's date, if some sessions share one. They then share their luck too.
        detail: Words for the verdict, such as the name of a kind of job.
    """

    topic: str
    name: str
    unit: str
    sums: pd.DataFrame
    learned_from: float
    matters: float
    in_logs: bool = False
    dates: Floats | None = None
    detail: str = ""

    def in_units(self, means: Floats) -> Floats:
        return np.exp(means) if self.in_logs else means

    def check(self, risk: Risk) -> "Check":
        """Return the check of the recent stretch with the clearest change, or of all sessions if none has changed."""
        total = len(self.sums)
        lengths = [*(length for length in _RECENT if 1.25 * length <= total), total]
        weights = np.array([_WEIGHT_OF_SHORTEST if length == _RECENT[0] else 1.0 for length in lengths])
        shares = weights / weights.sum()
        checks = [self._check_latest(length, risk.times(share)) for length, share in zip(lengths, shares, strict=True)]
        changed = [check for check in checks if check.status == CHANGED]
        return max(changed, key=lambda check: abs(check.gap) / check.margin, default=checks[-1])

    def _check_latest(self, length: int, risk: Risk) -> "Check":
        jobs, observed, expected, gaps, variances = self.sums.to_numpy()[-length:].T
        if self.dates is not None:
            of_date = np.unique(self.dates[-length:], return_inverse=True)[1]
            jobs = np.bincount(of_date, jobs)
            gaps = np.bincount(of_date, gaps)
        count = max(jobs.sum(), 1)
        sessions = np.count_nonzero(jobs)
        seen, forecast = self.in_units(np.array([observed.sum(), expected.sum()]) / count).tolist()
        gap = gaps.sum() / count
        margin = np.inf
        status = TOO_LITTLE
        if sessions >= MIN_SESSIONS and count >= MIN_JOBS:
            # Jobs share their luck, so sessions or dates are the unit. A few that happen to agree prove little.
            scatter = max(((gaps - gap * jobs) ** 2).sum() * sessions / (sessions - 1), variances.sum())
            # The model's own error is the same in every session, and does not average out.
            of_log = variances.sum() if self.dates is None else scatter
            error = np.sqrt(scatter / count**2 + of_log / count / self.learned_from)
            margin = max(error, 1e-9) * stats.t.isf(risk.rise if gap >= 0 else risk.fall, sessions - 1)
            status = CHANGED if abs(gap) > max(margin, self.matters) else AS_EXPECTED
        return Check(self, status, length, int(jobs.sum()), seen, forecast, float(gap), float(margin))


@dataclass(frozen=True, eq=False)
class Check:
    """A measure over the latest `sessions`. A mean `gap` within the `margin` may be chance."""

    measure: Measure
    status: str
    sessions: int
    jobs: int
    observed: float
    expected: float
    gap: float
    margin: float

    def shown(self, value: float) -> str:
        """Format the observed or the expected value, with its unit."""
        if not self.jobs:
            return "none"
        return {"share": f"{value:.1%}", "minutes": f"{value:,.1f} min", "cost": f"{value:,.1f}"}[self.measure.unit]
