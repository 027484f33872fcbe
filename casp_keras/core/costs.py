"""What a unit of waiting, idle time and overtime costs."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from casp_keras.core.errors import CaspError, check_number


@dataclass(frozen=True)
class Costs:
    """Costs per unit of time. Only their ratios affect a schedule.

    Args:
        wait: Cost of one job waiting past its start time.
        idle: Cost of the server standing idle between two jobs.
        overtime: Cost of the last job finishing after `session_length`.
        session_length: When overtime begins, counted from the first start time.

    >>> Costs(wait=1, idle=2).total(waiting=10, idle=3, overtime=0)
    16.0
    """

    wait: float = 1.0
    idle: float = 1.0
    _: KW_ONLY
    overtime: float = 0.0
    session_length: float | None = None

    def __post_init__(self) -> None:
        for name in ("wait", "idle", "overtime"):
            object.__setattr__(self, name, check_number(f"The {name} cost", getattr(self, name)))
        if self.session_length is not None:
            object.__setattr__(self, "session_length", check_number("The session length", self.session_length))
        elif self.overtime > 0:
            raise CaspError(
                f"An overtime cost needs a session length, but {self.overtime:g} came without one. "
                "Give the session length, or leave the overtime cost at 0."
            )

    def as_arguments(self) -> dict[str, Any]:
        """Return the costs under the argument names of the loss, the planner and the command line."""
        rates = {"wait_cost": self.wait, "idle_cost": self.idle, "overtime_cost": self.overtime}
        return rates | {"session_length": self.session_length}

    def total(self, waiting: Any, idle: Any, overtime: Any) -> Any:
        """Return the cost of these amounts of time, which may be numbers, arrays or tensors."""
        return waiting * self.wait + idle * self.idle + overtime * self.overtime


def normalised(costs: Costs, dearest_wait: float) -> tuple[Costs, float]:
    """Scale the costs so that the largest rate is 1, as solvers' tolerances assume, and return them and the divisor.

    `dearest_wait`, the highest wait cost of any job, takes the place of `costs.wait`.
    """
    largest = max(dearest_wait, costs.idle, costs.overtime)
    wait, idle, overtime = (rate / (largest or 1) for rate in (dearest_wait, costs.idle, costs.overtime))
    return replace(costs, wait=wait, idle=idle, overtime=overtime), largest


def check_costs(costs: object) -> Costs:
    """Return `costs` if it is a `Costs`."""
    if not isinstance(costs, Costs):
        raise CaspError(f"costs must be a Costs, such as Costs(wait=1, idle=2), but is {costs!r}.")
    return costs


def check_trade_off(costs: Costs) -> None:
    """Refuse costs from which no allowance can be learned."""
    if costs.wait + costs.idle == 0:
        raise CaspError("The wait cost or the idle cost must be above 0, but both are 0.")
