"""Scenarios of jobs in a session whose final size is not known yet."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from casp_keras.core.arrays import Ints
from casp_keras.forecast.callers.traits import Traits, place_effects
from casp_keras.forecast.columns import DURATION
from casp_keras.forecast.draws import LEVELS, SCENARIOS, sobol_ranks
from casp_keras.forecast.encoding import LAYOUT_KNOTS
from casp_keras.forecast.fitted import Forecast

# Later positions have no effects of their own, and use the draws of earlier ones again.
POSITIONS = LAYOUT_KNOTS[-1]


class Drawn(NamedTuple):
    """Drawn jobs, with scenarios along the last axis. `work` includes the extra work, and is 0 for a no-show."""

    durations: Any
    served: Any
    work: Any
    # This has no axis of scenarios. It is the cost of a minute's wait, times the chance that the job is there to wait.
    price: Any

    def at(self, index: Any) -> "Drawn":
        return Drawn._make(values[index] if np.ndim(values) else values for values in self)


@dataclass(frozen=True, eq=False)
class BlindForecast:
    """A forecast for a session of unknown size. Each position has its own draws, so no job's depend on another job.

    A job's duration matters to the time of the next, so each is forecast as one that has a successor.

    Attributes:
        effects: (positions, 3) what a position adds to `Traits`, on average over the sessions that go on beyond it.
        size_spread: (positions,) the standard deviation, over those sessions, of the effect on log duration.
        size_scores: (scenarios,) normal scores of that effect, which all jobs of a session share.
        errors: (positions, scenarios) draws from `Forecast.errors`.
        absences: (positions, scenarios) draws. A job is a no-show where its draw is below its chance. None if all come.
    """

    effects: np.ndarray
    size_spread: np.ndarray
    size_scores: np.ndarray
    errors: np.ndarray
    absences: np.ndarray | None
    longest: float

    @classmethod
    def of(cls, forecast: Forecast, sizes: Ints, seed: int) -> "BlindForecast":
        places = []
        for position in range(1, POSITIONS + 1):
            longer = sizes[sizes > position] if sizes.max() > position else np.array([position + 1])
            places.append(place_effects(forecast, sizes, np.full(len(longer), position), longer))
        # The first Sobol dimensions are the most even, and go to the first positions.
        ranks = sobol_ranks(2 * POSITIONS + 2, seed)
        normal = special.ndtri(LEVELS)
        of_day = ranks[0]
        of_size = ranks[1]
        own = ranks[2::2]
        of_absence = ranks[3::2]
        scores = np.sqrt(1 - forecast.correlation) * normal[own] + np.sqrt(forecast.correlation) * normal[of_day]
        return cls(
            effects=np.array([one.mean(axis=0) for one in places], np.float32),
            size_spread=np.array([one[:, DURATION].std() for one in places], np.float32),
            size_scores=normal[of_size].astype(np.float32),
            errors=np.interp(special.ndtr(scores) * SCENARIOS, np.arange(SCENARIOS) + 0.5, forecast.errors).astype(
                np.float32
            ),
            absences=LEVELS[of_absence].astype(np.float32) if forecast.encoder.has_no_shows else None,
            longest=float(forecast.longest),
        )

    def first(self, scenarios: int) -> "BlindForecast":
        """Keep only the first scenarios. They are spread as evenly as all of them if their number is a power of 2."""
        absences = None if self.absences is None else self.absences[:, :scenarios].copy()
        errors = self.errors[:, :scenarios].copy()
        size_scores = self.size_scores[:scenarios]
        return replace(self, errors=errors, absences=absences, size_scores=size_scores)

    def draw(self, jobs: Traits, positions: Any, xp: Any = np) -> Drawn:
        """Draw scenarios of jobs with these float32 traits, at positions from 0 that broadcast with them.

        `xp` is NumPy or `keras.ops`.
        """
        known = xp.minimum(positions, POSITIONS - 1)
        again = positions % POSITIONS
        placed = jobs.placed(xp.take(self.effects, known, axis=0))
        each = placed.map(lambda values: xp.expand_dims(values, -1))
        of_size = xp.expand_dims(xp.take(self.size_spread, known), -1) * self.size_scores
        sized = each._replace(log_duration=each.log_duration + of_size)
        durations = sized.durations(xp.take(self.errors, again, axis=0), self.longest, xp)
        if self.absences is None:
            return Drawn(durations, True, durations + each.extra_work, placed.wait_cost)
        served = xp.take(self.absences, again, axis=0) >= each.no_show_chance(xp)
        work = xp.where(served, durations + each.extra_work, 0.0)
        return Drawn(durations, served, work, placed.wait_cost * (1 - placed.no_show_chance(xp)))
