"""Scenarios of a session of known size, whose jobs are known only by their kind."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.rules import Rules
from casp_keras.core.scenarios import Scenarios
from casp_keras.core.terms import Terms
from casp_keras.forecast.callers.traits import Traits, place_effects
from casp_keras.forecast.draws import LEVELS, SCENARIOS, no_show_draws, sobol_ranks
from casp_keras.forecast.fitted import Forecast
from casp_keras.forecast.outlook import correlated_ranks
from casp_keras.logs.routine import Routine
from casp_keras.solvers.placements import Placements


@dataclass(frozen=True, eq=False)
class Mixture:
    """A forecast by kind of job. Each of the `kinds` is a sample of the log's jobs; `sizes` are its session sizes."""

    forecast: Forecast
    sizes: Ints
    kinds: Sequence[Traits]
    rules: Rules
    routine: Routine
    seed: int
    busyness: float = 1.0

    def jobs(self, kinds: Ints, levels: Floats) -> Traits:
        """Pick jobs of these kinds, each at its level, from 0 to 1, in its kind's sample. The two arrays broadcast."""
        counts = np.array([len(kind.log_duration) for kind in self.kinds])
        firsts = counts.cumsum() - counts
        return Traits.joined(self.kinds).at(firsts[kinds] + (levels * counts[kinds]).astype(np.intp))

    def any_jobs(self, kinds: Ints) -> Traits:
        """Draw (..., positions, scenarios) jobs from the samples of these (..., positions) kinds."""
        size = kinds.shape[-1]
        return self.jobs(kinds[..., None], LEVELS[sobol_ranks(3 * size + 1, self.seed)[-size:]])

    def draw(self, jobs: Traits, terms: Terms, turn: int = 0) -> Scenarios:
        """Draw one session of (positions, scenarios) jobs. Another `turn` gives other durations and no-shows."""
        durations, rules = self._draw(jobs, turn)
        conditions = self.routine.draw(
            SCENARIOS, len(durations), terms, self.seed, durations.mean(axis=0), self.busyness
        )
        return Scenarios(durations.T, replace(rules.map(np.transpose), servers=terms.rules.servers), conditions)

    def placements(self, kinds: Ints, costs: Costs) -> Placements:
        """Draw scenarios of one job of each of these kinds, in each position."""
        each_anywhere = np.repeat(np.arange(len(self.kinds))[:, None], len(kinds), axis=1)
        durations, rules = self._draw(self.any_jobs(each_anywhere))
        return Placements(durations[kinds], rules.at(kinds), costs)

    def _draw(self, jobs: Traits, turn: int = 0) -> tuple[Floats, Rules]:
        """Return the durations and the rules of (..., positions, scenarios) jobs."""
        seed = self.seed + turn
        size = jobs.log_duration.shape[-2]
        effects = place_effects(self.forecast, self.sizes, np.arange(size) + 1, np.full(size, size))
        placed = jobs.placed(effects[:, None])
        errors = self.forecast.errors[correlated_ranks(size, self.forecast.correlation, seed)]
        durations = placed.durations(errors, self.forecast.longest)
        # What a job's own rules add goes with its duration, unless it is the last.
        durations += (jobs.extra_work - self.rules.common.extra_work) * (np.arange(size) < size - 1)[:, None]
        missed = no_show_draws(size, seed) < placed.no_show_chance() if self.forecast.encoder.has_no_shows else None
        prices = np.broadcast_to(jobs.wait_cost, durations.shape)
        return durations, replace(self.rules.without_breaks().common, no_show=missed, wait_cost=prices)
