"""L-BFGS for a compiled Keras model. Keras has no full-batch optimizer, so SciPy takes the steps."""

from collections.abc import Sequence

import keras
import numpy as np
import tensorflow as tf
from scipy.optimize import minimize

from casp_keras.core.arrays import Floats
from casp_keras.core.threads import one_blas_thread
from casp_keras.nn.recursion import Tensor

_ITERATIONS_PER_EPOCH = 20


@one_blas_thread
def fit_lbfgs(
    model: keras.Model,
    data: tf.data.Dataset,
    held_out: tf.data.Dataset | None,
    epochs: range,
    callbacks: Sequence[keras.callbacks.Callback],
) -> None:
    """Minimise the mean loss over all batches of `data`, reporting to `callbacks` as `fit` does."""
    variables, batches = model.trainable_variables, list(data)
    cuts = np.cumsum([np.prod(variable.shape) for variable in variables])[:-1]

    def assign(flat: Floats) -> None:
        for variable, values in zip(variables, np.split(flat, cuts), strict=True):
            variable.assign(values.reshape(variable.shape))

    @tf.function(reduce_retracing=True)
    def on_batch(features: Tensor, durations: Tensor) -> Tensor:
        with tf.GradientTape() as tape:
            loss = model.compute_loss(features, durations, model(features))
        return tf.concat([[loss], *(tf.reshape(part, [-1]) for part in tape.gradient(loss, variables))], axis=0)

    def objective(flat: Floats) -> tuple[float, Floats]:
        assign(flat)
        results = np.array([on_batch(*batch) for batch in batches], dtype=np.float64)
        mean = np.average(results, axis=0, weights=[len(durations) for _, durations in batches])
        return mean[0], mean[1:]

    listeners = keras.callbacks.CallbackList(list(callbacks), model=model)
    model.stop_training = False
    listeners.on_train_begin()
    for epoch in epochs:
        listeners.on_epoch_begin(epoch)
        weights = np.concatenate([np.ravel(variable) for variable in variables]).astype(np.float64)
        options = {"maxiter": _ITERATIONS_PER_EPOCH, "maxcor": _ITERATIONS_PER_EPOCH}
        assign(minimize(objective, weights, jac=True, method="L-BFGS-B", options=options).x)
        logs = model.evaluate(data, verbose=0, return_dict=True)
        if held_out is not None:
            logs |= {
                f"val_{name}": value for name, value in model.evaluate(held_out, verbose=0, return_dict=True).items()
            }
        listeners.on_epoch_end(epoch, logs)
        if model.stop_training:
            break
    listeners.on_train_end()
