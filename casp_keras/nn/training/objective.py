"""What `Scheduler`'s training minimises."""

from typing import Any, NamedTuple

import keras
import numpy as np

from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, warn
from casp_keras.core.rules import Rules, durations_in
from casp_keras.nn.loss import AbsoluteErrorLoss, LindleyPinballLoss, rule_arguments
from casp_keras.nn.tensors import Tensor
from casp_keras.nn.training.batches import Examples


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

    @classmethod
    def of_own(cls, loss: Any, model: keras.Model, examples: Examples) -> "Objective":
        """Make the objective for a loss of the user's, whose size is what the untrained model gets on some examples."""
        x, y = examples.padded()
        wrapped = _OwnLoss(loss)
        size = abs(float(wrapped(y, model(x))))
        if not np.isfinite(size):
            raise CaspError(f"The loss must be finite, but is {size} before training. Padding has a duration of -1.")
        return cls(wrapped, size or 1.0)

    @property
    def monitor(self) -> str:
        """The name of the metric to stop by: the cost, or the loss itself if that aims at something else."""
        return "val_cost" if isinstance(self.loss, LindleyPinballLoss) else "val_loss"

    @property
    def plain_loss(self) -> Any:
        """The loss as a user would compile it."""
        return self.loss.loss if isinstance(self.loss, _OwnLoss) else self.loss


def check_agreement(loss: Any, costs: Costs, rules: Rules) -> None:
    """Check a `LindleyPinballLoss` of the user's against the costs and rules by which its times will be used."""
    if not isinstance(loss, LindleyPinballLoss):
        return
    if loss.servers != rules.servers:
        raise CaspError(f"The loss has servers={loss.servers}, and the rules {rules.servers}. Give both the same.")
    own = loss.costs.as_arguments() | rule_arguments(loss.rules)
    for name, value in (costs.as_arguments() | rule_arguments(rules)).items():
        if own[name] != value:
            warn(
                f"The loss has {name}={own[name]}, and the scheduler {value}. Times are learned by the loss, "
                "and scored by the scheduler's costs and rules. Give both the same."
            )
            return


class _OwnLoss(keras.losses.Loss):
    """A loss of the user's, on stacked targets. Only a `LindleyPinballLoss` gets more of them than the durations."""

    def __init__(self, loss: Any) -> None:
        # Keras divides a mean by the number of replicas, which a `Loss` has already done.
        super().__init__(name="own_loss", reduction="sum" if isinstance(loss, keras.losses.Loss) else "mean")
        self.loss = loss

    def call(self, y_true: Tensor, y_pred: Tensor) -> Tensor:
        targets = y_true if isinstance(self.loss, LindleyPinballLoss) else durations_in(y_true)
        return keras.ops.reshape(keras.ops.mean(self.loss(targets, y_pred)), (1,))
