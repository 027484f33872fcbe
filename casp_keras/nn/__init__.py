"""The loss, the metrics and the network. Importing this package registers them with Keras."""

# Keras goes first: its import hook imports this package, which must not be halfway through a module then.
import keras  # noqa: F401

from casp_keras.nn import forecast_model, loss, metrics, model, quantile_head  # noqa: F401
