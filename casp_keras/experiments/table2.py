"""The paper's Table 2: schedules from real CT patches and generated durations, on patients unseen in training."""

import tempfile
import time
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError
from casp_keras.datasets.paper import draw_durations
from casp_keras.datasets.patches import Patches, with_intensity
from casp_keras.experiments.printed import COST_PAIRS, TABLE_2
from casp_keras.experiments.scoring import costs_by_pair
from casp_keras.policies.base import Policy
from casp_keras.policies.learned.scheduler import Scheduler
from casp_keras.policies.methods import make_policy
from casp_keras.policies.rivals.oracle import BlindOracle, PaperOracle

QUICK = {"cost_pairs": [(1, 1), (1, 5), (5, 1)], "passes": {"default": 6}, "test_passes": 1}
_PASSES = {"default": None, "paper": 25}
# The method that each encoder is trained with.
_METHODS = {"default": "ieo", "paper": "paper-ieo"}
_COLUMNS = {"session": "session", "features": ["gender", "day", "time_of_day"]}
_JOBS = 5
_DRAWS = 200


class Table2(NamedTuple):
    costs: pd.DataFrame
    classifiers: pd.DataFrame


def table2(
    patches: Patches,
    *,
    cost_pairs: Sequence[tuple[int, int]] = COST_PAIRS,
    passes: dict[str, int | None] = _PASSES,
    test_passes: int = 4,
    seed: int = 0,
    progress: Callable[[str], object] = lambda _: None,
) -> Table2:
    """Train each encoder in `passes` end to end at costs (1, 1), and then the policies that book from its scores.

    SEO reads the images through the default's encoder, so only the loss and the scheduling layers differ.
    """
    known = patches.split("train", "validation")
    unseen = patches.split("test")
    if min(len(set(part.labels)) for part in (known, unseen)) < 2:
        raise CaspError(f"Training and test patients each need patches of both kinds, but are {known} and {unseen}.")
    with tempfile.TemporaryDirectory() as folder:
        past = known.generate_log(_JOBS, folder=folder, seed=seed)
        future = unseen.generate_log(_JOBS, passes=test_passes, folder=folder, seed=seed + 1)
        draws = draw_durations(with_intensity(future), "normal", _DRAWS, np.random.default_rng([seed, 2]))

        def fit(method: str, costs: Costs, **settings: Any) -> Any:
            policy = make_policy(method, costs=costs, seed=seed, image="image", **_COLUMNS, **settings)
            return policy.fit(past, "duration")

        classifiers: list[dict[str, Any]] = []

        @cache
        def trained(encoder: str) -> Scheduler:
            progress(f"Training the {encoder} encoder")
            began = time.perf_counter()
            settings = {"image_encoder": encoder, "image_passes": passes[encoder]}
            scheduler = fit(_METHODS[encoder], Costs(), label="nodule", **settings)
            minutes = (time.perf_counter() - began) / 60
            classifiers.append({"encoder": encoder, **_classify(scheduler, unseen), "minutes": minutes})
            progress("It classifies {accuracy %:.1f}% correctly, with AUC {AUC:.3f}".format(**classifiers[-1]))
            return scheduler

        def fitted(method: str, costs: Costs) -> Policy:
            if method in ("oracle", "blind oracle"):
                oracle = PaperOracle() if method == "oracle" else BlindOracle(nodule_share=float(unseen.labels.mean()))
                return oracle.set_params(costs=costs, **_COLUMNS).fit(past, "duration")
            if method == "ieo-no-images":
                return fit(method, costs)
            return fit(method, costs, image_encoder=trained("paper" if method == "paper-ieo" else "default").model_)

        rivals = ["seo", "paper-ieo"] if "paper" in passes else ["seo"]
        methods = ["ieo", "oracle", "blind oracle", "ieo-no-images", *rivals]
        table = costs_by_pair(fitted, methods, cost_pairs, with_intensity(future), draws, progress)

    blind = table[["ieo-no-images", "blind oracle"]].min(axis=1)
    for method in ("ieo", *rivals):
        table[f"{method} closes %"] = 100 * (blind - table[method]) / (blind - table["oracle"])
    for name, values in TABLE_2.items():
        table[f"printed {name}"] = [values[COST_PAIRS.index(pair)] for pair in cost_pairs]
    return Table2(table, pd.DataFrame(classifiers))


def _classify(scheduler: Scheduler, patches: Patches) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        jobs = patches.generate_log(1, folder=folder)
        chances = scheduler.model_.predict(scheduler.encode(jobs), verbose=0)["labels"][:, 0, 0]
    nodule = jobs["nodule"].to_numpy() == 1
    found = chances > 0.5
    return {
        "accuracy %": 100 * float(np.mean(found == nodule)),
        "AUC": float(roc_auc_score(nodule, chances)),
        "sensitivity %": 100 * float(found[nodule].mean()),
        "specificity %": 100 * float(1 - found[~nodule].mean()),
        "majority class %": 100 * float(max(nodule.mean(), 1 - nodule.mean())),
        "weights": scheduler.model_.count_params(),
    }
