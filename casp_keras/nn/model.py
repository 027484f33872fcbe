"""The network from a session's features to its allowances."""

from typing import TYPE_CHECKING, Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from keras import ops
from numpy.typing import ArrayLike

from casp_keras.core.arrays import Floats
from casp_keras.core.errors import CaspError, check_choice, check_count, check_number, check_seed, warn
from casp_keras.core.scale import DurationScale
from casp_keras.forecast.columns import DURATION, NO_SHOW, SPREAD, count_estimates
from casp_keras.forecast.encoding import Encoded
from casp_keras.logs.sessions import Sessions
from casp_keras.nn.backend import check_backend
from casp_keras.nn.export import export_network
from casp_keras.nn.inputs.feeding import Feeding
from casp_keras.nn.inputs.inspection import Inspection
from casp_keras.nn.inputs.nesting import guarded
from casp_keras.nn.inputs.padding import job_mask, marker_of, padded_inputs
from casp_keras.nn.layers import JobNetwork, PaperNetwork, SessionContext, in_one_queue
from casp_keras.nn.loss import LindleyPinballLoss
from casp_keras.nn.tensors import Tensor, jobs_after

if TYPE_CHECKING:
    from casp_keras.nn.images.model import ImageScheduleModel
    from casp_keras.nn.planner.model import PlannerModel

# The sigmoid's ceiling over the longest duration. Far below its ceiling a sigmoid is an
# exponential, which makes effects multiply, as they do in real logs. The paper scales to [0, 1].
_HEADROOM = {"context": 8.0, "paper": 1.25}
_CHANCE_GAIN = 4.0
# A job's summary and its context both begin with a shift. With no-shows, the context also has a step.
_SHIFT, _STEP = range(2)
# How far that step moves an allowance: by a share of a typical job, and of the work that may not come.
_TYPICAL_STEP = 0.3
_MISSING_STEP = 2.0
_SETTINGS = ("form", "typical", "ceiling", "hidden_units", "penalty", "session_length", "spread", "seed")
# What `Scheduler` adds for a session's rules.
_RULES = ("turnover", "servers", "no_shows", "wait_cost")
# The scales that `dense` takes from the durations. The others are arguments.
_MEASURED = ("typical", "ceiling")
# With `spread`: the estimate, its error, the chance of not coming and the wait cost.
_MOST_ESTIMATES = count_estimates(no_shows=True) + 1


class Scales(NamedTuple):
    """The settings that are mere numbers in the network, with 0 for none."""

    typical: Tensor
    ceiling: Tensor
    spread: Tensor
    turnover: Tensor
    session_length: Tensor
    wait_cost: Tensor


