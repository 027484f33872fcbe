"""What the planner's network sees of a list. No feature has a unit of time or of cost.

Each is scaled to about unit size. The shipped weights depend on their values and their order.
"""

from typing import NamedTuple

from keras import ops

from casp_keras.core.quantiles import LEVELS, SHARES
from casp_keras.nn.planner.lists import Lists
from casp_keras.nn.tensors import Tensor

# How many features `describe` gives for each job, so that the network can be built without a call.
FEATURES = 50
# Spreads under this share of a list's mean duration count as none.
NEGLIGIBLE = 1e-6
# How quickly the nearness of a list's end fades, for each job further from it.
_FADING_RATES = (2.0, 0.5, 0.1)


class Description(NamedTuple):
    """What `describe` finds for each job, as (sessions, jobs) values.

    Attributes:
        features: (features, sessions, jobs).
        spread: The deviation of the job's work, with a fading share of those before it.
        followed: Whether another job comes after it.
        urgency: The logarithm of the next job's wait cost over the idle cost.
    """

    features: Tensor
    spread: Tensor
    followed: Tensor
    urgency: Tensor


class _Places(NamedTuple):
    """Where each job stands, as counts of jobs. `earlier[j, i]` is 1 if job j comes before job i."""

    real: Tensor
    earlier: Tensor
    jobs: Tensor
    before: Tensor
    after: Tensor
    followed: Tensor

    @classmethod
    def of(cls, lists: Lists, distances: Tensor) -> "_Places":
        real, earlier = (ops.cast(marks, lists.quantiles.dtype) for marks in (lists.real, distances > 0))
        jobs = ops.maximum(_total(real), 1)
        before = real @ earlier
        after = ops.maximum(jobs - before - 1, 0)
        return cls(real, earlier, jobs, before, after, real * ops.minimum(after, 1))


class _Work(NamedTuple):
    """Each job's work, in units of the list's mean duration, in which no square overflows.

    Attributes:
        size: The mean duration, if the job comes.
        offsets: (levels, sessions, jobs) quantiles less that mean.
        deviation: The standard deviation of the work, counting it as 0 if the job does not come.
        spread: As in `Description`.
        deviations: The sum of the list's deviations.
    """

    unit: Tensor
    size: Tensor
    offsets: Tensor
    deviation: Tensor
    spread: Tensor
    deviations: Tensor

    @classmethod
    def of(cls, lists: Lists, places: _Places, distances: Tensor) -> "_Work":
        shares = ops.convert_to_tensor(SHARES, lists.quantiles.dtype)
        mean = ops.tensordot(lists.quantiles, shares, 1)
        unit = _total(mean) / places.jobs + 1e-30
        size = mean / unit
        offsets = (ops.transpose(lists.quantiles, (2, 0, 1)) - mean) / unit
        if_it_comes = ops.tensordot(shares, ops.square(offsets), 1)
        variance = (1 - lists.no_show) * (if_it_comes + lists.no_show * ops.square(size))
        fading = ops.where(distances >= 0, 1 / ops.square(1 + ops.abs(distances)), 0.0)
        deviation, spread = (ops.sqrt(one + NEGLIGIBLE**2) for one in (variance, variance @ fading))
        deviation *= places.real
        return cls(unit, size, offsets, deviation, spread, _total(deviation) + NEGLIGIBLE)


def describe(lists: Lists, distances: Tensor) -> Description:
    """Compute the network's features of each job. `distances[j, i]` is how many places job j lies before job i."""
    places = _Places.of(lists, distances)
    work = _Work.of(lists, places, distances)
    dearest = ops.maximum(lists.idle_cost, ops.max(lists.wait_cost, axis=1, keepdims=True))
    idle_cost = lists.idle_cost + NEGLIGIBLE * dearest + 1e-30
    prices = lists.wait_cost * (1 - lists.no_show) / idle_cost
    features = [
        *_of_spreads(work, places),
        *_of_no_shows(lists.no_show, work),
        *_of_prices(prices, places),
        *_of_place(places, work),
        *(one * places.real for one in _of_session(lists, lists.overtime_cost / idle_cost, work, places)),
    ]
    return Description(
        features=ops.concatenate([work.offsets / work.spread / 2, ops.stack(features)]),
        spread=(work.spread - NEGLIGIBLE) * work.unit,
        followed=places.followed > 0,
        urgency=soft_log(_next(prices)),
    )


