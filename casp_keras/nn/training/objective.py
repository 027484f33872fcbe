"""What `Scheduler`'s training minimises."""

from typing import NamedTuple

import keras
import numpy as np

from casp_keras.core.costs import Costs
from casp_keras.nn.loss import AbsoluteErrorLoss, LindleyPinballLoss, cost_arguments


class Objective(NamedTuple):
    """A loss and its typical size. Divided by that, one weight penalty suits every unit and cost ratio."""

    loss: keras.losses.Loss
    size: float

    @classmethod
    def of(
        cls,
        name: str,
        costs: Costs,
        job_error: float,
        jobs: float,
        turnover: float = 0.0,
        mean_wait_cost: float | None = None,
    ) -> "Objective":
        if name == "absolute":
            return cls(AbsoluteErrorLoss(turnover=turnover), job_error * jobs)
        squared = name == "squared"
        rate = (mean_wait_cost or costs.wait) + costs.idle
        quantile = np.clip((mean_wait_cost or costs.wait) / rate, 0.01, 0.99)
        size = job_error ** (1 + squared) * (jobs - 1) * np.sqrt(quantile * (1 - quantile))
        size *= rate / (costs.wait + costs.idle)
        return cls(LindleyPinballLoss(**cost_arguments(costs), turnover=turnover, squared=squared), float(size))

    @property
    def monitor(self) -> str:
        """Estimating separately means knowing nothing of the costs, also when to stop."""
        return "val_loss" if isinstance(self.loss, AbsoluteErrorLoss) else "val_cost"
