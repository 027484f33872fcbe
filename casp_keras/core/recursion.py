"""Lindley's recursion for one punctual queue, which is what schedules are optimised for.

`nn.recursion` is the same in Keras. `core.replay` comes back to it whenever a session is such a queue.
"""

from dataclasses import dataclass, field

import numpy as np

from casp_keras.core.arrays import Floats
from casp_keras.core.costs import Costs
from casp_keras.core.rules import Workload


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """The result of `simulate` for k sessions of n jobs. Padding has zeros.

    Attributes:
        cost: (k,) cost of each session.
        waiting: (k, n) time that each job waits past its start time; 0 for a no-show.
        idle: (k, n) time that the server stands idle just before each job.
        overtime: (k,) time past the session length; 0 if there is none.
        finish: (k,) when the last job ends, or if that is later, when the last no-show was due.
    """

    cost: Floats
    waiting: Floats
    idle: Floats
    overtime: Floats
    finish: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, waiting: Floats, idle: Floats, finish: Floats, prices: Floats | None, costs: Costs) -> "Outcome":
        """Price these times. `prices` are as in `Workload`."""
        closing = np.inf if costs.session_length is None else costs.session_length
        overtime = np.maximum(finish - closing, 0.0)
        wait_cost = costs.wait * waiting.sum(axis=1) if prices is None else (prices * waiting).sum(axis=1)
        return cls(wait_cost + costs.total(0.0, idle.sum(axis=1), overtime), waiting, idle, overtime, finish)

    def means(self) -> dict[str, float]:
        """Cost, waiting, idle time and overtime of the average session."""
        return {
            name: float(getattr(self, name).sum()) / len(self.cost) for name in ("cost", "waiting", "idle", "overtime")
        }

    def __repr__(self) -> str:
        means = ", ".join(f"{name} {value:.4g}" for name, value in self.means().items())
        return f"Outcome(sessions: {len(self.cost)}; per session: {means})"


def serve(starts: Floats, workload: Workload, costs: Costs) -> Outcome:
    """The outcome of (k, n) start times."""
    real, served, work, prices = workload
    waiting = np.zeros_like(work)
    idle = np.zeros_like(work)
    finish = np.zeros(len(work))
    for job in range(work.shape[1]):
        delay = np.where(real[:, job], finish - starts[:, job], 0.0)
        waiting[:, job] = np.maximum(delay, 0.0)
        idle[:, job] = waiting[:, job] - delay
        finish += idle[:, job] + work[:, job]
    waiting *= served
    return Outcome.of(waiting, idle, finish, prices, costs)


def to_start_times(allowances: Floats) -> Floats:
    """Start times of n jobs from their n allowances, along the last axis."""
    starts = np.zeros_like(allowances)
    np.cumsum(allowances[..., :-1], axis=-1, out=starts[..., 1:])
    return starts


def cost_and_gradient(allowances: Floats, workload: Workload, costs: Costs) -> tuple[Floats, Floats]:
    """Each session's cost, and a subgradient in its (k, n) allowances. Padding must come last."""
    # A delay passes through a no-show, so its waiting is kept here. It has no price.
    outcome = serve(to_start_times(allowances), workload._replace(served=workload.real), costs)
    prices = workload.every_price(costs)
    idle_price = costs.idle + costs.overtime * (outcome.overtime > 0)
    gradient = np.zeros(allowances.shape)
    for job in reversed(range(1, allowances.shape[1])):
        slope = np.where(outcome.waiting[:, job] > 0, gradient[:, job] - prices[:, job], idle_price)
        gradient[:, job - 1] = slope * workload.real[:, job]
    return outcome.cost, gradient
