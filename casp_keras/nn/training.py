"""How `Scheduler` trains its network: on dealt sessions first, then on real ones if they do better."""

from collections.abc import Sequence
from dataclasses import dataclass

import keras
import numpy as np
import tensorflow as tf

from casp_keras.core.arrays import Floats
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError
from casp_keras.data.sessions import Sessions
from casp_keras.nn.batches import Batches
from casp_keras.nn.loss import LindleyPinballLoss, cost_arguments
from casp_keras.nn.metrics import schedule_metrics

_STEPS_PER_CALL = 50
# The averaged weights lag behind at first, so the first epochs say little.
_WARM_UP_EPOCHS = 2
_EPOCHS_WITHOUT_VALIDATION = 5
_PATIENCE_DEALT, _PATIENCE_REAL = 5, 1


def compile_for(model: keras.Model, costs: Costs, session_error: float, learning_rate: float) -> None:
    """Compile with a loss of about 1, so that one weight penalty suits every unit and cost ratio.

    `session_error` is the sum of the absolute errors of a typical session's estimated durations.
    """
    quantile = np.clip(costs.wait / (costs.wait + costs.idle), 0.01, 0.99)
    model.compile(
        optimizer=keras.optimizers.Adam(learning_rate, use_ema=True, ema_momentum=0.99),
        loss=LindleyPinballLoss(**cost_arguments(costs)),
        loss_weights=[float(1 / (session_error * np.sqrt(quantile * (1 - quantile))))],
        metrics=schedule_metrics(costs),
        jit_compile=True,
        steps_per_execution=_STEPS_PER_CALL,
    )


@dataclass
class Training:
    """One run of training on a compiled model."""

    model: keras.Model
    batches: Batches
    max_epochs: int
    seed: int
    callbacks: Sequence[keras.callbacks.Callback]
    verbose: int

    def run(
        self, training: Sessions, validation: Sessions, *, try_real_sessions: bool
    ) -> dict[str, list[float]]:
        """Train, leave the best weights in the model, and return the metrics of each epoch."""
        self._history: dict[str, list[float]] = {}
        # An epoch is a pass over the sessions, within limits that suit early stopping.
        self._steps = _STEPS_PER_CALL * int(
            np.clip(len(training) / self.batches.size / _STEPS_PER_CALL, 2, 10)
        )
        dealt = self.batches.dealt(training, self.seed)
        if len(validation) == 0:
            self._fit(dealt, None, min(self.max_epochs, _EPOCHS_WITHOUT_VALIDATION), [])
            return self._history

        held_out = self.batches.once(validation)
        warm_up = min(_WARM_UP_EPOCHS, self.max_epochs - 1)
        self._fit(dealt, held_out, self.max_epochs, _early_stopping(_PATIENCE_DEALT, warm_up))
        if try_real_sessions and len(validation) > 1 and len(self._history["loss"]) < self.max_epochs:
            # Dealing hides any dependence between a session's durations. Real sessions show it,
            # but are few and easy to overfit, so their weights must be clearly better.
            weights, before = self.model.get_weights(), self._session_losses(held_out)
            real = self.batches.shuffled(training, self.seed)
            self._fit(real, held_out, self.max_epochs, _early_stopping(_PATIENCE_REAL, 0))
            gain = before - self._session_losses(held_out)
            if gain.mean() < 2 * gain.std(ddof=1) / np.sqrt(len(gain)):
                self.model.set_weights(weights)
        return self._history

    def _fit(
        self, data: tf.data.Dataset, held_out: tf.data.Dataset | None, epochs: int, stopping: list
    ) -> None:
        history = self.model.fit(
            data,
            validation_data=held_out,
            initial_epoch=len(self._history.get("loss", [])),
            epochs=epochs,
            steps_per_epoch=self._steps,
            shuffle=False,
            callbacks=[*stopping, *self.callbacks],
            verbose=self.verbose,
        ).history
        if not np.isfinite(history["loss"]).all():
            raise CaspError("Training diverged: the loss is not finite. Lower the learning rate.")
        for name, values in history.items():
            self._history.setdefault(name, []).extend(values)

    def _session_losses(self, held_out: tf.data.Dataset) -> Floats:
        loss = self.model.loss
        return np.concatenate(
            [loss.call(durations, self.model(features)) for features, durations in held_out]
        )


def _early_stopping(patience: int, warm_up: int) -> list[keras.callbacks.Callback]:
    return [
        keras.callbacks.SwapEMAWeights(swap_on_epoch=True),
        keras.callbacks.EarlyStopping(
            "val_cost", mode="min", patience=patience, start_from_epoch=warm_up, restore_best_weights=True
        ),
    ]
