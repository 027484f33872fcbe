"""What `Scheduler`'s training minimises."""

import inspect
from functools import partial
from typing import Any, NamedTuple

import keras
import numpy as np

from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, warn
from casp_keras.core.rules import NO_RULES, Rules, durations_in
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
    def of_own(cls, loss: Any, costs: Costs, rules: Rules, model: keras.Model, examples: Examples) -> "Objective":
        """Make the objective for a loss of the user's, whose size is what the untrained model gets on some examples."""
        is_ours = isinstance(loss, LindleyPinballLoss)
        if is_ours:
            _warn_of_other_costs(loss, costs)
        elif rules.wait_cost is not None:
            warn("A loss of your own is not given each job's wait cost. Use a LindleyPinballLoss for those.")
        wrapped = _OwnLoss(_with_rules(loss, rules), takes_stacked=is_ours or rules.no_show is not None)
        x, y = examples.padded()
        try:
            size = abs(float(wrapped(y, model(x))))
        except Exception as error:
            given = "what Rules.stack gives" if wrapped.takes_stacked else "(sessions, jobs) durations"
            error.add_note(f"The loss is called with {given}, and (sessions, jobs) allowances.")
            raise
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


def _warn_of_other_costs(loss: LindleyPinballLoss, costs: Costs) -> None:
    own = loss.costs.as_arguments()
    if unlike := [(name, value) for name, value in costs.as_arguments().items() if own[name] != value]:
        name, value = unlike[0]
        warn(
            f"The loss has {name}={own[name]}, and the scheduler {value}. Times are learned by the loss, "
            "and scored by the scheduler's costs. Give both the same."
        )


def _with_rules(loss: Any, rules: Rules) -> Any:
    """Hand the turnover and the servers to a function. Refuse a loss that would learn times for other rules."""
    plain = rule_arguments(NO_RULES)
    taken = {} if isinstance(loss, keras.losses.Loss) else inspect.signature(loss).parameters
    handed = {name: value for name, value in rule_arguments(rules).items() if name in taken}
    for name, value in rule_arguments(rules).items():
        if name not in taken and getattr(loss, name, plain[name]) != value:
            has = f"has {name}={getattr(loss, name)}" if hasattr(loss, name) else f"takes no {name}"
            raise CaspError(
                f"The rules have {name}={value:g}, but the loss {has}. Give a Keras loss the same {name}, "
                "or a function an argument of that name to pass to waiting_and_idle."
            )
    return partial(loss, **handed) if handed else loss


class _OwnLoss(keras.losses.Loss):
    """A loss of the user's, on stacked targets. Unless it `takes_stacked`, it gets only the durations."""

    def __init__(self, loss: Any, *, takes_stacked: bool) -> None:
        # Keras divides a mean by the number of replicas, which a `Loss` has already done.
        super().__init__(name="own_loss", reduction="sum" if isinstance(loss, keras.losses.Loss) else "mean")
        self.loss = loss
        self.takes_stacked = takes_stacked

    def call(self, y_true: Tensor, y_pred: Tensor) -> Tensor:
        targets = y_true if self.takes_stacked else durations_in(y_true)
        return keras.ops.reshape(keras.ops.mean(self.loss(targets, y_pred)), (1,))
