"""A session's rules, and the one step that turns them into Lindley's plain recursion.

Under any rules, a job keeps the server busy for some time, its work, and its waiting has some price.
The loss and the solvers know nothing else. Breaks and further servers are left to the replay and the layout.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from casp_keras.core.arrays import PADDING, Bools, Floats, as_durations, as_floats, refuse_entries
from casp_keras.core.breaks import check_breaks
from casp_keras.core.costs import Costs, check_costs
from casp_keras.core.errors import CaspError, check_count, check_number

_PER_JOB = ("no_show", "wait_cost")


@dataclass(frozen=True, kw_only=True)
class Rules:
    """How a session runs, beyond the costs. All rules are off by default.

    `no_show` and `wait_cost` are per job. For a policy, each is the name of a column. For the array
    functions, each is an array of shape (jobs,) or that of the durations.

    Args:
        no_show: True for a job that does not come. It takes no time, and its waiting is not counted.
            The server still waits for its start time.
        wait_cost: The cost of a unit of this job's waiting. Where it is blank or NaN, `Costs.wait` applies.
        turnover: Time between two jobs that take place, which is not idle time.
        slot: Start times are multiples of this. It binds whatever chooses them, not the simulator.
        breaks: Times of day such as "12:00-13:00", in which nothing is booked. A break interrupts no job,
            and is not idle time.
        servers: How many jobs can be served at once, from one queue.

    >>> from casp_keras import simulate
    >>> rules = Rules(no_show=[False, True, False], wait_cost=[1, 1, 10], turnover=2)
    >>> simulate([0, 5, 10], [[12, 0, 9]], Costs(), rules=rules).cost
    array([40.])
    """

    no_show: Any = None
    wait_cost: Any = None
    turnover: float = 0.0
    slot: float | None = None
    breaks: Sequence[str] = ()
    servers: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "turnover", check_number("The turnover", self.turnover))
        if self.slot is not None:
            object.__setattr__(self, "slot", check_number("The slot", self.slot, positive=True))
        object.__setattr__(self, "breaks", check_breaks(self.breaks))
        object.__setattr__(self, "servers", check_count("The number of servers", self.servers))

    @property
    def per_job(self) -> dict[str, Any]:
        """Those of `no_show` and `wait_cost` that are on."""
        return {name: getattr(self, name) for name in _PER_JOB if getattr(self, name) is not None}

    def at(self, index: Any) -> "Rules":
        """These rules, for the jobs at `index` of their arrays."""
        return replace(self, **{name: values[index] for name, values in self.per_job.items()})

    def of_one_queue(self) -> "Rules":
        """These rules without breaks and further servers, which the loss and the solvers do not know."""
        return replace(self, breaks=(), servers=1)

    def stack(self, durations: ArrayLike) -> Floats:
        """The (sessions, jobs, 3) `y_true` of the loss and the metrics: duration, no-show and wait cost.

        A wait cost of -1 stands for the loss's own. The turnover is an argument of the loss.

        >>> Rules(no_show=[0, 1], wait_cost=[np.nan, 5]).stack([[12, np.nan]]).tolist()
        [[[12.0, 0.0, -1.0], [0.0, 1.0, 5.0]]]
        """
        times, missed, wait_costs = _read_arrays(durations, self)
        prices = PADDING if wait_costs is None else np.nan_to_num(wait_costs, nan=PADDING)
        return np.stack(np.broadcast_arrays(times, False if missed is None else missed, prices), axis=-1)


NO_RULES = Rules()


def check_rules(rules: object) -> Rules:
    """Return `rules` if it is a `Rules`."""
    if not isinstance(rules, Rules):
        raise CaspError(f"rules must be a Rules, such as Rules(turnover=3, slot=5), but is {rules!r}.")
    return rules


def to_work(durations: Any, served: Any, turnover: Any, xp: Any = np) -> Any:
    """How long each job keeps the server from the next: 0 unless it is `served`. `xp` is NumPy or `keras.ops`."""
    count = xp.cumsum(xp.where(served, 1, 0), axis=-1)
    work = xp.where(count < count[..., -1:], durations + turnover, durations)
    return xp.where(served, work, xp.zeros_like(work))


class Workload(NamedTuple):
    """Sessions under their rules, as (sessions, jobs) arrays.

    Attributes:
        real: False for padding.
        served: False for padding and no-shows.
        work: See `to_work`.
        prices: The cost of a unit of each job's waiting, and 0 unless it is served. None if that is
            `Costs.wait` for all.
    """

    real: Bools
    served: Bools
    work: Floats
    prices: Floats | None

    @classmethod
    def of(cls, durations: ArrayLike, costs: Costs, rules: Rules) -> "Workload":
        check_costs(costs)
        times, missed, wait_costs = _read_arrays(durations, rules)
        real = times >= 0
        served = real if missed is None else real & ~missed
        if served.all() and wait_costs is None:  # Millions of scenarios are not copied without need.
            return cls(real, served, to_work(times, served, rules.turnover) if rules.turnover else times, None)
        prices = costs.wait if wait_costs is None else np.nan_to_num(wait_costs, nan=costs.wait)
        return cls(real, served, to_work(times, served, rules.turnover), np.where(served, prices, 0.0))


def _read_arrays(durations: ArrayLike, rules: Rules) -> tuple[Floats, Bools | None, Floats | None]:
    """Checked durations, no-shows and wait costs. A no-show's duration may be NaN, and becomes 0."""
    if check_rules(rules).breaks or rules.servers > 1:
        got = f"the break {rules.breaks[0]}" if rules.breaks else f"{rules.servers} servers"
        raise CaspError(f"The loss and the solvers plan one server without breaks, but got {got}. Use a policy.")
    times = np.atleast_2d(as_floats("durations", durations))
    given = {name: _per_job(name, values, times.shape) for name, values in rules.per_job.items()}
    missed, wait_costs, is_job = None, given.get("wait_cost"), ~(times < 0)
    if (marks := given.get("no_show")) is not None:
        refuse_entries(is_job & (marks != 0) & (marks != 1), marks, "no_show", "A no-show is true or false")
        missed = is_job & (marks == 1)
        times = np.where(missed, 0.0, times)
    if wait_costs is not None:
        bad = is_job & ((wait_costs < 0) | np.isinf(wait_costs))
        refuse_entries(bad, wait_costs, "wait_cost", "A wait cost must be finite and 0 or more")
        wait_costs = np.where(is_job, wait_costs, np.nan)
    return as_durations(times), missed, wait_costs


def _per_job(name: str, values: Any, shape: tuple[int, ...]) -> Floats:
    if isinstance(values, str):
        raise CaspError(f"Here {name} must be an array, but is {values!r}. Only a policy takes a column's name.")
    array = as_floats(name, values)
    if array.shape not in (shape, shape[-1:], (1, shape[-1])):
        raise CaspError(
            f"{name} must have shape {shape[-1:]} or {shape} to match the durations, but has {array.shape}."
        )
    return np.broadcast_to(array, shape)
