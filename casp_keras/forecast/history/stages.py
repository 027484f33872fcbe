"""Which groups of earlier jobs tell something of a later one, chosen by how well they would have foretold the log."""

from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.forecast.history.fading import Ledger
from casp_keras.forecast.visits import Keys

# The group of all jobs. The history's columns follow it, and then the features.
EVERYONE = 0
_NEVER_FADES = 1e9
_HALF_LIVES = (0.5, 1, 2, 4, 8, 16, 32, 64, 128, 256, 512, _NEVER_FADES)
# In jobs. The last all but switches a stage off.
_PRIORS = (0.25, 0.5, 1, 2, 4, 8, 16, 32, 64, 128, 256, 1024, 1e9)
# Whatever the log shows, the level of all jobs has to follow a change. By default its half-life is this many jobs.
_JOBS_TO_FOLLOW = 250
_PRIOR_TO_FOLLOW = 100
_SLOWEST_DAYS = 32
# In days. A longer pause, or a mistyped year, says nothing of how many jobs a day has.
_LONGEST_PAUSE = 14
# Where the log shows no drift, a level has to stand out from this multiple of its mean square there.
_DOUBT = 4.0
# In standard errors. Many settings are tried, so chance alone would pass a lower bar.
_SUPPORT = 2.5
_MOST_ROWS = 50_000


@dataclass(frozen=True)
class Stage:
    """A level: the fading mean of a `target`'s earlier errors in a `group`, as if `prior` more weight had none.

    A level whose square is not well above the `doubt` may be chance, and is shrunk further.
    """

    target: int
    group: int
    half_life: float
    prior: float
    doubt: float = 0.0

    def level(self, ledger: Ledger, found: tuple[Ints, Floats]) -> Floats:
        errors, weights = ledger.sums(found, self.half_life).T
        levels = errors / (weights + self.prior)
        return levels**3 / (levels**2 + self.doubt) if self.doubt else levels


def ledger_of(keys: Keys, days: Ints, errors: Floats, weights: Floats) -> Ledger:
    return Ledger(keys, days, np.column_stack([errors * weights, weights]))


def following(target: int, days: Ints, weight: float) -> Stage:
    """Return the stage that follows a change in all jobs, at next to no cost if there is none."""
    span = 1 + np.minimum(np.diff(np.unique(days)), _LONGEST_PAUSE).sum()
    return Stage(target, EVERYONE, float(_JOBS_TO_FOLLOW * span / len(days)), _PRIOR_TO_FOLLOW * weight)


class Search(NamedTuple):
    """A log's errors in one `target`, with their weights. Each job is foretold from `lead` days before it.

    Attributes:
        keys: Each group's key for each job.
        named: How many groups after the first the user has named. They need not prove their worth.
        judged: The jobs whose forward errors count.
    """

    target: int
    keys: list[Keys]
    named: int
    days: Ints
    errors: Floats
    weights: Floats
    judged: Bools
    lead: int

    def stages(self) -> list[Stage]:
        """Choose a stage for each group in turn, from the broadest, on what the stages before have left."""
        rows = np.flatnonzero(self.judged & (self.weights > 0))
        rows = np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_ROWS])
        if not len(rows):
            return []
        known = self.errors
        forward = self.errors[rows]
        stages = []
        for group in np.argsort([len(np.unique(keys)) for keys in self.keys], kind="stable").tolist():
            # A second stage lets a group have both a slow level and a quick one, as seasons and weather give.
            for is_first in (True, False):
                ledger = ledger_of(self.keys[group], self.days, known, self.weights)
                before = ledger.find(self.keys[group][rows], self.days[rows] - self.lead)
                trial = _Trial(ledger, before, forward, self.weights[rows], self.days[rows])
                if (stage := self._choose(group, trial, is_first)) is None:
                    break
                stages.append(stage)
                forward = forward - stage.level(ledger, before)
                known = known - stage.level(ledger, ledger.find(self.keys[group], self.days))
        return stages

    def _choose(self, group: int, trial: "_Trial", is_first: bool) -> Stage | None:
        unit = float(trial.weights.mean())
        tried = [Stage(self.target, group, days, jobs * unit) for days in _HALF_LIVES for jobs in _PRIORS]
        usual = None
        if is_first and group == EVERYONE:
            usual = following(self.target, self.days, unit)
            if not trial.is_clearly_better(usual, None):
                usual = replace(usual, doubt=_DOUBT * float(np.mean(usual.level(trial.ledger, trial.before) ** 2)))
            slowest = max(usual.half_life, _SLOWEST_DAYS)
            tried = [one for one in tried if one.prior <= usual.prior and usual.half_life <= one.half_life <= slowest]
        best = trial.best(tried or [usual])
        is_named = is_first and EVERYONE < group <= self.named
        return best if is_named or trial.is_clearly_better(best, usual) else usual


class _Trial(NamedTuple):
    """A group's ledger, and some jobs to foretell from it: their places in it, errors, weights and days."""

    ledger: Ledger
    before: tuple[Ints, Floats]
    errors: Floats
    weights: Floats
    days: Ints

    def best(self, stages: list[Any]) -> Stage:
        """Return the stage that leaves the least error. Of equals, it is the last, which does least."""
        losses: dict[Stage, float] = {}
        for half_life, alike in groupby(stages, lambda stage: stage.half_life):
            errors, weights = self.ledger.sums(self.before, half_life).T.copy()
            losses |= {one: self.weights @ (self.errors - errors / (weights + one.prior)) ** 2 for one in alike}
        return min(reversed(losses), key=losses.__getitem__)

    def is_clearly_better(self, stage: Stage, other: Stage | None) -> bool:
        """Tell whether a stage beats the other, or none, beyond chance. The jobs of a day share their luck."""
        gains = self.weights * (self._left_by(other) ** 2 - self._left_by(stage) ** 2)
        of_days = np.bincount(np.unique(self.days, return_inverse=True)[1], gains)
        return bool(of_days.sum() > _SUPPORT * np.linalg.norm(of_days - of_days.mean()) + 1e-6 * self.weights.sum())

    def _left_by(self, stage: Stage | None) -> Floats:
        return self.errors if stage is None else self.errors - stage.level(self.ledger, self.before)
