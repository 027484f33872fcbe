"""Stand-ins for `Model.fit` where it cannot serve. They call a compiled model's own steps, loss and callbacks.

Keras 3 fails under `MultiWorkerMirroredStrategy`, and has no full-batch optimiser.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from scipy.optimize import minimize

from casp_keras.core.arrays import Floats
from casp_keras.core.threads import one_blas_thread
from casp_keras.nn.tensors import Tensor

_LBFGS_ITERATIONS = 20


class Driver:
    """A training loop that shares each step among the model's replicas. Every worker has the whole batch."""

    def __init__(self, model: keras.Model, *, lbfgs: bool) -> None:
        self._model = model
        self._lbfgs = lbfgs
        self._train = self._shared(model.train_step)
        self._test = self._shared(model.test_step)
        self._gradients = self._shared(self._loss_and_gradient)

    def fit(
        self,
        data: tf.data.Dataset,
        *,
        validation_data: tf.data.Dataset | None,
        initial_epoch: int,
        epochs: int,
        steps_per_epoch: int,
        callbacks: Sequence[keras.callbacks.Callback],
        verbose: int,
    ) -> None:
        model = self._model
        batches = iter(data)
        logs = {}
        shown = {"add_progbar": verbose != 0, "verbose": verbose, "steps": steps_per_epoch, "epochs": epochs}
        listeners = keras.callbacks.CallbackList(list(callbacks), add_history=True, model=model, **shown)
        model.stop_training = False
        listeners.on_train_begin()
        for epoch in range(initial_epoch, epochs):
            listeners.on_epoch_begin(epoch)
            logs = self._epoch(islice(batches, steps_per_epoch), listeners)
            if validation_data is not None:
                logs |= {f"val_{name}": value for name, value in self._validate(validation_data, listeners).items()}
            listeners.on_epoch_end(epoch, logs)
            if model.stop_training:
                break
        model.optimizer.finalize_variable_values(model.trainable_weights)
        listeners.on_train_end(logs)

    def _epoch(self, batches: Iterator[Any], listeners: keras.callbacks.CallbackList) -> dict[str, float]:
        step = self._train
        if self._lbfgs:  # The steps that follow only measure.
            self._minimise(fixed := list(batches))
            batches = iter(fixed)
            step = self._test
        self._model.reset_metrics()
        for index, batch in enumerate(batches):
            listeners.on_train_batch_begin(index)
            step(batch)
            listeners.on_train_batch_end(index, logs := self._model.get_metrics_result())
            if self._model.stop_training:
                break
        return logs

    def _validate(self, data: tf.data.Dataset, listeners: keras.callbacks.CallbackList) -> dict[str, float]:
        self._model.reset_metrics()
        listeners.on_test_begin()
        for batch in data:
            self._test(batch)
        listeners.on_test_end(logs := self._model.get_metrics_result())
        return logs

    @one_blas_thread
    def _minimise(self, batches: list[Any]) -> None:
        variables = self._model.trainable_weights
        strategy = self._model.distribute_strategy
        ends = np.cumsum([np.prod(variable.shape) for variable in variables])

        def assign(weights: Floats) -> None:
            for variable, values in zip(variables, np.split(weights, ends[:-1]), strict=True):
                variable.assign(values.reshape(variable.shape))

        def objective(weights: Floats) -> tuple[float, Floats]:
            assign(weights)
            each = [strategy.reduce("SUM", self._gradients(batch), None) for batch in batches]
            loss, gradient = np.split(np.mean(each, axis=0, dtype=np.float64), [1])
            return loss.item(), gradient

        start = np.concatenate([np.ravel(variable) for variable in variables], dtype=np.float64)
        options = {"maxiter": _LBFGS_ITERATIONS, "maxcor": _LBFGS_ITERATIONS}
        assign(minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x)

    def _loss_and_gradient(self, batch: Any) -> Tensor:
        """Return the loss and then its gradient, in one vector."""
        x, y = batch
        with tf.GradientTape() as tape:
            loss = self._model.compute_loss(x, y, self._model(x, training=True))
        gradients = tape.gradient(loss, self._model.trainable_weights)
        return tf.concat([tf.reshape(part, [-1]) for part in (loss, *gradients)], axis=0)

    def _shared(self, step: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def on_own_sessions(batch: Any) -> Any:
            replica = tf.distribute.get_replica_context()
            own = slice(replica.replica_id_in_sync_group, None, replica.num_replicas_in_sync)
            return step(tf.nest.map_structure(lambda values: values[own], batch))

        strategy = self._model.distribute_strategy
        return tf.function(lambda batch: strategy.run(on_own_sessions, (batch,)), reduce_retracing=True)
