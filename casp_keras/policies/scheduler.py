"""The learned policy: a `ScheduleModel` behind scikit-learn's interface."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, check_choice, check_count, check_number, warn
from casp_keras.data.cells import get_column
from casp_keras.data.encoding import Encoded, FeatureEncoder, Readings
from casp_keras.data.images import Images, read_labels
from casp_keras.data.log import Log, as_table
from casp_keras.data.sessions import Sessions
from casp_keras.data.writing import replacing_folder
from casp_keras.policies.image_scores import ImageScores, as_soft_label, fit_effect, read_images
from casp_keras.policies.tabular import TabularPolicy, log_durations
from casp_keras.policies.validation import VALIDATION_FRACTION, Validation, hold_out

if TYPE_CHECKING:
    import keras

    from casp_keras.nn.image_model import ImageScheduleModel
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
        image: The column with the path of each job's PNG, JPEG or DICOM file.
        label: A column that says what each image shows. It helps training, and scheduling never needs it.
        image_encoder: "default", the "paper"'s, or a Keras model, of which a copy is trained. Give
            a fitted scheduler's `model_` to reuse what that has learned from images, as it is.
        image_size: Images are scaled to a square of this many pixels, unless the encoder has a size.
        image_window: The DICOM values that are black and white. For CT, (-1000, 400) by default.
        image_passes: How often training sees each image. By default 100, within limits on the steps.

    Attributes:
        model_: The trained `ScheduleModel`; `encode` makes its input.
        features_: The names of the feature columns.
        history_: The loss and metrics of each epoch.
        classes_: With `label`, the classes whose probabilities come first in the model's "labels".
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
    image: Hashable | None = None
    label: Hashable | None = None
    image_encoder: Any = "default"
    image_size: int = 50
    image_window: Sequence[float] | None = None
    image_passes: int | None = None
    _saved = ("longest_session_", "classes_")

    def fit(self, X: Any, y: Any, *, callbacks: Sequence[keras.callbacks.Callback] = ()) -> Self:
        """Learn from past jobs `X`, one per row, and their durations `y`: minutes, or a column's name."""
        return self._fit_with(lambda log: self._fit(log, callbacks), self.read_log(X, y))

    def encode(self, jobs: Any) -> Any:
        """The input of `model_`, with sessions as in `schedule`: (sessions, jobs, features), and any images."""
        self._check_fitted()
        table = as_table(jobs)
        sessions = self.sessions_to_schedule(table)
        features = sessions.pad(self._encode(table, sessions), np.nan)
        if self.image is None:
            return features
        return {"images": self._read_images(table, self.model_)[sessions.rows], "features": features}

    def export(self, path: str | PathLike[str]) -> None:
        """Write a SavedModel that takes the raw feature columns and needs only TensorFlow."""
        from casp_keras.nn.export import export_with_encoder

        self._check_fitted()
        with replacing_folder(Path(path), marker="saved_model.pb") as folder:
            export_with_encoder(self.model_, self.encoder_, folder, None if self.image is None else str(self.image))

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
        network, scores = None, ImageScores.none(len(log.table))
        self.classes_: list[str] = []
        if self.image is not None:
            network, scores = self._learn_images(log, readings, training_folds, callbacks)
        encoded = self._fit_encoding(readings, log, training_folds, scores)
        self.longest_session_ = int(log.sessions.lengths.max())
        training = self._prepare(log, encoded, log.sessions[~held], callbacks)
        self.history_ = training.run(log.sessions[~held], log.sessions[held], try_real_sessions=self.session_effects)

        self.validation_ = None
        if held.any():
            allowances = log.sessions.unpad(self._call_model(encoded, log.sessions))
            learned = replace(log, sessions=log.sessions[held]).outcome(allowances, self.costs)
            self.validation_ = Validation.of(learned, log, held, self.costs)
            # The held-out sessions have done their job, and can now be learned from too.
            training.finish(self._fit_encoding(readings, log, folds, scores), log.durations, log.sessions)
        if network is not None:
            self.model_: Any = network.adopt(self.model_, encoded.shape[1] - scores.scores.shape[1])

    def _fit_encoding(self, readings: Readings, log: Log, folds: Ints, scores: ImageScores) -> Encoded:
        self.encoder_, encoded = FeatureEncoder.fit(readings, log.durations / np.exp(scores.effect), folds)
        if self.form == "paper":
            self.encoder_ = self.encoder_.without_estimates()
            encoded = self.encoder_.encode(readings)
        return scores.join(encoded)

    def _learn_images(
        self, log: Log, readings: Readings, folds: Ints, callbacks: Sequence[keras.callbacks.Callback]
    ) -> tuple[ImageScheduleModel, ImageScores]:
        """Train a network end to end, for the sake of its reader. Rows of a negative fold are held out."""
        labels = np.empty((len(log.table), 0))
        if self.label is not None:
            self.classes_, labels = read_labels(get_column(log.table, self.label))
        if self.image_passes is not None:
            check_count("image_passes", self.image_passes)
        images, held = self._read_images(log.table, self.image_encoder), folds < 0

        from casp_keras.nn import image_training
        from casp_keras.nn.image_model import ImageScheduleModel, copy_of
        from casp_keras.nn.training import Objective

        network = self.image_encoder
        if not isinstance(network, ImageScheduleModel):
            errors = log_durations(log.durations) - FeatureEncoder.fit(readings, log.durations, folds)[1][:, 0]
            encoded = self._fit_encoding(readings, log, folds, ImageScores.none(len(held)))
            labels = np.c_[labels, as_soft_label(errors)]
            network = ImageScheduleModel.cnn(
                log.durations[~held], encoder=copy_of(network), labels=labels.shape[1], **self._network_settings()
            )
            # Its sessions are all of one length, for which overtime would mean nothing.
            costs, job_error = Costs(self.costs.wait, self.costs.idle), self.encoder_.spread * network.typical
            image_training.train_on_images(
                network,
                image_training.ImageJobs(images, encoded, log.durations, labels),
                held,
                objective=Objective.of(self.loss, costs, job_error, image_training.JOBS_PER_SESSION),
                passes=self.image_passes,
                callbacks=self._with_logs(callbacks, "images"),
                verbose=self.verbose,
            )
            fit_effect(network, images, errors, held)
        return network, ImageScores.of(network, images, with_effect=self.form == "context")

    def _read_images(self, table: pd.DataFrame, encoder: Any) -> Images:
        return read_images(table, self.image, encoder, self.image_size, self.image_window)

    def _columns_with_a_role(self) -> dict[str, Hashable]:
        if self.label is not None and self.image is None:
            raise CaspError(f"A label describes an image, but {self.label!r} came without one. Name the image column.")
        roles = {"the image": self.image, "the label, which is for training only": self.label}
        return {role: name for role, name in roles.items() if name is not None}

    def _network_settings(self) -> dict[str, Any]:
        spread = self.encoder_.spread if self.form == "context" else None
        return {"form": self.form, "hidden_units": self.hidden_units, "spread": spread, "seed": self.seed}

    def _with_logs(self, callbacks: Sequence[keras.callbacks.Callback], part: str = "") -> list[Any]:
        import keras

        folders = [] if self.log_dir is None else [Path(self.log_dir, part)]
        return [*callbacks, *(keras.callbacks.TensorBoard(str(folder), write_graph=False) for folder in folders)]

    def _prepare(
        self, log: Log, encoded: Encoded, training: Sessions, callbacks: Sequence[keras.callbacks.Callback]
    ) -> Training:
        # Imported only now, so that bad input is reported without waiting for TensorFlow.
        from casp_keras.nn.batches import Batches
        from casp_keras.nn.model import ScheduleModel
        from casp_keras.nn.training import Training

        self.model_ = ScheduleModel.dense(
            log.durations[training.jobs],
            # Strong enough on a short log that the network adds only what stands out from the noise.
            penalty=60 / len(training.jobs) if self.form == "context" else 0.0,
            session_length=self.costs.session_length if self.costs.overtime else None,
            **self._network_settings(),
        )
        self.model_.build((None, None, encoded.shape[1]))
        shared = ("costs", "loss", "optimizer", "learning_rate", "decay", "max_epochs", "seed", "verbose")
        return Training(
            model=self.model_,
            batches=Batches(encoded, log.durations, log.sessions.lengths),
            job_error=self.encoder_.spread * self.model_.typical,
            callbacks=self._with_logs(callbacks),
            **{name: getattr(self, name) for name in shared},
        )

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore({"classes_": [], **state})
        self.history_, self.validation_ = {}, None

    def _allowances(self, table: pd.DataFrame, sessions: Sessions) -> Floats:
        encoded = self._encode(table, sessions)
        if self.image is not None:
            images = self._read_images(table, self.model_)
            encoded = ImageScores.of(self.model_, images, with_effect=self.form == "context").join(encoded)
        return self._call_model(encoded, sessions)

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
            allowances[first : first + step, : part.shape[1]] = self.model_.allowances(part)
        return allowances
