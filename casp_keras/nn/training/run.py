"""How `Scheduler` trains its model: `model.fit` on dealt sessions, until the held-out ones stop gaining."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError
from casp_keras.core.rules import Rules
from casp_keras.nn.loss import rule_arguments
from casp_keras.nn.metrics import MeanCost, schedule_metrics
from casp_keras.nn.model import FeatureModel
from casp_keras.nn.own_code import copy_uncompiled
from casp_keras.nn.training.batches import Batch, Dealer, Examples, endless_dataset
from casp_keras.nn.training.checkpoints import History, resumable
from casp_keras.nn.training.cluster import Cluster
from casp_keras.nn.training.drivers import Driver
from casp_keras.nn.training.judging import (
    DivergenceWatch,
    StopWhenFlat,
    check_finite,
    is_gain,
    losses_at_any_costs,
    mean_cost,
)
from casp_keras.nn.training.objective import Objective

_EPOCHS_WITHOUT_VALIDATION = 5
_FINAL_EPOCHS = 2
_LBFGS_BATCHES = 10


class Source(NamedTuple):
    """The data to train on: a number of `jobs`, in sessions of these `lengths`.

    `take(epoch, epochs)` gives an epoch's examples, where `epochs` of them make one pass.
    """

    jobs: int
    lengths: Ints
    take: Callable[[int, int], Examples]
    is_stream: bool = False

    @classmethod
    def of(cls, examples: Examples) -> "Source":
        return cls(len(examples.sessions.jobs), examples.sessions.lengths, lambda epoch, epochs: examples)


@dataclass(frozen=True)
class Tuned:
    """Whether what tuning learned was `kept`, and a validation session's mean cost `before` and `after` it.

    The costs are None if no session was held out.
    """

    kept: bool
    before: float | None = None
    after: float | None = None

    def __str__(self) -> str:
        if self.before is None or self.after is None:
            return "Tuning was discarded, since no validation session could show a gain. The untuned model is used."
        change = f"the validation cost went from {self.before:,.2f} to {self.after:,.2f}"
        if self.kept:
            return f"Tuning was kept, since it gained over a range of prices. At yours, {change}."
        return f"Tuning was discarded, since it gained nothing beyond chance: {change}. The untuned model is used."


@dataclass(kw_only=True)
class Training:
    """One run of training from new weights. The settings are those of `Scheduler`, and `checkpoint` is its file."""

    model: FeatureModel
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
    tuned: Tuned | None = field(default=None, init=False)

    # An epoch is a pass over the jobs, within limits on its steps that suit early stopping.
    _jobs_per_step: ClassVar = 400
    _steps_per_epoch: ClassVar = (100, 500)
    _patience: ClassVar = 5
    _varies_costs: ClassVar = False

    def run(self, source: Source, held_out: Examples, *, is_stopped: bool = False) -> History:
        """Train, leave the best weights in the model, and return each epoch's metrics.

        `is_stopped` says that a callback has already stopped the fit. A model that can book untrained then stays so.
        """
        self._prepare(source)
        watch = DivergenceWatch(self.model, *self._batches(source, first=0)(0), self.rules.common.extra_work)
        history = self._train(source, held_out)
        watch.check()
        return history

    def finish(self, source: Source) -> None:
        """Train briefly on all sessions, the held-out ones too, unless a user's callback has said to stop."""
        if self._may_go_on:
            self._fit(source, self._epochs, [], last=self._epochs + min(self.max_epochs, _FINAL_EPOCHS))
            check_finite(self.model, [])

    def release(self) -> FeatureModel:
        """Return the model with a new optimiser, ready to be saved or to start afresh under a user's `fit`."""
        if self.cluster.workers > 1:  # To read its variables, the chief would need the other workers.
            self.model = copy_uncompiled(self.model)
        self._compile(self.objective.plain_loss, averaged=False)
        return self.model

    def _prepare(self, source: Source) -> None:
        steps = int(np.clip(source.jobs / self._jobs_per_step, *self._steps_per_epoch))
        batches = _LBFGS_BATCHES if self.optimizer == "lbfgs" else steps
        self._dealer = Dealer(
            source.lengths,
            steps=batches,
            jobs=self._jobs_per_step * steps // batches,
            replicas=self.cluster.strategy.num_replicas_in_sync,
            costs_to_vary=self.costs if self._varies_costs else None,
        )
        self._compile(self.objective.loss, averaged=self.optimizer != "lbfgs")

    def _compile(self, loss: Any, *, averaged: bool) -> None:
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
                loss=loss,
                loss_weights=[1 / self.objective.size],
                metrics=schedule_metrics(self.costs, self.rules),
                jit_compile=False,  # Each length of session would be compiled.
            )
            self.model.optimizer.build(self.model.trainable_variables)

    def _train(self, source: Source, held_out: Examples) -> History:
        least = self._epochs_per_pass(source) if source.is_stream else 1
        stopping = StopWhenFlat(self.objective.monitor, patience=self._patience, start_from_epoch=least - 1)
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
        self._may_go_on = not is_cut_short or stopping.wait >= self._patience
        return history

    def _epochs_per_pass(self, source: Source) -> int:
        return math.ceil(source.jobs / self._dealer.jobs_per_epoch)

    def _batches(self, source: Source, first: int) -> Callable[[int], Batch]:
        """Make a function that gives the batch of each step, counted from the start of the epoch `first`."""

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


class Tuning(Training):
    """Training of a `ForecastModel` at many costs, which is undone unless the held-out sessions clearly gain."""

    # It starts near the answer, so it needs fewer steps, and they are dearer.
    _jobs_per_step = 1000
    _steps_per_epoch = (10, 100)
    _varies_costs = True

    def run(self, source: Source, held_out: Examples, *, is_stopped: bool = False) -> History:
        self._prepare(source)
        self.tuned = Tuned(kept=False)
        if is_stopped:
            self._may_go_on = False
            return {}
        untuned = self.model.get_weights()  # Scored after training, so that the first step need not wait.
        history = self._train(source, held_out)
        tuned = self.model.get_weights()
        losses_after, cost_after = self._scores(held_out)
        self.model.set_weights(untuned)
        losses_before, cost_before = self._scores(held_out)
        self.tuned = Tuned(is_gain(losses_before, losses_after), cost_before, cost_after)
        if self.tuned.kept:
            self.model.set_weights(tuned)
        else:
            self._may_go_on = False
        if self.verbose and not self.cluster.worker:
            print(self.tuned)
        return history

    def _scores(self, held_out: Examples) -> tuple[Floats, float | None]:
        metric = MeanCost(**self.costs.as_arguments(), **rule_arguments(self.rules))
        return losses_at_any_costs(self.model, held_out, self.costs), mean_cost(self.model, held_out, metric)


def as_callbacks(callbacks: Any) -> list[keras.callbacks.Callback]:
    """Turn what `Model.fit` takes as callbacks into a plain list."""
    given = callbacks.callbacks if isinstance(callbacks, keras.callbacks.CallbackList) else callbacks
    flat = [one for one in keras.tree.flatten(given) if one is not None]
    if others := [one for one in flat if not isinstance(one, keras.callbacks.Callback)]:
        raise CaspError(f"callbacks must be Keras callbacks, but one is {others[0]!r}.")
    return flat
