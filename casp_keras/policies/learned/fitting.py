"""The stages of `Scheduler.fit`: images, the regressions, training, and all sessions."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import keras
import numpy as np
import pandas as pd

from casp_keras import __version__
from casp_keras.booking.booker import Booker
from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.errors import check_count
from casp_keras.core.rules import NO_RULES, Rules
from casp_keras.core.scale import DurationScale
from casp_keras.core.terms import Terms
from casp_keras.files.images.column import Images
from casp_keras.files.images.windows import check_window
from casp_keras.forecast.callers.demand import Demand
from casp_keras.forecast.columns import DURATION
from casp_keras.forecast.encoding import Encoded, FeatureEncoder, Readings
from casp_keras.forecast.fitted import Forecast, History
from casp_keras.forecast.outlook import Outlook, at_planner_levels
from casp_keras.logs.lists import ListReader
from casp_keras.logs.log import Log
from casp_keras.logs.sessions import Sessions
from casp_keras.logs.streaming import Stream
from casp_keras.nn.forecast_layer import Constants
from casp_keras.nn.forecast_model import ForecastModel
from casp_keras.nn.images.reader import ImageReader, copy_of
from casp_keras.nn.loss import rule_arguments
from casp_keras.nn.metrics import MeanCost
from casp_keras.nn.model import DenseModel, FeatureModel, ScheduleModel
from casp_keras.nn.plots import SchedulePlots
from casp_keras.nn.training.batches import Examples
from casp_keras.nn.training.cluster import Cluster
from casp_keras.nn.training.images import JOBS_PER_SESSION, ImageJobs, train_on_images
from casp_keras.nn.training.objective import Objective
from casp_keras.nn.training.run import Source, Training, Tuned, Tuning
from casp_keras.policies.learned.feed import streamed_source
from casp_keras.policies.learned.image_scores import ImageScores, as_soft_label, fit_effect, is_reused, score_images
from casp_keras.policies.planned_sessions import as_model_expects, planned
from casp_keras.policies.tabular import log_durations
from casp_keras.policies.validation import Validation

# How many sessions are plotted, or measure a loss.
_SAMPLE = 200
_ROW = "casp_keras row"
_PENALTY = 60


class Fitted(NamedTuple):
    model: Any
    encoder: FeatureEncoder
    forecast: Forecast
    demand: Demand
    history: dict[str, list[float]]
    validation: Validation | None
    tuned: Tuned | None


class Encoding(NamedTuple):
    """The network's input for the log, its encoder and forecast, and each row's cross-fitted log estimate."""

    encoded: Encoded
    encoder: FeatureEncoder
    forecast: Forecast
    estimates: Encoded


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitting:
    """One fit with the `settings` of a scheduler. `held` marks the validation sessions, and `folds` is per row."""

    settings: Any
    log: Log
    readings: Readings
    history: History | None
    folds: Ints
    held: Bools
    images: Images | None
    classes: list[str]
    labels: Floats
    callbacks: Sequence[keras.callbacks.Callback]
    cluster: Cluster
    stream: Stream | None

    _training: ClassVar[type[Training]] = Tuning

    def run(self) -> Fitted:
        log = self.log
        held = self.held
        self.cluster.check_same(self._fingerprint())
        network = None
        scores = ImageScores.none(len(log.table))
        if self.images is not None:
            with self.cluster.scope():
                network, raw_scores = self._learn_images(self.images)
            scores = ImageScores.of(network, raw_scores, with_effect=self.settings.form == "context")
        is_stopped = network is not None and network is not self.settings.image_encoder and network.stop_training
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
        model = training.release() if network is None else _with_reader(training.model, network)
        demand = Demand.of(forecast, self.readings, log, scores.effect, self.settings.seed)
        return Fitted(model, encoder, forecast, demand, history, validation, training.tuned)

    @property
    def _rules(self) -> Rules:
        return self.log.rules

    @property
    def _loss_name(self) -> str:
        """The name of the loss, or for one of the user's, that of the cost itself."""
        return self.settings.loss if isinstance(self.settings.loss, str) else "pinball"

    @property
    def _penalty(self) -> float:
        """An L2 penalty so strong on a short log that the network adds only what stands out from the noise."""
        jobs = len(self.log.sessions[~self.held].jobs) if self.stream is None else self.stream.jobs
        return _PENALTY / float(jobs)

    def _model(self, encoder: FeatureEncoder, durations: Floats) -> FeatureModel:
        rules = self.log.rules
        return ForecastModel(
            hidden_units=check_count("hidden_units", self.settings.hidden_units),
            penalty=self._penalty,
            seed=self.settings.seed,
            no_shows=rules.no_show is not None,
            has_wait_costs=rules.wait_cost is not None,
            costs=self.settings.costs.as_arguments(),
            **rule_arguments(rules),
        )

    def _adapt(self, model: FeatureModel, forecast: Forecast) -> None:
        typical = DurationScale.of(self.log.durations[self.log.served]).typical
        errors = at_planner_levels(forecast.errors)
        model.forecast.adapt(Constants(typical, forecast.longest, errors, forecast.bias, forecast.correlation))

    def _corrected(self, model: FeatureModel, encoded: Encoded, outlook: Outlook) -> Outlook:
        """Return the outlook that the model books by."""
        return as_model_expects(model, encoded, outlook)

    def _book(
        self, model: FeatureModel, encoded: Encoded, sessions: Sessions, outlook: Outlook, costs: Costs
    ) -> Floats:
        return planned(model, sessions, outlook, costs)

    def _dense(self, encoder: FeatureEncoder, durations: Floats, **more: Any) -> DenseModel:
        settings = self.settings
        spread = encoder.spread if settings.form == "context" else None
        return ScheduleModel.dense(
            durations,
            form=settings.form,
            hidden_units=settings.hidden_units,
            spread=spread,
            seed=settings.seed,
            **more,
        )

    def _source(self, encoder: FeatureEncoder, encoded: Encoded) -> Source:
        if self.stream is None:
            return Source.of(Examples(encoded, self.log.targets, self.log.sessions[~self.held]))
        return streamed_source(self.stream, partial(self._encode_unseen, encoder), self.held, self.cluster)

    @property
    def _training_folds(self) -> Ints:
        return np.where(self.log.sessions.per_row(self.held), -1, self.folds)

    def _forecast(self, folds: Ints, scores: ImageScores, *, boosted: bool = True) -> tuple[Forecast, Encoded]:
        forecast, encoded = Forecast.fit(
            self.readings, self.log, folds, scores.effect, boosted=boosted, history=self.history
        )
        return forecast if self.settings.session_effects else replace(forecast, correlation=0.0), encoded

    def _encode(self, folds: Ints, scores: ImageScores, *, with_wait_costs: bool = True) -> Encoding:
        forecast, encoded = self._forecast(folds, scores)
        features = self._with_wait_costs(forecast.encoder, encoded, self.log) if with_wait_costs else encoded
        return Encoding(scores.join(features), forecast.encoder, forecast, encoded[:, DURATION].copy())

    def _encode_unseen(self, encoder: FeatureEncoder, log: Log) -> Encoded:
        encoded = encoder.encode(Readings.of(log.table, log.sessions, encoder.features))
        return self._with_wait_costs(encoder, encoded, log)

    def _with_wait_costs(self, encoder: FeatureEncoder, encoded: Encoded, log: Log) -> Encoded:
        return encoded if log.rules.wait_cost is None else encoder.with_wait_costs(encoded, log.rules.wait_cost)

    def _validate(self, model: Any, encoded: Encoded, forecast: Forecast, scores: ImageScores) -> Validation:
        """Book the held-out sessions as the fitted policy would, from the encoding that has not seen them."""
        settings = self.settings
        unseen = self.log.part(self.held)
        places = self.log.sessions[self.held].jobs
        unseen = replace(unseen, table=unseen.table.assign(**{_ROW: places}))

        def outlook(table: pd.DataFrame, _: Sessions, terms: Terms) -> Outlook:
            rows = table[_ROW].to_numpy()
            rules = replace(self.log.rules.at(rows), servers=terms.rules.servers)
            own = forecast.outlook(
                self.readings[rows], rules, settings.seed, scores.effect[rows], routine=settings.routine_
            )
            return self._corrected(model, encoded[rows], own)

        def planner(table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Floats:
            return self._book(model, encoded[table[_ROW]], sessions, outlook(table, sessions, terms), terms.costs)

        has_walk_ins = settings.routine_.walk_ins is not None
        booker = Booker(
            terms=settings.terms(),
            reader=ListReader(columns=()),
            forecast=outlook,
            planner=planner,
            leaves_room=has_walk_ins,
        )
        learned = unseen.replay(booker.book_log(unseen)[1], settings.costs)
        return Validation.of(learned, self.log, self.held, settings.costs)

    def _learn_images(self, images: Images) -> tuple[FeatureModel, Floats]:
        """Train a network end to end, for the sake of its image reader. Return it, and each row's scores."""
        settings = self.settings
        durations = self.log.durations
        folds = self._training_folds
        if is_reused(settings.image_encoder):
            return settings.image_encoder, score_images(settings.image_encoder, images)
        no_scores = ImageScores.none(len(folds))
        # The sessions that are dealt for images have no rules.
        encoded, encoder, _, estimates = self._encode(folds, no_scores, with_wait_costs=False)
        served = self.log.served
        errors = np.zeros(len(folds))
        errors[served] = log_durations(durations[served]) - estimates[served]
        training = served & (folds >= 0)
        held = served & (folds < 0)
        labels = np.c_[self.labels, as_soft_label(errors)]
        source = {
            "window": check_window(settings.image_window),
            "classes": self.classes,
            "pixel_range": images.pixel_range,
        }
        reader = ImageReader(copy_of(settings.image_encoder), labels.shape[1], settings.seed, source)
        network = self._dense(encoder, durations[training]).behind(reader)
        job_error = encoder.spread * DurationScale.of(durations[training]).typical
        # Its sessions are all of one length, for which overtime would mean nothing.
        costs = Costs(settings.costs.wait, settings.costs.idle)
        train_on_images(
            network,
            ImageJobs(images, encoded, durations, labels),
            training,
            held,
            objective=Objective.of(self._loss_name, costs, NO_RULES, job_error, JOBS_PER_SESSION),
            cost=MeanCost(costs.wait, costs.idle),
            passes=settings.image_passes,
            callbacks=self._with_logs("images"),
            verbose=settings.verbose,
            checkpoint=self._checkpoint(
                "-images.npz", encoded, labels, images.stored, images.places[images.files], *network.get_weights()
            ),
        )
        return network, fit_effect(network, images, errors, training, held)

    def _prepare(self, encoder: FeatureEncoder, forecast: Forecast, encoded: Encoded) -> Training:
        settings = self.settings
        log = self.log
        sessions = self.log.sessions[~self.held]
        durations = log.durations[sessions.jobs][log.served[sessions.jobs]]
        with self.cluster.scope():
            model = self._model(encoder, durations)
            model.build((None, None, encoded.shape[1]))
        self._adapt(model, forecast)
        job_error = DurationScale.of(durations).typical * np.hypot(encoder.spread, log.served.std())
        jobs = float(sessions.lengths.mean())
        objective = Objective.of(self._loss_name, settings.costs, self._rules, job_error, jobs)
        if not isinstance(settings.loss, str):
            sample = Examples(encoded, log.targets, sessions[:_SAMPLE])
            objective = Objective.of_own(settings.loss, settings.costs, self._rules, model, sample)
        shared = ("costs", "optimizer", "learning_rate", "decay", "max_epochs", "seed", "verbose")
        return self._training(
            model=model,
            cluster=self.cluster,
            objective=objective,
            rules=self._rules,
            callbacks=[*self._with_logs(), *self._plots(encoded)],
            checkpoint=self._checkpoint("-times.npz", encoded, np.array([objective.size])),
            **{name: getattr(settings, name) for name in shared},
        )

    def _with_logs(self, part: str = "") -> list[keras.callbacks.Callback]:
        if self.settings.log_dir is None or self.cluster.worker:
            return list(self.callbacks)
        return [*self.callbacks, keras.callbacks.TensorBoard(str(Path(self.settings.log_dir, part)), write_graph=False)]

    def _plots(self, encoded: Encoded) -> list[keras.callbacks.Callback]:
        if self.settings.log_dir is None or self.cluster.worker or not self.held.any():
            return []
        sessions = self.log.sessions[np.flatnonzero(self.held)[:_SAMPLE]]
        shown = sessions.pad(encoded, np.nan), sessions.pad(self.log.targets)
        return [SchedulePlots(self.settings.log_dir, shown, **rule_arguments(self._rules))]

    def _checkpoint(self, ending: str, *inputs: np.ndarray) -> Path | None:
        """Name the checkpoint so that only the very same run finds it."""
        folder = self.settings.checkpoint_dir
        return None if folder is None else Path(folder, self._fingerprint(*inputs) + ending)

    def _fingerprint(self, *inputs: np.ndarray) -> str:
        """Hash the versions, the settings, the log and these `inputs`."""
        settings = self.settings.get_params(deep=False) | dict.fromkeys(
            ("log_dir", "checkpoint_dir", "verbose", "rota")
        )
        if not isinstance(settings["image_encoder"], str):
            del settings["image_encoder"]  # Its weights, or its scores, are among the inputs.
        if not isinstance(settings["loss"], str):
            del settings["loss"]  # Likewise its first value.
        digest = hashlib.sha256(repr([__version__, version("keras"), settings]).encode())
        for array in (self.log.targets, self.log.sessions.rows, *self.readings.codes, *inputs):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()[:16]


def _with_reader(plain: FeatureModel, network: FeatureModel) -> FeatureModel:
    """Put the reader of `network` in front of the layers of a model that was trained on its scores."""
    model = plain.behind(network.reader)
    features = plain.job_shapes["features"][0] - network.reader.scores.units
    model.build({"images": (None, None, *network.job_shapes["images"]), "features": (None, None, features)})
    for layer in plain.layers:
        model.get_layer(layer.name).set_weights(layer.get_weights())
    return model
