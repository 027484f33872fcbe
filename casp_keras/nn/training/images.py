"""How `Scheduler` teaches a network to read images: end to end, on the cost and on the labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from casp_keras.core.arrays import PADDING, Bools, Floats, Ints
from casp_keras.files.images.column import Images
from casp_keras.forecast.encoding import Encoded
from casp_keras.nn.images.reader import ImageReader
from casp_keras.nn.loss import LabelLoss
from casp_keras.nn.model import FeatureModel
from casp_keras.nn.tensors import Tensor
from casp_keras.nn.training.checkpoints import resumable
from casp_keras.nn.training.cluster import Cluster
from casp_keras.nn.training.judging import check_finite
from casp_keras.nn.training.objective import Objective

JOBS_PER_SESSION = 8
_SESSIONS_PER_BATCH = 8
_MIN_STEPS = 200
_MAX_DEFAULT_STEPS = 5500
_DEFAULT_PASSES = 100
# Validation costs several times as much per image as training, so it is done only this often.
_EPOCHS = 10
_MAX_VALIDATION_JOBS = 2000
_WARM_UP = 0.1
# The cost weighs less than the labels, whose gradient is far less noisy.
_COST_WEIGHT = 0.2
# For an encoder that has no `learning_rate` of its own.
_LEARNING_RATE = 1e-3


@dataclass(frozen=True, eq=False)
class ImageJobs:
    """A log's rows as the image model takes them. `labels` is (rows, labels), with -1 for unknown."""

    images: Images
    encoded: Encoded
    durations: Floats
    labels: Floats

    def dealt(self, rows: Ints, seed: int) -> tf.data.Dataset:
        """Return endless batches of fresh sessions, in which all rows come up equally often."""
        jobs = tf.data.Dataset.from_tensor_slices(rows).shuffle(len(rows), seed).repeat()
        return self._with_images(jobs.batch(JOBS_PER_SESSION).batch(_SESSIONS_PER_BATCH))

    def once(self, rows: Ints) -> tf.data.Dataset:
        padded = np.r_[rows, np.full(-len(rows) % JOBS_PER_SESSION, -1)].reshape(-1, JOBS_PER_SESSION)
        return self._with_images(tf.data.Dataset.from_tensor_slices(padded).batch(_SESSIONS_PER_BATCH))

    def _with_images(self, batches: tf.data.Dataset) -> tf.data.Dataset:
        def gather(rows: Ints) -> list[Encoded]:
            padded: list[Any] = [self.encoded[rows], self.durations[rows], self.labels[rows]]
            for part, fill in zip(padded, (np.nan, PADDING, PADDING), strict=True):
                part[rows < 0] = fill
            return [part.astype(np.float32, copy=False) for part in (self.images[rows], *padded)]

        def load(rows: Tensor) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
            shapes = [self.images.shape, self.encoded.shape[1:], (), self.labels.shape[1:]]
            images, features, durations, labels = (
                tf.ensure_shape(part, [None, JOBS_PER_SESSION, *shape])
                for part, shape in zip(tf.numpy_function(gather, [rows], [tf.float32] * 4), shapes, strict=True)
            )
            labels = labels[:, :, 0] if self.labels.shape[1] == 1 else labels
            return {"images": images, "features": features}, {"allowances": durations, "labels": labels}

        # Gathering is too quick to gain from background threads, and ending them can stall for seconds.
        options = tf.data.Options()
        options.autotune.enabled = False
        options.experimental_optimization.apply_default_optimizations = False
        options.experimental_optimization.inject_prefetch = False
        return batches.map(load).with_options(options)


class _UndoOverfitting(keras.callbacks.EarlyStopping):
    """A callback that restores the best epoch only if the last is clearly worse. Annealed weights beat lucky ones."""

    def __init__(self) -> None:
        super().__init__(patience=_EPOCHS, restore_best_weights=True)

    def on_train_end(self, logs: dict[str, float]) -> None:
        if not logs["val_loss"] < 1.05 * self.best:
            super().on_train_end(logs)


def train_on_images(
    model: FeatureModel,
    jobs: ImageJobs,
    learned: Bools,
    held: Bools,
    *,
    objective: Objective,
    cost: keras.Metric,
    passes: int | None,
    callbacks: Sequence[keras.callbacks.Callback],
    verbose: int,
    checkpoint: Path | None,
) -> None:
    """Train for this many `passes` over the distinct images, with one cycle of the learning rate."""
    training = np.flatnonzero(learned)
    validation = np.flatnonzero(held)
    per_pass = len(np.unique(jobs.images.files[training])) / (JOBS_PER_SESSION * _SESSIONS_PER_BATCH)
    steps = per_pass * passes if passes else np.clip(per_pass * _DEFAULT_PASSES, _MIN_STEPS, _MAX_DEFAULT_STEPS)
    per_epoch = int(np.ceil(steps / _EPOCHS))
    model.compile(
        optimizer=_optimizer(model.reader, per_epoch * _EPOCHS),
        loss={"allowances": objective.loss, "labels": LabelLoss()},
        loss_weights={"allowances": _COST_WEIGHT / objective.size, "labels": 1 / JOBS_PER_SESSION},
        metrics={"allowances": [cost]},  # Tells callbacks that later watch "val_cost" that less is better.
    )

    def fit(done: int, callbacks: list[keras.callbacks.Callback]) -> None:
        model.fit(
            jobs.dealt(training, model.seed),
            validation_data=jobs.once(validation[:_MAX_VALIDATION_JOBS]) if len(validation) else None,
            initial_epoch=done,
            epochs=_EPOCHS,
            steps_per_epoch=per_epoch,
            shuffle=False,
            callbacks=callbacks,
            verbose=verbose,
        )

    model.build({"images": (None, None, *jobs.images.shape), "features": (None, None, jobs.encoded.shape[1])})
    model.optimizer.build(model.trainable_variables)
    callbacks = [*([_UndoOverfitting()] if len(validation) else []), *callbacks]
    history = resumable(fit, model, model.optimizer.variables, callbacks, checkpoint, Cluster())
    check_finite(model, history["loss"])


def _optimizer(reader: ImageReader, steps: int) -> Any:
    peak = getattr(reader.encoder, "learning_rate", _LEARNING_RATE)
    rate = keras.optimizers.schedules.CosineDecay(
        0.0, (1 - _WARM_UP) * steps, warmup_target=peak, warmup_steps=_WARM_UP * steps
    )
    return keras.optimizers.AdamW(rate, weight_decay=0.05)
