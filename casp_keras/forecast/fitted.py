"""What new jobs may do: how long they take and whether they come, from the errors on held-out jobs."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special, stats

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.errors import warn
from casp_keras.core.quantiles import LEVELS as PLANNER_LEVELS
from casp_keras.core.rules import Rules
from casp_keras.core.scale import DurationScale
from casp_keras.forecast.encoding import Encoded, FeatureEncoder, Readings
from casp_keras.forecast.estimation import MIN_RELATIVE_SPREAD, seem_mistyped
from casp_keras.forecast.sampling import LEVELS, SCENARIOS, draw_no_shows, sobol_ranks, to_quantiles
from casp_keras.logs.log import Log
from casp_keras.logs.sessions import Sessions
from casp_keras.solvers.order import Placements

FOLDS = 10
MIN_SESSIONS_TO_SPLIT = 4
# A large error of a steady job, scaled to an erratic one, could give any duration.
_CEILING = 1.5
_MAX_CORRELATION, _MAX_NO_SHOW_CHANCE = 0.9, 0.98
# No honest feature explains so much of who comes.
_GIVEAWAY = 0.9


def session_folds(sessions: Sessions, seed: int) -> Ints:
    """Each row's fold. A session stays whole, unless there are too few."""
    rng = np.random.default_rng(seed)
    if len(sessions) < MIN_SESSIONS_TO_SPLIT:
        return rng.permutation(len(sessions.jobs)) % FOLDS
    return sessions.per_row(rng.permutation(len(sessions)) % FOLDS)


@dataclass(frozen=True, eq=False)
class Forecast:
    """A job's log duration is its estimate, plus `bias`, plus its relative spread times one of `errors`.

    Attributes:
        errors: Quantiles, over jobs that the estimates had not seen.
        correlation: Between the errors of two jobs in one session, as on a slow day.
        longest: No duration is drawn above this.
    """

    encoder: FeatureEncoder
    bias: float
    errors: Floats
    correlation: float
    longest: float

    @classmethod
    def fit(
        cls, readings: Readings, log: Log, folds: Ints, effect: Floats | float = 0.0, *, boosted: bool = False
    ) -> tuple["Forecast", Encoded]:
        """Also returns the log's cross-fitted encoding. `effect` is what else is known of each log duration."""
        durations, missed = log.durations / np.exp(effect), log.rules.no_show
        encoder, encoded = FeatureEncoder.fit(readings, durations, folds, missed, boosted=boosted)
        if missed is not None and np.mean((encoded[:, 2] - missed) ** 2) < (1 - _GIVEAWAY) * missed.var():
            warn("The features all but give away who did not come. Leave out any that is not known at booking.")

        used = (folds >= 0) & log.served
        errors = np.log(DurationScale.of(durations[used]).clip(durations[used])) - encoded[used, 0]
        spreads = np.exp(encoded[used, 1])
        errors[seem_mistyped(np.abs(errors - np.median(errors)), encoder.spread * spreads)] = np.median(errors)
        standard = (errors - errors.mean()) / spreads
        correlation = _correlation(standard, log.sessions.labels[used])
        longest = _CEILING * DurationScale.of(log.durations[used]).longest
        return cls(encoder, float(errors.mean()), to_quantiles(standard).round(4), correlation, longest), encoded

    def outlook(
        self, readings: Readings, rules: Rules, seed: int, effect: Floats | float = 0.0, estimates: Floats | None = None
    ) -> "Outlook":
        """`rules` has each row's wait cost. Give the encoder's `estimates` if they are at hand."""
        estimates = self.encoder.estimates(readings) if estimates is None else estimates.copy()
        estimates[:, 0] += effect + self.bias
        placed = self.encoder.effects_of_layout(readings)
        chances = _chances(estimates) if self.encoder.has_no_shows else None
        expected = replace(rules, no_show=chances)
        return Outlook(estimates, placed, expected, seed, self.errors, self.correlation, self.longest)

    def to_config(self, shared: FeatureEncoder | None) -> dict[str, Any]:
        """The encoder is left out if it is the policy's own."""
        return vars(self) | {"encoder": None if self.encoder is shared else self.encoder.to_config()}

    @classmethod
    def from_config(cls, config: dict[str, Any], shared: Any) -> "Forecast":
        encoder = shared if config["encoder"] is None else FeatureEncoder.from_config(config["encoder"])
        return cls(encoder, config["bias"], np.array(config["errors"]), config["correlation"], config["longest"])


