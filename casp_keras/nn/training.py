"""How `Scheduler` trains its network: on dealt sessions first, then on real ones if they do better."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import keras
import numpy as np

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.costs import Costs
from casp_keras.core.errors import DivergedError, warn
from casp_keras.data.encoding import Encoded
from casp_keras.data.sessions import Sessions
from casp_keras.nn.batches import STEPS_PER_CALL, Deck, plan_buckets
from casp_keras.nn.checkpoints import History, resumable
from casp_keras.nn.cluster import Cluster
from casp_keras.nn.epochs import Epoch, Logs, descent_epoch, fit_epochs, lbfgs_epoch
from casp_keras.nn.gradient import Table
from casp_keras.nn.loss import AbsoluteErrorLoss, LindleyPinballLoss, cost_arguments
from casp_keras.nn.metrics import schedule_metrics
from casp_keras.nn.model import ScheduleModel
from casp_keras.nn.recursion import Jobs
from casp_keras.nn.steps import Stepper

# The averaged weights lag behind at first, so the first epochs say little.
_WARM_UP_EPOCHS = 2
_EPOCHS_WITHOUT_VALIDATION = 5
_PATIENCE_DEALT, _PATIENCE_REAL = 5, 1
_FINAL_EPOCHS, _FINAL_REAL_SHARE, _FINAL_RATE = 3, 0.4, 0.2
_STREAM_RATE = 0.5
_LBFGS_BATCHES = 100


class Examples(NamedTuple):
    """Sessions, with the features and the stacked `y_true` of the rows that they name."""

    encoded: Encoded
    targets: Floats
    sessions: Sessions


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

    model: ScheduleModel
    cluster: Cluster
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

    def run(self, examples: Examples, held: Bools, *, try_real_sessions: bool) -> History:
        """Train without the `held` sessions, leave the best weights in the model, and return each epoch's metrics."""
        training, self._held_out = examples.sessions[~held], examples.sessions[held]
        self._history: History = {}
        self._buckets = plan_buckets(examples.sessions.lengths)
        # An epoch is a pass over the sessions, within limits that suit early stopping.
        self._calls = int(np.clip(len(training) / self._sessions_per_call, 2, 10))
        self._real_share = _FINAL_REAL_SHARE if try_real_sessions else 0.0
        self._compile(float(training.lengths.mean()))
        self._table = self._stepper.gradient.table(examples.encoded, examples.targets)
        deck = Deck(training, self._buckets)

        check_no_worse = self._watch(deck, examples.targets)
        if held.any():
            stopping = self._early_stopping(_PATIENCE_DEALT, min(_WARM_UP_EPOCHS, self.max_epochs - 1))
            self._fit(lambda epoch: self._epoch(self._table, deck, epoch, 0.0), self.max_epochs, stopping)
        else:
            epochs = min(self.max_epochs, _EPOCHS_WITHOUT_VALIDATION)
            self._fit(lambda epoch: self._epoch(self._table, deck, epoch, 0.0), epochs)
        check_no_worse()
        if try_real_sessions and held.sum() > 1 and self._epochs_done < self.max_epochs:
            self._try_real_sessions(deck)
        if held.any():  # From here on, only their rows are needed.
            rows, self._held_out = self._held_out.jobs, Sessions.from_lengths(self._held_out.lengths)
            self._table = self._stepper.gradient.table(examples.encoded[rows], examples.targets[rows])
        return self._history

    def stream(self, sessions: int, take: Callable[[range], Examples]) -> None:
        """Go on with so many sessions, ever more gently. `take` gives those in a range of this worker's own."""
        first, epochs = self._epochs_done, int(np.ceil(sessions / (self._calls * self._sessions_per_call)))
        own = int(np.ceil(sessions / epochs / self.cluster.workers))

        def calls_of(epoch: int) -> Epoch:
            part = take(range((epoch - first) * own, (epoch - first + 1) * own))
            deck = Deck(part.sessions, plan_buckets(part.sessions.lengths))
            table = self._stepper.gradient.table(part.encoded, part.targets)
            return self._epoch(table, deck, epoch, self._real_share, _STREAM_RATE * (1 - (epoch - first) / epochs))

        weights, before = self.model.get_weights(), self._measure_held_out()[:, 0]
        self._fit(calls_of, first + epochs)
        if _is_clearly_above(self._measure_held_out()[:, 0], before):
            self.model.set_weights(weights)
            warn("The pass over all shards made the model worse, so it has only the sample's. Shuffle the sessions.")

    def finish(self, examples: Examples) -> None:
        """Train briefly and gently on all sessions, the held-out ones too: some dealt and some as they were."""
        table = self._stepper.gradient.table(examples.encoded, examples.targets)
        deck, first = Deck(examples.sessions, self._buckets), self._epochs_done
        slowed = _FINAL_RATE if self.decay == "constant" else 1.0
        losses = [
            call()["loss"]
            for epoch in range(first, first + min(self.max_epochs, _FINAL_EPOCHS))
            for call in self._epoch(table, deck, epoch, self._real_share, slowed)
        ]
        check_finite(self.model, losses)

    def release(self) -> ScheduleModel:
        """The model, with an optimizer that is ready to be saved, or to start afresh under Keras's `fit`."""
        self.model.optimizer.iterations.assign(0)
        self.model.optimizer.build(self.model.trainable_variables)
        return self.model

    @property
    def _epochs_done(self) -> int:
        return len(self._history.get("loss", []))

    @property
    def _sessions_per_call(self) -> int:
        return STEPS_PER_CALL * sum(bucket.size for bucket in self._buckets)

    def _try_real_sessions(self, deck: Deck) -> None:
        """Dealing hides any dependence between a session's durations. Real sessions show it.

        But they are few and easy to overfit, so their weights must be clearly better.
        """
        weights, before = self.model.get_weights(), self._measure_held_out()[:, 0]
        stopping = self._early_stopping(_PATIENCE_REAL, 0)
        self._fit(lambda epoch: self._epoch(self._table, deck, epoch, 1.0), self.max_epochs, stopping)
        if _is_clearly_above(before, self._measure_held_out()[:, 0]):
            self._real_share = 1.0
        else:
            self.model.set_weights(weights)

    def _epoch(self, table: Table, deck: Deck, epoch: int, real_share: float, slowed: float = 1.0) -> Epoch:
        if self.optimizer == "lbfgs":  # The same batches in every epoch.
            steps = max(self._calls * STEPS_PER_CALL, _LBFGS_BATCHES)
            return lbfgs_epoch(self._stepper, table, deck.draw(np.random.default_rng(self.seed), real_share, steps))
        # Seeded by the epoch, so that a resumed run draws what an unbroken one does.
        rng = np.random.default_rng([self.seed, 2, epoch])
        return descent_epoch(self._stepper, table, (deck.draw(rng, real_share) for _ in range(self._calls)), slowed)

    def _watch(self, deck: Deck, targets: Floats) -> Callable[[], None]:
        """Returns a check that one batch's loss has not grown far. A saturated sigmoid keeps a wild one finite."""
        sessions = Sessions(max(deck.draw(np.random.default_rng(self.seed), 0.0, 1).rows, key=np.size)[0])

        def loss() -> float:
            return self._stepper.measure(self._table, sessions, self._buckets)[:, 0].mean() * self._objective.size

        def slightly_off(factor: float) -> float:
            y_true = sessions.pad(targets)
            return float(self._objective.loss(y_true, factor * Jobs.of(y_true).work(self.turnover)))

        ceiling = 1.5 * loss() + 0.01 * self.job_error

        def check() -> None:
            if (excess := loss() - ceiling) > 0 and excess > min(map(slightly_off, (0.8, 1.25))):
                raise DivergedError("Training diverged: the loss ended far above its start. Lower the learning rate.")

        return check

    def _compile(self, jobs: float) -> None:
        self._objective = Objective.of(self.loss, self.costs, self.job_error, jobs, self.turnover, self.mean_wait_cost)
        schedules, steps, weight = keras.optimizers.schedules, self._calls * STEPS_PER_CALL, 1 / self._objective.size
        rate = {
            "constant": self.learning_rate,
            "inverse-time": schedules.InverseTimeDecay(self.learning_rate, steps, 0.3),
            "exponential": schedules.ExponentialDecay(self.learning_rate, steps, 0.85),
        }[self.decay]
        self.model.compile(
            keras.optimizers.SGD(rate, momentum=0.9) if self.optimizer == "sgd" else keras.optimizers.Adam(rate),
            loss=self._objective.loss,
            loss_weights=[float(weight)],
            metrics=schedule_metrics(self.costs, self.turnover),
        )
        shared = {name: getattr(self, name) for name in ("loss", "costs", "turnover", "optimizer")}
        self._stepper = Stepper(self.model, self.cluster, loss_weight=weight, **shared)

    def _fit(self, calls_of: Callable[[int], Epoch], last: int, *stopping: keras.callbacks.Callback) -> None:
        first, steps = self._epochs_done, STEPS_PER_CALL * (1 if self.optimizer == "lbfgs" else self._calls)

        def validate() -> Logs:
            return self._stepper.logs(self._measure_held_out().mean(axis=0))

        def fit(done: int, callbacks: list[keras.callbacks.Callback]) -> None:
            check, verbose = validate if len(self._held_out) else None, 0 if self.cluster.worker else self.verbose
            fit_epochs(self.model, range(first + done, last), calls_of, check, callbacks, steps=steps, verbose=verbose)

        path = self.checkpoints and self.checkpoints.with_name(f"{self.checkpoints.name}-{first}.npz")
        state = [self._stepper.state, *self.model.optimizer.variables]
        history = resumable(fit, self.model, state, [*stopping, *self.callbacks], path, self.cluster)
        check_finite(self.model, history["loss"])
        for name, values in history.items():
            self._history.setdefault(name, []).extend(values)

    def _measure_held_out(self) -> Floats:
        return self._stepper.measure(self._table, self._held_out, self._buckets)

    def _early_stopping(self, patience: int, warm_up: int) -> keras.callbacks.Callback:
        # Estimating separately means knowing nothing of the costs, also when to stop.
        monitor = "val_loss" if self.loss == "absolute" else "val_cost"
        return keras.callbacks.EarlyStopping(
            monitor, mode="min", patience=patience, start_from_epoch=warm_up, restore_best_weights=True
        )


def _is_clearly_above(losses: Floats, others: Floats) -> bool:
    """By two standard errors, over the same sessions."""
    excess = losses - others
    return len(excess) > 1 and bool(excess.mean() > 2 * excess.std(ddof=1) / np.sqrt(len(excess)))
