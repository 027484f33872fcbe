"""What a comparison found: its table, its intervals and its verdict in words."""

import json
from collections.abc import Hashable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.breaks import NO_BREAKS, Breaks
from casp_keras.core.costs import Costs
from casp_keras.core.recursion import Outcome
from casp_keras.core.rules import NO_RULES, Rules
from casp_keras.evaluation.like_for_like import LikeForLike
from casp_keras.evaluation.verdict import NO_COST, verdict
from casp_keras.logs.finding import Finding
from casp_keras.logs.inference import Agreement
from casp_keras.policies.validation import ENOUGH_SESSIONS

_RESAMPLES = 2000


class Difference(NamedTuple):
    """The mean difference in cost per session, and its 95% interval."""

    mean: float
    low: float
    high: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison:
    """The result of `compare`. Arrays are (held-out sessions, jobs) in minutes, earliest session first.

    Attributes:
        baseline: The name of the policy that differences are taken from.
        start_times: Each policy's schedule.
        durations: What the jobs really took, padded with -1.
        no_shows: The jobs that did not come, whose durations are 0.
        outcomes: Each policy's `Outcome`.
        trade_off: Waiting and idle time at several cost ratios, if asked for.
        image_readers: The policies that saw the images. The others ignored them.
        findings: What the log's checks found, each with its `kind`, its `message` and whether it `is_doubt`.
        agreement: The booked times as replayed, beside what the whole log records, if it has those and the starts.
        assumptions: What the replay takes for granted.
        like_for_like: The first policy's mean wait when it is scaled to the baseline's mean finish.
        left_out: How many of the table's rows were not used, by reason.
        opening: The clock time at which the sessions open, in minutes, if they have much the same.
    """

    costs: Costs
    baseline: str
    start_times: dict[str, Floats]
    durations: Floats
    outcomes: dict[str, Outcome]
    training_sessions: int
    folds: int | None
    features: list[Hashable]
    trade_off: pd.DataFrame | None
    seed: int
    image_readers: list[str] = field(default_factory=list)
    rules: Rules = NO_RULES
    no_shows: Bools = field(default_factory=lambda: np.array(False))
    findings: list[Finding] = field(default_factory=list)
    agreement: Agreement | None = None
    assumptions: list[str] = field(default_factory=list)
    like_for_like: LikeForLike | None = None
    left_out: dict[str, int] = field(default_factory=dict)
    opening: float | None = None
    breaks: Breaks = NO_BREAKS

    @property
    def served(self) -> Bools:
        """False for padding and no-shows."""
        return (self.durations >= 0) & ~self.no_shows

    @property
    def headline(self) -> str:
        """The policy that the verdict is about. It is the first, since picking the winner would flatter it."""
        return next(iter(self.outcomes))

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
        """Whether the first policy is another than the baseline, and that has a cost to save on."""
        return self.headline != self.baseline and self.outcomes[self.baseline].cost.mean() >= NO_COST

    @property
    def saving(self) -> float | None:
        """The share of the baseline's cost that the verdict claims to save; None if it claims none."""
        if self.doubts or not self.has_two_sides:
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
            for name, outcome in self.outcomes.items()
        }
        return pd.DataFrame(rows).T.rename_axis("policy").sort_values("cost", kind="stable")

    def difference(self, policy: str, other: str, *, relative: bool = False) -> Difference:
        """How much more `policy` costs than `other`, or with `relative` what share more.

        The interval is a bootstrap over the paired sessions, and NaN if they are too few.
        """

        def excess(ours: Floats, theirs: Floats, axis: int = -1) -> Floats:
            scale = np.maximum(theirs.mean(axis), NO_COST) if relative else 1.0
            return (ours - theirs).mean(axis) / scale

        pair = self.outcomes[policy].cost, self.outcomes[other].cost
        mean = float(excess(*pair))
        if not self.is_conclusive:
            return Difference(mean, np.nan, np.nan)
        # Plain percentiles are too narrow for few sessions. These are widened as Student's t is over the normal.
        count = len(pair[0])
        level = 2 * stats.norm.cdf(stats.t.ppf(0.975, count - 1) * np.sqrt(count / (count - 1))) - 1
        options = {
            "n_resamples": _RESAMPLES,
            "batch": 100,
            "method": "percentile",
            "confidence_level": level,
            "rng": self.seed,
        }
        return Difference(mean, *map(float, stats.bootstrap(pair, excess, paired=True, **options).confidence_interval))

    @cached_property
    def verdict(self) -> list[str]:
        """The saving, the waits and the finish in a sentence or two, then what else the reader should know."""
        return verdict(self)

    def to_dict(self) -> dict[str, Any]:
        """The figures and the verdict, as plain values for JSON."""
        return {
            "costs": asdict(self.costs),
            "rules": asdict(self.rules),
            "baseline": self.baseline,
            "training_sessions": self.training_sessions,
            "held_out_sessions": len(self.durations),
            "folds": self.folds,
            "image_readers": self.image_readers,
            "verdict": self.verdict,
            "saving": self.saving,
            "doubts": self.doubts,
            "findings": [{"kind": one.kind, "message": one.message, "is_doubt": one.is_doubt} for one in self.findings],
            "agreement": self.agreement and asdict(self.agreement),
            "assumptions": self.assumptions,
            "like_for_like": self.like_for_like and self.like_for_like._asdict(),
            "left_out": self.left_out,
            "opening": self.opening,
            "policies": json.loads(self.table.to_json(orient="index")),
            "trade_off": None if self.trade_off is None else json.loads(self.trade_off.to_json(orient="records")),
        }

    def write_report(self, path: str | PathLike[str]) -> None:
        """Write one self-contained HTML page."""
        from casp_keras.evaluation.report import write_report

        write_report(self, Path(path))

    def __repr__(self) -> str:
        return "\n".join([self.table.round(2).to_string(), *self.verdict])


def summarise(outcome: Outcome, served: Bools) -> dict[str, float]:
    means, waits = outcome.means(), outcome.waiting[served] if served.any() else np.zeros(1)
    return {
        "cost": means["cost"],
        "mean_wait": float(waits.mean()),
        "p90_wait": float(np.quantile(waits, 0.9)),
        "idle": means["idle"],
        "overtime": means["overtime"],
    }
