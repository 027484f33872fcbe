"""The next caller's time in TensorFlow operations: `booking.callers` for the end of a list."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from keras import ops

from casp_keras.core.arrays import Floats
from casp_keras.core.costs import Costs
from casp_keras.core.rules import Rules
from casp_keras.forecast.callers.prospects import Prospects
from casp_keras.forecast.callers.traits import ALWAYS_COMES, Traits
from casp_keras.forecast.columns import DURATION, NO_SHOW, SPREAD
from casp_keras.nn.shared_queue import first_free
from casp_keras.nn.tensors import Tensor
from casp_keras.solvers.next_time import Limits, Overtime, best_time

_NO_TIME = "Each job before the caller needs a start time, but one is NaN or infinite. Leave unbooked jobs out."


@dataclass(frozen=True, eq=False)
class NextTime:
    """The next caller's timing. `layout` is that of the usual place in a session, and `bias` is the forecast's."""

    prospects: Prospects
    layout: Floats
    bias: float
    costs: Costs
    rules: Rules

    def __call__(self, encoded: Tensor, wait_costs: Tensor, start_times: Tensor) -> dict[str, Tensor]:
        """Book each session's last job, whose start time is ignored. The others may be in any order."""
        tf.debugging.Assert(tf.reduce_all(tf.math.is_finite(start_times[:, :-1])), [_NO_TIME])
        count = tf.shape(start_times)[1]
        costs = self.costs
        slot = self.rules.slot
        order = tf.argsort(tf.where(tf.range(count) < count - 1, start_times, np.inf), axis=1, stable=True)
        jobs = self._traits(encoded, wait_costs).map(lambda values: tf.gather(values, order, batch_dims=1))
        drawn = self.prospects.blind.draw(jobs, tf.range(count), ops)
        starts = tf.gather(start_times, order, batch_dims=1)[:, :-1]
        work = drawn.work[:, -1]

        due = tf.pad(starts, [[0, 0], [0, 1]])[:, :, None]
        free_for_each = first_free(due, drawn.work, tf.ones_like(due, tf.bool), self.rules.servers)
        free = free_for_each[:, -1]
        ends = (tf.maximum(free_for_each, due) + drawn.work)[:, :-1]
        all_free = tf.reduce_max(tf.pad(ends, [[0, 0], [1, 0], [0, 0]]), axis=1)
        ahead = self.prospects.ahead.at(count - 1, ops)
        closing = costs.session_length or 0.0
        latest = tf.reduce_max(tf.pad(starts, [[0, 0], [1, 0]]), axis=1)
        earliest = latest if slot is None else slot * tf.math.ceil(latest / slot - 1e-6)
        start = tf.maximum(best_time(free, work, drawn.price[:, -1], ahead, costs, closing, slot, ops), earliest)
        if costs.session_length is None:
            return {"start_time": start, "has_room": tf.ones_like(start, tf.bool)}
        with_caller = tf.maximum(all_free, tf.maximum(free, start[:, None]) + work)
        finishes = (times - self.rules.turnover for times in (all_free, with_caller))
        overtime = Overtime.of(*finishes, closing=closing, xp=ops)  # type: ignore[misc]
        has_room = Limits().allow(overtime, tf.reduce_mean(work, axis=-1), costs) | (start == 0)
        return {"start_time": start, "has_room": has_room, "overtime_chance": overtime.chance}

    def _traits(self, encoded: Tensor, wait_costs: Tensor) -> Traits:
        zeros = tf.zeros_like(encoded[:, :, DURATION])
        log_odds = zeros + ALWAYS_COMES
        if self.prospects.blind.absences is not None:
            log_odds = tf.math.log(encoded[:, :, NO_SHOW]) - tf.math.log1p(-encoded[:, :, NO_SHOW])
        log_duration = encoded[:, :, DURATION] + self.bias
        spread = tf.exp(encoded[:, :, SPREAD])
        return Traits(log_duration, spread, log_odds, zeros + wait_costs, zeros + self.rules.turnover)
