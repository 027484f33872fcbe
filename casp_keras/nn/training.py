"""How `Scheduler` trains its network: on dealt sessions first, then on real ones if they do better."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from casp_keras.core.arrays import Floats
from casp_keras.core.costs import Costs
from casp_keras.core.errors import DivergedError
from casp_keras.data.encoding import Encoded
from casp_keras.data.sessions import Sessions
from casp_keras.nn.batches import Batches
from casp_keras.nn.checkpoints import resumable
from casp_keras.nn.lbfgs import fit_lbfgs
from casp_keras.nn.loss import AbsoluteErrorLoss, LindleyPinballLoss, cost_arguments
from casp_keras.nn.metrics import schedule_metrics
from casp_keras.nn.recursion import Jobs, Tensor

_STEPS_PER_CALL = 50
# The averaged weights lag behind at first, so the first epochs say little.
_WARM_UP_EPOCHS = 2
_EPOCHS_WITHOUT_VALIDATION = 5
_PATIENCE_DEALT, _PATIENCE_REAL = 5, 1
_FINAL_EPOCHS, _FINAL_REAL_SHARE, _FINAL_RATE = 3, 0.4, 0.2
_LBFGS_BATCHES = 100


def check_finite(model: keras.Model, losses: list[float]) -> None:
    if not (np.isfinite(losses).all() and all(np.isfinite(weights).all() for weights in model.get_weights())):
        raise DivergedError("Training diverged: the loss is not finite. Lower the learning rate.")


class Objective(NamedTuple):
    """A loss and its typical size. Divided by that, one weight penalty suits every unit and cost ratio."""

    loss: keras.losses.Loss
    size: float

    @classmethod
    def of(
        cls,
        name: str,
        costs: Costs,
        job_error: float,
        jobs: float,
        turnover: float = 0.0,
        mean_wait_cost: float | None = None,
    ) -> "Objective":
        if name == "absolute":
            return cls(AbsoluteErrorLoss(turnover=turnover), job_error * jobs)
        squared = name == "squared"
        rate = (mean_wait_cost or costs.wait) + costs.idle
        quantile = np.clip((mean_wait_cost or costs.wait) / rate, 0.01, 0.99)
        size = job_error ** (1 + squared) * (jobs - 1) * np.sqrt(quantile * (1 - quantile))
        size *= rate / (costs.wait + costs.idle)
        return cls(LindleyPinballLoss(**cost_arguments(costs), turnover=turnover, squared=squared), float(size))


@dataclass(kw_only=True)
class Training:
    """One run of training. The settings are those of `Scheduler`.

    `job_error` is the typical absolute error of an estimated duration. `checkpoints` is how the
    names of its checkpoint files begin.
    """

    model: keras.Model
    batches: Batches
    costs: Costs
    job_error: float
    turnover: float
    mean_wait_cost: float | None
    loss: str
    optimizer: str
    learning_rate: float
    decay: str
    max_epochs: int
    seed: int
    callbacks: Sequence[keras.callbacks.Callback]
    verbose: int
    checkpoints: Path | None = None

    def run(self, training: Sessions, validation: Sessions, *, try_real_sessions: bool) -> dict[str, list[float]]:
        """Train, leave the best weights in the model, and return the metrics of each epoch."""
        self._history: dict[str, list[float]] = {}
        # An epoch is a pass over the sessions, within limits that suit early stopping.
        self._steps = _STEPS_PER_CALL * int(np.clip(len(training) / self.batches.size / _STEPS_PER_CALL, 2, 10))
        self._real_share = _FINAL_REAL_SHARE if try_real_sessions else 0.0
        self._compile(float(training.lengths.mean()))
        dealt = self.batches.dealt(training, self.seed)
        check_no_worse = self._watch(*next(iter(dealt)))
        if len(validation) == 0:
            self._fit(dealt, None, min(self.max_epochs, _EPOCHS_WITHOUT_VALIDATION), [])
            check_no_worse()
            return self._history

        held_out = self.batches.once(validation)
        warm_up = min(_WARM_UP_EPOCHS, self.max_epochs - 1)
        self._fit(dealt, held_out, self.max_epochs, self._early_stopping(_PATIENCE_DEALT, warm_up))
        check_no_worse()
        if try_real_sessions and len(validation) > 1 and len(self._history["loss"]) < self.max_epochs:
            # Dealing hides any dependence between a session's durations. Real sessions show it,
            # but are few and easy to overfit, so their weights must be clearly better.
            weights, before = self.model.get_weights(), self._session_losses(held_out)
            real = self.batches.shuffled(training, self.seed)
            self._fit(real, held_out, self.max_epochs, self._early_stopping(_PATIENCE_REAL, 0))
            gain = before - self._session_losses(held_out)
            if gain.mean() < 2 * gain.std(ddof=1) / np.sqrt(len(gain)):
                self.model.set_weights(weights)
            else:
                self._real_share = 1.0
        return self._history

    def finish(self, encoded: Encoded, targets: Floats, sessions: Sessions) -> None:
        """Train briefly and gently on all sessions, the held-out ones too: some dealt and some as they were."""
        batches = Batches(encoded, targets, sessions.lengths)
        brief = replace(self, batches=batches, callbacks=(), verbose=0, checkpoints=None)
        brief._history, brief._steps = {}, self._steps
        if self.decay == "constant":
            self.model.optimizer.learning_rate = _FINAL_RATE * self.learning_rate
        kinds = [batches.dealt(sessions, self.seed + 1), batches.shuffled(sessions, self.seed + 2)]
        mixed = tf.data.Dataset.sample_from_datasets(kinds, [1 - self._real_share, self._real_share], self.seed)
        brief._fit(mixed, None, min(self.max_epochs, _FINAL_EPOCHS), [])

    def _watch(self, features: Tensor, durations: Tensor) -> Callable[[], None]:
        """Returns a check that this batch's loss has not grown far. A saturated sigmoid keeps a wild one finite."""
        loss = self.model.loss
        slightly_off = [loss(durations, factor * Jobs.of(durations).work(self.turnover)) for factor in (0.8, 1.25)]
        ceiling = 1.5 * loss(durations, self.model(features)) + min(slightly_off)

        def check() -> None:
            if not loss(durations, self.model(features)) <= ceiling + 0.01 * self.job_error:
                raise DivergedError("Training diverged: the loss ended far above its start. Lower the learning rate.")

        return check

    def _compile(self, jobs: float) -> None:
        loss, size = Objective.of(self.loss, self.costs, self.job_error, jobs, self.turnover, self.mean_wait_cost)
        schedules = keras.optimizers.schedules
        rate = {
            "constant": self.learning_rate,
            "inverse-time": schedules.InverseTimeDecay(self.learning_rate, self._steps, 0.3),
            "exponential": schedules.ExponentialDecay(self.learning_rate, self._steps, 0.85),
        }[self.decay]
        averaged = {"use_ema": True, "ema_momentum": 0.99}
        self.model.compile(
            optimizer=(
                keras.optimizers.SGD(rate, momentum=0.9, **averaged)
                if self.optimizer == "sgd"
                else keras.optimizers.Adam(rate, **averaged)
            ),
            loss=loss,
            loss_weights=[float(1 / size)],
            metrics=schedule_metrics(self.costs, self.turnover),
            jit_compile=True,
            steps_per_execution=_STEPS_PER_CALL,
        )

    def _fit(self, data: tf.data.Dataset, held_out: tf.data.Dataset | None, epochs: int, stopping: list) -> None:
        first = len(self._history.get("loss", []))

        def fit(done: int, callbacks: list[keras.callbacks.Callback]) -> None:
            if self.optimizer == "lbfgs":
                fixed = data.take(max(self._steps, _LBFGS_BATCHES)).rebatch(20 * self.batches.size).cache()
                fit_lbfgs(self.model, fixed, held_out, range(first + done, epochs), callbacks)
                return
            self.model.fit(
                data.skip(done * self._steps) if done else data,
                validation_data=held_out,
                initial_epoch=first + done,
                epochs=epochs,
                steps_per_epoch=self._steps,
                shuffle=False,
                callbacks=callbacks,
                verbose=self.verbose,
            )

        path = self.checkpoints and self.checkpoints.with_name(f"{self.checkpoints.name}-{first}.npz")
        history = resumable(fit, self.model, [*stopping, *self.callbacks], path)
        check_finite(self.model, history["loss"])
        for name, values in history.items():
            self._history.setdefault(name, []).extend(values)

    def _session_losses(self, held_out: tf.data.Dataset) -> Floats:
        loss = self.model.loss
        return np.concatenate([loss.call(durations, self.model(features)) for features, durations in held_out])

    def _early_stopping(self, patience: int, warm_up: int) -> list[keras.callbacks.Callback]:
        # Estimating separately means knowing nothing of the costs, also when to stop.
        monitor = "val_loss" if self.loss == "absolute" else "val_cost"
        stop = keras.callbacks.EarlyStopping(
            monitor, mode="min", patience=patience, start_from_epoch=warm_up, restore_best_weights=True
        )
        return [stop] if self.optimizer == "lbfgs" else [keras.callbacks.SwapEMAWeights(swap_on_epoch=True), stop]
