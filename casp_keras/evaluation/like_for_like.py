"""A schedule scaled to finish when another does, since any schedule has less waiting if it may end later."""

from typing import NamedTuple

import numpy as np

from casp_keras.core.arrays import Floats
from casp_keras.core.costs import Costs
from casp_keras.logs.log import Log

_LARGEST_SCALE = 16.0
_HALVINGS = 20


class LikeForLike(NamedTuple):
    """The mean wait and finish, in minutes, with all allowances multiplied by `scale`."""

    mean_wait: float
    finish: float
    scale: float


def like_for_like(log: Log, allowances: Floats, finish: float) -> LikeForLike | None:
    """Scale each row's allowance so that the log's sessions have this mean `finish`; None if no scale does."""
    low = 0.0
    high = _LARGEST_SCALE
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if log.outcome(middle * allowances, Costs()).finish.mean() <= finish:
            low = middle
        else:
            high = middle
    outcome = log.outcome(low * allowances, Costs())
    served = log.sessions.pad(log.served, False)
    # A job that moves past a break makes the finish jump, so it may fall a little short.
    if not (served.any() and np.isclose(outcome.finish.mean(), finish, rtol=0.03)):
        return None
    return LikeForLike(float(outcome.waiting[served].mean()), float(outcome.finish.mean()), low)
