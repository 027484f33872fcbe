"""What a comparison found: its table and its intervals."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.breaks import Breaks
from casp_keras.core.costs import Costs
from casp_keras.core.promise import Promise, could_wait
from casp_keras.core.queue import TIE
from casp_keras.core.recursion import Outcome
from casp_keras.core.replay import Replayed
from casp_keras.core.rules import Rules
from casp_keras.evaluation.groups import Groups
from casp_keras.evaluation.insight import Insight
from casp_keras.evaluation.like_for_like import LikeForLike
from casp_keras.evaluation.sampling_error import Estimate
from casp_keras.evaluation.words import Words
from casp_keras.logs.finding import Finding
from casp_keras.logs.inference import Agreement
from casp_keras.policies.validation import ENOUGH_SESSIONS

NO_COST = 1e-3
# An interval of savings that spans more than this tells little.
WIDE_INTERVAL = 0.1
_RESAMPLES = 2000


class Difference(NamedTuple):
    """The mean difference in cost per session, and its 95% interval."""

    mean: float
    low: float
    high: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Results:
    """The figures of a `Comparison`, which documents them."""

    costs: Costs
    baseline: str
    start_times: dict[str, Floats]
    durations: Floats
    outcomes: dict[str, Replayed]
    training_sessions: int
    folds: int | None
    features: list[Hashable]
    trade_off: pd.DataFrame | None
    seed: int
    ways: dict[str, str]
    image_readers: list[str]
    rules: Rules
    no_shows: Bools
    findings: list[Finding]
    agreement: Agreement | None
    assumptions: list[str]
    left_out: dict[str, int]
    opening: float | None
    breaks: Breaks
    has_closing: bool
    can_overrun: Bools
    words: Words
    servers: Ints
    shifts: pd.DataFrame | None
    promise: Promise | None
    insight: Insight | None
    sessions_a_year: float | None
    # These two are worked out from the others.
    like_for_like: LikeForLike | None = None
    groups: Groups | None = None

    @property
    def served(self) -> Bools:
        """Whether each job came. It is False for padding and no-shows."""
        return (self.durations >= 0) & ~self.no_shows

    @property
    def headline(self) -> str:
        """The policy that the verdict is about. It is the first, since picking the winner would flatter it."""
        return next(iter(self.outcomes))

    @property
    def is_only_a_trade(self) -> bool:
        """Whether waits are no shorter at the baseline's finish. That says nothing where nobody waited."""
        if self.like_for_like is None:
            return False
        return 0 < round(self.table["mean_wait"][self.baseline], 1) <= round(self.like_for_like.mean_wait, 1)

    @property
    def way(self) -> str:
        """The way of booking that the verdict is about."""
        return next(iter(self.ways))

    @property
    def priced(self) -> str:
        """The name of the first policy's row in the chosen way of booking. Without a promise, that is the headline."""
        return self.ways[self.way]

    @property
    def overruns(self) -> tuple[float, float] | None:
        """The share of sessions that overrun with the headline, and with the baseline; None without closing times."""
        if not self.can_overrun.any():
            return None
        return self.table["overrun_share"][self.headline], self.table["overrun_share"][self.baseline]

    def kept(self, policy: str) -> Estimate:
        """Estimate the share within the promise's target, or else the mean wait, of jobs that could have to wait."""
        assert self.promise is not None
        scores = self.promise.scores(self.outcomes[policy].waiting)
        return Estimate.of(scores, could_wait(self.served, self.servers))

    @property
    def is_conclusive(self) -> bool:
        """Whether enough sessions were held out for intervals. Those of one job have nothing to schedule."""
        return int((self.durations[:, 1:2] >= 0).sum()) >= ENOUGH_SESSIONS

    @property
    def doubts(self) -> list[str]:
        """Why the replay is not true of the log, and what to try. While there are any, no saving is claimed."""
        return [finding.message for finding in self.findings if finding.is_doubt]

    @property
    def has_two_sides(self) -> bool:
        """Whether the first policy differs from the baseline, and the baseline has a cost to save on."""
        return self.headline != self.baseline and self.outcomes[self.baseline].cost.mean() >= NO_COST

    @property
    def saving(self) -> float | None:
        """The share of the baseline's cost that the verdict claims to save; None if it claims none."""
        if self.doubts or self.promise or not self.has_two_sides:
            return None
        mean, _, high = self.difference(self.headline, self.baseline, relative=True)
        return -mean if high < 0 else None

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row per policy, cheapest first. Waits are per job that came; the rest is per session."""
        rows = {
            name: summarise(outcome, self.served)
            | dict(zip(("difference", "low", "high"), self.difference(name, self.baseline), strict=True))
            | {"finish": float(outcome.finish.mean())}
            | _of_overruns(outcome, self.can_overrun)
            | _of_walk_ins(outcome)
            | ({} if self.promise is None else {"promise": self.kept(name).mean})
            for name, outcome in self.outcomes.items()
        }
        return pd.DataFrame(rows).T.rename_axis("policy").sort_values("cost", kind="stable")

    def difference(self, policy: str, other: str, *, relative: bool = False) -> Difference:
        """Return how much more `policy` costs than `other`, or with `relative` what share more.

        The interval is a bootstrap over the paired sessions, and NaN if they are too few.
        """
        pair = self.outcomes[policy].cost, self.outcomes[other].cost
        return paired_difference(*pair, self.seed, relative=relative, with_interval=self.is_conclusive)


def paired_difference(
    costs: Floats, others: Floats, seed: int, *, relative: bool, with_interval: bool = True
) -> Difference:
    """Compare the costs of the same sessions under two policies, as `Results.difference` does."""

    def excess(ours: Floats, theirs: Floats, axis: int = -1) -> Floats:
        scale = np.maximum(theirs.mean(axis), NO_COST) if relative else 1.0
        return (ours - theirs).mean(axis) / scale

    mean = float(excess(costs, others))
    if not with_interval:
        return Difference(mean, np.nan, np.nan)
    # Plain percentiles are too narrow for few sessions. These are widened as Student's t is over the normal.
    count = len(costs)
    level = 2 * stats.norm.cdf(stats.t.ppf(0.975, count - 1) * np.sqrt(count / (count - 1))) - 1
    options = {"n_resamples": _RESAMPLES, "batch": 100, "method": "percentile", "confidence_level": level, "rng": seed}
    interval = stats.bootstrap((costs, others), excess, paired=True, **options).confidence_interval
    return Difference(mean, float(interval.low), float(interval.high))


def _of_overruns(outcome: Replayed, can_overrun: Bools) -> dict[str, float]:
    return {"overrun_share": float((outcome.overtime[can_overrun] > TIE).mean())} if can_overrun.any() else {}


def _of_walk_ins(outcome: Replayed) -> dict[str, float]:
    count = outcome.walk_ins.sum()
    return {"walk_in_wait": float(outcome.walk_in_waiting.sum() / count)} if count else {}


def summarise(outcome: Outcome, served: Bools) -> dict[str, float]:
    means = outcome.means()
    waits = outcome.waiting[served] if served.any() else np.zeros(1)
    return {
        "cost": means["cost"],
        "mean_wait": float(waits.mean()),
        "p90_wait": float(np.quantile(waits, 0.9)),
        "idle": means["idle"],
        "overtime": means["overtime"],
    }
