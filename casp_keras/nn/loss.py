"""The cost of a schedule as a Keras loss."""

from typing import Any

import keras

from casp_keras.core.arrays import PADDING
from casp_keras.core.costs import Costs, check_trade_off
from casp_keras.core.rules import Rules
from casp_keras.nn.backend import check_backend
from casp_keras.nn.recursion import session_costs
from casp_keras.nn.targets import Jobs, as_session_weights, as_sessions
from casp_keras.nn.tensors import Tensor, as_dense


@keras.saving.register_keras_serializable(package="casp_keras")
class LindleyPinballLoss(keras.losses.Loss):
    """The cost of waiting, idle time and overtime that a session's allowances lead to.

    With durations p (`y_true`), allowances S (`y_pred`) and W[1] = 0:

        d[i] = W[i] + p[i] - S[i]      W[i+1] = max(d[i], 0)      I[i+1] = max(-d[i], 0)
        loss = (wait_cost * sum(W) + idle_cost * sum(I) + overtime_cost * O) / (wait_cost + idle_cost)

    W is waiting, I is idle time, and O is the time by which the last job ends after
    `session_length`. For two jobs this is the pinball loss at the quantile
    wait_cost / (wait_cost + idle_cost). With `squared`, each W, I and O is squared: the paper's smooth
    surrogate, whose optimum is not that of the cost.

    Both arguments have shape (sessions, jobs) or (sessions, jobs, 1). Either may be ragged. A negative
    duration, or a Keras mask, marks padding. The last job's allowance has no effect and may be left
    out. A mask then does not reach the last column, so there a duration of 0 is padding too.
    Sample weights are per session.

    `turnover` is added to each p but the last. For no-shows and wait costs per job, `y_true` is
    what `Rules.stack` gives.

    With several `servers`, S is still the time from one appointment to the next. Each job goes to the
    server that is free first, at a time F, and all are free at 0. For its start time A:

        W = max(F - A, 0)      I = max(A - F, 0)

    >>> loss = LindleyPinballLoss(wait_cost=1.0, idle_cost=3.0)
    >>> float(loss([[12.0, 5.0, 9.0]], [[10.0, 10.0, 10.0]]))  # 2 of waiting, 3 of idle time
    2.75

    Padded, with one value per session:

    >>> loss = LindleyPinballLoss(reduction=None)
    >>> loss([[12.0, 5.0, 9.0], [6.0, 8.0, -1.0]], [[10.0, 10.0, 10.0]] * 2).numpy().tolist()
    [2.5, 2.0]

    Two servers, with jobs booked at 0, 0 and 10:

    >>> float(LindleyPinballLoss(servers=2)([[20.0, 14.0, 9.0]], [[0.0, 10.0, 9.0]]))  # 4 of waiting
    2.0

    In `compile`, for any model that puts out one allowance per job:

    >>> model = keras.Sequential([keras.Input((None, 4)), keras.layers.Dense(1, "softplus")])
    >>> model.compile(optimizer="adam", loss=LindleyPinballLoss(idle_cost=2.0))
    """

    def __init__(
        self,
        wait_cost: float = 1.0,
        idle_cost: float = 1.0,
        *,
        overtime_cost: float = 0.0,
        session_length: float | None = None,
        turnover: float = 0.0,
        servers: int = 1,
        squared: bool = False,
        reduction: str | None = "sum_over_batch_size",
        name: str = "lindley_pinball_loss",
        dtype: str | None = None,
    ) -> None:
        check_backend()
        super().__init__(name=name, reduction=reduction, dtype=dtype)
        self.costs = Costs(wait_cost, idle_cost, overtime=overtime_cost, session_length=session_length)
        self.rules = Rules.of_numbers(turnover, servers)
        self.squared = squared
        self.turnover = self.rules.turnover
        self.servers = self.rules.servers
        check_trade_off(self.costs)

    def __call__(self, y_true: Tensor, y_pred: Tensor, sample_weight: Tensor | None = None) -> Tensor:
        durations, allowances = as_sessions(y_true, y_pred, self.dtype)
        return super().__call__(durations, allowances, as_session_weights(sample_weight, self.dtype))

    def call(self, y_true: Tensor, y_pred: Tensor) -> Tensor:
        cost = session_costs(y_true, y_pred, self.rules, self.costs, squared=self.squared)
        return cost / (self.costs.wait + self.costs.idle)

    def get_config(self) -> dict[str, Any]:
        own = rule_arguments(self.rules) | {"squared": self.squared, "dtype": self.dtype}
        return {**super().get_config(), **self.costs.as_arguments(), **own}


@keras.saving.register_keras_serializable(package="casp_keras")
class AbsoluteErrorLoss(keras.losses.Loss):
    """The absolute errors of a session's estimated work, added up without padding and no-shows."""

    def __init__(self, *, turnover: float = 0.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.turnover = turnover

    def __call__(self, y_true: Tensor, y_pred: Tensor, sample_weight: Tensor | None = None) -> Tensor:
        return super().__call__(*as_sessions(y_true, y_pred, self.dtype), sample_weight)

    def call(self, y_true: Tensor, y_pred: Tensor) -> Tensor:
        jobs = Jobs.of(y_true)
        errors = keras.ops.abs(jobs.work(self.turnover) - y_pred)
        return keras.ops.sum(errors * keras.ops.cast(jobs.served, y_pred.dtype), axis=1)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "turnover": self.turnover}


@keras.saving.register_keras_serializable(package="casp_keras")
class LabelLoss(keras.losses.Loss):
    """The binary cross-entropy of a session's labels, added up over its jobs.

    Labels and probabilities have shape (sessions, jobs) or (sessions, jobs, labels). A negative
    label marks padding, or a job without one.

    >>> round(float(LabelLoss()([[1.0, 0.0, -1.0]], [[0.5, 0.5, 0.9]])), 3)  # 2 log 2
    1.386
    """

    def call(self, y_true: Tensor, y_pred: Tensor) -> Tensor:
        y_pred = keras.ops.convert_to_tensor(y_pred)  # Keras leaves nested lists as they are.
        labels = keras.ops.reshape(as_dense(y_true, PADDING), keras.ops.shape(y_pred))
        losses = keras.ops.binary_crossentropy(keras.ops.maximum(labels, 0), y_pred)
        return keras.ops.sum(losses * keras.ops.cast(labels >= 0, self.dtype), axis=tuple(range(1, len(y_pred.shape))))


def rule_arguments(rules: Rules) -> dict[str, Any]:
    """Return `rules` as arguments for the losses, metrics, models and plots. Work added to all jobs is `turnover`."""
    return {"turnover": rules.common.extra_work, "servers": rules.servers}
