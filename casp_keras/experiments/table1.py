"""The paper's Table 1: separate against integrated estimation, beside the default model and the oracle."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from casp_keras.core.costs import Costs
from casp_keras.datasets.paper import LAWS, RANGES, draw_durations, generate_paper_log
from casp_keras.experiments.printed import COST_PAIRS, TABLE_1
from casp_keras.experiments.scoring import costs_by_pair
from casp_keras.policies.base import Policy
from casp_keras.policies.methods import make_policy
from casp_keras.policies.rivals.oracle import PaperOracle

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

    def with_law(law: str) -> pd.DataFrame:
        past = generate_paper_log(sessions, jobs, law=law, seed=0)
        future = generate_paper_log(test_sessions, jobs, law=law, seed=1).drop(columns="duration")
        draws = draw_durations(future, law, _DRAWS, np.random.default_rng(2))

        def fitted(method: str, costs: Costs) -> Policy:
            policy = PaperOracle(law=law) if method == "oracle" else make_policy(method)
            return policy.set_params(costs=costs, session="session", features=list(RANGES)).fit(past, "duration")

        part = costs_by_pair(
            fitted, [*methods, "oracle"], cost_pairs, future, draws, lambda line: progress(f"{line}, {law} law")
        )
        if jobs == 5:
            for name, values in TABLE_1[law].items():
                part[f"printed {name}"] = [values[COST_PAIRS.index(pair)] for pair in cost_pairs]
        return part

    table = pd.concat({law: with_law(law) for law in laws}, names=["law"]).reset_index("law").reset_index(drop=True)
    table.insert(table.columns.get_loc("oracle") + 1, "ieo gap %", 100 * (table["ieo"] / table["oracle"] - 1))
    return table
