"""The stages of `Scheduler.fit`: images, the starting estimate, the scheduling layers, and all sessions.

TensorFlow is imported late, so that bad input is reported without waiting for it.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from casp_keras import __version__
from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.data.encoding import Encoded, FeatureEncoder, Readings
from casp_keras.data.images import Images
from casp_keras.data.log import Log
from casp_keras.data.pixels import check_window
from casp_keras.policies.image_scores import ImageScores, as_soft_label, fit_effect
from casp_keras.policies.tabular import log_durations
from casp_keras.policies.validation import Validation

if TYPE_CHECKING:
    import keras

    from casp_keras.nn.image_model import ImageScheduleModel
    from casp_keras.nn.training import Training
    from casp_keras.policies.scheduler import Scheduler


class Fitted(NamedTuple):
    model: Any
    encoder: FeatureEncoder
    history: dict[str, list[float]]
    validation: Validation | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitting:
    """One fit with the `settings` of a scheduler. `held` marks the validation sessions, and `folds` is per row."""

    settings: Scheduler
    log: Log
    readings: Readings
    folds: Ints
    held: Bools
    images: Images | None
    classes: list[str]
    labels: Floats
    callbacks: Sequence[keras.callbacks.Callback]

    def run(self) -> Fitted:
        log, held, settings = self.log, self.held, self.settings
        reader, scores = None, ImageScores.none(len(log.table))
        if self.images is not None:
            reader = self._learn_images(self.images)
            scores = ImageScores.of(reader, self.images, with_effect=settings.form == "context")
        encoder, encoded = self._encode(self._training_folds, scores)
        training = self._prepare(encoder, encoded)
        history = training.run(log.sessions[~held], log.sessions[held], try_real_sessions=settings.session_effects)

        validation = None
        if held.any():
            allowances = log.sessions.unpad(training.model.allowances_of(encoded, log.sessions))
            learned = replace(log, sessions=log.sessions[held]).outcome(allowances, settings.costs)
            validation = Validation.of(learned, log, held, settings.costs)
            # The held-out sessions have done their job, and can now be learned from too.
            encoder, encoded = self._encode(self.folds, scores)
            training.finish(encoded, log.durations, log.sessions)
        features = encoded.shape[1] - scores.scores.shape[1]
        model = training.model if reader is None else reader.adopt(training.model, features)
        return Fitted(model, encoder, history, validation)

    @property
    def _training_folds(self) -> Ints:
        return np.where(self.log.sessions.per_row(self.held), -1, self.folds)

    def _encode(self, folds: Ints, scores: ImageScores) -> tuple[FeatureEncoder, Encoded]:
        encoder, encoded = FeatureEncoder.fit(self.readings, self.log.durations / np.exp(scores.effect), folds)
        if self.settings.form == "paper":
            encoder = encoder.without_estimates()
            encoded = encoder.encode(self.readings)
        return encoder, scores.join(encoded)

    def _learn_images(self, images: Images) -> ImageScheduleModel:
        """Train a network end to end, for the sake of its reader."""
        from casp_keras.nn.image_model import ImageScheduleModel, copy_of, make_encoder
        from casp_keras.nn.image_training import JOBS_PER_SESSION, ImageJobs, train_on_images
        from casp_keras.nn.model import ScheduleModel
        from casp_keras.nn.training import Objective

        settings, durations, folds = self.settings, self.log.durations, self._training_folds
        if isinstance(settings.image_encoder, ImageScheduleModel):
            return settings.image_encoder
        errors = log_durations(durations) - FeatureEncoder.fit(self.readings, durations, folds)[1][:, 0]
        encoder, encoded = self._encode(folds, ImageScores.none(len(folds)))
        labels = np.c_[self.labels, as_soft_label(errors)]
        source = {
            "window": check_window(settings.image_window),
            "classes": self.classes,
            "pixel_range": images.pixel_range,
        }
        dense = ScheduleModel.dense(durations[folds >= 0], **self._shape(encoder))
        image_encoder = make_encoder(copy_of(settings.image_encoder), settings.seed, dense.dtype_policy)
        network = ImageScheduleModel(encoder=image_encoder, labels=labels.shape[1], source=source, **dense.settings)
        # Its sessions are all of one length, for which overtime would mean nothing.
        costs = Costs(settings.costs.wait, settings.costs.idle)
        train_on_images(
            network,
            ImageJobs(images, encoded, durations, labels),
            folds < 0,
            objective=Objective.of(settings.loss, costs, encoder.spread * network.typical, JOBS_PER_SESSION),
            passes=settings.image_passes,
            callbacks=self._with_logs("images"),
            verbose=settings.verbose,
            checkpoint=self._checkpoint(
                "-images.npz", encoded, labels, images.stored, images.files, *network.get_weights()
            ),
        )
        fit_effect(network, images, errors, folds < 0)
        return network

    def _prepare(self, encoder: FeatureEncoder, encoded: Encoded) -> Training:
        from casp_keras.nn.batches import Batches
        from casp_keras.nn.model import ScheduleModel
        from casp_keras.nn.training import Training

        settings, log, jobs = self.settings, self.log, self.log.sessions[~self.held].jobs
        model = ScheduleModel.dense(
            log.durations[jobs],
            # Strong enough on a short log that the network adds only what stands out from the noise.
            penalty=60 / len(jobs) if settings.form == "context" else 0.0,
            session_length=settings.costs.session_length if settings.costs.overtime else None,
            **self._shape(encoder),
        )
        model.build((None, None, encoded.shape[1]))
        shared = ("costs", "loss", "optimizer", "learning_rate", "decay", "max_epochs", "seed", "verbose")
        return Training(
            model=model,
            batches=Batches(encoded, log.durations, log.sessions.lengths),
            job_error=encoder.spread * model.typical,
            callbacks=self._with_logs(),
            checkpoints=self._checkpoint("", encoded),
            **{name: getattr(settings, name) for name in shared},
        )

    def _shape(self, encoder: FeatureEncoder) -> dict[str, Any]:
        shape = {name: getattr(self.settings, name) for name in ("form", "hidden_units", "seed")}
        return shape | {"spread": encoder.spread if self.settings.form == "context" else None}

    def _with_logs(self, part: str = "") -> list[keras.callbacks.Callback]:
        import keras

        folders = [] if self.settings.log_dir is None else [Path(self.settings.log_dir, part)]
        return [*self.callbacks, *(keras.callbacks.TensorBoard(str(folder), write_graph=False) for folder in folders)]

    def _checkpoint(self, ending: str, *inputs: np.ndarray) -> Path | None:
        """Named by a hash of all that training depends on, so that only the very same run finds it."""
        if self.settings.checkpoint_dir is None:
            return None
        settings = self.settings.get_params(deep=False) | dict.fromkeys(("log_dir", "checkpoint_dir", "verbose"))
        if not isinstance(settings["image_encoder"], str):
            del settings["image_encoder"]  # Its weights, or its scores, are among the inputs.
        digest = hashlib.sha256(repr([__version__, version("keras"), settings]).encode())
        for array in (self.log.durations, self.log.sessions.rows, *inputs):
            digest.update(np.ascontiguousarray(array).data)
        return Path(self.settings.checkpoint_dir, digest.hexdigest()[:16] + ending)