def quantile_at(quantiles: Tensor, level: Tensor) -> Tensor:
    """Return each job's duration at its own `level`, on straight lines between its quantiles."""
    levels = ops.convert_to_tensor(LEVELS, level.dtype)
    passed = ops.clip((ops.expand_dims(level, -1) - levels[:-1]) / ops.diff(levels), 0, 1)
    return quantiles[:, :, 0] + ops.sum(passed * ops.diff(quantiles), axis=-1)


def _of_spreads(work: _Work, places: _Places) -> list[Tensor]:
    usual = _total(work.deviation * places.followed) / ops.maximum(places.jobs - 1, 1) + NEGLIGIBLE
    return [
        work.deviation / work.spread,
        ops.log1p(work.size / work.spread) / 2,
        ops.tanh(work.size / work.spread / 3),
        soft_log(work.spread / usual),
        soft_log(work.deviation / usual) / 2,
        ops.tanh(work.deviation / usual / 3) * 2,
        soft_log(_next(work.deviation) / work.spread) / 2,
    ]


def _of_no_shows(chance: Tensor, work: _Work) -> list[Tensor]:
    return [2 * chance, ops.sqrt(chance + 1e-4), 2 * _next(chance), chance * work.size / work.spread]


def _of_prices(prices: Tensor, places: _Places) -> list[Tensor]:
    """Return the features of `prices`, which are the expected wait costs over the idle cost."""
    later = prices @ ops.transpose(places.earlier)
    return [
        soft_log(_next(prices)) / 2,
        soft_log(prices) / 2,
        soft_log(later / ops.maximum(places.after, 1)) / 2,
        ops.tanh(soft_log(later) / 3),
    ]


def _of_place(places: _Places, work: _Work) -> list[Tensor]:
    return [
        *(ops.exp(-rate * places.before) for rate in _FADING_RATES),
        *(ops.exp(-rate * ops.maximum(places.after - 1, 0)) for rate in _FADING_RATES),
        places.followed,
        places.before / places.jobs,
        work.deviation @ places.earlier / work.deviations,
        ops.log1p(places.before) / 3,
        ops.log1p(places.after) / 3,
    ]


def _of_session(lists: Lists, overtime: Tensor, work: _Work, places: _Places) -> list[Tensor]:
    """Return the session's features. `overtime` is its cost over the idle cost, and sets how much the slack matters."""
    matters = overtime / (overtime + 1)
    length = ops.where(lists.overtime_cost > 0, lists.session_length, 0.0)
    slack = length / work.unit - _total(work.size * (1 - lists.no_show))
    if_independent = ops.sqrt(_total(ops.square(work.deviation)) + NEGLIGIBLE**2)
    of_total = ops.sqrt((1 - lists.correlation) * if_independent**2 + lists.correlation * work.deviations**2)
    return [
        2 * lists.correlation,
        ops.sqrt(lists.correlation + 1e-4),
        ops.log1p(overtime) / 2,
        matters,
        matters * ops.tanh(slack / of_total / 2),
        matters * ops.tanh(slack / if_independent / 6),
        *(matters * ops.tanh(gain * slack / work.deviations) for gain in (0.35, 1.2, 4.0)),
        2 / ops.sqrt(places.jobs),
    ]


def _total(values: Tensor) -> Tensor:
    return ops.sum(values, axis=1, keepdims=True)


def _next(values: Tensor) -> Tensor:
    return ops.pad(values[:, 1:], [[0, 0], [0, 1]])


def soft_log(ratios: Tensor) -> Tensor:
    """Return a logarithm that levels off beyond a few hundred to one, either way."""
    return ops.log((ratios + 0.003) / (1 + 0.003 * ratios))
