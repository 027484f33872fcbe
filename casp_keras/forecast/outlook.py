"""A forecast for the rows of one list: their quantiles, and scenarios of their session."""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from scipy import special

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.quantiles import LEVELS as PLANNER_LEVELS
from casp_keras.core.quantiles import SHARES
from casp_keras.core.queue import Conditions
from casp_keras.core.rules import Rules
from casp_keras.core.scenarios import Scenarios
from casp_keras.core.terms import Terms
from casp_keras.forecast.columns import DURATION, NO_SHOW, SPREAD
from casp_keras.forecast.draws import LEVELS, SCENARIOS, draw_no_shows, no_show_draws, sobol_ranks
from casp_keras.forecast.estimation import MIN_RELATIVE_SPREAD
from casp_keras.logs.routine import Routine
from casp_keras.solvers.placements import Placements

MAX_NO_SHOW_CHANCE = 0.98


@dataclass(frozen=True, eq=False)
class Outlook:
    """A forecast for the rows of one list.

    Attributes:
        estimates: Each row's estimates, in the columns of `FeatureEncoder.estimates`.
        rules: The rules, with each row's amounts and its chance of not coming.
        errors, correlation, longest: As in `Forecast`.
        corrections: (rows, levels): what a model adds to each row's log duration at the planner's levels.
        routine: How sessions run.
        busyness: As `WalkInRate.busyness`.
        turnovers: If they are learned, an outlook whose durations are the turnovers after the rows.
    """

    estimates: Floats
    rules: Rules
    seed: int
    errors: Floats
    correlation: float
    longest: float = np.inf
    least_spread: float = MIN_RELATIVE_SPREAD
    corrections: Floats | None = None
    routine: Routine = field(default=Routine())
    busyness: Floats | None = None
    turnovers: "Outlook | None" = None

    def corrected(self, quantiles: Floats, chances: Floats) -> "Outlook":
        """Return this outlook, adjusted to each row's `quantiles` at the planner's levels and its no-show chance."""
        own = self._durations(np.arange(len(quantiles)), self.estimates, at_planner_levels(self.errors))
        outlook = replace(self, corrections=np.log(quantiles / own))
        if self.rules.no_show is None:
            return outlook
        estimates = np.c_[self.estimates[:, :NO_SHOW], special.logit(chances)]
        return replace(outlook, estimates=estimates, rules=replace(self.rules, no_show=chances))

    def draw(self, rows: Ints, terms: Terms | None = None) -> Scenarios:
        """Draw scenarios of these rows as one session. With its `terms`, they have all that it meets."""
        durations = self._durations(rows, self.estimates[rows], self._errors(len(rows))).T
        rules = draw_no_shows(self.rules.at(rows), self.seed)
        if terms is None:
            return Scenarios(durations, rules, Conditions(servers=rules.servers))
        busyness = 1.0 if self.busyness is None else float(self.busyness[rows].mean())
        conditions = self.routine.draw(SCENARIOS, len(rows), terms, self.seed, durations.mean(axis=1), busyness)
        if self.turnovers is not None:
            # Shuffled, since they have the durations' draws. What a job's rules add is taken off.
            own = np.random.default_rng([self.seed, 11]).permutation(self.turnovers.draw(rows).durations)
            conditions = replace(conditions, turnovers=own - self.turnovers.means(rows) + rules.turnover)
        return Scenarios(durations, replace(rules, servers=terms.rules.servers), conditions)

    def with_servers(self, servers: int) -> "Outlook":
        return replace(self, rules=replace(self.rules, servers=servers))

    def placements(self, rows: Ints, costs: Costs, draws: slice = slice(None), positions: int = 0) -> Placements:
        """Draw scenarios of these (jobs, positions) rows.

        Each position has its own draws, whichever job takes it, so that orders are compared fairly. They are these
        `draws` of a list with so many `positions`.
        """
        positions = positions or rows.shape[1]
        durations = self._durations(rows, self.estimates[rows], self._errors(positions)[draws])
        rules = self.rules.at(rows).map(lambda values: np.broadcast_to(values[..., None], durations.shape))
        if rules.no_show is not None:
            rules = replace(rules, no_show=no_show_draws(positions, self.seed)[draws] < rules.no_show)
        return Placements(durations, rules, costs)

    def quantiles(self, row: int) -> Floats:
        """Return the quantiles of one row's duration, from the shortest to the longest."""
        return self._durations(np.array(row), self.estimates[row], self.errors)

    def at_levels(self, levels: Floats, rows: Ints | None = None) -> Floats:
        """Return the (rows, levels) quantiles of the durations."""
        rows = np.arange(len(self.estimates)) if rows is None else rows
        return self._durations(rows, self.estimates[rows], np.interp(levels, LEVELS, self.errors))

    def means(self, rows: Ints | None = None) -> Floats:
        """Return each row's mean duration, given that it comes."""
        return self.at_levels(np.array(PLANNER_LEVELS), rows) @ SHARES

    def _errors(self, jobs: int) -> Floats:
        return self.errors[correlated_ranks(jobs, self.correlation, self.seed)]

    def _durations(self, rows: Ints, estimates: Floats, errors: Floats) -> Floats:
        """Turn estimates and `errors` into durations. Errors run along the last axis, and `rows` spans the others."""
        logs = estimates[..., [DURATION]] + np.maximum(estimates[..., [SPREAD]], self.least_spread) * errors
        if self.corrections is not None:
            known = at_planner_levels(self.errors)
            place = np.interp(errors, known, np.arange(len(known)))
            below = np.minimum(place.astype(np.intp), len(known) - 2)
            lower, upper = (self.corrections[rows[..., None], level] for level in (below, below + 1))
            logs = np.minimum(logs, np.log(self.longest)) + lower + (place - below) * (upper - lower)
        return np.minimum(np.exp(logs), self.longest)


def at_planner_levels(errors: Floats) -> Floats:
    return np.interp(PLANNER_LEVELS, LEVELS, errors)


def no_show_chances(estimates: Floats) -> Floats:
    return np.minimum(special.expit(estimates[..., NO_SHOW]), MAX_NO_SHOW_CHANCE)


@lru_cache(maxsize=64)
def correlated_ranks(jobs: int, correlation: float, seed: int) -> Ints:
    """Draw (jobs, scenarios) ranks under a Gaussian copula. The no-shows use other Sobol dimensions."""
    normal = special.ndtri(LEVELS)
    own = normal[sobol_ranks(jobs, seed)]
    shared = normal[sobol_ranks(2 * jobs + 1, seed)[-1]]
    scores = np.sqrt(1 - correlation) * own + np.sqrt(correlation) * shared
    return np.minimum(special.ndtr(scores) * SCENARIOS, SCENARIOS - 1).astype(np.intp)
