"""The learned policy: a `ScheduleModel` behind scikit-learn's interface."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from casp_keras.booking.callers.timing import Timing
from casp_keras.core.arrays import Floats
from casp_keras.core.errors import CaspError, check_choice, check_count, check_number, warn
from casp_keras.core.rules import AMOUNTS, JOB_RULES
from casp_keras.core.terms import Terms
from casp_keras.datasets.records import record_blocks
from casp_keras.files.cells.columns import get_column
from casp_keras.files.images.column import Images
from casp_keras.files.replacing import replacing_folder
from casp_keras.files.rights import denying
from casp_keras.forecast.anonymous import encoder_now
from casp_keras.forecast.callers.traits import usual_layout
from casp_keras.forecast.fitted import session_folds
from casp_keras.forecast.importance import importances
from casp_keras.forecast.learning import learn_readings
from casp_keras.forecast.outlook import Outlook
from casp_keras.logs.log import DurationColumns, Log
from casp_keras.logs.sessions import Sessions
from casp_keras.logs.shards import Shards, Source
from casp_keras.logs.streaming import SAMPLE_JOBS, Stream
from casp_keras.policies.base import Policy
from casp_keras.policies.estimator import OVERTIME
from casp_keras.policies.learned.image_scores import ImageScores, read_classes, read_images, score_images
from casp_keras.policies.learned.networks import DirectNetwork, Network
from casp_keras.policies.planned_sessions import planner_of
from casp_keras.policies.validation import VALIDATION_FRACTION, hold_out

if TYPE_CHECKING:
    import keras
    import tensorflow as tf

    from casp_keras.nn.serving.callers import NextTime

_LOSSES = ("pinball", "squared", "absolute")
_CHOICES = {
    "form": ("context", "paper"),
    "optimizer": ("adam", "sgd", "lbfgs"),
    "decay": ("constant", "inverse-time", "exponential"),
}


@dataclass(kw_only=True, repr=False, eq=False)
class Scheduler(Policy):
    """A policy that learns times from a log: a forecast and the pretrained planner, tuned on the cost as one model.

    Args:
        costs: What a minute of waiting, idle time and overtime costs.
        rules: The columns of no-shows and of wait costs, the turnover, the slot grid, breaks and servers.
        session: The column, or columns, whose values name a job's session.
        jobs_per_session: For a log without sessions, how many rows make one; 10 if not given.
        order: The column that orders a session's jobs in the log. By default the rows do.
        features: The columns known at booking. By default, all but those above and the duration.
        seed: Fixes the validation sessions, the initial weights and the batches.
        categories: Features that are codes, though they look like numbers or dates.
        text: Features to read by their words, such as a procedure's name.
        skip_bad_rows: Leave out the log's rows with no usable duration, session or order, with a warning.
        keep, drop: Choose the log's rows by value: `{"status": ["cancelled"]}` maps a column to values.
        drop_repeats: Count rows once that agree in this column, their session, their times and their duration.
        booked: The log's column of appointment times.
        arrived: When each job arrived. It needs `booked`.
        start, end: When each job began and ended. With `booked` and `arrived`, they show how the log's sessions ran.
        history: Columns, such as the patient, by which earlier jobs tell of later ones. See `partial_fit`.
        date: The column of each job's day, so that recent jobs count for more. With `history`, it is by default a
            session column of dates.
        lead: How many days before a job its time is set. Its forecast uses only the jobs up to then.
        walk_ins: Whether those who came without a time in `booked` are walk-ins, to expect and to leave room for.
        rota: Each session's hours, as a table or a file. A model folder does not hold it.
        session_effects: Whether durations may depend on a job's position, its session's size and
            each other. Turn it off if the lists to book will not resemble the logged sessions.
        form: "context", or the "paper"'s network, which sees one job and has neither forecast nor planner.
        loss: "pinball" is the cost itself, "squared" the paper's smooth surrogate, and "absolute" the error of
            each duration, which ignores the costs. Or give a Keras loss, or a function of the (sessions, jobs)
            durations and allowances. All but "pinball" train `ScheduleModel.dense` in place of the planner.
        hidden_units: Width of the layer that reads the features.
        optimizer: "adam", "sgd" or "lbfgs".
        learning_rate: The step size of Adam or SGD.
        decay: How the learning rate falls from epoch to epoch: "constant", "inverse-time" or "exponential".
        max_epochs: Training ends here if it has not stopped early.
        validation_fraction: The share of whole sessions held out to decide when to stop, and whether tuning helped.
        log_dir: Where to write TensorBoard logs.
        checkpoint_dir: Where to keep a checkpoint of each epoch. A fit of the same log with the same
            settings resumes from there.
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
        importances_: For each feature, how far a job's forecast moves if it gets another job's value: by how
            many "minutes", by what chance of a "no_show", and whether that "matters". None for the paper's form.
        history_: The loss and metrics of each epoch.
        tuning_: Whether what training learned was `kept`, and the validation cost `before` and `after`. If it was
            not, `model_` has its first weights. None for a network without the planner, which is always kept.
        classes_: With `label`, the classes whose probabilities come first in the model's "labels".
            One that fewer than 5 rows have is called "(rare)".
        validation_: The held-out sessions' `learned` and `equal_slots` outcomes, and that `slot_length`.
            None if no session could be held out.
    """

    session_effects: bool = True
    form: str = "context"
    loss: Any = "pinball"
    hidden_units: int = 64
    optimizer: str = "adam"
    learning_rate: float = 0.005
    decay: str = "constant"
    max_epochs: int = 100
    validation_fraction: float = VALIDATION_FRACTION
    log_dir: str | PathLike[str] | None = None
    checkpoint_dir: str | PathLike[str] | None = None
    verbose: int = 0
    image: Hashable | None = None
    label: Hashable | None = None
    image_encoder: Any = "default"
    image_size: int = 50
    image_window: Sequence[float] | None = None
    image_passes: int | None = None

    _saved = ("longest_session_", "classes_", "wait_cost_range_")
    _forecasts_from_features = True

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        callbacks: Sequence[keras.callbacks.Callback] | None = None,
        strategy: tf.distribute.Strategy | None = None,
    ) -> Self:
        """Learn from past jobs `X`, a table or a file, and their durations `y`: minutes, or a column's name.

        Without `y`, they are the time from `start` to `end`. A `strategy` shares each step among its devices.
        With several workers, all make this same call.
        """
        return self.fit_log(self.read_log(X, y), callbacks=callbacks, strategy=strategy)

    def fit_stream(
        self,
        shards: Source,
        y: str,
        *,
        sample_jobs: int = SAMPLE_JOBS,
        callbacks: Sequence[keras.callbacks.Callback] | None = None,
        strategy: tf.distribute.Strategy | None = None,
    ) -> Self:
        """Learn as `fit` does, from a log too large for memory.

        Args:
            shards: Parquet or TFRecord files: a folder, a pattern or a list. A session's rows lie together.
            y: The column of durations, in minutes.
            sample_jobs: How many jobs are kept in memory, to learn the features' encoding and to validate on.
        """
        if not isinstance(y, str):
            raise CaspError(f"For shards, y is the name of the durations' column, but is a {type(y).__name__}.")
        stream = self.survey(Shards.find(shards, record_blocks), DurationColumns(duration=y), sample_jobs)
        return self.fit_log(stream.sample, callbacks=callbacks, strategy=strategy, stream=stream)

    @property
    def takes_any_costs(self) -> bool:
        """Whether one fit serves all costs. It does with the default `form` and `loss`, from model format 4 on."""
        self._check_fitted()
        return bool(self.model_.has_planner)

    def encode(self, jobs: Any) -> Any:
        """Return the input of `model_`: (sessions, jobs, features), and any images. Sessions are as in `schedule`."""
        self._check_fitted()
        table = self._as_list(jobs)
        sessions = self.booker().reader.sessions(table)
        self._warn_if_long(sessions)
        network = self._network()
        features = sessions.pad(network.encode(table, network.read(table, sessions), self.terms()), np.nan)
        if self.image is None:
            return features
        return {"images": self._read_images(table, self.model_)[sessions.rows], "features": features}

    def export(self, path: str | PathLike[str], *, servers: int | None = None) -> None:
        """Write a SavedModel that takes the raw feature columns and needs only TensorFlow.

        It books for the model's own number of `servers`, unless another is given.
        """
        from casp_keras.nn.serving.tables import export_with_encoder

        self._check_fitted()
        terms = self.terms().overruled(servers=servers)
        model = self.model_
        planner = planner_of(model, terms.rules.servers) if model.has_planner else None
        if planner is None and model.servers != terms.rules.servers:
            raise CaspError(
                f"This network gives start times for servers={model.servers} only, but the export is for "
                f"{terms.rules.servers}. Export it with --servers {model.servers} (servers), or fit the default model."
            )
        if self.rules.slot is not None:
            warn(f"A SavedModel gives a list free start times, not those on the grid of {self.rules.slot:g} minutes.")
        if self.rules.breaks:
            warn("A SavedModel gives each job's allowance, but its start times are those of a session without breaks.")
        if self.routine_.walk_ins is not None:
            warn("A SavedModel leaves no room for walk-ins.")
        if self.rules.learns_turnover:
            warn(f"A SavedModel gives every job the mean turnover, of {terms.rules.turnover:.1f} minutes.")
        for name in self.rules.amounts.keys() - {"wait_cost"}:
            warn(f"A SavedModel takes no account of {AMOUNTS[name].title}.")
        encoder = self.encoder_
        if self.forecast_ is not None and self.forecast_.memory is not None:
            warn("A SavedModel holds nobody's history, and today's levels of durations. Export again after an update.")
            encoder = encoder_now(self.forecast_)
        image = None if self.image is None else str(self.image)
        with denying(self.denied_), replacing_folder(Path(path), marker="saved_model.pb") as folder:
            export_with_encoder(model, encoder, folder, image, self.costs, self._next_time(terms), planner)

    @cached_property
    def model_(self) -> Any:
        """The Keras model. A stored one is opened only when first needed, since TensorFlow takes seconds to load."""
        return self._open_network()

    def restore_network(self, open_network: Callable[[], Any]) -> None:
        self._open_network = open_network

    def survey(self, shards: Shards, durations: DurationColumns, jobs: int = SAMPLE_JOBS) -> Stream:
        """Check every row, and keep a sample of this many `jobs`. This is the first half of `fit_stream`."""
        if self.image is not None or self.optimizer == "lbfgs":
            what = "images" if self.image is not None else "L-BFGS"
            raise CaspError(
                f"Streaming is for table columns, with Adam or SGD, but this fit has {what}. Do not stream."
            )
        if self.walk_ins:
            raise CaspError("Walk-ins are learned from a log in memory, but this one is a stream. Do not stream.")
        if self.rules.learns_turnover:
            raise CaspError("A turnover is learned from a log in memory, but this one is a stream. Give it as minutes.")
        if self.wants_history:
            raise CaspError("A history needs all jobs in order, but a stream has a sample. Do not stream.")
        return Stream.survey(self.reader(), shards, durations, jobs)

    def _fit(
        self,
        log: Log,
        callbacks: Sequence[keras.callbacks.Callback] | None = None,
        strategy: tf.distribute.Strategy | None = None,
        stream: Stream | None = None,
    ) -> None:
        self._check_training()
        history = self.history_of(log)
        held = hold_out(log.sessions, self.validation_fraction, self.seed)
        readings = learn_readings(log, history, session_effects=self.session_effects)
        if self.form == "paper":
            readings = replace(readings, features=[feature.fully_indicated() for feature in readings.features])
        classes, labels = read_classes(get_column(log.table, self.label)) if self.label is not None else ([], None)
        self.longest_session_ = int(log.sessions.lengths.max())
        wait_costs = log.rules.wait_cost
        self.wait_cost_range_ = None if wait_costs is None else [float(wait_costs.min()), float(wait_costs.max())]
        images = None if self.image is None else self._read_images(log.table, self.image_encoder)

        # TensorFlow is loaded only now, so that bad input is reported without waiting for it.
        from casp_keras.nn.backend import require_tensorflow
        from casp_keras.nn.training.cluster import Cluster
        from casp_keras.nn.training.run import as_callbacks
        from casp_keras.policies.learned.dense_fitting import DenseFitting, PaperFitting
        from casp_keras.policies.learned.fitting import Fitting

        require_tensorflow("Scheduler.fit")
        with Cluster.joined(strategy) as cluster:
            if images is not None and cluster.workers > 1:
                raise CaspError(f"Images are learned on one machine, but there are {cluster.workers} workers.")
            kind = PaperFitting if self.form == "paper" else Fitting if self.loss == "pinball" else DenseFitting
            fitted = kind(
                settings=self,
                log=log,
                readings=readings,
                history=history,
                folds=session_folds(log.sessions, self.seed),
                held=held,
                images=images,
                classes=classes,
                labels=np.empty((len(log.table), 0)) if labels is None else labels,
                callbacks=as_callbacks(callbacks),
                cluster=cluster,
                stream=None if stream is None or stream.is_all_sampled else stream,
            ).run()
        self.model_ = fitted.model
        self.encoder_ = fitted.encoder
        self.forecast_ = fitted.forecast
        self.demand_ = fitted.demand
        self.history_ = fitted.history
        self.validation_ = fitted.validation
        self.tuning_ = fitted.tuned
        self.importances_ = importances(self.forecast_, readings, self.seed) if self.form == "context" else None
        self.classes_ = [] if self.image is None else self.model_.reader.source.get("classes", [])

    def _check_training(self) -> None:
        if self.loss is None:
            raise CaspError("A fit needs a loss, and a model folder holds none whose code is yours. Set loss again.")
        if isinstance(self.loss, type) or not callable(self.loss):
            check_choice("loss, unless it is a Keras loss or a function,", self.loss, _LOSSES)
        for name, choices in _CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        check_count("max_epochs", self.max_epochs)
        check_number("learning_rate", self.learning_rate, positive=True)
        if self.image_passes is not None:
            check_count("image_passes", self.image_passes)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "model_" in state:
            from casp_keras.nn.own_code import without_own_code

            state["model_"] = without_own_code(state["model_"])
        return state

    def __sklearn_clone__(self) -> Self:
        # These are never changed, and scikit-learn cannot copy every Keras object.
        own = {"image_encoder": self.image_encoder, "loss": self.loss}
        return Policy.__sklearn_clone__(copy.copy(self).set_params(**dict.fromkeys(own))).set_params(**own)

    def _next_time(self, terms: Terms) -> NextTime | None:
        """Return the export's timing of callers. It is None for the paper's form, whose encoding has no forecast."""
        from casp_keras.nn.serving.callers import NextTime

        if self.forecast_ is None or self.demand_ is None or self.form == "paper":
            return None
        layout = np.hstack(usual_layout(self.demand_.sizes))[0]
        return NextTime(
            Timing.of(self.forecaster(), terms).prospects, layout, self.forecast_.bias, terms.costs, terms.rules
        )

    def _read_images(self, table: pd.DataFrame, encoder: Any) -> Images:
        return read_images(table, self.image, encoder, self.image_size, self.image_window)

    @property
    def can_keep_history(self) -> bool:
        return self.form == "context"

    @property
    def _leaves_room(self) -> bool:
        return True

    def _ignores(self) -> tuple[str, ...]:
        if self.loss == "absolute":
            return *JOB_RULES, OVERTIME
        # The wait that an allowance prevents is that of later jobs, which the paper's network does not see.
        return tuple(AMOUNTS) if self.form == "paper" else ()

    def _title(self) -> str:
        return f"Scheduler(form={self.form!r}, loss={self.loss!r})"

    def _known_effect(self, table: pd.DataFrame) -> Floats:
        return self._image_scores(table).effect

    def _image_scores(self, table: pd.DataFrame) -> ImageScores:
        if self.image is None:
            return ImageScores.none(len(table))
        scores = score_images(self.model_, self._read_images(table, self.model_))
        return ImageScores.of(self.model_, scores, with_effect=bool(self.model_.estimates))

    def to_state(self) -> dict[str, Any]:
        table = self.importances_
        return super().to_state() | {"importances_": None if table is None else table.to_dict("split")}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.history_ = {}
        self.validation_ = None
        self.tuning_ = None
        self.importances_ = pd.DataFrame(**state["importances_"]) if state["importances_"] else None

    def _network(self) -> Network:
        return (Network if self.takes_any_costs else DirectNetwork)(
            model=self.model_,
            encoder=self.encoder_,
            forecast=self.forecast_,
            forecaster=self.forecaster,
            image_scores=self._image_scores,
            wait_cost_range=self.wait_cost_range_,
        )

    def _outlook(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Outlook:
        return self._network().outlook(table, sessions, terms)

    def _allowances(self, table: pd.DataFrame, sessions: Sessions, terms: Terms) -> Floats:
        self._warn_if_long(sessions)
        return self._network().allowances(table, sessions, terms)

    def _warn_if_long(self, sessions: Sessions) -> None:
        longest = sessions.lengths.max()
        if longest > self.longest_session_ and self.encoder_.has_layout_effects:
            warn(
                f"A session has {longest} jobs, and the log's longest had {self.longest_session_}. Durations "
                "varied with a session's size or course, so its times are a guess. Fit without session "
                "effects if a longer list does not change how long jobs take."
            )
