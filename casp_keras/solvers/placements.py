"""What the search for an order needs of a forecast."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.rules import Rules, Workload
from casp_keras.solvers.shared_queue import SharedQueue


@dataclass(frozen=True, eq=False)
class Placements:
    """Scenarios of each job in each position. The durations and the rules' arrays are (jobs, positions, scenarios)."""

    durations: Floats
    rules: Rules
    costs: Costs

    def of(self, orders: Ints, scenarios: int | None = None) -> tuple[Floats, Floats]:
        """Return the work and the prices of waiting for (..., jobs) orders, each as (..., scenarios, jobs)."""

        def ordered(values: NDArray[Any]) -> NDArray[Any]:
            return np.swapaxes(values[orders, np.arange(orders.shape[-1]), :scenarios], -1, -2)

        workload = Workload.of_checked(ordered(self.durations), self.rules.map(ordered), self.costs)
        return workload.work, workload.every_price(self.costs)

    def queue(self, order: Ints, scenarios: int) -> SharedQueue:
        work, prices = self.of(order, scenarios)
        return SharedQueue.of(work, self.costs, Rules(wait_cost=prices, servers=self.rules.servers))
