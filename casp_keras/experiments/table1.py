"""The paper's Table 1: separate against integrated estimation, beside the default model and the oracle."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats
from casp_keras.core.costs import Costs
from casp_keras.core.simulation import simulate, to_start_times
from casp_keras.datasets.paper import LAWS, RANGES, draw_durations, generate_paper_log
from casp_keras.experiments.printed import COST_PAIRS, TABLE_1
from casp_keras.policies.methods import make_policy
from casp_keras.policies.oracle import PaperOracle

QUICK = {"laws": ["normal"], "cost_pairs": [(1, 1), (1, 5), (5, 1)], "sessions": 5000, "test_sessions": 300}
_DRAWS = 500


def table1(
    *,
    laws: Sequence[str] = LAWS,
    cost_pairs: Sequence[tuple[int, int]] = COST_PAIRS,
    methods: Sequence[str] = ("seo", "paper-ieo", "ieo"),
    jobs: int = 5,
    sessions: int = 20_000,
    test_sessions: int = 1000,
    progress: Callable[[str], object] = lambda _: None,
) -> pd.DataFrame:
    """Train on generated sessions, and score fresh ones, each on the same 500 fresh draws of its durations."""
    rows = []
    for law in laws:
        past = generate_paper_log(sessions, jobs, law=law, seed=0)
        future = generate_paper_log(test_sessions, jobs, law=law, seed=1).drop(columns="duration")
        draws = draw_durations(future, law, _DRAWS, np.random.default_rng(2)).T.reshape(-1, jobs)
        # A schedule depends only on the costs' ratio, and SEO's not even on that.
        schedules: dict[tuple[str, float], Floats] = {}
        for wait, idle in cost_pairs:
            row = {"law": law, "wait": wait, "idle": idle}
            for method in (*methods, "oracle"):
                key = method, 1.0 if method == "seo" else idle / wait
                if key not in schedules:
                    progress(f"Fitting {method}: {law} law, costs ({wait}, {idle})")
                    settings = {"costs": Costs(1, key[1]), "session": "session", "features": list(RANGES)}
                    policy = PaperOracle(law=law) if method == "oracle" else make_policy(method)
                    allowances = policy.set_params(**settings).fit(past, "duration").predict(future)
                    schedules[key] = to_start_times(allowances.reshape(-1, jobs))
                row[method] = simulate(np.tile(schedules[key], (_DRAWS, 1)), draws, Costs(wait, idle)).cost.mean()
            printed = {
                f"printed {name}": values[COST_PAIRS.index((wait, idle))] for name, values in TABLE_1[law].items()
            }
            rows.append(row | (printed if jobs == 5 else {}))
    table = pd.DataFrame(rows)
    table.insert(4 + len(methods), "ieo gap %", 100 * (table["ieo"] / table["oracle"] - 1))
    return table
