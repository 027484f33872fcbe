"""Checkpoints from which training goes on as if it had never stopped.

Keras's `BackupAndRestore` forgets early stopping's best weights, and restarts the data.
"""

import json
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import keras
import numpy as np

from casp_keras.core.errors import warn
from casp_keras.data.writing import replacing_file

History = dict[str, list[float]]
_STOPPING = ("best", "best_epoch", "wait")


def resumable(
    fit: Callable[[int, list[keras.callbacks.Callback]], object],
    model: keras.Model,
    callbacks: Sequence[keras.callbacks.Callback],
    path: Path | None,
) -> History:
    """Run `fit(epochs_done, callbacks)`, from the checkpoint at `path` if there is one. Returns all epochs' metrics."""
    stopping = next((one for one in callbacks if isinstance(one, keras.callbacks.EarlyStopping)), None)
    checkpoint = _Checkpoint(path, stopping)
    checkpoint.set_model(model)
    if checkpoint.is_finished:
        checkpoint.on_train_begin()
    else:
        fit(len(checkpoint.history.get("loss", [])), [*callbacks, checkpoint])
        checkpoint.save(finished=True)
    return checkpoint.history


class _Checkpoint(keras.callbacks.Callback):
    """It comes last, and saves as an epoch begins, when the other callbacks have done their work."""

    def __init__(self, path: Path | None, stopping: keras.callbacks.EarlyStopping | None) -> None:
        super().__init__()
        self._path, self._stopping = path, stopping
        self._facts, self._arrays = _read(path)
        self.history: History = self._facts.get("history", {})
        self.is_finished: bool = self._facts.get("finished", False)

    def on_train_begin(self, logs: Any = None) -> None:
        if not self._arrays:
            return
        variables = self._variables()
        for variable, values in zip(variables, self._arrays, strict=False):
            variable.assign(values)
        if self._stopping is not None:
            vars(self._stopping).update(self._facts["stopping"], best_weights=self._arrays[len(variables) :] or None)

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        if self.history:
            self.save(finished=False)

    def on_epoch_end(self, epoch: int, logs: dict[str, float]) -> None:
        for name, value in logs.items():
            self.history.setdefault(name, []).append(float(value))

    def save(self, *, finished: bool) -> None:
        if self._path is None:
            return
        stopping = {name: getattr(self._stopping, name, None) for name in _STOPPING}
        facts = json.dumps({"finished": finished, "history": self.history, "stopping": stopping}, default=float)
        arrays = [variable.numpy() for variable in self._variables()]
        with replacing_file(self._path) as partial:
            np.savez(partial, facts, *arrays, *(getattr(self._stopping, "best_weights", None) or []))

    def _variables(self) -> list[keras.Variable]:
        if not self.model.optimizer.built:
            self.model.optimizer.build(self.model.trainable_variables)
        metrics = {id(variable) for variable in self.model.metrics_variables}
        return [one for one in self.model.variables if id(one) not in metrics] + self.model.optimizer.variables


def _read(path: Path | None) -> tuple[dict[str, Any], list[Any]]:
    if path is None or not path.exists():
        return {}, []
    try:
        with np.load(path) as stored:
            facts, *arrays = stored.values()
        return json.loads(str(facts)), arrays
    except (ValueError, EOFError, zipfile.BadZipFile):
        warn(f"The checkpoint {path} is damaged, so that part of training starts again.")
        return {}, []
