"""Methods side by side over the paper's cost pairs, on the same draws of the same sessions."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats
from casp_keras.core.costs import Costs
from casp_keras.core.simulation import simulate, to_start_times
from casp_keras.policies.base import Policy


def costs_by_pair(
    fitted: Callable[[str, Costs], Policy],
    methods: Sequence[str],
    cost_pairs: Sequence[tuple[int, int]],
    jobs: pd.DataFrame,
    draws: Floats,
    progress: Callable[[str], object],
) -> pd.DataFrame:
    """One row per (wait, idle), with each method's mean cost. Sessions are equal, and `draws` is (jobs, draws)."""
    length = len(jobs) // jobs["session"].nunique()
    durations, rows = draws.T.reshape(-1, length), []
    # A schedule depends only on the costs' ratio, and SEO's not even on that.
    schedules: dict[tuple[str, float], Floats] = {}
    for wait, idle in cost_pairs:
        row: dict[str, float] = {"wait": wait, "idle": idle}
        for method in methods:
            key = method, 1.0 if method == "seo" else idle / wait
            if key not in schedules:
                progress(f"Fitting {method} at costs ({wait}, {idle})")
                schedules[key] = to_start_times(fitted(method, Costs(1, key[1])).predict(jobs).reshape(-1, length))
            starts = np.tile(schedules[key], (draws.shape[1], 1))
            row[method] = simulate(starts, durations, Costs(wait, idle)).cost.mean()
        rows.append(row)
    return pd.DataFrame(rows)
