"""The planner's layers for several servers. The shipped weights depend on the features and their order.

The best time for a job turns on which of the running jobs ends first, which no average over neighbours shows. So this
network plays scenarios of the list through, job by job, and learns only at which quantile of them to book the next.
"""

from functools import partial
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import ops
from keras.initializers import GlorotUniform

from casp_keras.core.quantiles import SCORES
from casp_keras.nn.planner.features import NEGLIGIBLE, soft_log
from casp_keras.nn.planner.lists import Lists
from casp_keras.nn.shared_queue import Draws, book_in_turn
from casp_keras.nn.tensors import Tensor, jobs_after

_FEATURES = 29
_SCENARIOS = 256


class _Job(NamedTuple):
    """What is known of each job before any is booked. Times are in units of the list's mean duration.

    Attributes:
        urgency: The logarithm of its expected wait cost over the idle cost.
        later_work, later_variance: The mean work and the variance of the jobs after it, added up.
        overtime: The overtime cost, as a share of the overtime and idle costs together.
    """

    features: Tensor
    urgency: Tensor
    mean: Tensor
    variance: Tensor
    later_jobs: Tensor
    later_work: Tensor
    later_variance: Tensor
    overtime: Tensor
    session_length: Tensor


class QueueNetwork(keras.layers.Layer):
    """The planner's network for any number of `servers` above 1. A sigmoid of its output is the quantile's level."""

    def __init__(self, units: int, blocks: int, seed: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        dense = partial(keras.layers.Dense, dtype=self.dtype_policy)
        self.hidden = [
            dense(units, "silu", kernel_initializer=GlorotUniform(seed + block), name=f"hidden_{block}")
            for block in range(blocks)
        ]
        self.logits = dense(1, kernel_initializer="zeros", name="logits")
        with keras.name_scope(self.name):  # For the paths of its weights.
            for layer, inputs in zip([*self.hidden, self.logits], [_FEATURES, *[units] * blocks], strict=True):
                layer.build((None, inputs))
        self.built = True

    def call(self, lists: Lists, servers: int) -> Tensor:
        """Return (sessions, jobs) times to the next appointment: 0 for padding, its mean duration for the last job."""
        real = ops.cast(lists.real, self.compute_dtype)
        unit = ops.sum(lists.mean, axis=1, keepdims=True) / ops.maximum(ops.sum(real, axis=1, keepdims=True), 1) + 1e-30
        work = _scenarios(lists, self.compute_dtype) / ops.expand_dims(unit, -1)
        jobs = self._describe(lists, work, unit, servers)
        steps = book_in_turn(work, lists.real, servers, jobs, partial(self._log_odds, servers))
        return ops.where(lists.real & (jobs_after(lists.real) > 0), steps * unit, lists.mean)

    @staticmethod
    def _describe(lists: Lists, work: Tensor, unit: Tensor, servers: int) -> _Job:
        mean = ops.mean(work, axis=-1)
        variance = ops.var(work, axis=-1)
        ones = ops.ones_like(mean)
        after = ops.cast(jobs_after(lists.real), mean.dtype)
        dearest = ops.maximum(lists.idle_cost, ops.max(lists.wait_cost, axis=1, keepdims=True))
        idle_cost = lists.idle_cost + NEGLIGIBLE * dearest + 1e-30
        prices = lists.wait_cost * (1 - lists.no_show) / idle_cost
        overtime = lists.overtime_cost / idle_cost * ones
        later_work = _later(mean)
        rounds = after / servers
        features = [
            soft_log(prices) / 2,
            soft_log(_later(prices) / ops.maximum(after, 1)) / 2,
            soft_log(ops.pad(prices[:, 1:], [[0, 0], [0, 1]])) / 2,
            2 * lists.no_show,
            2 * _later(lists.no_show) / ops.maximum(after, 1),
            2 * lists.correlation * ones,
            2 * ones / servers,
            ops.exp(-after),
            *(ops.exp(-rate * rounds) for rate in (2.0, 0.7, 0.2)),
            ops.log1p(rounds) / 2,
            ops.tanh(soft_log(later_work / (servers - 1) / (mean + NEGLIGIBLE))),  # Is this its server's last job?
            ops.log1p(overtime) / 2,
            ops.log1p(overtime / servers),
        ]
        return _Job(
            features=ops.stack(features, axis=-1),
            urgency=soft_log(prices),
            mean=mean,
            variance=variance,
            later_jobs=after,
            later_work=later_work,
            later_variance=_later(variance),
            overtime=overtime / (overtime + 1),
            session_length=ops.where(lists.overtime_cost > 0, lists.session_length, 0.0) / unit * ones,
        )

    def _log_odds(self, servers: int, free: Tensor, now: Tensor, job: _Job) -> Tensor:
        free = ops.stop_gradient(free)
        now = ops.stop_gradient(now)
        first = free[:, 0]
        means = ops.mean(free, axis=-1)
        centred = first - means[:, :1]
        variance = ops.mean(ops.square(centred), axis=-1) + NEGLIGIBLE**2
        spread = ops.sqrt(variance)
        later_variance = job.later_variance / ops.maximum(job.later_jobs, 1)
        standard = centred / ops.expand_dims(spread, 1)
        lead = means[:, 1] - means[:, 0]

        # The session may be drawn out by a job under way, by this one, or by all the work that is left.
        rest = (ops.sum(means, axis=1) + job.mean + job.later_work) / servers
        ends = means[:, -1], means[:, 0] + job.mean, rest
        last_end = ops.maximum(ops.maximum(ends[0], ends[1]), rest)
        leeway = ops.sqrt(variance + job.variance + job.later_variance / servers)
        slack = job.session_length - now
        features = [
            soft_log(ops.sqrt(job.variance + NEGLIGIBLE**2) / spread) / 2,
            soft_log(ops.sqrt(later_variance + NEGLIGIBLE**2) / spread) / 2,
            soft_log(job.mean / spread) / 3,
            soft_log(lead / spread) / 2,
            ops.tanh(ops.mean(standard**3, axis=-1) / 2),
            2 * ops.mean(ops.abs(standard), axis=-1) - 1.5,
            ops.tanh(means[:, 0] / spread / 3),
            *(job.overtime * ops.tanh((slack - end) / leeway / 2) for end in ends),
            job.overtime * ops.tanh((slack - last_end) / leeway / 6),
            *(job.overtime * ops.tanh((end - last_end) / leeway) for end in ends[1:]),
            job.overtime,
        ]
        state = ops.concatenate([job.features, ops.stack(features, axis=-1)], axis=-1)
        for layer in self.hidden:
            state = layer(state)
        return job.urgency + self.logits(state)[:, 0]


def _scenarios(lists: Lists, dtype: str) -> Tensor:
    """Return (sessions, jobs, scenarios) work, interpolating each job's quantiles linearly in their normal scores."""
    draws = Draws.of(lists.real, _SCENARIOS, dtype)
    correlation = ops.expand_dims(lists.correlation, -1)
    knots = SCORES.astype(dtype)
    scores = ops.stop_gradient(ops.sqrt(1 - correlation) * draws.own + ops.sqrt(correlation) * draws.shared)
    durations = lists.quantiles[:, :, :1]
    for level, width in enumerate(np.diff(knots)):
        rise = lists.quantiles[:, :, level + 1 : level + 2] - lists.quantiles[:, :, level : level + 1]
        durations += rise / width * ops.clip(scores - knots[level], 0, width)
    return ops.where(draws.coming > ops.expand_dims(lists.no_show, -1), durations, 0.0)


def _later(values: Tensor) -> Tensor:
    """Add up the values of the jobs after each."""
    from_the_end = ops.flip(ops.cumsum(ops.flip(values, 1), axis=1), 1)
    return ops.pad(from_the_end[:, 1:], [[0, 0], [0, 1]])
