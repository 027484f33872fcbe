"""Training the planner from nothing, on random lists."""

from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from casp_keras.core.rules import Rules
from casp_keras.datasets.lists import Batch, RandomLists
from casp_keras.nn.loss import LindleyPinballLoss
from casp_keras.nn.planner.checks import MOST_JOBS
from casp_keras.nn.planner.model import PlannerModel
from casp_keras.nn.recursion import Rates

# Each step has so many lists of so few to so many jobs. Fixed shapes are compiled once, and waste little on padding.
_GROUPS = {
    "tiny": (40, 2, 4),
    "short": (32, 5, 10),
    "usual": (20, 11, 22),
    "long": (5, 23, 64),
    "huge": (1, 65, MOST_JOBS),
}
_DRAWS, _EPOCHS = 32, 20
_STEPS = 60_000


def pretrain(planner: PlannerModel, *, steps: int = _STEPS, seed: int = 0, **fit: Any) -> keras.callbacks.History:
    """Train `planner` in place. No list is seen twice, so nothing can overfit. Other arguments go to `fit`."""
    supply = RandomLists.create(_DRAWS, max(most for *_, most in _GROUPS.values()), seed)

    def examples() -> Iterator[tuple[dict, dict]]:
        while True:
            batches = {name: supply.batch(*sizes) for name, sizes in _GROUPS.items()}
            yield (
                {name: batch.inputs for name, batch in batches.items()},
                {name: _outcomes(batch) for name, batch in batches.items()},
            )

    specs = tf.nest.map_structure(lambda values: tf.TensorSpec(values.shape, tf.float32), next(examples()))
    data = tf.data.Dataset.from_generator(examples, output_signature=specs).prefetch(16)
    trainer = _OncePerDraw(planner)
    trainer.compile(
        _optimizer(steps),
        loss={name: LindleyPinballLoss() for name in _GROUPS},
        loss_weights={name: float(np.sqrt(lists)) for name, (lists, *_) in _GROUPS.items()},
        jit_compile=True,
    )
    epochs = min(_EPOCHS, steps)
    return trainer.fit(data, epochs=epochs, steps_per_epoch=steps // epochs, shuffle=False, **fit)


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


def _optimizer(steps: int) -> keras.Optimizer:
    warmup = steps // 50 + 1
    rate = keras.optimizers.schedules.CosineDecay(0.0, steps - warmup, 0.002, warmup_target=0.002, warmup_steps=warmup)
    return keras.optimizers.Muon(
        rate, weight_decay=0.02, adam_weight_decay=0.0, exclude_layers=["logits"], exclude_embeddings=False
    )
