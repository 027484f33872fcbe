"""The paper's search over a network's size and training."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import ParameterGrid

from casp_keras.core.errors import CaspError, DivergedError, check_count
from casp_keras.policies.learned.scheduler import Scheduler

_UNITS = [4, 8, 16, 32, 64, 128, 256]
PAPER_SPACE: tuple[dict[str, Any], ...] = (
    {
        "hidden_units": _UNITS,
        "optimizer": ["sgd", "adam"],
        "learning_rate": [0.001, 0.003, 0.01, 0.03, 0.1],
        "decay": ["constant", "inverse-time", "exponential"],
    },
    {"hidden_units": _UNITS, "optimizer": ["lbfgs"]},
)


@dataclass(frozen=True, eq=False)
class Search:
    """The result of `tune`: the `best` fitted scheduler by validation cost, and a row each in `trials`, best first."""

    best: Scheduler
    trials: pd.DataFrame


def tune(
    scheduler: Scheduler,
    jobs: Any,
    durations: Any,
    *,
    trials: int | None = 12,
    space: Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Sequence[Any]]] = PAPER_SPACE,
) -> Search:
    """Try settings of `scheduler`, all on the validation sessions that its seed holds out.

    Args:
        scheduler: The settings to start from, which are the first trial. With a `log_dir`, each trial
            gets a folder there, and a row in TensorBoard's HParams view.
        jobs: The log, as in `Scheduler.fit`. Keep test sessions out of it.
        durations: As in `Scheduler.fit`.
        trials: How many settings to try, drawn at random and spread evenly over the optimisers.
            None tries all.
        space: A grid as in scikit-learn. By default the paper's, with 217 points.
    """
    candidates = [{}, *_in_turns(list(ParameterGrid(space)), scheduler.seed)]
    names = sorted({name for settings in candidates for name in settings})
    varied = {name.partition("__")[0] for name in names}
    if fixed := {"costs", "rules", "seed", "session", "jobs_per_session", "validation_fraction"} & varied:
        raise CaspError(f"Trials must share their validation sessions and costs, but the space varies {fixed}.")
    best = None
    least = np.inf
    rows = []
    for settings in candidates[: None if trials is None else check_count("trials", trials)]:
        candidate = clone(scheduler).set_params(**settings)
        if scheduler.log_dir is not None:
            candidate.log_dir = _unused_folder(Path(scheduler.log_dir))
        try:
            validation = candidate.fit(jobs, durations).validation_
        except DivergedError:
            cost = np.inf
        else:
            if validation is None:
                raise CaspError("Tuning needs validation sessions, but none were held out. Use a longer log.")
            cost = float(validation.learned.cost.mean())
        rows.append({name: getattr(candidate, name) for name in names} | {"validation_cost": cost})
        if candidate.log_dir is not None:
            _log_trial(Path(candidate.log_dir), {name: rows[-1][name] for name in names}, cost)
        if cost < least:
            best = candidate
            least = cost
    if best is None:
        raise DivergedError("Training diverged in every trial. Search over lower learning rates.")
    return Search(best, pd.DataFrame(rows).sort_values("validation_cost", kind="stable"))


def _unused_folder(logs: Path) -> Path:
    return next(folder for number in count(1) if not (folder := logs / f"trial-{number:03d}").exists())


def _log_trial(folder: Path, settings: dict[str, Any], cost: float) -> None:
    """Write a trial as a row of TensorBoard's HParams table."""
    import tensorflow as tf
    from tensorboard.plugins.hparams import api

    plain = {name: value if isinstance(value, Real) else str(value) for name, value in settings.items()}
    writer = tf.summary.create_file_writer(str(folder))
    with writer.as_default(step=0):
        # Otherwise the table gets a column for every curve.
        api.hparams_config([api.HParam(name) for name in plain], [api.Metric("validation_cost")])
        api.hparams(plain, trial_id=folder.name)
        if np.isfinite(cost):
            tf.summary.scalar("validation_cost", cost)
    writer.close()


def _in_turns(grid: list[dict[str, Any]], seed: int) -> list[dict[str, Any]]:
    """Return the grid in random order, with the optimisers taking turns."""
    shuffled = [grid[index] for index in np.random.default_rng(seed).permutation(len(grid))]
    optimizers = pd.Series([str(settings.get("optimizer")) for settings in shuffled])
    return [shuffled[index] for index in np.argsort(optimizers.groupby(optimizers).cumcount(), kind="stable")]