@keras.saving.register_keras_serializable(package="casp_keras")
class ScheduleModel(keras.Model):
    """A Keras model that gives each job of a session its allowance. Make one with `dense`, `cnn` or `pretrained`.

    Input: (sessions, jobs, features), for any number of jobs. A job whose features are all NaN
    is padding, at either end of a session; `pad_sessions` makes such arrays. Ragged tensors and
    Keras masks do as well, but zeros are jobs. Features should have a size of about 1.

    NaN spoils a layer that is trained or adapted on it. So with layers in front of this model, pad
    with a number, and put `keras.layers.Masking` first.

    Output: (sessions, jobs) allowances in the durations' unit, and 0 for padding. Each is the time until the next
    appointment, also with several servers, so the start times are their running sum.

    >>> from casp_keras import LindleyPinballLoss
    >>> features = np.random.default_rng(0).normal(size=(64, 5, 3))
    >>> durations = 10 + 2 * np.tanh(features[:, :, 0])
    >>> model = ScheduleModel.dense(durations)
    >>> model.compile(optimizer="adam", loss=LindleyPinballLoss(wait_cost=1.0, idle_cost=2.0))
    >>> history = model.fit(features, durations, epochs=2, verbose=0)
    >>> tuple(model(np.zeros((1, 12, 3))).shape)
    (1, 12)
    """

    # Whether it forecasts and then plans. Any other gives allowances for the costs of its training.
    has_planner = False
    servers = 1
    _learns_any_queue = True
    _was_called_symbolically = False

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
        seed: int,
        turnover: float = 0.0,
        no_shows: bool = False,
        wait_cost: float | None = None,
        servers: int = 1,
        **kwargs: Any,
    ) -> None:
        """With `spread`, the estimates are followed by each job's chance of not coming if there are `no_shows`,
        and then by its wait cost if there is a typical `wait_cost`.
        """
        check_backend()
        super().__init__(**kwargs)
        self.turnover = turnover
        self.no_shows = no_shows
        self.wait_cost = wait_cost
        self.servers = servers
        self.form = form
        self.typical = typical
        self.ceiling = ceiling
        self.hidden_units = hidden_units
        self.penalty = penalty
        self.seed = seed
        self.session_length = session_length
        self.spread = spread
        seeds = np.random.default_rng(seed).integers(2**30, size=2).tolist()
        self.job_network = (PaperNetwork if form == "paper" else JobNetwork)(
            hidden_units, penalty, seeds[0], self.dtype_policy
        )
        outputs = 2 if no_shows else 1
        self.context = None if form == "paper" else SessionContext(outputs, penalty, seeds[1], self.dtype_policy)
        self.has_wait_costs = wait_cost is not None
        # A variable, so that graphs compiled before `load_weights` follow it. TensorFlow's own, so that
        # `get_weights` lists the layers' weights alone.
        self._scale_values = tf.Variable(list(self.scales), trainable=False, dtype=self.variable_dtype, name="scales")

    @classmethod
    def dense(
        cls,
        durations: ArrayLike,
        *,
        form: str = "context",
        hidden_units: int = 64,
        penalty: float = 0.0,
        session_length: float | None = None,
        spread: float | None = None,
        servers: int = 1,
        seed: int = 0,
        dtype: str | None = None,
    ) -> "ScheduleModel":
        """A model for tabular features.

        Args:
            durations: Training durations, padded or not. They scale the sigmoid output, and
                allowances start near their mean. A freak value among them is ignored.
            form: "context" also sees each job's position and neighbours. "paper" is two dense
                layers that see one job at a time.
            hidden_units: Width of the layer that reads the features.
            penalty: Strength of the L2 penalty on the weights.
            session_length: With an overtime cost, lets the "context" form see how full a session is.
            spread: Give this to refine an existing estimate: its typical relative error. Feature 0
                is then the log of each job's estimated duration, and feature 1 the log of its
                relative error over `spread`.
            servers: How many share the queue. If it is left at 1, `compile` takes the number from the loss.
            seed: Fixes the initial weights.
            dtype: "float32" or "float64"; by default, Keras's own policy.
        """
        check_choice("form", form, tuple(_HEADROOM))
        scale = DurationScale.of(durations)
        return cls(
            form=form,
            typical=scale.typical,
            ceiling=scale.longest * _HEADROOM[form],
            hidden_units=check_count("hidden_units", hidden_units),
            penalty=check_number("penalty", penalty),
            session_length=None if session_length is None else check_number("session_length", session_length),
            spread=None if spread is None else check_number("spread", spread, positive=True),
            servers=check_count("servers", servers),
            seed=check_seed(seed),
            dtype=dtype,
        )

    @classmethod
    def cnn(
        cls, durations: ArrayLike, *, encoder: str | keras.Layer = "default", labels: int = 0, **settings: Any
    ) -> "ImageScheduleModel":
        """A model for one image per job, and tabular features beside it.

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
        from casp_keras.nn.images.model import ImageScheduleModel

        dense = ScheduleModel.dense(durations, **settings)
        return ImageScheduleModel.like(dense, encoder, labels)

    @classmethod
    def pretrained(cls, *, servers: int = 1, dtype: str | None = None) -> "PlannerModel":
        """The planner, which needs no training: from each job's expected duration and the costs to allowances.

        Input: a dict of arrays, in any one unit of time.

            "mean", "std"       (sessions, jobs) of lognormal durations; or else
            "quantiles"         (sessions, jobs, levels) of any durations, at `model.levels`
            "no_show"           (sessions, jobs) chances of not coming; 0
            "wait_cost"         (sessions, jobs); 1
            "idle_cost"         (sessions,); 1
            "overtime_cost"     (sessions,); 0
            "session_length"    (sessions,), which an overtime cost needs
            "correlation"       (sessions,) between any two jobs' durations, as normal scores; 0

        A job whose mean or quantiles are NaN, -1 or 0 is padding, at either end of a session. Nonsense is
        refused, and a list unlike those of its training draws a warning.

        Output: (sessions, jobs) allowances. The last job's is its mean duration, and that of padding is 0.
        With several `servers`, which share one queue, an allowance is still the time until the next appointment.

        >>> model = ScheduleModel.pretrained()
        >>> allowances = model({"mean": [[30, 10, 20]], "std": [[0, 0, 5]], "idle_cost": [2]})
        >>> allowances.numpy().round(2).tolist()
        [[30.0, 10.0, 20.0]]
        """
        from casp_keras.nn.planner.model import PlannerModel, QueuePlannerModel

        if dtype is not None:
            check_choice("dtype", dtype, ("float32", "float64"))
        is_shared = check_count("servers", servers) > 1
        model = QueuePlannerModel(servers=servers, dtype=dtype) if is_shared else PlannerModel(dtype=dtype)
        model.load_weights(model.shipped_weights)
        return model

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that make scheduling layers like this model's."""
        return {name: getattr(self, name) for name in _SETTINGS + _RULES} | {"dtype": self.dtype_policy}

    @property
    def input_specs(self) -> list[tf.TensorSpec]:
        """The named inputs of the exported model."""
        return [tf.TensorSpec([None, None, self.input_spec.axes[2]], self.compute_dtype, name="features")]

    def build(self, input_shape: tuple[int | None, ...]) -> None:
        if len(input_shape) != 3 or input_shape[2] is None:
            raise CaspError(f"The features must have shape (sessions, jobs, features), but have {input_shape}.")
        self.input_spec = keras.InputSpec(ndim=3, axes={2: input_shape[2]})
        self.call(ops.zeros((1, 2, input_shape[2]), dtype=self.compute_dtype))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Hands `call` NaN for padding, so that no subclass has to know of masks or ragged tensors."""
        marker = marker_of(args[0]) if args else None
        if isinstance(marker, keras.KerasTensor):
            self._was_called_symbolically = True
        if not (isinstance(marker, np.ndarray) or ops.is_tensor(marker)):
            return super().__call__(*args, **kwargs)
        given, *others = args
        real = job_mask(given, kwargs.pop("mask", None))
        inputs = padded_inputs(given, real)
        if real is not None:
            padded: Tensor = marker_of(inputs)
            padded._keras_mask = real
        outputs = super().__call__(inputs, *others, **kwargs)
        if self._is_nested:
            outputs = guarded(outputs, inputs, given, self.estimate_columns)
        if tf.executing_eagerly():
            Inspection(self.estimate_columns).check(inputs)
        return outputs

    def call(self, features: Tensor, mask: Tensor | None = None) -> Tensor:
        return self.allowances(padded_inputs(features, mask))

    def compute_mask(self, inputs: Any, previous_mask: Any) -> Tensor | None:
        """The allowances keep the jobs' mask, which tells the loss and the metrics what is padding."""
        return job_mask(inputs, previous_mask)

    @property
    def estimate_columns(self) -> int:
        """How many leading features the model scales itself, so that their size draws no warning."""
        return 0 if getattr(self, "spread", None) is None else _MOST_ESTIMATES

    @property
    def _is_nested(self) -> bool:
        """Sequential and functional models call their layers symbolically, and others build them under their name."""
        return self._was_called_symbolically or "/" in (self.path or "")

    @property
    def scales(self) -> Scales:
        return Scales(*(float(getattr(self, name) or 0) for name in Scales._fields))

    def allowances(self, features: Tensor) -> Tensor:
        """The scheduling layers alone. For an image model, `features` end with the images' scores."""
        features = ops.convert_to_tensor(features, self.compute_dtype)
        real = ops.logical_not(ops.all(ops.isnan(features), axis=-1))
        scales = Scales(*tf.unstack(tf.cast(self._scale_values, self.compute_dtype)))
        # TFLite has a built-in operation for `expand_dims`, and none for indexing with None.
        features = ops.where(ops.expand_dims(real, -1), features, ops.zeros_like(features))
        estimates = 0 if self.spread is None else count_estimates(self.no_shows) + self.has_wait_costs
        features = self._centred(features, estimates, scales)

        summary = self.job_network(features)
        shift = summary[:, :, _SHIFT]
        if self.spread is None:
            log_size = ops.zeros_like(shift)
            leeway = ops.ones_like(shift)
        else:
            log_size = features[:, :, DURATION]
            leeway = scales.spread * ops.exp(features[:, :, SPREAD])
            summary = ops.concatenate([features[:, :, :estimates], summary], axis=-1)
        comes = 1 - features[:, :, NO_SHOW] / _CHANCE_GAIN if self.no_shows else 1.0
        if self.context is not None:
            capacity = scales._replace(session_length=scales.session_length * self.servers)
            load = None if self.session_length is None else _load(log_size + leeway * shift, comes, real, capacity)
            context = self.context(summary, real, load)
            shift = shift + context[:, :, _SHIFT]
        followed = jobs_after(real) > 0
        if self.spread is not None:
            # The last job keeps its estimate, since no cost depends on its allowance.
            shift = ops.where(followed, shift, ops.zeros_like(shift))

        share = ops.minimum(ops.exp(log_size) * (scales.typical / scales.ceiling), 0.99)
        allowances = ops.sigmoid(ops.log(share / (1 - share)) + leeway * shift) * scales.ceiling
        work = allowances + scales.turnover
        if self.no_shows:  # A sigmoid never reaches the 0 of a double booking.
            step = _TYPICAL_STEP * (scales.typical + scales.turnover) + _MISSING_STEP * work * (1 - comes)
            work = ops.relu(work * comes + step * context[:, :, _STEP])
        if self.servers > 1:
            work = in_one_queue(work, None if self.context is None else summary[:, :, -2:], real, self.servers)
        return ops.where(real, ops.where(followed, work, allowances), ops.zeros_like(allowances))

    def _centred(self, features: Tensor, estimates: int, scales: Scales) -> Tensor:
        """The features, with the leading `estimates` brought to about unit size."""
        if not estimates:
            return features
        columns = [features[:, :, DURATION] - ops.log(scales.typical), features[:, :, SPREAD]]
        if self.no_shows:
            columns.append(_CHANCE_GAIN * features[:, :, NO_SHOW])
        if self.has_wait_costs:
            relative = ops.divide_no_nan(features[:, :, count_estimates(self.no_shows)], scales.wait_cost)
            columns.append(2 * ops.log(0.1 + 0.9 * relative))
        return ops.concatenate([ops.stack(columns, axis=-1), features[:, :, estimates:]], axis=-1)

    def allowances_of(self, encoded: Encoded, sessions: Sessions) -> Floats:
        """`allowances` for a table's encoded rows. `predict` would compile anew for each session length."""
        allowances = np.zeros(sessions.rows.shape)
        for some in sessions.in_batches():
            part = sessions[some].pad(encoded, np.nan)
            allowances[some, : part.shape[1]] = self.allowances(part)
        return allowances

    def compile(self, optimizer: Any = "rmsprop", loss: Any = None, *args: Any, **kwargs: Any) -> None:
        for servers in {one.servers for one in keras.tree.flatten(loss) if isinstance(one, LindleyPinballLoss)}:
            if self.servers == 1 and self._learns_any_queue:
                self.servers = servers
            elif servers != self.servers:
                warn(f"The model has servers={self.servers}, and its loss servers={servers}. Give both the same.")
        super().compile(optimizer, loss, *args, **kwargs)

    def compile_from_config(self, config: dict[str, Any]) -> None:
        """Keras leaves this to a model that has its own `compile`."""
        self.compile(**keras.saving.deserialize_keras_object(config))
        if self.optimizer is not None and self.built:
            self.optimizer.build(self.trainable_variables)

    def fit(self, x: Any = None, y: Any = None, *args: Any, **kwargs: Any) -> keras.callbacks.History:
        feeding = Feeding(self.estimate_columns)
        x, y = feeding.prepared(x, y)
        if "validation_data" in kwargs:
            kwargs["validation_data"] = feeding.prepared_validation(kwargs["validation_data"])
        try:
            return feeding.run(super().fit, x, y, *args, **kwargs)
        finally:
            self._eval_epoch_iterator = None  # Keras keeps it after an error, and it would go on reading ahead.

    def evaluate(self, x: Any = None, y: Any = None, *args: Any, **kwargs: Any) -> Any:
        if kwargs.get("_use_cached_eval_dataset"):  # The call from `fit` after each epoch, on data it has prepared.
            return super().evaluate(x, y, *args, **kwargs)
        feeding = Feeding(self.estimate_columns)
        return feeding.run(super().evaluate, *feeding.prepared(x, y), *args, **kwargs)

    def predict(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        feeding = Feeding(self.estimate_columns)
        return feeding.run(super().predict, feeding.prepared(x)[0], *args, **kwargs)

    def train_on_batch(self, x: Any, y: Any = None, *args: Any, **kwargs: Any) -> Any:
        return super().train_on_batch(*Feeding(self.estimate_columns).prepared(x, y), *args, **kwargs)

    def test_on_batch(self, x: Any, y: Any = None, *args: Any, **kwargs: Any) -> Any:
        return super().test_on_batch(*Feeding(self.estimate_columns).prepared(x, y), *args, **kwargs)

    def predict_on_batch(self, x: Any) -> Any:
        return super().predict_on_batch(Feeding(self.estimate_columns).prepared(x)[0])

    def save_own_variables(self, store: Any) -> None:
        """The weights mean nothing without the scales, so a weights file holds both."""
        super().save_own_variables(store)
        if hasattr(self, "_scale_values"):
            for name in Scales._fields:
                if getattr(self, name) is not None:
                    store[name] = np.float64(getattr(self, name))
            if self.servers > 1:
                store["servers"] = np.int64(self.servers)

    def load_own_variables(self, store: Any) -> None:
        """A file without scales leaves the model's own in place."""
        saved = {name: store[name] for name in store.keys()}  # noqa: SIM118 (Keras's store is no dict.)
        if (servers := int(saved.pop("servers", self.servers))) != self.servers:
            raise CaspError(f"The weights are for {servers} servers, not {self.servers}. Give servers={servers}.")
        scales = {name: check_number(name, float(saved.pop(name))) for name in Scales._fields if name in saved}
        super().load_own_variables(saved)
        if scales:
            self._adopt_scales(scales)

    def _adopt_scales(self, saved: dict[str, float]) -> None:
        changed = {name: own for name in Scales._fields if (own := getattr(self, name)) != saved.get(name)}
        for name, own in changed.items():
            if own is None or name not in saved:
                raise CaspError(
                    f"Weights fit a model like the one that saved them, which had {name}={saved.get(name)}, "
                    f"but this one has {own}. Make it with the same arguments."
                )
        for name in changed:
            setattr(self, name, saved[name])
        self._scale_values.assign(list(self.scales))
        for name, own in changed.items():
            if name not in _MEASURED:
                warn(f"The weights were trained with {name}={saved[name]:g}, which replaces this model's {own:g}.")

    def export(self, filepath: Any, format: str = "tf_saved_model", *args: Any, **kwargs: Any) -> None:
        """Write a SavedModel from its inputs to `allowances` and `start_times`, for any session length.

        Other formats, and a signature of your own, are left to Keras.
        """
        if not self.built:
            raise CaspError("A model can be exported once it has weights. Call fit first.")
        if format == "tf_saved_model" and not args and set(kwargs) <= {"verbose"}:
            export_network(self, filepath)
        else:
            super().export(filepath, format, *args, **kwargs)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), **{name: getattr(self, name) for name in _SETTINGS + _RULES}}


def _load(log_size: Tensor, comes: Tensor, real: Tensor, scales: Scales) -> Tensor:
    """How far the session's expected work is from filling it, at two resolutions."""
    work = (ops.exp(ops.minimum(log_size, 10.0)) + scales.turnover / scales.typical) * comes
    sizes = ops.where(real, work, ops.zeros_like(log_size))
    excess = ops.log(ops.sum(sizes, axis=1) + 1e-6) - ops.log(scales.session_length / scales.typical + 1e-6)
    load = ops.stack([ops.tanh(2 * excess), ops.tanh(6 * excess)], axis=-1)
    return 2 * ops.expand_dims(load, 1) * ops.expand_dims(ops.ones_like(sizes), -1)
