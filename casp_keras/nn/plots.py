"""Pictures of a model's schedules for TensorBoard."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from casp_keras.core.arrays import Floats, as_floats
from casp_keras.core.costs import Costs
from casp_keras.core.drawing import BLUE, GREEN, GREY, draw_session, name_servers
from casp_keras.core.errors import CaspError, check_count
from casp_keras.core.recursion import to_start_times
from casp_keras.core.replay import Replayed, simulate
from casp_keras.core.rules import Rules, Stacked, durations_in

_MAX_JOBS = 2000
# Small, so that the text can be read in TensorBoard's thumbnails.
_INCHES = (5.4, 3.9)


class SchedulePlots(keras.callbacks.Callback):
    """A callback that draws a validation session's timeline and the allowances by position in TensorBoard's Images.

    Args:
        log_dir: As for `keras.callbacks.TensorBoard`.
        validation_data: `(x, y)` as arrays, or dicts of them. The first sessions are used, up to 2,000 jobs.
        every: Draw after every so many epochs. By default, after 1, 2, 4, 8 and so on. The last is always drawn.
        turnover, servers: The same as the loss has.
        unit: The durations' unit, for the axes.

    >>> import tempfile
    >>> from casp_keras import LindleyPinballLoss, ScheduleModel
    >>> x = np.random.default_rng(0).normal(size=(64, 5, 3))
    >>> y = 10 + np.tanh(x[:, :, 0])
    >>> model = ScheduleModel.dense(y)
    >>> model.compile("adam", LindleyPinballLoss())
    >>> with tempfile.TemporaryDirectory() as logs:
    ...     plots = SchedulePlots(logs, (x[48:], y[48:]))
    ...     history = model.fit(x[:48], y[:48], callbacks=[plots], verbose=0)
    >>> plots.timeline().axes[0].get_xlabel()
    'Time after opening (minutes)'
    """

    _writer: Any = None

    def __init__(
        self,
        log_dir: str | PathLike[str],
        validation_data: tuple[Any, ArrayLike | dict[str, ArrayLike]],
        *,
        every: int | None = None,
        turnover: float = 0.0,
        servers: int = 1,
        unit: str = "minutes",
    ) -> None:
        super().__init__()
        if not (isinstance(validation_data, tuple | list) and len(validation_data) > 1):
            raise CaspError(
                f"validation_data must be (x, y), but is a {type(validation_data).__name__}. Give one batch."
            )
        x, y = validation_data[:2]
        y = as_floats("durations", y["allowances"] if isinstance(y, dict) else y)
        if y.ndim not in (2, 3) or y.size == 0:
            raise CaspError(f"The durations must have shape (sessions, jobs), but have {y.shape}.")
        some = slice(max(_MAX_JOBS // y.shape[1], 1))
        self._x = {name: np.asarray(x[name])[some] for name in x} if isinstance(x, dict) else np.asarray(x)[some]
        self._durations = durations_in(y[some])
        is_stacked = y.shape[2:] == (len(Stacked._fields),)
        self._missed = Stacked.of(y[some]).no_show > 0 if is_stacked else np.full(self._durations.shape, False)
        self._rules = Rules.of_numbers(turnover, servers)
        self._unit = unit
        self._folder = Path(log_dir, "validation")
        self._every = every and check_count("every", every)
        self._epochs = self._drawn = 0

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self._epochs = epoch + 1
        is_due = self._epochs % self._every == 0 if self._every else self._epochs.bit_count() == 1
        if is_due:
            self._write()

    def on_train_end(self, logs: Any = None) -> None:
        if self._drawn < self._epochs:
            self._write()
        if self._writer is not None:
            self._writer.close()
            self._writer = None

    def timeline(self) -> Figure:
        """Draw the first session of two jobs or more, as the model would book it now."""
        session = int(np.argmax((self._durations >= 0).sum(axis=1) > 1))
        real = self._durations[session] >= 0
        durations = self._durations[session, real]
        missed = self._missed[session, real]
        starts = to_start_times(self._allowances()[session, real][None])[0]
        outcome = simulate(starts, durations, Costs(), rules=replace(self._rules, no_show=missed))
        figure = Figure(figsize=_INCHES, layout="constrained")
        axes = figure.subplots()
        draw_session(axes, starts, durations, outcome.waiting[0], outcome.idle[0], ~missed, self._unit)
        if isinstance(outcome, Replayed) and self._rules.servers > 1:
            name_servers(axes, self._rules.servers, outcome.began[0], durations, ~missed)
        totals = f"waiting {outcome.waiting.sum():.3g}, idle {outcome.idle.sum():.3g} {self._unit}"
        axes.set_title(f"After epoch {self._epochs}: {totals}", fontsize=10)
        figure.legend(frameon=False, loc="outside lower center", ncols=3)
        return figure

    def allowances_by_position(self) -> Figure:
        """Draw the mean allowance and duration of the first job, the second and so on, and the slack between them."""
        real = self._durations >= 0
        places = real.cumsum(axis=1)
        followed = real & (places < places[:, -1:])  # No cost depends on the last job's allowance.
        allowances, durations = (
            np.bincount(places[followed], values[followed])[1:] / np.bincount(places[followed])[1:]
            for values in (self._allowances(), self._durations)
        )
        durations /= self._rules.servers
        figure = Figure(figsize=_INCHES, layout="constrained")
        positions = np.arange(len(durations)) + 1
        times, slack = figure.subplots(2, sharex=True)
        usual = "Duration" if self._rules.servers == 1 else "Duration per server"
        times.plot(positions, allowances, "o-", color=BLUE, label="Allowance", markersize=4)
        times.plot(positions, durations, "o-", color=GREY, label=usual, markersize=4)
        times.set_ylabel(f"Mean ({self._unit})")
        times.set_title(f"After epoch {self._epochs}, over {len(real):,} sessions", fontsize=10)
        slack.bar(positions, allowances - durations, color=GREEN, label="Slack between them")
        slack.set(xlabel="Position in the session", ylabel=f"Slack ({self._unit})")
        slack.locator_params(axis="x", integer=True)
        for axes in (times, slack):
            axes.spines[["top", "right"]].set_visible(False)
        figure.legend(frameon=False, loc="outside lower center", ncols=3, columnspacing=1)
        figure.align_ylabels()
        return figure

    def _allowances(self) -> Floats:
        if self.model is None:
            raise CaspError("The plots are of a model, but have none yet. Pass them to fit as a callback first.")
        output = self.model(self._x)
        allowances = np.asarray(output["allowances"] if isinstance(output, dict) else output, np.float64)
        allowances = allowances.reshape(len(allowances), -1)
        # A model of the user's may leave out the last allowance, be negative, or have diverged.
        full = np.pad(allowances, [(0, 0), (0, self._durations.shape[1] - allowances.shape[1])])
        return np.maximum(np.nan_to_num(full, posinf=0), 0)

    def _write(self) -> None:
        # One file for a fit: TensorBoard reads files by name, and of those from one second, 10 comes before 9.
        self._drawn = self._epochs
        self._writer = self._writer or tf.summary.create_file_writer(str(self._folder))
        with self._writer.as_default(step=self._epochs - 1):
            for draw in (self.timeline, self.allowances_by_position):
                canvas = FigureCanvasAgg(draw())
                canvas.draw()
                tf.summary.image(f"schedule/{draw.__name__}", np.asarray(canvas.buffer_rgba())[None, :, :, :3])
        self._writer.flush()
