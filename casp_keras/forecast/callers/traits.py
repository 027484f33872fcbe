"""What is known of a job before it has a place in a session."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.rules import Rules
from casp_keras.forecast.columns import DURATION, NO_SHOW, SPREAD
from casp_keras.forecast.encoding import Readings, layout_of
from casp_keras.forecast.estimation import MIN_RELATIVE_SPREAD
from casp_keras.forecast.fitted import Forecast
from casp_keras.forecast.outlook import MAX_NO_SHOW_CHANCE

# The log odds of a no-show where there are none.
ALWAYS_COMES = -30.0


class Traits(NamedTuple):
    """Jobs' forecasts, wait costs and extra work, as arrays or tensors of one shape.

    The first three fields are the forecast for a job in the middle of a session, as `usual_layout` places it.
    """

    log_duration: Any
    spread: Any
    log_odds: Any
    wait_cost: Any
    extra_work: Any

    @classmethod
    def of(cls, forecast: Forecast, readings: Readings, effect: Floats | float, rules: Rules, costs: Costs) -> "Traits":
        """Forecast each row of `readings`, which must have the usual layout. The `rules` have each row's amounts."""
        estimates = forecast.estimates(readings)
        estimates[:, DURATION] += effect + forecast.bias
        estimates[:, SPREAD] = np.maximum(estimates[:, SPREAD], MIN_RELATIVE_SPREAD)
        wait_cost = costs.wait if rules.wait_cost is None else rules.wait_cost
        return cls(*np.broadcast_arrays(*by_column(estimates, ALWAYS_COMES), wait_cost, rules.extra_work))

    @classmethod
    def joined(cls, parts: Sequence["Traits"]) -> "Traits":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def map(self, change: Callable[[Any], Any]) -> "Traits":
        return Traits(*map(change, self))

    def at(self, index: Any) -> "Traits":
        return self.map(lambda values: values[index])

    def average(self) -> "Traits":
        """Return the traits of one job that has these jobs' mean duration and their mean chance of coming."""
        chance = self.no_show_chance().mean()
        return self.map(np.mean)._replace(
            log_duration=np.log(np.exp(self.log_duration).mean()), log_odds=np.log(chance / (1 - chance))
        )

    def no_show_chance(self, xp: Any = np) -> Any:
        return xp.minimum(1 / (1 + xp.exp(-self.log_odds)), MAX_NO_SHOW_CHANCE)

    def placed(self, effects: Any) -> "Traits":
        """Return these traits with the (..., 3) effects of a place in a session added."""
        return self._replace(
            log_duration=self.log_duration + effects[..., DURATION],
            spread=self.spread + effects[..., SPREAD],
            log_odds=self.log_odds + effects[..., NO_SHOW],
        )

    def durations(self, errors: Any, longest: float, xp: Any = np) -> Any:
        """Return the durations for draws of `Forecast.errors` that broadcast with the traits, up to `longest`."""
        return xp.minimum(xp.exp(self.log_duration + xp.maximum(self.spread, MIN_RELATIVE_SPREAD) * errors), longest)


NO_JOBS = Traits._make(np.empty(0) for _ in Traits._fields)


def usual_layout(sizes: Ints, rows: int = 1) -> tuple[Floats, ...]:
    """Return the `Readings.layout` of the middle job of a session of the median size, repeated for each row."""
    size = max(int(np.median(sizes)), 2)
    return layout_of(np.full(rows, size // 2), np.full(rows, size))


def place_effects(forecast: Forecast, sizes: Ints, position: Ints, size: Ints) -> Floats:
    """Return what each `position`, from 1, in a session of each `size` adds to a job's `Traits`, as (places, 3)."""
    layout = np.hstack(layout_of(position, size)) - np.hstack(usual_layout(sizes))
    return np.column_stack(by_column(layout @ forecast.encoder.layout_effects, 0.0))


def by_column(estimates: Floats, log_odds: float) -> list[Floats]:
    """Split estimates into their three columns, using `log_odds` for the third if they have only two."""
    return [*estimates.T, np.full(len(estimates), log_odds)][: NO_SHOW + 1]