@dataclass(frozen=True, eq=False)
class Outlook:
    """A forecast for the rows of one list.

    Attributes:
        estimates: As `FeatureEncoder.estimates` gives them.
        placed: The part of those that is due to a row's position and its session's size.
        rules: With each row's wait cost, and its chance of not coming.
        errors, correlation, longest: As in `Forecast`.
        corrections: (rows, levels): what a model adds to each row's log duration at the planner's levels.
    """

    estimates: Floats
    placed: Floats
    rules: Rules
    seed: int
    errors: Floats
    correlation: float
    longest: float = np.inf
    least_spread: float = MIN_RELATIVE_SPREAD
    corrections: Floats | None = None

    def corrected(self, quantiles: Floats, chances: Floats) -> "Outlook":
        """This outlook, bent to each row's `quantiles` at the planner's levels and its chance of not coming."""
        own = self._durations(np.arange(len(quantiles)), self.estimates, at_planner_levels(self.errors))
        outlook = replace(self, corrections=np.log(quantiles / own))
        if self.rules.no_show is None:
            return outlook
        estimates = np.c_[self.estimates[:, :2], special.logit(chances)]
        return replace(outlook, estimates=estimates, rules=replace(self.rules, no_show=chances))

    def draw(self, rows: Ints) -> tuple[Floats, Rules]:
        """(scenarios, jobs) durations of these rows as one session, and their rules."""
        durations = self._durations(rows, self.estimates[rows], self._errors(len(rows)))
        return durations.T, draw_no_shows(self.rules.at(rows), self.seed)

    def placements(self, rows: Ints, costs: Costs) -> Placements:
        """Each position has its own draws, whichever job takes it, so that orders are compared fairly."""
        estimates = (self.estimates - self.placed)[rows, None] + self.placed[rows]
        durations = self._durations(rows[:, None], estimates, self._errors(len(rows)))
        served = np.broadcast_to(True, durations.shape)
        if self.rules.no_show is not None:
            served = LEVELS[sobol_ranks(2 * len(rows), self.seed)[len(rows) :]] >= _chances(estimates)[:, :, None]
        wait_costs = costs.wait if self.rules.wait_cost is None else self.rules.wait_cost[rows, None, None]
        return Placements(durations, served, np.where(served, wait_costs, 0.0), self.rules.turnover, costs)

    def quantiles(self, row: int) -> Floats:
        """One row's durations, from the shortest to the longest."""
        return self._durations(np.array(row), self.estimates[row], self.errors)

    def at_levels(self, levels: Floats) -> Floats:
        """(rows, levels) quantiles of the durations."""
        return self._durations(np.arange(len(self.estimates)), self.estimates, np.interp(levels, LEVELS, self.errors))

    def _errors(self, jobs: int) -> Floats:
        return self.errors[_correlated_ranks(jobs, self.correlation, self.seed)]

    def _durations(self, rows: Ints, estimates: Floats, errors: Floats) -> Floats:
        """The `errors` run along the last axis, and the `rows` have the shape of the others."""
        logs = estimates[..., :1] + np.maximum(estimates[..., 1:2], self.least_spread) * errors
        if self.corrections is not None:
            known = at_planner_levels(self.errors)
            place = np.interp(errors, known, np.arange(len(known)))
            below = np.minimum(place.astype(np.intp), len(known) - 2)
            lower, upper = (self.corrections[rows[..., None], level] for level in (below, below + 1))
            logs = np.minimum(logs, np.log(self.longest)) + lower + (place - below) * (upper - lower)
        return np.minimum(np.exp(logs), self.longest)


def at_planner_levels(errors: Floats) -> Floats:
    return np.interp(PLANNER_LEVELS, LEVELS, errors)


def _chances(estimates: Floats) -> Floats:
    return np.minimum(special.expit(estimates[..., 2]), _MAX_NO_SHOW_CHANCE)


def _correlation(errors: Floats, sessions: Ints) -> float:
    """The mean product of the normal scores of two jobs in one session."""
    scores = special.ndtri((stats.rankdata(errors) - 0.5) / len(errors))
    counts = np.bincount(sessions)
    products = (np.bincount(sessions, scores) ** 2).sum() - scores @ scores
    return float(np.clip(products / max(counts @ (counts - 1), 1), 0, _MAX_CORRELATION))


@lru_cache(maxsize=64)
def _correlated_ranks(jobs: int, correlation: float, seed: int) -> Ints:
    """(jobs, scenarios) ranks under a Gaussian copula. The no-shows use other Sobol dimensions."""
    own, shared = (
        special.ndtri(LEVELS)[part] for part in (sobol_ranks(jobs, seed), sobol_ranks(2 * jobs + 1, seed)[-1])
    )
    scores = np.sqrt(1 - correlation) * own + np.sqrt(correlation) * shared
    return np.minimum(special.ndtr(scores) * SCENARIOS, SCENARIOS - 1).astype(np.intp)
