"""Epochs of a `Stepper`, reported to Keras callbacks as `fit` reports its own."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import keras
import numpy as np
import pandas as pd
from scipy.optimize import minimize

from casp_keras.core.arrays import Floats
from casp_keras.core.threads import one_blas_thread
from casp_keras.nn.batches import STEPS_PER_CALL, Batches
from casp_keras.nn.gradient import Table
from casp_keras.nn.steps import Stepper

_LBFGS_ITERATIONS = 20

Logs = dict[str, float]
# The calls that make up an epoch. Each trains for some steps.
Epoch = Iterable[Callable[[], Logs]]


def fit_epochs(
    model: keras.Model,
    epochs: range,
    calls_of: Callable[[int], Epoch],
    validate: Callable[[], Logs] | None,
    callbacks: Sequence[keras.callbacks.Callback],
    *,
    steps: int,
    verbose: int,
) -> None:
    shown = {"add_history": True, "add_progbar": verbose != 0, "verbose": verbose, "steps": steps}
    listeners = keras.callbacks.CallbackList(list(callbacks), model=model, epochs=epochs.stop, **shown)
    model.stop_training, logs = False, {}
    listeners.on_train_begin()
    for epoch in epochs:
        listeners.on_epoch_begin(epoch)
        done: list[Logs] = []
        for index, call in enumerate(calls_of(epoch)):
            listeners.on_train_batch_begin(index * STEPS_PER_CALL)
            done.append(call())
            logs = pd.DataFrame(done).mean(skipna=False).to_dict()
            listeners.on_train_batch_end((index + 1) * STEPS_PER_CALL - 1, logs)
            if model.stop_training:
                break
        if validate is not None:
            listeners.on_test_begin()
            listeners.on_test_end(held_out := validate())
            logs |= {f"val_{name}": value for name, value in held_out.items()}
        listeners.on_epoch_end(epoch, logs)
        if model.stop_training:
            break
    listeners.on_train_end(logs)


def descent_epoch(stepper: Stepper, table: Table, batches: Iterator[Batches], slowed: float = 1.0) -> Epoch:
    return (partial(stepper.train, table, some, slowed) for some in batches)


def lbfgs_epoch(stepper: Stepper, table: Table, batches: Batches) -> Epoch:
    """Keras has no full-batch optimizer, so SciPy takes the steps, on the mean loss over all `batches`."""

    def objective(weights: Floats) -> tuple[float, Floats]:
        logs, gradient = stepper.objective(weights, table, batches)
        return logs["loss"], gradient

    @one_blas_thread
    def descend() -> Logs:
        options = {"maxiter": _LBFGS_ITERATIONS, "maxcor": _LBFGS_ITERATIONS}
        weights = minimize(objective, np.float64(stepper.weights), jac=True, method="L-BFGS-B", options=options).x
        stepper.gradient.assign(stepper.model, weights)
        return stepper.objective(weights, table, batches)[0]

    return [descend]
