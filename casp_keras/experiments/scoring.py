"""Methods side by side over the paper's cost pairs, on the same draws of the same sessions."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats
from casp_keras.core.costs import Costs
from casp_keras.core.recursion import to_start_times
from casp_keras.core.replay import simulate
from casp_keras.policies.base import Policy


def costs_by_pair(
    fitted: Callable[[str, Costs], Policy],
    methods: Sequence[str],
    cost_pairs: Sequence[tuple[int, int]],
    jobs: pd.DataFrame,
    draws: Floats,
    progress: Callable[[str], object],
) -> pd.DataFrame:
    """Return each method's mean cost, a row per (wait, idle). Sessions have one length, and `draws` is (jobs, draws).

    A method that takes any costs is fitted once, at the first pair.
    """
    length = len(jobs) // jobs["session"].nunique()
    durations = draws.T.reshape(-1, length)
    table = pd.DataFrame(cost_pairs, columns=["wait", "idle"])
    for method in methods:
        # A schedule depends only on the costs' ratio, and SEO's not even on that.
        schedules: dict[float, Floats] = {}
        policy = None
        for row, (wait, idle) in enumerate(cost_pairs):
            ratio = 1.0 if method == "seo" else idle / wait
            if ratio not in schedules:
                if policy is None or not policy.takes_any_costs:
                    policy = fitted(method, Costs(1, ratio))
                allowances = policy.set_params(costs=Costs(1, ratio)).predict(jobs)
                schedules[ratio] = to_start_times(allowances.reshape(-1, length))
            starts = np.tile(schedules[ratio], (draws.shape[1], 1))
            table.loc[row, method] = cost = simulate(starts, durations, Costs(wait, idle)).cost.mean()
            progress(f"{method} costs {cost:.2f} at ({wait}, {idle})")
    return table
