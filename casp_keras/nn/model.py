"""`ScheduleModel`, and the kinds of it that `dense`, `cnn` and `pretrained` make."""

import json
import math
import random
from collections.abc import Iterator, Mapping
from functools import reduce
from numbers import Real
from pathlib import Path
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf
from keras import ops
from numpy.typing import ArrayLike

from casp_keras.core.arrays import PADDING
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, check_choice, check_count, check_number, check_seed, warn
from casp_keras.core.quantiles import LEVELS
from casp_keras.core.rules import durations_in
from casp_keras.core.scale import DurationScale
from casp_keras.forecast.columns import DURATION, NO_SHOW, SPREAD, count_estimates
from casp_keras.nn.adapting import Moments, plain_durations
from casp_keras.nn.backend import check_backend, has_values, refuse_if
from casp_keras.nn.checks import check_padding, check_sizes, checked_loss, unless_spoilt
from casp_keras.nn.export import Signature, feature_signatures, write_saved_model
from casp_keras.nn.images.reader import SCORE_GAIN, ImageReader
from casp_keras.nn.layers import JobNetwork, PaperNetwork, SessionContext, in_one_queue, session_load, under_ceiling
from casp_keras.nn.loss import LindleyPinballLoss
from casp_keras.nn.planner.checks import as_arrays, check, checked_lists, faults, refuse_faults
from casp_keras.nn.planner.export import planner_signatures
from casp_keras.nn.planner.lists import PER_SESSION, Lists, from_layers, name_of_durations
from casp_keras.nn.planner.network import PlannerNetwork
from casp_keras.nn.planner.queue_network import QueueNetwork
from casp_keras.nn.tensors import IMAGE_RANK, Tensor, as_dense, full_precision, has_job, is_tensor, job_mask, jobs_after

_register = keras.saving.register_keras_serializable(package="casp_keras")

# The sigmoid's ceiling, as a multiple of the longest duration. Far below its ceiling a sigmoid is an
# exponential, which makes effects multiply, as they do in real logs. The paper scales to [0, 1].
_HEADROOM = {"context": 8.0, "paper": 1.25}
# The planner is fastest on batches of about this many jobs.
_JOBS_PER_BATCH = 10_000
CHANCE_GAIN = 4.0
_SCALES = ("typical", "ceiling", "session_length", "spread")
_NOT_ADAPTED = "This model was made without durations, so its output has no scale. Call adapt(x, y) first."
_OF_LAYERS = "If a layer gives that input, keep it in range: with softplus, a sigmoid or QuantileHead."


