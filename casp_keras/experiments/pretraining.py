"""Training the planner from nothing, on random lists."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from casp_keras.core.rules import Rules
from casp_keras.datasets.lists import Batch, RandomLists
from casp_keras.nn.loss import LindleyPinballLoss
from casp_keras.nn.planner.checks import MOST_JOBS
from casp_keras.nn.planner.model import PlannerModel
from casp_keras.nn.targets import Rates

_DRAWS, _STEPS_PER_EPOCH = 32, 3000


class Stage(NamedTuple):
    """Steps that each take new lists, at a learning rate that rises to `rate` and decays.

    `lists_up_to={4: 40, 10: 32}` takes 40 lists of 2 to 4 jobs and 32 of 5 to 10. Each such group has a fixed
    shape, which is compiled once and wastes little on padding.
    """

    steps: int
    rate: float
    lists_up_to: dict[int, int]


# Short lists teach most for their time. Long ones differ where overtime or a correlation ties all jobs together.
STAGES = (
    Stage(steps=60_000, rate=0.002, lists_up_to={4: 40, 10: 32, 22: 20, 64: 5, MOST_JOBS: 1}),
    Stage(steps=12_000, rate=0.0007, lists_up_to={4: 12, 10: 12, 22: 12, 64: 10, 128: 5, MOST_JOBS: 3}),
)


def pretrain(planner: PlannerModel, stage: Stage, *, seed: int = 0, **fit: Any) -> keras.callbacks.History:
    """Train `planner` in place. No list is seen twice, so nothing can overfit. Other arguments go to `fit`."""
    supply = RandomLists.create(_DRAWS, MOST_JOBS, seed)
    names = {most: f"up_to_{most}" for most in stage.lists_up_to}

    def examples() -> Iterator[tuple[dict, dict]]:
        while True:
            batches, fewest = {}, 2
            for most, lists in stage.lists_up_to.items():
                batches[names[most]] = supply.batch(lists, fewest, most)
                fewest = most + 1
            inputs = {name: batch.inputs for name, batch in batches.items()}
            yield inputs, {name: _outcomes(batch) for name, batch in batches.items()}

    specs = tf.nest.map_structure(lambda values: tf.TensorSpec(values.shape, tf.float32), next(examples()))
    data = tf.data.Dataset.from_generator(examples, output_signature=specs).prefetch(16)
    trainer = _OncePerDraw(planner)
    trainer.compile(
        _optimizer(stage),
        loss={name: LindleyPinballLoss() for name in names.values()},
        loss_weights={names[most]: lists**0.5 for most, lists in stage.lists_up_to.items()},
        jit_compile=True,
    )
    epochs = max(stage.steps // _STEPS_PER_EPOCH, 1)
    return trainer.fit(data, epochs=epochs, steps_per_epoch=stage.steps // epochs, shuffle=False, **fit)


class _OncePerDraw(keras.Model):
    """Plans each list once, and repeats its allowances for each draw of its durations."""

    def __init__(self, planner: PlannerModel) -> None:
        super().__init__(name="once_per_draw")
        self.planner = planner

    def call(self, groups: dict[str, Any]) -> dict[str, Any]:
        return {name: keras.ops.repeat(self.planner(lists), _DRAWS, axis=0) for name, lists in groups.items()}


def _outcomes(batch: Batch) -> np.ndarray:
    """`y_true`, with a session for each draw of each list."""
    wait, idle, overtime, length = (
        batch.inputs[name].repeat(_DRAWS, axis=0)
        for name in ("wait_cost", "idle_cost", "overtime_cost", "session_length")
    )
    stacked = Rules(no_show=batch.missed.reshape(wait.shape), wait_cost=wait).stack(batch.durations.reshape(wait.shape))
    return Rates(wait=np.ones(len(wait)), idle=idle, overtime=overtime, session_length=length).stack(stacked)


def _optimizer(stage: Stage) -> keras.Optimizer:
    warmup = stage.steps // 50 + 1
    rate = keras.optimizers.schedules.CosineDecay(
        0.0, stage.steps - warmup, alpha=0.002, warmup_target=stage.rate, warmup_steps=warmup
    )
    return keras.optimizers.Muon(
        rate, weight_decay=0.02, adam_weight_decay=0.0, exclude_layers=["logits"], exclude_embeddings=False
    )
