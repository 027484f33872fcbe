"""Keras metrics: totals per session in the durations' own unit, averaged over sessions.

They take the same shapes, padding, rules and sample weights as `LindleyPinballLoss`.
"""

from typing import Any

import keras

from casp_keras.core.costs import Costs
from casp_keras.core.rules import Rules
from casp_keras.nn.loss import rule_arguments
from casp_keras.nn.recursion import session_costs
from casp_keras.nn.targets import as_session_weights, as_sessions
from casp_keras.nn.tensors import Tensor

_register = keras.saving.register_keras_serializable(package="casp_keras")


class _SessionMean(keras.metrics.Mean):
    """The mean cost of a session. Waiting, idle time and overtime are each a cost with one rate of 1."""

    _takes_prices_of_y_true = False

    def __init__(self, costs: Costs, rules: Rules, name: str, dtype: str | None) -> None:
        super().__init__(name=name, dtype=dtype)
        self.costs = costs
        self.rules = rules
        self._direction = "down"  # Tells callbacks such as EarlyStopping that less is better.

    def update_state(self, y_true: Tensor, y_pred: Tensor, sample_weight: Tensor | None = None) -> None:
        durations, allowances = as_sessions(y_true, y_pred, self.dtype)
        cost = session_costs(durations, allowances, self.rules, self.costs, own_prices=self._takes_prices_of_y_true)
        super().update_state(cost, as_session_weights(sample_weight, self.dtype))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), **rule_arguments(self.rules)}


@_register
class MeanCost(_SessionMean):
    """The cost of a session, as `simulate` gives it.

    >>> float(MeanCost(wait_cost=1.0, idle_cost=3.0)([[12.0, 5.0, 9.0]], [[10.0, 10.0, 10.0]]))
    11.0
    """

    _takes_prices_of_y_true = True

    def __init__(
        self,
        wait_cost: float = 1.0,
        idle_cost: float = 1.0,
        *,
        overtime_cost: float = 0.0,
        session_length: float | None = None,
        turnover: float = 0.0,
        servers: int = 1,
        name: str = "cost",
        dtype: str | None = None,
    ) -> None:
        costs = Costs(wait_cost, idle_cost, overtime=overtime_cost, session_length=session_length)
        super().__init__(costs, Rules.of_numbers(turnover, servers), name, dtype)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), **self.costs.as_arguments()}


@_register
class MeanWaiting(_SessionMean):
    """The time that a session's jobs wait, added up."""

    def __init__(
        self, *, turnover: float = 0.0, servers: int = 1, name: str = "waiting", dtype: str | None = None
    ) -> None:
        super().__init__(Costs(wait=1, idle=0), Rules.of_numbers(turnover, servers), name, dtype)


@_register
class MeanIdle(_SessionMean):
    """The time that the servers stand idle before a session's jobs."""

    def __init__(
        self, *, turnover: float = 0.0, servers: int = 1, name: str = "idle", dtype: str | None = None
    ) -> None:
        super().__init__(Costs(wait=0, idle=1), Rules.of_numbers(turnover, servers), name, dtype)


@_register
class MeanOvertime(_SessionMean):
    """The time by which a session's last job ends after `session_length`."""

    def __init__(
        self,
        session_length: float,
        *,
        turnover: float = 0.0,
        servers: int = 1,
        name: str = "overtime",
        dtype: str | None = None,
    ) -> None:
        costs = Costs(wait=0, idle=0, overtime=1, session_length=session_length)
        super().__init__(costs, Rules.of_numbers(turnover, servers), name, dtype)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "session_length": self.costs.session_length}


def schedule_metrics(costs: Costs, rules: Rules) -> list[keras.metrics.Metric]:
    """Make the metrics of cost, waiting and idle time, and of overtime if there is a session length."""
    shared = rule_arguments(rules)
    overtime = [] if costs.session_length is None else [MeanOvertime(costs.session_length, **shared)]
    return [MeanCost(**costs.as_arguments(), **shared), MeanWaiting(**shared), MeanIdle(**shared), *overtime]