class ScheduleModel(keras.Model):
    """A Keras model that gives each job of a session its allowance. Make one with `dense`, `cnn` or `pretrained`.

    Input: (sessions, jobs, features), for any number of jobs. A job whose features are all NaN
    is padding, at either end of a session. `SessionEncoder` and `pad_sessions` make such arrays. Ragged tensors and
    Keras masks do as well, but zeros are jobs. Features should have a size of about 1, or call `adapt`.

    NaN spoils a layer that is trained or adapted on it. So with layers in front of this model, pad
    with a number, and put `keras.layers.Masking` first.

    Output: (sessions, jobs) allowances in the durations' unit, and 0 for padding. Each is the time until the next
    appointment, also with several servers, so the start times are their running sum.

    >>> from casp_keras import LindleyPinballLoss
    >>> features = np.random.default_rng(0).uniform(20, 90, size=(64, 5, 3))
    >>> durations = 10 + features[:, :, 0] / 10
    >>> model = ScheduleModel.dense()
    >>> model.adapt(features, durations)
    >>> model.compile(optimizer="adam", loss=LindleyPinballLoss(wait_cost=1.0, idle_cost=2.0))
    >>> history = model.fit(features, durations, epochs=2, verbose=0)
    >>> tuple(model(np.full((1, 12, 3), 50.0)).shape)
    (1, 12)
    """

    _is_nested = False

    def __init__(self, *, seed: int, servers: int = 1, **kwargs: Any) -> None:
        check_backend()
        super().__init__(**kwargs | {"autocast": False})
        self.precision = full_precision(self.dtype_policy)
        self.seed = check_seed(seed)
        self.servers = check_count("servers", servers)

    @staticmethod
    def dense(
        durations: ArrayLike | None = None,
        *,
        form: str = "context",
        hidden_units: int = 64,
        penalty: float = 0.0,
        session_length: float | None = None,
        spread: float | None = None,
        servers: int = 1,
        seed: int | None = None,
        dtype: str | None = None,
    ) -> "DenseModel":
        """Make a model for tabular features.

        Args:
            durations: Training durations, padded or not. They scale the sigmoid output, and
                allowances start near their mean. A freak value among them is ignored. Without them, call `adapt`.
            form: "context" also sees each job's position and neighbours. "paper" is two dense
                layers that see one job at a time.
            hidden_units: Width of the layer that reads the features.
            penalty: Strength of the L2 penalty on the weights.
            session_length: With an overtime cost, lets the "context" form see how full a session is.
            spread: Give this to refine an existing estimate: its typical relative error. Feature 0
                is then the log of each job's estimated duration, and feature 1 the log of its
                relative error over `spread`.
            servers: How many share the queue. If it is left at 1, a model that is compiled before its first call
                takes the number from its loss.
            seed: Fixes the initial weights. Without one, `keras.utils.set_random_seed` does.
            dtype: By default, Keras's own policy. Half precision is used only to read images.
        """
        check_choice("form", form, tuple(_HEADROOM))
        scale = DurationScale(math.nan, math.nan) if durations is None else DurationScale.of(plain_durations(durations))
        return DenseModel(
            form=form,
            typical=scale.typical,
            ceiling=scale.longest * _HEADROOM[form],
            hidden_units=check_count("hidden_units", hidden_units),
            penalty=check_number("penalty", penalty),
            session_length=None if session_length is None else check_number("session_length", session_length),
            spread=None if spread is None else check_number("spread", spread, positive=True),
            servers=servers,
            seed=random.randrange(2**31) if seed is None else seed,  # As Keras's own layers draw their seeds.
            dtype=dtype,
        )

    @staticmethod
    def cnn(
        durations: ArrayLike | None = None, *, encoder: str | keras.Layer = "default", labels: int = 0, **settings: Any
    ) -> "FeatureModel":
        """Make a model for one image per job, and tabular features beside it.

        Input: `{"images": (sessions, jobs, height, width, channels), "features": (sessions, jobs, features)}`,
        or the images alone. Pixels are floats from 0 to 1, or unsigned integers. Padding is a job
        whose features are all NaN, or without features, whose image is.

        Output: the allowances, or with `labels`, `{"allowances": ..., "labels": ...}`. The second
        holds probabilities, to train with `LabelLoss`: (sessions, jobs), or (sessions, jobs, labels)
        for several.

        Args:
            durations: As in `dense`, whose other arguments apply too.
            encoder: "default", the "paper"'s, or any Keras model from images to vectors or feature maps.
            labels: How many yes-or-no labels the classification head has; 0 leaves it out.

        >>> from casp_keras import LabelLoss, LindleyPinballLoss, generate_phantoms
        >>> phantoms = generate_phantoms(40)
        >>> images, nodule = phantoms.images.reshape(8, 5, 50, 50, 1), phantoms.labels.reshape(8, 5)
        >>> durations = 10.0 + 5 * nodule
        >>> model = ScheduleModel.cnn(durations, labels=1)
        >>> model.compile("adam", loss={"allowances": LindleyPinballLoss(), "labels": LabelLoss()})
        >>> history = model.fit(images, {"allowances": durations, "labels": nodule}, verbose=0)
        >>> tuple(model(images[:1, :3])["allowances"].shape)
        (1, 3)
        """
        dense = ScheduleModel.dense(durations, **settings)
        return dense.behind(ImageReader(encoder, labels, dense.seed, dtype=dense.dtype_policy))

    @staticmethod
    def pretrained(
        *,
        wait_cost: float = 1.0,
        idle_cost: float = 1.0,
        overtime_cost: float = 0.0,
        session_length: float | None = None,
        servers: int = 1,
        dtype: str | None = None,
    ) -> "PlannerModel":
        """Load the planner, which needs no training and turns jobs' expected durations and the costs into allowances.

        Input: a dict of arrays, in any one unit of time.

            "mean", "std"       (sessions, jobs) of lognormal durations; or else
            "quantiles"         (sessions, jobs, levels) of any durations, at `model.levels`
            "no_show"           (sessions, jobs) chances of not coming; 0
            "wait_cost"         (sessions, jobs)
            "idle_cost"         (sessions,)
            "overtime_cost"     (sessions,)
            "session_length"    (sessions,), which an overtime cost needs
            "correlation"       (sessions,) between any two jobs' durations, as normal scores; 0

        A cost that the dict lacks is the argument of that name. The quantiles may also come alone, as in a
        `keras.Sequential`. Those that a layer gives are sorted, and negative ones count as 0.

        A job that is masked, or whose mean or quantiles are NaN, -1 or 0, is padding, at either end of a session.
        Nonsense is refused, and a list unlike those of its training draws a warning.

        Output: (sessions, jobs) allowances. The last job's is its mean duration, and that of padding is 0.
        With several `servers`, which share one queue, an allowance is still the time until the next appointment.

        >>> model = ScheduleModel.pretrained()
        >>> allowances = model({"mean": [[30, 10, 20]], "std": [[0, 0, 5]], "idle_cost": [2]})
        >>> allowances.numpy().round(2).tolist()
        [[30.0, 10.0, 20.0]]
        """
        if dtype is not None:
            check_choice("dtype", dtype, ("float32", "float64"))
        costs = Costs(wait_cost, idle_cost, overtime=overtime_cost, session_length=session_length).as_arguments()
        model = (PlannerModel if servers == 1 else QueuePlannerModel)(costs=costs, servers=servers, dtype=dtype)
        model.load_weights(model.shipped_weights)
        return model

    def adapt(self, x: Any, y: Any = None) -> None:
        """Scale a model from `dense` or `cnn` to its training data: each feature, and with `y` the output.

        The arguments are those of `fit`: arrays, or a finite dataset of batches. Padding is left out. The scales are
        weights that training leaves alone, so a saved or exported model takes the features as they are.
        """
        raise CaspError("Only a model from ScheduleModel.dense or .cnn adapts. This one needs no scales.")

    def __call__(self, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        if any(isinstance(part, keras.KerasTensor) for part in keras.tree.flatten(inputs)):
            self._is_nested = True
        return super().__call__(self._converted(inputs), *args, **kwargs)

    def fit(self, x: Any = None, y: Any = None, *args: Any, **kwargs: Any) -> keras.callbacks.History:
        others = self._servers_of_loss() - {self.servers}
        if others and self.built:
            warn(f"The model has servers={self.servers}, and its loss servers={max(others)}. Give both the same.")
        held_out = kwargs.get("validation_data")
        if isinstance(held_out, tuple | list):
            kwargs["validation_data"] = (*self._prepared(*held_out[:2]), *held_out[2:])
        return super().fit(*self._prepared(x, y), *args, **kwargs)

    def evaluate(self, x: Any = None, y: Any = None, *args: Any, **kwargs: Any) -> Any:
        return super().evaluate(*self._prepared(x, y), *args, **kwargs)

    def predict(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        return super().predict(self._prepared(x)[0], *args, **kwargs)

    def export(self, filepath: Any, format: str = "tf_saved_model", *args: Any, **kwargs: Any) -> None:
        """Write a SavedModel from the model's inputs to `allowances` and `start_times`, for any session length.

        Other formats, and a signature of your own, are left to Keras.
        """
        if self.built and format == "tf_saved_model" and not args and set(kwargs) <= {"verbose"}:
            write_saved_model([self], self._signatures(), filepath)
        else:
            super().export(filepath, format, *args, **kwargs)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"seed": self.seed, "servers": self.servers}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        model = cls(**config | {"trainable": True})
        if not config.get("trainable", True):
            model.trainable = False  # Only a change reaches the layers inside.
        return model

    def _converted(self, x: Any) -> Any:
        """Return inputs as the plain arrays that Keras takes. A dataset, or another source of batches, stays as is."""
        raise NotImplementedError

    def _prepared(self, x: Any, y: Any = None) -> tuple[Any, Any]:
        return self._converted(x), as_dense(y, PADDING)

    def _signatures(self) -> dict[str, Signature]:
        raise NotImplementedError

    def _servers_of_loss(self) -> set[int]:
        return {one.servers for one in keras.tree.flatten(self.loss) if isinstance(one, LindleyPinballLoss)}


class FeatureModel(ScheduleModel):
    """A model that books from each job's features and, with a `reader`, its image. Subclasses define `allowances`.

    Attributes:
        estimates: How many leading features come from a forecast. The model scales these itself.
        has_wait_costs: Whether each job's wait cost follows the forecast's estimates among the features.
        job_shapes: Once it is built, the shape of one job's "features" and "images".
    """

    reader: Any = None
    estimates = 0
    has_wait_costs = False
    has_planner = False
    _cost_inputs: tuple[str, ...] = ()

    def allowances(self, features: Tensor) -> Tensor:
        """Run the scheduling layers alone, on features that end with any scores of images."""
        raise NotImplementedError

    def behind(self, reader: ImageReader) -> "FeatureModel":
        """Make a model like this one, with new weights, that also reads images."""
        return type(self)(**self.get_config() | {"reader": reader})

    def scaled(self, features: Tensor) -> Tensor:
        """Return the features as the scheduling layers see them."""
        return features

    def build(self, input_shape: Any) -> None:
        shapes = self._split(input_shape)[0]
        self._check_ranks(shapes)
        self.job_shapes = {name: list(shape[2:]) for name, shape in shapes.items()}
        jobs = {name: ops.zeros((1, 2, *shape[2:]), self.precision) for name, shape in shapes.items()}
        self._build_scheduling(self.read(jobs)[0])

    def _build_scheduling(self, features: Tensor) -> None:
        self.allowances(features)

    def call(self, inputs: Any, mask: Any = None, training: bool = False) -> Any:
        jobs, costs = self._split(inputs)
        features, scores = self.read(jobs, job_mask(mask), training)
        if has_values(features):
            self._check(features)
        allowances = self.allowances(features, **costs)
        if self._is_nested or "/" in (self.path or ""):  # A subclassed model builds its layers under its own name.
            allowances = unless_spoilt(allowances, self._marker(jobs))
        labels = 0 if self.reader is None else self.reader.labels
        if not labels:
            return allowances
        return {"allowances": allowances, "labels": scores[:, :, 0] if labels == 1 else scores[:, :, :labels]}

    def read(self, jobs: Mapping[str, Tensor], mask: Tensor = None, training: bool = False) -> tuple[Tensor, Tensor]:
        """Return the input of `allowances`, with NaN for padding, and the scores of any images."""
        shapes = {name: list(part.shape[2:]) for name, part in jobs.items()}
        if shapes != dict(self.job_shapes):
            raise CaspError(f"This model was built for jobs of shapes {dict(self.job_shapes)}, but got {shapes}.")
        marker = self._marker(jobs)
        if self.reader is None and mask is None:
            return marker, None
        real = has_job(marker) if mask is None else has_job(marker) & mask
        # TFLite cannot run a tensor of no width.
        features: Any = marker if self.reader is None or shapes.get("features", [0]) != [0] else None
        scores = None
        if self.reader is not None:
            found = self.reader.read_jobs(jobs["images"], real, training)
            scores, effect = (ops.cast(part, self.precision) for part in found)
            if self.estimates:
                features = ops.concatenate([features[:, :, :SPREAD] + effect, features[:, :, SPREAD:]], axis=-1)
            gained = SCORE_GAIN * scores
            features = gained if features is None else ops.concatenate([features, gained], axis=-1)
        # TFLite has a built-in operation for `expand_dims`, and none for indexing with None.
        return ops.where(ops.expand_dims(real, -1), features, math.nan), scores

    def compute_mask(self, inputs: Any, previous_mask: Any) -> Tensor | None:
        """Pass a Keras mask on to the allowances, where it tells the loss and the metrics what is padding."""
        return job_mask(previous_mask)

    def compute_loss(self, x: Any = None, y: Any = None, y_pred: Any = None, *args: Any, **kwargs: Any) -> Tensor:
        """Compute the loss and check the batch, since only here do a dataset's features meet its durations."""
        loss = super().compute_loss(x, y, y_pred, *args, **kwargs)
        if not self._servers_of_loss():
            return loss
        features = self._marker(self._split(self._converted(x))[0])
        durations = _durations_in(as_dense(y, PADDING))[:, : ops.shape(features)[1]]
        return checked_loss(loss, features, self.scaled(features), durations, self.estimates, in_xla=self.jit_compile)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"reader": keras.saving.serialize_keras_object(self.reader)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return super().from_config(config | {"reader": keras.saving.deserialize_keras_object(config.get("reader"))})

    def _converted(self, x: Any) -> Any:
        if isinstance(x, Mapping):
            x = {name: np.asarray(one, "float32") if isinstance(one, Real | list) else one for name, one in x.items()}
        return as_dense(x, math.nan)

    def _prepared(self, x: Any, y: Any = None) -> tuple[Any, Any]:
        x, y = super()._prepared(x, y)
        jobs = self._split(x)[0]
        if not all(isinstance(part, np.ndarray) or ops.is_tensor(part) for part in jobs.values()):
            return x, y
        self._check_ranks({name: part.shape for name, part in jobs.items()})
        if self.reader is not None:
            self.reader.check_pixels(np.asarray(jobs["images"]))
        features = np.asarray(self._marker(jobs))
        durations = np.asarray(_durations_in(y) if y is not None and self._servers_of_loss() else [])
        self._check(features, durations if durations.shape == features.shape[:2] else None)
        return x, y

    def _check(self, features: Tensor, durations: np.ndarray | None = None) -> None:
        check_padding(np.asarray(features), durations)
        check_sizes(np.asarray(self.scaled(features)), self.estimates)

    def _signatures(self) -> dict[str, Signature]:
        return feature_signatures(self)

    def _split(self, inputs: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """Split the inputs into two dicts: those that describe the jobs, and the costs."""
        only = "features" if self.reader is None else "images"
        jobs = dict(inputs) if isinstance(inputs, Mapping) else {only: inputs}
        costs = {name: jobs.pop(name) for name in self._cost_inputs if name in jobs}
        return jobs, costs

    def _check_ranks(self, shapes: Mapping[str, Any]) -> None:
        ranks = {name: None if None in tuple(shape)[2:] else len(shape) for name, shape in shapes.items()}
        images = {"images": IMAGE_RANK}
        if ranks not in ([{"features": 3}] if self.reader is None else [images, images | {"features": 3}]):
            raise CaspError(
                'A model takes "features" of shape (sessions, jobs, features), and one from cnn also "images" of '
                f"shape (sessions, jobs, height, width, channels), but this one got {dict(shapes)}."
            )

    def _marker(self, jobs: Mapping[str, Tensor]) -> Tensor:
        """Return a tensor that is NaN for padding: the features, or without any, zeros but for NaN images."""
        if self.reader is None or ("features" in jobs and jobs["features"].shape[2]):
            return ops.cast(jobs["features"], self.precision)
        pixel = ops.cast(jobs["images"][:, :, 0, 0], self.precision)
        return ops.where(ops.isnan(pixel), pixel, ops.zeros_like(pixel))


@_register
class DenseModel(FeatureModel):
    """A model that learns allowances directly from the features, for one ratio of costs. See `ScheduleModel.dense`.

    Attributes:
        scales: `typical`, `ceiling`, and any `session_length` and `spread`, as weights that training leaves alone.
        feature_scales: Likewise, each feature's mean and deviation in two rows, once their number is known.
        no_shows: Whether the leading estimates include the chance of not coming.
        wait_cost: The typical wait cost, if each job's own follows those estimates.
    """

    feature_scales: Any = None

    def __init__(
        self,
        *,
        form: str,
        typical: float,
        ceiling: float,
        hidden_units: int,
        penalty: float,
        session_length: float | None,
        spread: float | None,
        no_shows: bool = False,
        wait_cost: float | None = None,
        reader: ImageReader | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        sizes = dict(zip(_SCALES, (typical, ceiling, session_length, spread), strict=True))
        self._settings: dict[str, Any] = {"form": form, "hidden_units": hidden_units, "penalty": penalty}
        self.scales = {name: self._add_scale(name, size) for name, size in sizes.items() if size is not None}
        self._needs_adapting = math.isnan(typical)
        self.no_shows = no_shows
        self.wait_cost = wait_cost
        self.has_wait_costs = wait_cost is not None
        self.estimates = 0 if spread is None else count_estimates(no_shows) + self.has_wait_costs
        seeds = np.random.default_rng(self.seed).integers(2**30, size=2).tolist()
        network = PaperNetwork if form == "paper" else JobNetwork
        self.job_network = network(hidden_units, penalty, seeds[0], self.precision)
        self.context = None if form == "paper" else SessionContext(1, penalty, seeds[1], self.precision)
        self.reader = reader

    def adapt(self, x: Any, y: Any = None) -> None:
        is_batches = isinstance(x, tf.data.Dataset | keras.utils.PyDataset | Iterator)
        if is_batches and y is not None:
            raise CaspError("With a dataset, the durations are in its batches, but y was given too. Zip them.")
        moments = []
        durations = []
        for batch in x if is_batches else [(x, y)]:
            inputs, targets, _ = keras.utils.unpack_x_y_sample_weight(batch)
            jobs = self._split(self._converted(inputs))[0]
            self._check_ranks({name: np.shape(part) for name, part in jobs.items()})
            own = None if targets is None else np.asarray(_durations_in(as_dense(targets, PADDING)))
            if own is not None:
                durations.append(own.ravel())
            if "features" in jobs:
                moments.append(Moments.of(np.asarray(jobs["features"]), own))
        if durations:
            scale = DurationScale.of(np.concatenate(durations))
            self.scales["typical"].assign(scale.typical)
            self.scales["ceiling"].assign(scale.longest * _HEADROOM[self._settings["form"]])
        if moments:
            _, mean, deviation = Moments.joined(moments)
            mean[: self.estimates] = 0
            deviation[: self.estimates] = 1
            self._set_feature_scales(np.stack([mean, deviation]))

    def scaled(self, features: Tensor) -> Tensor:
        if self.feature_scales is None:
            return features
        width = self.feature_scales.shape[1]
        self._check_width(min(features.shape[-1], width))  # Scores of images may follow.
        own = (features[:, :, :width] - self.feature_scales[0]) / self.feature_scales[1]
        return own if features.shape[-1] == width else ops.concatenate([own, features[:, :, width:]], axis=-1)

    def call(self, inputs: Any, mask: Any = None, training: bool = False) -> Any:
        if self._needs_adapting:
            refuse_if(ops.isnan(self.scales["typical"]), _NOT_ADAPTED)
        return super().call(inputs, mask, training)

    def _build_scheduling(self, features: Tensor) -> None:
        if self.servers == 1:
            self.servers = max(self._servers_of_loss(), default=1)
        (width,) = self.job_shapes.get("features", [0])
        self._check_width(width)
        if self.feature_scales is None:
            self._set_feature_scales(_unscaled(width))
        super()._build_scheduling(features)

    def _add_scale(self, name: str, values: ArrayLike) -> keras.Variable:
        start = keras.initializers.Constant(values)
        return self.add_weight(np.shape(values), start, self.precision, trainable=False, autocast=False, name=name)

    def _check_width(self, width: int) -> None:
        if self.feature_scales is not None and width != self.feature_scales.shape[1]:
            raise CaspError(f"This model is for {self.feature_scales.shape[1]} features, but got {width}.")

    def _set_feature_scales(self, values: np.ndarray) -> None:
        self._check_width(values.shape[1])
        if self.feature_scales is None and values.size:
            self.feature_scales = self._add_scale("feature_scales", values)
        elif values.size:
            self.feature_scales.assign(values)

    def allowances(self, features: Tensor) -> Tensor:
        scales = self.scales
        features = self.scaled(ops.convert_to_tensor(features, self.precision))
        real = has_job(features)
        features = ops.where(ops.expand_dims(real, -1), features, ops.zeros_like(features))
        log_size = ops.zeros_like(real, self.precision)
        leeway = 1.0
        if self.estimates:
            features = self._centred(features)
            log_size = features[:, :, DURATION]
            leeway = scales["spread"] * ops.exp(features[:, :, SPREAD])

        summary = self.job_network(features)
        shift = summary[:, :, 0]
        if self.estimates:
            summary = ops.concatenate([features[:, :, : self.estimates], summary], axis=-1)
        if self.context is not None:
            load = None
            if "session_length" in scales:
                sizes = ops.exp(ops.minimum(log_size + leeway * shift, 10.0))
                load = session_load(sizes, real, scales["session_length"] * self.servers / scales["typical"])
            shift = shift + self.context(summary, real, load)[:, :, 0]
        if self.estimates:  # The last job keeps its estimate, since no cost depends on its allowance.
            shift = ops.where(jobs_after(real) > 0, shift, ops.zeros_like(shift))

        allowances = under_ceiling(ops.exp(log_size) * scales["typical"], leeway * shift, scales["ceiling"])
        if self.servers > 1:
            steps = in_one_queue(allowances, None if self.context is None else summary[:, :, -2:], real, self.servers)
            allowances = ops.where(jobs_after(real) > 0, steps, allowances)
        return ops.where(real, allowances, ops.zeros_like(allowances))

    def _centred(self, features: Tensor) -> Tensor:
        """Bring the leading estimates to about unit size."""
        columns = [features[:, :, DURATION] - ops.log(self.scales["typical"]), features[:, :, SPREAD]]
        if self.no_shows:
            columns.append(CHANCE_GAIN * features[:, :, NO_SHOW])
        if self.has_wait_costs:
            relative = ops.divide_no_nan(features[:, :, self.estimates - 1], self.wait_cost)
            columns.append(2 * ops.log(0.1 + 0.9 * relative))
        return ops.concatenate([ops.stack(columns, axis=-1), features[:, :, self.estimates :]], axis=-1)

    def save_own_variables(self, store: Any) -> None:
        """Store the scales by name, and the number of servers, which no weight's shape shows."""
        for name, value in {**self.scales, "servers": np.int64(self.servers)}.items():
            store[name] = value
        if self.feature_scales is not None:
            store["feature_scales"] = self.feature_scales

    def load_own_variables(self, store: Any) -> None:
        saved = {name: store[name] for name in store.keys()}  # noqa: SIM118 (Keras's store is no dict.)
        servers = int(saved.get("servers", 1))
        if servers != self.servers:
            raise CaspError(f"The weights are for {servers} servers, not {self.servers}. Give servers={servers}.")
        scales = {name: saved[name] for name in _SCALES if name in saved}
        if scales and (unlike := scales.keys() ^ self.scales.keys()):
            raise CaspError(f"Only the weights or only this model have {min(unlike)}. Make it with the same arguments.")
        for name, value in scales.items():
            self.scales[name].assign(value)
        width = 0 if self.feature_scales is None else self.feature_scales.shape[1]
        self._set_feature_scales(np.asarray(saved.get("feature_scales", _unscaled(width))))

    def get_config(self) -> dict[str, Any]:
        sizes = dict.fromkeys(_SCALES) | {name: float(scale.numpy()) for name, scale in self.scales.items()}
        inputs = {"no_shows": self.no_shows, "wait_cost": self.wait_cost}
        return super().get_config() | dict(self._settings) | sizes | inputs


@_register
class PlannerModel(ScheduleModel):
    """A model that books from each job's expected duration and the costs. See `ScheduleModel.pretrained`."""

    levels = LEVELS
    shipped_weights = Path(__file__).parent / "planner" / "planner.weights.h5"
    _network: type[keras.Layer] = PlannerNetwork

    def __init__(
        self,
        *,
        units: int = 48,
        blocks: int = 3,
        seed: int = 0,
        costs: Mapping[str, float | None] | None = None,
        dtype: Any = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(seed=seed, dtype=full_precision(dtype), **kwargs)
        self._costs = json.dumps({name: cost for name, cost in (costs or {}).items() if cost is not None})
        self.units = units
        self.blocks = blocks
        self.network = self._network(units, blocks, seed, name="network", dtype=self.dtype_policy)
        self.built = True

    @property
    def costs(self) -> dict[str, float]:
        """The costs for inputs that have none. They are kept as text, which Keras does not wrap."""
        return json.loads(self._costs)

    def call(self, inputs: Mapping[str, Tensor], mask: Any = None, training: bool = False) -> Tensor:
        given = self.costs | from_layers(inputs, self.compute_mask(inputs, mask), self.precision)
        if has_values(given):
            check(given, self.precision)
        if training:
            refuse_faults(Lists.of(given, self.precision), given, _OF_LAYERS)
        allowances = self.plan_valid(given)
        durations = ops.cast(inputs[name_of_durations(inputs)], self.precision)
        return unless_spoilt(allowances, durations) if training or self._is_nested else allowances

    def compute_mask(self, inputs: Any, previous_mask: Any) -> Tensor | None:
        """Pass the jobs' Keras mask on to the allowances, where it tells the loss and the metrics what is padding."""
        if isinstance(previous_mask, Mapping):
            previous_mask = [mask for name, mask in previous_mask.items() if name not in PER_SESSION]
        return job_mask(previous_mask)

    def plan_valid(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return the allowances, with NaN for an invalid list, since a compiled graph cannot raise an error."""
        lists = Lists.of(inputs, self.precision)
        is_broken = ops.any(reduce(ops.logical_or, faults(lists, inputs).values()), axis=1, keepdims=True)
        return ops.where(is_broken, np.nan, self.plan(lists, self.servers))

    def plan(self, lists: Lists, servers: int) -> Tensor:
        """Return the allowances of lists that have been checked, for any number of servers that the weights suit."""
        return self.network(lists)

    def predict(self, x: Any, batch_size: int | None = None, *args: Any, **kwargs: Any) -> Any:
        if batch_size is None and isinstance(x, Mapping | np.ndarray):
            x = as_arrays(x)
            batch_size = max(_JOBS_PER_BATCH // x[name_of_durations(x)].shape[1], 1)
        return super().predict(x, batch_size, *args, **kwargs)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"units": self.units, "blocks": self.blocks, "costs": self.costs}

    def _converted(self, x: Any) -> Any:
        if not (isinstance(x, Mapping | np.ndarray) or is_tensor(x)):
            return x
        arrays = as_arrays(x)
        if not any(map(is_tensor, arrays.values())) and has_values(arrays):
            checked_lists(self.costs | arrays, self.precision)
        return arrays

    def _prepared(self, x: Any, y: Any = None) -> tuple[Any, Any]:
        if isinstance(x, Mapping | np.ndarray) or is_tensor(x):
            x = as_arrays(x)
            check(self.costs | x, self.precision)
        return x, as_dense(y, PADDING)

    def _signatures(self) -> dict[str, Signature]:
        return planner_signatures(self)


@_register
class QueuePlannerModel(PlannerModel):
    """The planner for several servers with one queue. See `ScheduleModel.pretrained`."""

    shipped_weights = PlannerModel.shipped_weights.with_name("queue.weights.h5")
    _network = QueueNetwork

    def __init__(self, *, blocks: int = 2, **kwargs: Any) -> None:
        super().__init__(blocks=blocks, **kwargs)

    def plan(self, lists: Lists, servers: int) -> Tensor:
        return self.network(lists, servers=servers)


def _unscaled(features: int) -> np.ndarray:
    return np.stack([np.zeros(features), np.ones(features)])


def _durations_in(targets: Any) -> Tensor:
    y_true = targets["allowances"] if isinstance(targets, Mapping) else targets
    return durations_in(ops.convert_to_tensor(y_true, "float32"))
