"""Room for walk-ins, which the planners know nothing of."""

from collections.abc import Callable
from functools import partial

import numpy as np

from casp_keras.core.arrays import Floats
from casp_keras.core.layout import lay_out
from casp_keras.core.scenarios import Scenarios
from casp_keras.core.terms import Terms

# Multiples of the walk-ins' expected work. Some of it fits into time that would be idle, and they add spread.
_SHARES = np.array([0, 0.3, 0.6, 0.9, 1.2, 1.6, 2.2])
_SCENARIOS = 512


def with_room(
    allowances: Floats, scenarios: Scenarios, terms: Terms, laid_out: Callable[[Floats], Floats] | None = None
) -> Floats:
    """Add to each allowance some of the work that walks in during it: the share that costs least in the replay.

    `laid_out` turns rows of allowances into the start times of the scenarios' jobs, if not as for a whole session.
    """
    walk_ins = scenarios.conditions.walk_ins
    if walk_ins is None:
        return allowances
    slot = terms.rules.slot
    servers = terms.rules.servers
    laid_out = laid_out or partial(lay_out, servers=servers, breaks=terms.breaks, slot=slot)
    starts = laid_out(allowances[None])[0]
    starts = starts[np.maximum(np.arange(len(starts) - len(allowances), len(starts)), 0)]
    work = (walk_ins.mean_work_before(starts + allowances) - walk_ins.mean_work_before(starts)) / servers
    work[-1] = 0.0
    so_far = np.outer(_SHARES, work.cumsum())
    candidates = allowances + np.diff(so_far if slot is None else slot * np.round(so_far / slot), prepend=0)
    for_each = scenarios.at(np.tile(np.arange(_SCENARIOS), len(candidates)))
    costs = for_each.replay(np.repeat(laid_out(candidates), _SCENARIOS, axis=0), terms.costs).cost
    return candidates[costs.reshape(len(candidates), -1).mean(axis=1).argmin()]
