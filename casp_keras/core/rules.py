"""A session's rules. Each is a field of `Rules` and an entry of `RULES`, and has its effect in `Workload`.

The loss and the solvers know two things of a job: its work, which is how long it keeps the server busy, and the price
of its waiting. Whatever chooses the times must keep to the slot grid. Breaks are left to the replay and the layout.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from casp_keras.core.arrays import PADDING, Bools, Floats, as_durations, as_floats, refuse_entries
from casp_keras.core.breaks import check_breaks
from casp_keras.core.costs import Costs, check_costs
from casp_keras.core.errors import CaspError, check_count, check_number

LEARNED = "learned"


@dataclass(frozen=True)
class SessionRule:
    """A rule with one value per session. `check` returns the value to store, and `kind` is its command-line type."""

    flag: str
    help: str
    metavar: str
    kind: Any
    check: Callable[[Any], Any]


@dataclass(frozen=True)
class JobRule:
    """A rule with a value for each job, which a table has in a column. `title` is its name in a warning."""

    flag: str
    help: str
    title: str
    metavar = "COL"
    kind = str | None


@dataclass(frozen=True)
class JobAmount(JobRule):
    """A rule with a number of 0 or more per job. `noun` and `meaning` name it in errors, and `blank` fills a gap."""

    noun: str
    meaning: str
    blank: Callable[[Costs], float]


def _check_turnover(turnover: object) -> float | str:
    if not isinstance(turnover, str):
        return check_number("The turnover", turnover)
    if turnover.strip().lower() == LEARNED:
        return LEARNED
    raise CaspError(f"The turnover must be a number of minutes, or {LEARNED!r}, but is {turnover!r}.")


def _check_slot(slot: object) -> float | None:
    return None if slot is None else check_number("The slot", slot, positive=True)


RULES: dict[str, SessionRule | JobRule] = {
    "no_show": JobRule("no-show", "Marks the jobs that did not come.", title="no-shows"),
    "wait_cost": JobAmount(
        "wait-cost-column",
        "A job's own --wait-cost, where filled in.",
        title="each job's wait cost",
        noun="A wait cost",
        meaning="the cost of a minute's waiting",
        blank=lambda costs: costs.wait,
    ),
    "turnover": SessionRule(
        "turnover",
        f"Time between two jobs, which is not idle time. With a log, '{LEARNED}' forecasts each job's own.",
        f"MINUTES|{LEARNED}",
        str,
        _check_turnover,
    ),
    "slot": SessionRule("slot", "Start times are multiples of this.", "MINUTES", float | None, _check_slot),
    "breaks": SessionRule(
        "break", "A time of day without appointments. Repeat for more.", "HH:MM-HH:MM", list[str] | None, check_breaks
    ),
    "servers": SessionRule(
        "servers",
        "How many jobs are served at once, from one queue.",
        "N",
        int,
        partial(check_count, "The number of servers"),
    ),
}
JOB_RULES = {name: rule for name, rule in RULES.items() if isinstance(rule, JobRule)}
AMOUNTS = {name: rule for name, rule in RULES.items() if isinstance(rule, JobAmount)}


@dataclass(frozen=True, kw_only=True)
class Rules:
    """How a session runs, beyond the costs. All rules are off by default.

    `no_show` and `wait_cost` are per job. For a policy, each is the name of a column. For the array
    functions, each is an array of shape (jobs,) or that of the durations.

    Args:
        no_show: True for a job that does not come. It takes no time, and its waiting is not counted.
            The server still waits for its start time.
        wait_cost: The cost of a unit of this job's waiting. Where it is blank or NaN, `Costs.wait` applies.
        turnover: Time between two jobs that take place, which is not idle time. For a policy, "learned" forecasts
            the turnover after each job from its features, where the log's next job was already due.
        slot: Start times are multiples of this. Whatever chooses them keeps to it; the simulator ignores it.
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
    turnover: Any = 0.0
    slot: float | None = None
    breaks: Sequence[str] = ()
    servers: int = 1

    def __post_init__(self) -> None:
        for name, rule in RULES.items():
            if isinstance(rule, SessionRule):
                object.__setattr__(self, name, rule.check(getattr(self, name)))

    @staticmethod
    def of_numbers(turnover: float, servers: int) -> "Rules":
        """Make the rules of a loss or a metric."""
        return refuse_learned(Rules(turnover=turnover, servers=servers))

    @property
    def extra_work(self) -> Any:
        """The time added to each job that takes place, except the last: one number, or one for each job."""
        return self.turnover

    @property
    def learns_turnover(self) -> bool:
        return isinstance(self.turnover, str)

    def with_turnover(self, learned: float) -> "Rules":
        """Return these rules with this number in place of "learned"."""
        return replace(self, turnover=learned) if self.learns_turnover else self

    @property
    def per_job(self) -> dict[str, Any]:
        """The per-job rules that are set, by name."""
        return {name: getattr(self, name) for name in JOB_RULES if getattr(self, name) is not None}

    @property
    def amounts(self) -> dict[str, Any]:
        """The per-job rules that are read from a list of jobs. No-shows are left out, since they must be forecast."""
        return {name: values for name, values in self.per_job.items() if name in AMOUNTS}

    @property
    def common(self) -> "Rules":
        """These rules without those that differ from job to job."""
        return self.map(lambda _: None)

    def map(self, change: Callable[[Any], Any]) -> "Rules":
        """Return these rules with `change` applied to each per-job array."""
        return replace(self, **{name: change(values) for name, values in self.per_job.items()})

    def at(self, index: Any) -> "Rules":
        """Return these rules for the jobs at `index` of the per-job arrays."""
        return self.map(lambda values: values[index])

    def without_breaks(self) -> "Rules":
        """Return these rules without breaks, for the loss and the solvers, which do not know the time of day."""
        return replace(self, breaks=())

    def stack(self, durations: ArrayLike) -> Floats:
        """Build the (sessions, jobs, 3) `y_true` of the loss and the metrics: duration, no-show and wait cost.

        A wait cost of -1 stands for the loss's own. The turnover and the servers are arguments of the loss.

        >>> Rules(no_show=[0, 1], wait_cost=[np.nan, 5]).stack([[12, np.nan]]).tolist()
        [[[12.0, 0.0, -1.0], [0.0, 1.0, 5.0]]]
        """
        times, rules = checked_arrays(durations, self)
        missed = False if rules.no_show is None else rules.no_show
        prices = PADDING if rules.wait_cost is None else np.nan_to_num(rules.wait_cost, nan=PADDING)
        return np.stack(np.broadcast_arrays(*Stacked(times, missed, prices)), axis=-1)


