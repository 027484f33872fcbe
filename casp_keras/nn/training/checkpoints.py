"""Checkpoints from which training goes on as if it had never stopped.

Keras's `BackupAndRestore` forgets early stopping's best weights, and restarts the data.
"""

import io
import json
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import keras
import numpy as np

from casp_keras.core.errors import warn
from casp_keras.files.replacing import replacing_file
from casp_keras.nn.training.cluster import Cluster

History = dict[str, list[float]]
_STOPPING = ("best", "best_epoch", "wait")


def resumable(
    fit: Callable[[int, list[keras.callbacks.Callback]], object],
    model: keras.Model,
    state: list[keras.Variable],
    callbacks: Sequence[keras.callbacks.Callback],
    path: Path | None,
    cluster: Cluster,
) -> History:
    """Run `fit(epochs_done, callbacks)`, from the checkpoint at `path` if there is one. Return all epochs' metrics.

    `state` is what training changes besides the model. Only the chief reads and writes the file.
    """
    stopping = next((one for one in callbacks if isinstance(one, keras.callbacks.EarlyStopping)), None)
    path = None if cluster.worker else path
    stored = cluster.from_chief(path.read_bytes() if path is not None and path.exists() else b"")
    metrics = {id(variable) for variable in model.metrics_variables}
    variables = [one for one in model.variables if id(one) not in metrics] + state
    checkpoint = _Checkpoint(path, stored, variables, stopping)
    if checkpoint.is_finished:
        checkpoint.on_train_begin()
    else:
        fit(len(checkpoint.history.get("loss", [])), [*callbacks, checkpoint])
        checkpoint.save(finished=True)
    return checkpoint.history


class _Checkpoint(keras.callbacks.Callback):
    """A callback that comes last, and saves as an epoch begins, when the other callbacks have done their work."""

    def __init__(
        self, path: Path | None, stored: bytes, variables: list[Any], stopping: keras.callbacks.EarlyStopping | None
    ) -> None:
        super().__init__()
        self._path = path
        self._variables = variables
        self._stopping = stopping
        self._facts, self._arrays = _read(stored, path)
        self.history: History = self._facts.get("history", {})
        self.is_finished: bool = self._facts.get("finished", False)

    def on_train_begin(self, logs: Any = None) -> None:
        if not self._arrays:
            return
        for variable, values in zip(self._variables, self._arrays, strict=False):
            variable.assign(values)
        if self._stopping is not None:
            best_weights = self._arrays[len(self._variables) :] or None
            vars(self._stopping).update(self._facts["stopping"], best_weights=best_weights)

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
        arrays = [variable.numpy() for variable in self._variables]
        with replacing_file(self._path) as partial:
            np.savez(partial, facts, *arrays, *(getattr(self._stopping, "best_weights", None) or []))


def _read(stored: bytes, path: Path | None) -> tuple[dict[str, Any], list[Any]]:
    if not stored:
        return {}, []
    try:
        with np.load(io.BytesIO(stored)) as contents:
            facts, *arrays = contents.values()
        return json.loads(str(facts)), arrays
    except (ValueError, EOFError, zipfile.BadZipFile):
        warn(f"The checkpoint {path or 'of the chief'} is damaged, so that part of training starts again.")
        return {}, []
