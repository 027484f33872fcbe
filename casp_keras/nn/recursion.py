"""Lindley's recursion in `keras.ops`: the differentiable twin of `core.recursion`."""

from typing import NamedTuple

from keras import ops

from casp_keras.core.costs import Costs
from casp_keras.core.rules import Rules
from casp_keras.nn.shared_queue import first_free
from casp_keras.nn.targets import Jobs, Rates, as_sessions
from casp_keras.nn.tensors import Tensor, dtype_of, is_tensor, jobs_after

# Up to this many jobs, comparing every pair is quickest. Beyond it, or if unknown, memory is linear in the jobs.
_SHORT = 32


class _Times(NamedTuple):
    """(sessions, jobs) waits and spells of idling before each job, and each session's idle time and finish."""

    waits: Tensor
    spells: Tensor
    idle: Tensor
    finish: Tensor


class WaitingAndIdle(NamedTuple):
    waiting: Tensor
    idle: Tensor


def waiting_and_idle(
    durations: Tensor, allowances: Tensor, *, turnover: float = 0.0, servers: int = 1
) -> WaitingAndIdle:
    """Return each job's `waiting`, and the `idle` time before it, as differentiable (sessions, jobs) tensors.

    The arguments are those of `LindleyPinballLoss`. Padding and the first job have 0 of both.

    >>> waiting, idle = waiting_and_idle([[12.0, 5.0, 9.0]], [[10.0, 10.0, 10.0]])
    >>> waiting.numpy().tolist(), idle.numpy().tolist()
    ([[0.0, 2.0, 0.0]], [[0.0, 0.0, 3.0]])

    A loss of your own should return a value for each job, since Keras applies a mask to that:

    >>> def long_waits_cost_more(durations, allowances):
    ...     waiting, idle = waiting_and_idle(durations, allowances)
    ...     return waiting + 4 * ops.relu(waiting - 15) + 2 * idle
    """
    rules = Rules.of_numbers(turnover, servers)
    is_double = is_tensor(allowances) and dtype_of(allowances) == "float64"
    y_true, y_pred = as_sessions(durations, allowances, "float64" if is_double else "float32")
    times = _times(Jobs.of(y_true), y_pred, rules)
    return WaitingAndIdle(times.waits, times.spells)


def session_costs(
    y_true: Tensor,
    allowances: Tensor,
    rules: Rules,
    costs: Costs,
    *,
    own_prices: bool = True,
    squared: bool = False,
) -> Tensor:
    """Return each session's cost at `costs`. With `own_prices`, any prices that `y_true` holds take their place.

    With `squared`, each wait, each spell of idling and the overtime is squared first.
    """
    jobs = Jobs.of(y_true)
    waits, spells, idle, finish = _times(jobs, allowances, rules)
    rates = (Rates.of(y_true) if own_prices else None) or costs
    overtime = ops.zeros_like(finish) if rates.session_length is None else ops.relu(finish - rates.session_length)
    if squared:
        waits = waits**2
        idle = ops.sum(spells**2, axis=1)
        overtime = overtime**2
    own = jobs.wait_costs if own_prices else None
    prices = rates.wait if own is None else ops.where(own >= 0, own, rates.wait)
    return ops.sum(waits * prices, axis=1) + idle * rates.idle + overtime * rates.overtime


def _times(jobs: Jobs, allowances: Tensor, rules: Rules) -> _Times:
    return (_one_server if rules.servers == 1 else _shared_queue)(jobs, allowances, rules)


def _one_server(jobs: Jobs, allowances: Tensor, rules: Rules) -> _Times:
    zeros = ops.zeros_like(jobs.durations)
    work = jobs.work(rules.turnover)
    # A job's drift is the work before it less its start time. Padding repeats that of the job before.
    steps = ops.where(ops.logical_and(jobs.real, jobs_after(jobs.real) > 0), work - allowances, zeros)
    drift = _previous(ops.cumsum(steps, axis=1))
    # The server has idled for as long as the lowest point of the drift so far lies below 0.
    idle_so_far = ops.relu(-_lowest_so_far(drift))
    waits = ops.where(jobs.served, drift + idle_so_far, zeros)
    idle = idle_so_far[:, -1]
    return _Times(waits, idle_so_far - _previous(idle_so_far), idle, ops.sum(work, axis=1) + idle)


def _shared_queue(jobs: Jobs, allowances: Tensor, rules: Rules) -> _Times:
    zeros = ops.zeros_like(jobs.durations)
    steps = ops.where(ops.logical_and(jobs.real, jobs_after(jobs.real) > 0), allowances, zeros)
    starts = _previous(ops.cumsum(steps, axis=1))
    free = first_free(starts, jobs.work(rules.turnover), jobs.real, rules.servers)
    began = ops.maximum(free, starts)
    spells = ops.where(jobs.real, began - free, zeros)
    finish = ops.max(ops.where(jobs.served, began + jobs.durations, starts), axis=1)
    # The last term lets a NaN duration show, which the maxima above may drop.
    idle = ops.sum(spells, axis=1) + 0 * ops.sum(jobs.work(0.0), axis=1)
    return _Times(ops.where(jobs.served, began - starts, zeros), spells, idle, finish)


def _lowest_so_far(drift: Tensor) -> Tensor:
    """Return the running minimum of values that begin at 0. Keras has no operation for it."""
    length = ops.shape(drift)[1]
    position = ops.arange(length, dtype="int32")
    if drift.shape[1] is not None and drift.shape[1] <= _SHORT:
        return ops.min(drift[:, None, :] * ops.cast(position[None, :] <= position[:, None], drift.dtype), axis=2)

    # Each round looks twice as far back. It only finds the places, so the gradient keeps no round in memory.
    def look_back(reach: Tensor, lowest: Tensor, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        back = ops.maximum(position - reach, 0)
        earlier = ops.take(lowest, back, axis=1)
        there = ops.take(places, back, axis=1)
        return 2 * reach, ops.minimum(lowest, earlier), ops.where(earlier <= lowest, there, places)

    start = ops.convert_to_tensor(1, "int32"), ops.stop_gradient(drift), ops.zeros_like(drift, "int32") + position
    places = ops.while_loop(lambda reach, *_: reach < length, look_back, start)[2]
    return ops.take_along_axis(drift, places, axis=1)


def _previous(values: Tensor) -> Tensor:
    return ops.pad(values, [[0, 0], [1, 0]])[:, :-1]
