"""How `Scheduler` trains its model: `model.fit` on dealt sessions, until the held-out ones stop gaining."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from casp_keras.core.arrays import Ints
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError
from casp_keras.core.rules import Rules
from casp_keras.nn.forecast_model import ForecastModel
from casp_keras.nn.metrics import schedule_metrics
from casp_keras.nn.model import ScheduleModel
from casp_keras.nn.training.batches import Batch, Dealer, Examples, endless_dataset
from casp_keras.nn.training.checkpoints import History, resumable
from casp_keras.nn.training.cluster import Cluster
from casp_keras.nn.training.drivers import Driver
from casp_keras.nn.training.judging import DivergenceWatch, check_finite, is_gain, losses_at_any_costs
from casp_keras.nn.training.objective import Objective

_EPOCHS_WITHOUT_VALIDATION = 5
_FINAL_EPOCHS = 2
_PATIENCE = 5
_LBFGS_BATCHES = 10


class _Pace(NamedTuple):
    """An epoch is a pass over the jobs, within limits on its steps that suit early stopping."""

    jobs_per_step: int
    fewest_steps: int
    most_steps: int


# Tuning starts near the answer. A network that starts from nothing needs more steps, and they are cheaper.
_TUNING = _Pace(1000, 10, 100)
_LEARNING = _Pace(400, 100, 500)


class Source(NamedTuple):
    """So many `jobs` to train on, in sessions of such `lengths`.

    `take(epoch, epochs)` gives an epoch's examples, where so many epochs make one pass.
    """

    jobs: int
    lengths: Ints
    take: Callable[[int, int], Examples]
    is_stream: bool = False

    @classmethod
    def of(cls, examples: Examples) -> "Source":
        return cls(len(examples.sessions.jobs), examples.sessions.lengths, lambda epoch, epochs: examples)


@dataclass(kw_only=True)
class Training:
    """One run of training. The settings are those of `Scheduler`, and `checkpoint` is its file."""

    model: ScheduleModel
    cluster: Cluster
    objective: Objective
    costs: Costs
    rules: Rules
    optimizer: str
    learning_rate: float
    decay: str
    max_epochs: int
    seed: int
    callbacks: Sequence[keras.callbacks.Callback]
    verbose: int
    checkpoint: Path | None = None
    keeps_weights: bool = field(default=True, init=False)

    def run(self, source: Source, held_out: Examples, *, is_stopped: bool = False) -> History:
        """Train, leave the best weights in the model, and return each epoch's metrics.

        If a callback has said before that the fit `is_stopped`, a model that can book as it is stays so.
        """
        self._dealer = self._dealer_for(source)
        self._compile(averaged=self.optimizer != "lbfgs")
        if not self._is_tuning:
            batch_at = self._batches(source, first=0)
            watch = DivergenceWatch(self.model, *batch_at(0))
            history = self._train(source, held_out)
            watch.check()
            return history
        if is_stopped:
            self.keeps_weights = False
            return {}
        untuned = self.model.get_weights()  # Scored after training, so that the first step need not wait.
        history = self._train(source, held_out)
        tuned = self.model.get_weights()
        after = losses_at_any_costs(self.model, held_out, self.costs)
        self.model.set_weights(untuned)
        self.keeps_weights = is_gain(losses_at_any_costs(self.model, held_out, self.costs), after)
        if self.keeps_weights:
            self.model.set_weights(tuned)
        return history

    def finish(self, source: Source) -> None:
        """Train briefly on all sessions, the held-out ones too, unless a user's callback has said to stop."""
        if self.keeps_weights and not self._was_stopped:
            self._fit(source, self._epochs, [], last=self._epochs + min(self.max_epochs, _FINAL_EPOCHS))
            check_finite(self.model, [])

    def release(self) -> ScheduleModel:
        """The model, with an optimizer that is ready to be saved, or to start afresh under a user's `fit`."""
        if self.cluster.workers > 1:  # To read its variables, the chief would need the other workers.
            shared = self.model
            self.model = type(self.model)(**self.model.settings)
            self.model.build(shared.input_specs[0].shape)
            self.model.set_weights(shared.get_weights())
        self._compile(averaged=False)
        return self.model

    @property
    def _is_tuning(self) -> bool:
        return isinstance(self.model, ForecastModel)

    def _dealer_for(self, source: Source) -> Dealer:
        pace = _TUNING if self._is_tuning else _LEARNING
        steps = int(np.clip(source.jobs / pace.jobs_per_step, pace.fewest_steps, pace.most_steps))
        batches = _LBFGS_BATCHES if self.optimizer == "lbfgs" else steps
        return Dealer(
            source.lengths,
            steps=batches,
            jobs=pace.jobs_per_step * steps // batches,
            replicas=self.cluster.strategy.num_replicas_in_sync,
            costs_to_vary=self.costs if self._is_tuning else None,
        )

    def _compile(self, *, averaged: bool) -> None:
        schedules = keras.optimizers.schedules
        steps = self._dealer.steps
        rate = {
            "constant": self.learning_rate,
            "inverse-time": schedules.InverseTimeDecay(self.learning_rate, steps, 0.3),
            "exponential": schedules.ExponentialDecay(self.learning_rate, steps, 0.85),
        }[self.decay]
        make = partial(keras.optimizers.SGD, momentum=0.9) if self.optimizer == "sgd" else keras.optimizers.Adam
        with self.model.distribute_strategy.scope():
            self.model.compile(
                make(rate, use_ema=averaged, ema_momentum=1 - 1 / steps),
                loss=self.objective.loss,
                loss_weights=[1 / self.objective.size],
                metrics=schedule_metrics(self.costs, self.rules),
                jit_compile=False,  # Each length of session would be compiled.
            )
            self.model.optimizer.build(self.model.trainable_variables)

    def _train(self, source: Source, held_out: Examples) -> History:
        least = self._epochs_per_pass(source) if source.is_stream else 1
        stopping = keras.callbacks.EarlyStopping(
            self.objective.monitor,
            mode="min",
            patience=_PATIENCE,
            start_from_epoch=least - 1,
            restore_best_weights=True,
        )
        own = [keras.callbacks.SwapEMAWeights(swap_on_epoch=True)] if self.model.optimizer.use_ema else []
        validation = None
        last = max(least, min(self.max_epochs, _EPOCHS_WITHOUT_VALIDATION))
        if len(held_out.sessions):
            own.append(stopping)
            validation = held_out.as_dataset()
            last = max(least, self.max_epochs)
        verbose = 0 if self.cluster.worker else self.verbose
        fit = partial(self._fit, source, last=last, validation=validation, verbose=verbose)
        state = self.model.optimizer.variables
        history = resumable(fit, self.model, state, [*own, *self.callbacks], self.checkpoint, self.cluster)
        check_finite(self.model, history["loss"])
        self._epochs = len(history["loss"])
        is_cut_short = self._epochs < last or getattr(self.model, "stop_training", False)
        self._was_stopped = is_cut_short and stopping.wait < _PATIENCE
        return history

    def _epochs_per_pass(self, source: Source) -> int:
        return math.ceil(source.jobs / self._dealer.jobs_per_epoch)

    def _batches(self, source: Source, first: int) -> Callable[[int], Batch]:
        """A function that gives the batch of each step, counted from the start of the epoch `first`."""

        @lru_cache(maxsize=1)
        def dealt(epoch: int) -> Callable[[int], Batch]:
            # Seeded by the epoch, so that a resumed run draws what an unbroken one does. L-BFGS keeps its batches.
            rng = np.random.default_rng([self.seed, 2, 0 if self.optimizer == "lbfgs" else epoch])
            return self._dealer.epoch(source.take(epoch, self._epochs_per_pass(source)), rng)

        return lambda step: dealt(first + step // self._dealer.steps)(step % self._dealer.steps)

    def _fit(
        self,
        source: Source,
        first: int,
        callbacks: list[keras.callbacks.Callback],
        *,
        last: int,
        validation: tf.data.Dataset | None = None,
        verbose: int = 0,
    ) -> None:
        # On several devices, Keras needs a first validation batch that they can share evenly.
        is_driven = self.optimizer == "lbfgs" or self.cluster.strategy.num_replicas_in_sync > 1
        fit = Driver(self.model, lbfgs=self.optimizer == "lbfgs").fit if is_driven else self.model.fit
        with endless_dataset(self._batches(source, first)) as data:
            fit(
                data,
                validation_data=validation,
                initial_epoch=first,
                epochs=last,
                steps_per_epoch=self._dealer.steps,
                callbacks=callbacks,
                verbose=verbose,
                **({} if is_driven else {"shuffle": False}),
            )


def as_callbacks(callbacks: Any) -> list[keras.callbacks.Callback]:
    """What `Model.fit` takes as callbacks, as a plain list."""
    given = callbacks.callbacks if isinstance(callbacks, keras.callbacks.CallbackList) else callbacks
    flat = [one for one in keras.tree.flatten(given) if one is not None]
    if others := [one for one in flat if not isinstance(one, keras.callbacks.Callback)]:
        raise CaspError(f"callbacks must be Keras callbacks, but one is {others[0]!r}.")
    return flat
