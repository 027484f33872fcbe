"""The stages of `Scheduler.fit`: images, the regressions, training, and all sessions.

TensorFlow is imported late, so that bad input is reported without waiting for it.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from casp_keras import __version__
from casp_keras.booking.grid import to_grid
from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.errors import check_count
from casp_keras.core.scale import DurationScale
from casp_keras.files.images.column import Images
from casp_keras.files.images.windows import check_window
from casp_keras.forecast.encoding import Encoded, FeatureEncoder, Readings
from casp_keras.forecast.fitted import Forecast, at_planner_levels
from casp_keras.logs.log import Log
from casp_keras.policies.learned.feed import Stream
from casp_keras.policies.learned.image_scores import ImageScores, as_soft_label, fit_effect
from casp_keras.policies.learned.networks import as_model_expects, planned
from casp_keras.policies.tabular import log_durations
from casp_keras.policies.validation import Validation

if TYPE_CHECKING:
    import keras

    from casp_keras.nn.forecast_model import ForecastModel
    from casp_keras.nn.images.model import ReadsImages
    from casp_keras.nn.model import ScheduleModel
    from casp_keras.nn.training.cluster import Cluster
    from casp_keras.nn.training.run import Source, Training
    from casp_keras.policies.learned.scheduler import Scheduler

_SESSIONS_TO_PLOT = 200
_PENALTY = 60


class Fitted(NamedTuple):
    model: Any
    encoder: FeatureEncoder
    forecast: Forecast
    history: dict[str, list[float]]
    validation: Validation | None


class _Encoding(NamedTuple):
    """The network's input for the log, what made it, and each row's cross-fitted log estimate."""

    encoded: Encoded
    encoder: FeatureEncoder
    forecast: Forecast
    estimates: Encoded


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
    cluster: Cluster
    stream: Stream | None

    def run(self) -> Fitted:
        from casp_keras.nn.training.batches import Examples
        from casp_keras.nn.training.run import Source

        log, held, settings = self.log, self.held, self.settings
        self.cluster.check_same(self._fingerprint())
        reader, scores, is_stopped = None, ImageScores.none(len(log.table)), False
        if self.images is not None:
            with self.cluster.scope():
                reader = self._learn_images(self.images)
            scores = ImageScores.of(reader, self.images, with_effect=settings.form == "context")
            is_stopped = reader is not settings.image_encoder and reader.stop_training
        encoded, encoder, forecast, _ = self._encode(self._training_folds, scores)
        training = self._prepare(encoder, forecast, encoded)
        history = training.run(
            self._source(encoder, encoded), Examples(encoded, log.targets, log.sessions[held]), is_stopped=is_stopped
        )

        validation = self._validate(training.model, encoded, forecast, scores) if held.any() else None
        if held.any() and self.stream is None:
            # The held-out sessions have done their job, and can now be learned from too.
            del encoded
            encoded, encoder, forecast, _ = self._encode(self.folds, scores)
            self._adapt(training.model, forecast)
            training.finish(Source.of(Examples(encoded, log.targets, log.sessions)))
        features = encoded.shape[1] - scores.scores.shape[1]
        model = training.release() if reader is None else reader.adopt(training.model, features)
        return Fitted(model, encoder, forecast, history, validation)

    @property
    def _uses_planner(self) -> bool:
        return self.settings.form == "context" and self.settings.loss == "pinball"

    def _source(self, encoder: FeatureEncoder, encoded: Encoded) -> Source:
        from casp_keras.nn.training.batches import Examples
        from casp_keras.nn.training.run import Source

        if self.stream is None:
            return Source.of(Examples(encoded, self.log.targets, self.log.sessions[~self.held]))
        feed = self.stream.feed(lambda part: self._encode_unseen(encoder, part), self.held, self.cluster)

        @lru_cache(maxsize=1)  # A feed cannot go back, and the first epoch may be asked for twice.
        def take(epoch: int, epochs: int) -> Examples:
            own = math.ceil(feed.sessions / epochs / self.cluster.workers)
            return feed.take(range(epoch * own, (epoch + 1) * own))

        return Source(int(self.stream.counts["jobs"].sum()), self.log.sessions.lengths, take, is_stream=True)

    @property
    def _training_folds(self) -> Ints:
        return np.where(self.log.sessions.per_row(self.held), -1, self.folds)

    def _encode(self, folds: Ints, scores: ImageScores) -> _Encoding:
        boosted = self.settings.form == "context"
        forecast, encoded = Forecast.fit(self.readings, self.log, folds, scores.effect, boosted=boosted)
        if not self.settings.session_effects:
            forecast = replace(forecast, correlation=0.0)
        encoder, estimates = forecast.encoder, encoded[:, 0].copy()
        if self.settings.form == "paper":
            encoder = encoder.without_estimates()
            encoded = encoder.encode(self.readings)
        elif self.log.rules.wait_cost is not None:
            encoded = encoder.with_wait_costs(encoded, self.log.rules.wait_cost)
        return _Encoding(scores.join(encoded), encoder, forecast, estimates)

    def _encode_unseen(self, encoder: FeatureEncoder, log: Log) -> Encoded:
        encoded = encoder.encode(Readings.of(log.table, log.sessions, encoder.features))
        if self.settings.form == "paper" or log.rules.wait_cost is None:
            return encoded
        return encoder.with_wait_costs(encoded, log.rules.wait_cost)

    def _validate(self, model: Any, encoded: Encoded, forecast: Forecast, scores: ImageScores) -> Validation:
        log, costs, sessions = self.log, self.settings.costs, self.log.sessions[self.held]
        outlook = forecast.outlook(self.readings, log.rules, self.settings.seed, scores.effect)
        outlook, allowances = as_model_expects(model, encoded, outlook), np.zeros(len(log.table))
        own = planned(model, sessions, outlook, costs) if self._uses_planner else model.allowances_of(encoded, sessions)
        allowances[sessions.jobs] = own[sessions.real]
        if log.rules.slot is not None:
            allowances[sessions.jobs] = to_grid(allowances, sessions, outlook, costs, log.rules.slot)[sessions.real]
        return Validation.of(replace(log, sessions=sessions).outcome(allowances, costs), log, self.held, costs)

    def _learn_images(self, images: Images) -> ReadsImages:
        """Train a network end to end, for the sake of its reader."""
        from casp_keras.nn.images.model import ImageScheduleModel, ReadsImages, copy_of, make_encoder
        from casp_keras.nn.metrics import MeanCost
        from casp_keras.nn.model import ScheduleModel
        from casp_keras.nn.training.images import JOBS_PER_SESSION, ImageJobs, train_on_images
        from casp_keras.nn.training.objective import Objective

        settings, durations, folds = self.settings, self.log.durations, self._training_folds
        if isinstance(settings.image_encoder, ReadsImages):
            return settings.image_encoder
        encoded, encoder, _, estimates = self._encode(folds, ImageScores.none(len(folds)))
        served, errors = self.log.served, np.zeros(len(folds))
        errors[served] = log_durations(durations[served]) - estimates[served]
        training, held = served & (folds >= 0), served & (folds < 0)
        labels = np.c_[self.labels, as_soft_label(errors)]
        source = {
            "window": check_window(settings.image_window),
            "classes": self.classes,
            "pixel_range": images.pixel_range,
        }
        dense = ScheduleModel.dense(durations[training], **self._shape(encoder))
        image_encoder = make_encoder(copy_of(settings.image_encoder), settings.seed, dense.dtype_policy)
        network = ImageScheduleModel(encoder=image_encoder, labels=labels.shape[1], source=source, **dense.settings)
        # Its sessions are all of one length, for which overtime would mean nothing.
        costs = Costs(settings.costs.wait, settings.costs.idle)
        train_on_images(
            network,
            ImageJobs(images, encoded, durations, labels),
            training,
            held,
            objective=Objective.of(settings.loss, costs, encoder.spread * network.typical, JOBS_PER_SESSION),
            cost=MeanCost(costs.wait, costs.idle),
            passes=settings.image_passes,
            callbacks=self._with_logs("images"),
            verbose=settings.verbose,
            checkpoint=self._checkpoint(
                "-images.npz", encoded, labels, images.stored, images.files, *network.get_weights()
            ),
        )
        fit_effect(network, images, errors, training, held)
        return network

    def _prepare(self, encoder: FeatureEncoder, forecast: Forecast, encoded: Encoded) -> Training:
        from casp_keras.nn.training.objective import Objective
        from casp_keras.nn.training.run import Training

        settings, log, sessions = self.settings, self.log, self.log.sessions[~self.held]
        durations, rules = log.durations[sessions.jobs][log.served[sessions.jobs]], log.rules
        wait_cost = None if rules.wait_cost is None else float(rules.wait_cost.mean())
        with self.cluster.scope():
            model = self._forecast_model() if self._uses_planner else self._dense_model(encoder, durations, wait_cost)
            model.build((None, None, encoded.shape[1]))
        self._adapt(model, forecast)
        job_error = DurationScale.of(durations).typical * np.hypot(encoder.spread, log.served.std())
        jobs = float(sessions.lengths.mean())
        shared = ("costs", "optimizer", "learning_rate", "decay", "max_epochs", "seed", "verbose")
        return Training(
            model=model,
            cluster=self.cluster,
            objective=Objective.of(settings.loss, settings.costs, job_error, jobs, rules.turnover, wait_cost),
            turnover=rules.turnover,
            callbacks=[*self._with_logs(), *self._plots(encoded)],
            checkpoint=self._checkpoint("-times.npz", encoded),
            **{name: getattr(settings, name) for name in shared},
        )

    @property
    def _penalty(self) -> float:
        """Strong enough on a short log that a network adds only what stands out from the noise."""
        jobs = len(self.log.sessions[~self.held].jobs) if self.stream is None else self.stream.counts["jobs"].sum()
        return _PENALTY / float(jobs)

    def _forecast_model(self) -> ForecastModel:
        from casp_keras.nn.forecast_model import ForecastModel
        from casp_keras.nn.loss import cost_arguments

        settings, rules = self.settings, self.log.rules
        return ForecastModel(
            hidden_units=check_count("hidden_units", settings.hidden_units),
            penalty=self._penalty,
            seed=settings.seed,
            turnover=rules.turnover,
            no_shows=rules.no_show is not None,
            has_wait_costs=rules.wait_cost is not None,
            costs=cost_arguments(settings.costs),
        )

    def _adapt(self, model: Any, forecast: Forecast) -> None:
        from casp_keras.nn.forecast_layer import Constants

        if self._uses_planner:
            typical = DurationScale.of(self.log.durations[self.log.served]).typical
            errors = at_planner_levels(forecast.errors)
            model.forecast.adapt(Constants(typical, forecast.longest, errors, forecast.bias, forecast.correlation))

    def _dense_model(self, encoder: FeatureEncoder, durations: Floats, wait_cost: float | None) -> ScheduleModel:
        from casp_keras.nn.model import ScheduleModel

        costs, turnover = self.settings.costs, self.log.rules.turnover
        shape: dict[str, Any] = self._shape(encoder) | {
            "session_length": costs.session_length if costs.overtime else None
        }
        if self.settings.form == "paper":  # It has to learn the turnover, so its ceiling must allow for it.
            return ScheduleModel.dense(durations + turnover, **shape)
        rules: dict[str, Any] = {"turnover": turnover, "no_shows": encoder.has_no_shows, "wait_cost": wait_cost}
        return ScheduleModel(**ScheduleModel.dense(durations, penalty=self._penalty, **shape).settings | rules)

    def _shape(self, encoder: FeatureEncoder) -> dict[str, Any]:
        shape = {name: getattr(self.settings, name) for name in ("form", "hidden_units", "seed")}
        return shape | {"spread": encoder.spread if self.settings.form == "context" else None}

    def _with_logs(self, part: str = "") -> list[keras.callbacks.Callback]:
        import keras

        folders = [] if self.settings.log_dir is None or self.cluster.worker else [Path(self.settings.log_dir, part)]
        return [*self.callbacks, *(keras.callbacks.TensorBoard(str(folder), write_graph=False) for folder in folders)]

    def _plots(self, encoded: Encoded) -> list[keras.callbacks.Callback]:
        if self.settings.log_dir is None or self.cluster.worker or not self.held.any():
            return []
        from casp_keras.nn.plots import SchedulePlots

        sessions = self.log.sessions[np.flatnonzero(self.held)[:_SESSIONS_TO_PLOT]]
        shown = sessions.pad(encoded, np.nan), sessions.pad(self.log.targets)
        return [SchedulePlots(self.settings.log_dir, shown, turnover=self.log.rules.turnover)]

    def _checkpoint(self, ending: str, *inputs: np.ndarray) -> Path | None:
        """Named so that only the very same run finds it."""
        folder = self.settings.checkpoint_dir
        return None if folder is None else Path(folder, self._fingerprint(*inputs) + ending)

    def _fingerprint(self, *inputs: np.ndarray) -> str:
        """A hash of the versions, the settings, the log and these `inputs`."""
        settings = self.settings.get_params(deep=False) | dict.fromkeys(("log_dir", "checkpoint_dir", "verbose"))
        if not isinstance(settings["image_encoder"], str):
            del settings["image_encoder"]  # Its weights, or its scores, are among the inputs.
        digest = hashlib.sha256(repr([__version__, version("keras"), settings]).encode())
        for array in (self.log.targets, self.log.sessions.rows, *self.readings.codes, *inputs):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()[:16]
