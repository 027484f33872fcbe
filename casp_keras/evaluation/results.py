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
from casp_keras.core.costs import Costs
from casp_keras.core.rules import NO_RULES, Rules
from casp_keras.core.simulation import Outcome
from casp_keras.policies.methods import METHODS
from casp_keras.policies.validation import ENOUGH_SESSIONS

_RESAMPLES = 2000
_NO_COST = 1e-3
# The strongest policies without features come first.
_YARDSTICKS = ("ieo-no-features", "saa", "best-slots")
_LEARNED = ("ieo", "ieo-no-images")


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

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row per policy, cheapest first. Waits are per job that came; the rest is per session."""
        rows = {
            name: summarise(outcome, self.served)
            | dict(zip(("difference", "low", "high"), self.difference(name, self.baseline), strict=True))
            for name, outcome in self.outcomes.items()
        }
        return pd.DataFrame(rows).T.rename_axis("policy").sort_values("cost", kind="stable")

    def difference(self, policy: str, other: str, *, relative: bool = False) -> Difference:
        """How much more `policy` costs than `other`, or with `relative` what share more.

        The interval is a bootstrap over the paired sessions, and NaN if they are too few.
        """

        def excess(ours: Floats, theirs: Floats, axis: int = -1) -> Floats:
            scale = np.maximum(theirs.mean(axis), _NO_COST) if relative else 1.0
            return (ours - theirs).mean(axis) / scale

        pair = self.outcomes[policy].cost, self.outcomes[other].cost
        mean = float(excess(*pair))
        if not self.is_conclusive:
            return Difference(mean, np.nan, np.nan)
        options = {"n_resamples": _RESAMPLES, "batch": 100, "method": "percentile", "rng": self.seed}
        return Difference(mean, *map(float, stats.bootstrap(pair, excess, paired=True, **options).confidence_interval))

    @cached_property
    def verdict(self) -> list[str]:
        """The saving in a sentence, then what else the reader should know."""
        if not self.is_conclusive:
            return [
                f"The log is too short to tell: fewer than {ENOUGH_SESSIONS} sessions of two jobs or more were "
                "held out. Cross-validate, or come back with more sessions."
            ]
        sentences = self._saving(), self._use_of_images(), self._use_of_features(), self._better_rival()
        return [sentence for sentence in sentences if sentence]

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
            "policies": json.loads(self.table.to_json(orient="index")),
            "trade_off": None if self.trade_off is None else json.loads(self.trade_off.to_json(orient="records")),
        }

    def write_report(self, path: str | PathLike[str]) -> None:
        """Write one self-contained HTML page."""
        from casp_keras.evaluation.report import write_report

        write_report(self, Path(path))

    def __repr__(self) -> str:
        return "\n".join([self.table.round(2).to_string(), *self.verdict])

    def _saving(self) -> str:
        if self.headline == self.baseline or self.table["cost"][self.baseline] < _NO_COST:
            names = dict.fromkeys((self.headline, self.baseline))
            return " ".join(f"With {_phrase(name)}, a session costs {self.table['cost'][name]:,.1f}." for name in names)
        mean, low, high = self.difference(self.headline, self.baseline, relative=True)
        ours, theirs = _phrase(self.headline), _phrase(self.baseline)
        if high < 0 or low > 0:
            near, far = sorted((abs(low), abs(high)))
            change = f"{abs(mean):.1%} {'less' if high < 0 else 'more'}"
            return f"With {ours}, sessions cost {change} than with {theirs} (95% interval: {near:.1%} to {far:.1%})."
        finding = "The log is too short to tell" if high - low > 0.1 else "There is no clear saving"
        return f"{finding}: with {ours}, sessions cost from {-low:.1%} less to {high:.1%} more than with {theirs}."

    def _use_of_images(self) -> str:
        if "ieo" not in self.image_readers or "ieo-no-images" not in self.outcomes:
            return ""
        mean, _, high = self.difference("ieo", "ieo-no-images", relative=True)
        return (
            f"The images help: they cut the cost by {-mean:.1%}." if high < 0 else "The images do not measurably help."
        )

    def _use_of_features(self) -> str:
        without = next((name for name in _YARDSTICKS if name in self.outcomes), None)
        users = [name for name in self.table.index if name not in METHODS or METHODS[name].uses_features]
        users = [name for name in users if name not in self.image_readers]
        if not self.features or without is None or not users or self.table["cost"][without] < _NO_COST:
            return ""
        using = next((name for name in _LEARNED if name in users), users[0])
        mean, _, high = self.difference(using, without, relative=True)
        if high >= 0:
            return f"The features do not measurably help: {_phrase(using)} did not clearly beat {_phrase(without)}."
        # Between any other two, the gain need not come from the features.
        alike = using in _LEARNED and without == "ieo-no-features"
        return f"The features help: they cut the cost by {-mean:.1%}." if alike else ""

    def _better_rival(self) -> str:
        best = str(self.table.index[0])
        if best == self.baseline or self.difference(best, self.headline).high >= 0:
            return ""
        share = 1 - self.table["cost"][best] / self.table["cost"][self.headline]
        return f"The cheapest of all on these sessions, by a further {share:.1%}, was: {title(best)}."


def summarise(outcome: Outcome, served: Bools) -> dict[str, float]:
    means, waits = outcome.means(), outcome.waiting[served] if served.any() else np.zeros(1)
    return {
        "cost": means["cost"],
        "mean_wait": float(waits.mean()),
        "p90_wait": float(np.quantile(waits, 0.9)),
        "idle": means["idle"],
        "overtime": means["overtime"],
    }


def title(name: str) -> str:
    return METHODS[name].title if name in METHODS else name


def _phrase(name: str) -> str:
    phrases = {
        "ieo": "the learned schedule",
        "ieo-no-images": "a schedule learned without images",
        "ieo-no-features": "a schedule learned without features",
        "best-slots": "equal slots of the best length",
        "booked": "the times as booked",
    }
    return phrases.get(name, f'"{title(name)}"')
