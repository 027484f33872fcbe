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
from casp_keras.core.errors import CaspError, check_count, check_number, warn
from casp_keras.core.simulation import Outcome
from casp_keras.data.encoding import Encoded, FeatureEncoder, Readings, learn_features
from casp_keras.data.log import Log, as_table
from casp_keras.data.sessions import Sessions
from casp_keras.data.writing import replacing_folder
from casp_keras.policies.base import Policy
from casp_keras.policies.equal_slots import best_slot_length

if TYPE_CHECKING:
    import keras

_FOLDS = 10
_MIN_SESSIONS_TO_VALIDATE = 4
_MAX_VALIDATION_JOBS = 20_000
_JOBS_PER_CALL = 50_000


@dataclass(frozen=True)
class Validation:
    """The held-out sessions under the learned schedule, and under the training sessions' best equal slots."""

    learned: Outcome
    equal_slots: Outcome
    slot_length: float


@dataclass(kw_only=True, repr=False, eq=False)
class Scheduler(Policy):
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
        hidden_units: Width of the layer that reads the features.
        learning_rate: Adam's step size.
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

    session_effects: bool = True
    hidden_units: int = 64
    learning_rate: float = 0.005
    max_epochs: int = 100
    validation_fraction: float = 0.15
    log_dir: str | PathLike[str] | None = None
    verbose: int = 0

    def fit(self, X: Any, y: Any, *, callbacks: Sequence[keras.callbacks.Callback] = ()) -> Self:
        """Learn from past jobs `X`, one per row, and their durations `y`: minutes, or a column's name."""
        return self._fit_with(lambda log: self._fit(log, callbacks), X, y)

    def encode(self, jobs: Any) -> Encoded:
        """The (sessions, jobs, features) input of `model_`, with sessions as in `schedule`."""
        self._check_fitted()
        table = as_table(jobs)
        sessions = self.sessions_to_schedule(table)
        return sessions.pad(self._encode(table, sessions), np.nan)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a model folder that `casp_keras.load` and the command line open."""
        from casp_keras.policies.storage import save

        self._check_fitted()
        save(self, Path(path))

    def export(self, path: str | PathLike[str]) -> None:
        """Write a SavedModel that takes the raw feature columns and needs only TensorFlow."""
        from casp_keras.nn.export import export_with_encoder

        self._check_fitted()
        with replacing_folder(Path(path), marker="saved_model.pb") as folder:
            export_with_encoder(self.model_, self.encoder_, folder)

    def _fit(self, log: Log, callbacks: Sequence[keras.callbacks.Callback] = ()) -> None:
        training, validation, folds = self._split(log.sessions)
        readings = Readings.of(log.table, log.sessions, learn_features(log.table, self.features_))
        if not self.session_effects:
            readings = replace(readings, layout=(0 * readings.layout[0], 0 * readings.layout[1]))
        self.longest_session_ = int(log.sessions.lengths.max())
        training_folds = folds.copy()
        training_folds[validation.jobs] = -1
        encoder, encoded = FeatureEncoder.fit(readings, log.durations, training_folds)
        self._train(log, encoded, encoder.spread, training, validation, callbacks)

        self.encoder_, self.validation_ = encoder, None
        if len(validation):
            allowances = log.sessions.unpad(self._call_model(encoded, log.sessions))
            slot = best_slot_length(replace(log, sessions=training), self.costs)
            held_out = replace(log, sessions=validation)
            self.validation_ = Validation(
                held_out.outcome(allowances, self.costs),
                held_out.outcome(np.full(len(log.table), slot), self.costs),
                slot,
            )
            # The held-out sessions have done their job, and can now sharpen the duration estimates.
            self.encoder_ = FeatureEncoder.fit(readings, log.durations, folds)[0]

    def _split(self, sessions: Sessions) -> tuple[Sessions, Sessions, Ints]:
        """Training sessions, validation sessions, and each row's fold for cross-fitting."""
        fraction = check_number("validation_fraction", self.validation_fraction)
        if fraction > 0.5:
            raise CaspError(f"validation_fraction must be at most 0.5, but is {fraction:g}.")
        rng = np.random.default_rng(self.seed)
        rank = rng.permutation(len(sessions))
        held = np.zeros(len(sessions), dtype=bool)
        # A session of one job has no cost to validate on.
        candidates = rng.permutation(np.flatnonzero(sessions.lengths > 1))
        if len(candidates) >= _MIN_SESSIONS_TO_VALIDATE:
            share = min(fraction, _MAX_VALIDATION_JOBS / len(sessions.jobs))
            held[candidates[: int(np.ceil(share * len(candidates)))]] = True
            folds = sessions.per_row(rank % _FOLDS)
        else:
            folds = rng.permutation(len(sessions.jobs)) % _FOLDS
        return sessions[~held], sessions[held], folds

    def _train(
        self,
        log: Log,
        encoded: Encoded,
        spread: float,
        training: Sessions,
        validation: Sessions,
        callbacks: Sequence[keras.callbacks.Callback],
    ) -> None:
        max_epochs = check_count("max_epochs", self.max_epochs)
        learning_rate = check_number("learning_rate", self.learning_rate, positive=True)
        # Imported only now, so that bad input is reported without waiting for TensorFlow.
        import keras

        from casp_keras.nn.batches import Batches
        from casp_keras.nn.model import ScheduleModel
        from casp_keras.nn.training import Training, compile_for

        self.model_ = ScheduleModel.dense(
            log.durations[training.jobs],
            hidden_units=self.hidden_units,
            # Strong enough on a short log that the network adds only what stands out from the noise.
            penalty=3.5 * len(training.jobs) ** -0.75,
            session_length=self.costs.session_length if self.costs.overtime else None,
            spread=spread,
            seed=self.seed,
        )
        self.model_.build((None, None, encoded.shape[1]))
        session_error = spread * self.model_.typical * (training.lengths.mean() - 1)
        compile_for(self.model_, self.costs, session_error, learning_rate)
        if self.log_dir is not None:
            callbacks = [*callbacks, keras.callbacks.TensorBoard(str(self.log_dir), write_graph=False)]
        batches = Batches(encoded, log.durations, log.sessions.lengths)
        run = Training(self.model_, batches, max_epochs, self.seed, callbacks, self.verbose)
        self.history_ = run.run(training, validation, try_real_sessions=self.session_effects)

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
        return self.encoder_.encode(Readings.of(table, sessions, self.encoder_.features))

    def _call_model(self, encoded: Encoded, sessions: Sessions) -> Floats:
        """Called directly, since `predict` would compile anew for each session length."""
        allowances = np.zeros(sessions.rows.shape)
        step = _JOBS_PER_CALL // sessions.rows.shape[1]
        for first in range(0, len(sessions), step):
            part = sessions[first : first + step].pad(encoded, np.nan)
            allowances[first : first + step, : part.shape[1]] = self.model_(part)
        return allowances
