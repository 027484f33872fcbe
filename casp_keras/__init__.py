"""Appointment times learned from a log, by training a network on the cost of waiting and idle time."""

from importlib import import_module

import lazy_loader
import wrapt

__version__ = "0.3.0"

# The public names are listed in __init__.pyi. Each is imported on first use, since TensorFlow takes seconds.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# A `.keras` file opens only once its classes are registered, so register them as soon as Keras is there.
# The classes of older files import the others.
wrapt.register_post_import_hook(lambda _: import_module(f"{__name__}.storage.older_networks"), "keras")