NO_RULES = Rules()


@dataclass(frozen=True, kw_only=True)
class ForecastRules(Rules):
    """Rules under which the turnover after each job is expected to be `longer` than the common one, or shorter."""

    longer: Any = None

    @property
    def extra_work(self) -> Any:
        return super().extra_work + (0.0 if self.longer is None else self.longer)

    @property
    def per_job(self) -> dict[str, Any]:
        return super().per_job | ({} if self.longer is None else {"longer": self.longer})


class Stacked(NamedTuple):
    """The parts of what `Rules.stack` gives, as (sessions, jobs) arrays or tensors."""

    durations: Any
    no_show: Any
    wait_cost: Any

    @classmethod
    def of(cls, y_true: Any) -> "Stacked":
        return cls(*(y_true[:, :, place] for place in range(len(cls._fields))))


def durations_in(y_true: Any) -> Any:
    """Return the (sessions, jobs) durations of a `y_true`, whether or not it comes from `Rules.stack`."""
    return y_true[:, :, 0] if len(y_true.shape) == 3 else y_true


def check_rules(rules: object) -> Rules:
    """Return `rules` if it is a `Rules`."""
    if not isinstance(rules, Rules):
        raise CaspError(f"rules must be a Rules, such as Rules(turnover=3, slot=5), but is {rules!r}.")
    return rules


def refuse_learned(rules: Rules) -> Rules:
    if rules.learns_turnover:
        raise CaspError("A turnover is learned only by a fit on a log. Here, give it as a number of minutes.")
    return rules


def checked_arrays(durations: ArrayLike, rules: Rules, costs: Costs | None = None) -> tuple[Floats, Rules]:
    """Check and return the durations, and the rules with their per-job arrays broadcast to the same shape.

    A no-show's duration may be NaN, and becomes 0. With `costs`, the gaps in each of `Rules.amounts` are filled.
    """
    if check_rules(rules).breaks:
        raise CaspError(f"The loss and the solvers know no breaks, but got {rules.breaks[0]}. Use a policy.")
    refuse_learned(rules)
    times = np.atleast_2d(as_floats("durations", durations))
    arrays: dict[str, Any] = {name: _per_job(name, values, times.shape) for name, values in rules.per_job.items()}
    is_job = ~(times < 0)
    if (marks := arrays.get("no_show")) is not None:
        refuse_entries(is_job & (marks != 0) & (marks != 1), marks, "no_show", "A no-show is true or false")
        arrays["no_show"] = is_job & (marks == 1)
        times = np.where(arrays["no_show"], 0.0, times)
    for name in rules.amounts:
        rule = AMOUNTS[name]
        values = arrays[name]
        bad = is_job & ((values < 0) | np.isinf(values))
        refuse_entries(bad, values, name, f"{rule.noun} must be finite and 0 or more")
        arrays[name] = np.where(is_job & ~np.isnan(values), values, np.nan if costs is None else rule.blank(costs))
    return as_durations(times), replace(rules, **arrays)


def _per_job(name: str, values: Any, shape: tuple[int, ...]) -> Floats:
    if isinstance(values, str):
        raise CaspError(f"Here {name} must be an array, but is {values!r}. Only a policy takes a column's name.")
    array = as_floats(name, values)
    if array.shape not in (shape, shape[-1:], (1, shape[-1])):
        raise CaspError(
            f"{name} must have shape {shape[-1:]} or {shape} to match the durations, but has {array.shape}."
        )
    return np.broadcast_to(array, shape)


def to_work(durations: Any, served: Any, extra_work: Any, xp: Any = np) -> Any:
    """Return how long each job keeps its server busy: 0 unless it is `served`. `xp` is NumPy or `keras.ops`."""
    count = xp.cumsum(xp.where(served, 1, 0), axis=-1)
    work = xp.where(count < count[..., -1:], durations + extra_work, durations)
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
        return cls.of_checked(*checked_arrays(durations, rules, check_costs(costs)), costs)

    @classmethod
    def of_checked(cls, durations: Floats, rules: Rules, costs: Costs) -> "Workload":
        real = durations >= 0
        served = real if rules.no_show is None else real & ~rules.no_show
        if served.all() and rules.wait_cost is None:  # Millions of scenarios are not copied without need.
            work = to_work(durations, served, rules.extra_work) if np.any(rules.extra_work) else durations
            return cls(real, served, work, None)
        prices = costs.wait if rules.wait_cost is None else rules.wait_cost
        return cls(real, served, to_work(durations, served, rules.extra_work), np.where(served, prices, 0.0))

    def every_price(self, costs: Costs) -> Floats:
        """Return `prices` as an array, filled with `costs.wait` if it is None."""
        return np.full_like(self.work, costs.wait) if self.prices is None else self.prices
