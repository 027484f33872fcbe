"""Training the planner from nothing, on random lists."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from casp_keras.core.rules import Rules
from casp_keras.datasets.lists import Batch, RandomLists
from casp_keras.nn.loss import LindleyPinballLoss
from casp_keras.nn.model import PlannerModel
from casp_keras.nn.planner.checks import MOST_JOBS
from casp_keras.nn.planner.lists import Lists
from casp_keras.nn.targets import Rates

_DRAWS = 32
_STEPS_PER_EPOCH = 3000


class Group(NamedTuple):
    """A number of `lists` of `fewest` to `most` jobs. Their fixed shape is compiled once, and needs little padding."""

    lists: int
    fewest: int
    most: int
    servers: int = 1


class Stage(NamedTuple):
    """A stage of training: `steps` that each take new lists, at a learning rate that rises to `rate` and decays."""

    steps: int
    rate: float
    groups: tuple[Group, ...]


def _up_to(lists: dict[int, int]) -> tuple[Group, ...]:
    """Make groups by longest list: `{4: 40, 10: 32}` is 40 lists of 2 to 4 jobs and 32 of 5 to 10."""
    return tuple(Group(lists[most], before + 1, most) for before, most in pairwise([1, *lists]))


# Short lists teach most for their time. Long ones differ where overtime or a correlation ties all jobs together.
STAGES = (
    Stage(steps=60_000, rate=0.002, groups=_up_to({4: 40, 10: 32, 22: 20, 64: 5, MOST_JOBS: 1})),
    Stage(steps=12_000, rate=0.0007, groups=_up_to({4: 12, 10: 12, 22: 12, 64: 10, 128: 5, MOST_JOBS: 3})),
)
_QUEUE_GROUPS = (
    Group(16, 3, 10, servers=2),
    Group(4, 11, 40, servers=2),
    Group(12, 4, 16, servers=3),
    Group(6, 7, 30, servers=5),
    Group(3, 13, 60, servers=10),
)
QUEUE_STAGES = (Stage(steps=9000, rate=0.004, groups=_QUEUE_GROUPS),)


def pretrain(planner: PlannerModel, stage: Stage, *, seed: int = 0, **fit: Any) -> keras.callbacks.History:
    """Train `planner` in place. No list is seen twice, so nothing can overfit. Other arguments go to `fit`."""
    supply = RandomLists.create(_DRAWS, MOST_JOBS, seed)
    groups = {f"up_to_{group.most}_for_{group.servers}": group for group in stage.groups}

    def examples() -> Iterator[tuple[dict, dict]]:
        while True:
            batches = {name: supply.batch(*group) for name, group in groups.items()}
            inputs = {name: batch.inputs for name, batch in batches.items()}
            yield inputs, {name: _outcomes(batch) for name, batch in batches.items()}

    specs = tf.nest.map_structure(lambda values: tf.TensorSpec(values.shape, tf.float32), next(examples()))
    data = tf.data.Dataset.from_generator(examples, output_signature=specs).prefetch(16)
    trainer = _OncePerDraw(planner, {name: group.servers for name, group in groups.items()})
    trainer.compile(
        _optimizer(stage),
        loss={name: LindleyPinballLoss(servers=group.servers) for name, group in groups.items()},
        loss_weights={name: group.lists**0.5 for name, group in groups.items()},
        jit_compile=True,
    )
    epochs = max(stage.steps // _STEPS_PER_EPOCH, 1)
    return trainer.fit(data, epochs=epochs, steps_per_epoch=stage.steps // epochs, shuffle=False, **fit)


class _OncePerDraw(keras.Model):
    """Plans each list once, and repeats its allowances for each draw of its durations."""

    def __init__(self, planner: PlannerModel, servers: dict[str, int]) -> None:
        super().__init__(name="once_per_draw")
        self.planner = planner
        self.servers = servers
        self.built = True

    def call(self, groups: dict[str, Any]) -> dict[str, Any]:
        planned = {name: self.planner.plan(Lists.of(groups[name], "float32"), self.servers[name]) for name in groups}
        return {name: keras.ops.repeat(allowances, _DRAWS, axis=0) for name, allowances in planned.items()}


def _outcomes(batch: Batch) -> np.ndarray:
    """Return the loss's `y_true`, with a session for each draw of each list."""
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
