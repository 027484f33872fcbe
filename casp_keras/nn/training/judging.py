"""Whether trained weights are better than those that training began with."""

from collections.abc import Iterable
from typing import Any

import keras
import numpy as np

from casp_keras.core.arrays import Floats
from casp_keras.core.costs import Costs
from casp_keras.core.errors import DivergedError
from casp_keras.nn.targets import Jobs
from casp_keras.nn.training.batches import Examples, at_ratios

# A gain must reach this many standard errors, over these ratios of the idle cost to the wait cost.
_SUPPORT = 1.0
_RATIOS = np.array([1 / 5, 1.0, 5.0])
_FLAT = 0.001


class StopWhenFlat(keras.callbacks.EarlyStopping):
    """Early stopping for which only a fall of over 0.1% is a gain, whatever the unit of what it watches."""

    def __init__(self, monitor: str, *, patience: int, start_from_epoch: int) -> None:
        super().__init__(
            monitor, _FLAT, patience, mode="min", restore_best_weights=True, start_from_epoch=start_from_epoch
        )

    def get_monitor_value(self, logs: dict[str, float]) -> float | None:
        value = super().get_monitor_value(logs)
        return None if value is None else float(np.arcsinh(1e9 * value))  # A logarithm that also takes 0 and less.


def losses_at_any_costs(model: keras.Model, examples: Examples, costs: Costs) -> Floats:
    """Return each session's loss, added up over a few cost ratios."""
    losses = [np.empty(0)]
    for features, targets in examples.in_batches():
        each = np.arange(len(features)).repeat(len(_RATIOS))
        x, y = at_ratios(features[each], targets[each], costs, np.tile(_RATIOS, len(features)))
        losses.append(np.reshape(model.loss.call(y, model(x)), (-1, len(_RATIOS))).sum(axis=1))
    return np.concatenate(losses)


def mean_cost(model: keras.Model, examples: Examples, metric: keras.Metric) -> float | None:
    """Return the sessions' mean cost by a new `metric`, or None if there are no sessions."""
    for features, targets in examples.in_batches():
        metric.update_state(targets, model(features))
    return float(metric.result()) if len(examples.sessions) else None


def is_gain(before: Floats, after: Floats) -> bool:
    """Return whether the same sessions' losses fell by more than the standard error of that fall."""
    gains = before - after
    return len(gains) > 1 and bool(gains.mean() > _SUPPORT * gains.std(ddof=1) / np.sqrt(len(gains)))


def check_finite(model: keras.Model, losses: Iterable[float]) -> None:
    if not (np.isfinite(list(losses)).all() and all(np.isfinite(weights).all() for weights in model.get_weights())):
        raise DivergedError("Training diverged: the loss is not finite. Lower the learning rate, or check your loss.")


class DivergenceWatch:
    """A check that one batch's loss has not grown far in training. A saturated sigmoid keeps a wild loss finite."""

    def __init__(self, model: keras.Model, x: Any, y: Any, extra_work: float) -> None:
        self._loss = lambda: float(model.loss(y, model(x)))
        work = Jobs.of(y).work(extra_work)
        slightly_off = min(float(model.loss(y, factor * work)) for factor in (0.8, 1.25))
        start = self._loss()
        self._ceiling = start + abs(start) / 2 + abs(slightly_off) + 1e-3 * float(np.mean(work))

    def check(self) -> None:
        if self._loss() > self._ceiling:
            raise DivergedError("Training diverged: the loss ended far above its start. Lower the learning rate.")
