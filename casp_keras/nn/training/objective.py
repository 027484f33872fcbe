"""What `Scheduler`'s training minimises."""

from typing import NamedTuple

import keras
import numpy as np

from casp_keras.core.costs import Costs
from casp_keras.core.rules import Rules
from casp_keras.nn.loss import AbsoluteErrorLoss, LindleyPinballLoss, rule_arguments


class Objective(NamedTuple):
    """A loss and its typical size. Divided by that, one weight penalty suits every unit and cost ratio."""

    loss: keras.losses.Loss
    size: float

    @classmethod
    def of(cls, name: str, costs: Costs, rules: Rules, job_error: float, jobs: float) -> "Objective":
        """Make the objective for sessions of this many `jobs`, whose estimates are typically off by `job_error`."""
        if name == "absolute":
            return cls(AbsoluteErrorLoss(turnover=rules.common.extra_work), float(job_error * jobs))
        squared = name == "squared"
        wait = costs.wait if rules.wait_cost is None else float(rules.wait_cost.mean()) or costs.wait
        rate = wait + costs.idle
        quantile = np.clip(wait / rate, 0.01, 0.99)
        size = job_error ** (2 if squared else 1) * (jobs - 1) * np.sqrt(quantile * (1 - quantile))
        size *= rate / (costs.wait + costs.idle)
        return cls(LindleyPinballLoss(**costs.as_arguments(), **rule_arguments(rules), squared=squared), float(size))

    @property
    def monitor(self) -> str:
        """The name of the metric to stop by: the loss for separate estimation, which must know nothing of the costs."""
        return "val_loss" if isinstance(self.loss, AbsoluteErrorLoss) else "val_cost"
