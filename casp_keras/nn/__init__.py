"""The loss, the metrics and the network. Importing this package registers them with Keras."""

# Keras goes first: its import hook imports this package, which must not be halfway through a module then.
import keras  # noqa: F401

from casp_keras.nn import forecast_model, loss, metrics, model  # noqa: F401
from casp_keras.nn.images import model as image_model  # noqa: F401
from casp_keras.nn.planner import model as planner_model  # noqa: F401
