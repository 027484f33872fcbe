"""What to expect of a booked list as a whole, to set beside the same list with a server fewer or more."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats
from casp_keras.core.costs import Costs
from casp_keras.core.queue import Conditions
from casp_keras.core.replay import replay
from casp_keras.core.rules import Workload
from casp_keras.forecast.outlook import Outlook
from casp_keras.forecast.sampling import SCENARIOS
from casp_keras.logs.sessions import Sessions


def expected_totals(
    starts: Floats,
    sessions: Sessions,
    lists: Sessions,
    outlook: Outlook,
    conditions: Callable[[int], Conditions],
    costs: Costs,
) -> dict[str, float]:
    """A job's `mean_wait`, and a session's `cost`, `waiting`, `idle`, `overtime` and `finish`.

    Each of the `sessions` is one of the `lists`, or one for each room. It finishes when the last of those does.
    """
    rng = np.random.default_rng([outlook.seed, 8])
    labels = sessions.labels
    finishes = np.zeros((len(sessions), SCENARIOS))
    totals = []
    for rows in lists.each():
        durations, rules = outlook.draw(rows)
        outcome = replay(starts[rows], durations, costs, rules, conditions(len(rows)))
        totals.append(outcome.means() | {"served": Workload.of(durations, costs, rules).served.sum() / SCENARIOS})
        # All lists have the same draws, which would have the rooms run late together.
        session = labels[rows[0]]
        finishes[session] = np.maximum(finishes[session], rng.permutation(outcome.finish))
    means = (pd.DataFrame(totals).sum() / len(sessions)).to_dict()
    mean_wait = means["waiting"] / (means.pop("served") or 1)
    return {"mean_wait": mean_wait, **means, "finish": float(finishes.mean())}
