"""What booking one caller at a time needs from a model, for given costs."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from casp_keras.core.costs import Costs
from casp_keras.core.rules import Rules
from casp_keras.forecast.callers.blind import POSITIONS, BlindForecast
from casp_keras.forecast.callers.demand import Demand
from casp_keras.forecast.callers.traits import Traits
from casp_keras.forecast.fitted import Forecast
from casp_keras.solvers.next_time import Lookahead


@dataclass(frozen=True, eq=False)
class Prospects:
    """A `blind` forecast that draws any job's scenarios, the effect of the callers `ahead`, and a `typical` caller."""

    blind: BlindForecast
    ahead: Lookahead
    typical: Traits

    @staticmethod
    @lru_cache(maxsize=64)
    def of(forecast: Forecast, demand: Demand, costs: Costs, rules: Rules, seed: int, scenarios: int) -> "Prospects":
        blind = BlindForecast.of(forecast, demand.sizes, seed)
        typical = demand.all_jobs(rules, costs).average().map(np.float32)
        drawn = blind.draw(typical, np.arange(POSITIONS))
        ahead = Lookahead.of(drawn.work, demand.sizes, float(np.mean(drawn.price)), costs, rules.servers)
        return Prospects(blind.first(scenarios), ahead, typical)

    @property
    def scenarios(self) -> int:
        return self.blind.errors.shape[1]
