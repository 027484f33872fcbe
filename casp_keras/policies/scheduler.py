"""The learned policy: a `ScheduleModel` behind scikit-learn's interface."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.errors import check_choice, check_count, check_number, warn
from casp_keras.data.encoding import Encoded, FeatureEncoder, Readings
from casp_keras.data.log import Log, as_table
from casp_keras.data.sessions import Sessions
from casp_keras.data.writing import replacing_folder
from casp_keras.policies.tabular import TabularPolicy
from casp_keras.policies.validation import VALIDATION_FRACTION, Validation, hold_out

if TYPE_CHECKING:
    import keras

    from casp_keras.nn.training import Training

_JOBS_PER_CALL = 50_000
_CHOICES = {
    "form": ("context", "paper"),
    "loss": ("pinball", "squared", "absolute"),
    "optimizer": ("adam", "sgd", "lbfgs"),
    "decay": ("constant", "inverse-time", "exponential"),
}


@dataclass(kw_only=True, repr=False, eq=False)
class Scheduler(TabularPolicy):
    """Learns appointment times from a log, by training a network on their cost.

    Args:
        costs: What a minute of waiting, idle time and overtime costs.
        session: The column, or columns, whose values name a job's session.
        jobs_per_session: For a log without sessions, how many rows make one; 10 if not given.
        order: The column that orders a session's jobs in the log. By default the rows do.
        features: The columns known at booking. By default, all but those above and the duration.
        seed: Fixes the validation sessions, the initial weights and the batches.
        session_effects: Whether durations may depend on a job's position, its session's size and
            each other. Turn it off if the lists to book will not resemble the logged sessions.
        form: "context", or the "paper"'s network, which sees one job and no starting estimate.
        loss: "pinball" is the cost itself, "squared" the paper's smooth surrogate, and "absolute"
            the error of each duration, which ignores the costs (SEO).
        hidden_units: Width of the layer that reads the features.
        optimizer: "adam", "sgd" or "lbfgs".
        learning_rate: The step size of Adam or SGD.
        decay: How it falls from epoch to epoch: "constant", "inverse-time" or "exponential".
        max_epochs: Training ends here if it has not stopped early.
        validation_fraction: The share of whole sessions held out to decide when to stop.
        log_dir: Where to write TensorBoard logs.
        verbose: As in `keras.Model.fit`.

    Attributes:
        model_: The trained `ScheduleModel`; `encode` makes its input.
        features_: The names of the feature columns.
        history_: The loss and metrics of each epoch.
        validation_: A `Validation`, or None if no session could be held out.
    """

    form: str = "context"
    loss: str = "pinball"
    hidden_units: int = 64
    optimizer: str = "adam"
    learning_rate: float = 0.005
    decay: str = "constant"
    max_epochs: int = 100
    validation_fraction: float = VALIDATION_FRACTION
    log_dir: str | PathLike[str] | None = None
    verbose: int = 0
    _saved = ("longest_session_",)

    def fit(self, X: Any, y: Any, *, callbacks: Sequence[keras.callbacks.Callback] = ()) -> Self:
        """Learn from past jobs `X`, one per row, and their durations `y`: minutes, or a column's name."""
        return self._fit_with(lambda log: self._fit(log, callbacks), self.read_log(X, y))

    def encode(self, jobs: Any) -> Encoded:
        """The (sessions, jobs, features) input of `model_`, with sessions as in `schedule`."""
        self._check_fitted()
        table = as_table(jobs)
        sessions = self.sessions_to_schedule(table)
        return sessions.pad(self._encode(table, sessions), np.nan)

    def export(self, path: str | PathLike[str]) -> None:
        """Write a SavedModel that takes the raw feature columns and needs only TensorFlow."""
        from casp_keras.nn.export import export_with_encoder

        self._check_fitted()
        with replacing_folder(Path(path), marker="saved_model.pb") as folder:
            export_with_encoder(self.model_, self.encoder_, folder)

    def _fit(self, log: Log, callbacks: Sequence[keras.callbacks.Callback] = ()) -> None:
        for name, choices in _CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        check_count("max_epochs", self.max_epochs)
        check_number("learning_rate", self.learning_rate, positive=True)
        held = hold_out(log.sessions, self.validation_fraction, self.seed)
        readings, folds = self._learn_readings(log), self._folds(log.sessions)
        if self.form == "paper":
            readings = replace(readings, features=[feature.fully_indicated() for feature in readings.features])
        training_folds = np.where(log.sessions.per_row(held), -1, folds)
        encoded = self._fit_encoding(readings, log, training_folds)
        self.longest_session_ = int(log.sessions.lengths.max())
        training = self._prepare(log, encoded, log.sessions[~held], callbacks)
        self.history_ = training.run(log.sessions[~held], log.sessions[held], try_real_sessions=self.session_effects)

        self.validation_ = None
        if held.any():
            allowances = log.sessions.unpad(self._call_model(encoded, log.sessions))
            learned = replace(log, sessions=log.sessions[held]).outcome(allowances, self.costs)
            self.validation_ = Validation.of(learned, log, held, self.costs)
            # The held-out sessions have done their job, and can now be learned from too.
            training.finish(self._fit_encoding(readings, log, folds), log.durations, log.sessions)

    def _fit_encoding(self, readings: Readings, log: Log, folds: Ints) -> Encoded:
        self.encoder_, encoded = FeatureEncoder.fit(readings, log.durations, folds)
        if self.form == "context":
            return encoded
        self.encoder_ = self.encoder_.without_estimates()
        return self.encoder_.encode(readings)

    def _prepare(
        self, log: Log, encoded: Encoded, training: Sessions, callbacks: Sequence[keras.callbacks.Callback]
    ) -> Training:
        # Imported only now, so that bad input is reported without waiting for TensorFlow.
        import keras

        from casp_keras.nn.batches import Batches
        from casp_keras.nn.model import ScheduleModel
        from casp_keras.nn.training import Training

        context = self.form == "context"
        self.model_ = ScheduleModel.dense(
            log.durations[training.jobs],
            form=self.form,
            hidden_units=self.hidden_units,
            # Strong enough on a short log that the network adds only what stands out from the noise.
            penalty=60 / len(training.jobs) if context else 0.0,
            session_length=self.costs.session_length if self.costs.overtime else None,
            spread=self.encoder_.spread if context else None,
            seed=self.seed,
        )
        self.model_.build((None, None, encoded.shape[1]))
        if self.log_dir is not None:
            callbacks = [*callbacks, keras.callbacks.TensorBoard(str(self.log_dir), write_graph=False)]
        shared = ("costs", "loss", "optimizer", "learning_rate", "decay", "max_epochs", "seed", "verbose")
        return Training(
            model=self.model_,
            batches=Batches(encoded, log.durations, log.sessions.lengths),
            job_error=self.encoder_.spread * self.model_.typical,
            callbacks=callbacks,
            **{name: getattr(self, name) for name in shared},
        )

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self.history_, self.validation_ = {}, None

    def _allowances(self, table: pd.DataFrame, sessions: Sessions) -> Floats:
        return self._call_model(self._encode(table, sessions), sessions)

    def _encode(self, table: pd.DataFrame, sessions: Sessions) -> Encoded:
        longest = sessions.lengths.max()
        if longest > self.longest_session_ and self.encoder_.has_layout_effects:
            warn(
                f"A session has {longest} jobs, and the log's longest had {self.longest_session_}. Durations "
                "varied with a session's size or course, so its times are a guess. Fit without session "
                "effects if a longer list does not change how long jobs take."
            )
        return self.encoder_.encode(self._read(table, sessions))

    def _call_model(self, encoded: Encoded, sessions: Sessions) -> Floats:
        """Called directly, since `predict` would compile anew for each session length."""
        allowances = np.zeros(sessions.rows.shape)
        step = _JOBS_PER_CALL // sessions.rows.shape[1]
        for first in range(0, len(sessions), step):
            part = sessions[first : first + step].pad(encoded, np.nan)
            allowances[first : first + step, : part.shape[1]] = self.model_(part)
        return allowances
