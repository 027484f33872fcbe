"""How the command line starts TensorFlow. The library leaves its caller's environment alone."""

import atexit
import errno
import gc
import json
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from casp_keras.core.errors import CaspError

_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES)
_ONEDNN = "TF_ENABLE_ONEDNN_OPTS"
_USER_CHOSE_KERNELS = _ONEDNN in os.environ


def collect_garbage_seldom() -> None:
    """Keep Python from searching the libraries' millions of objects over and over as they load, and again at exit."""
    gc.set_threshold(200_000, 50, 100)
    atexit.register(gc.freeze)


def use_tensorflow() -> None:
    """Make Keras use TensorFlow, whatever backend the user's own programs have."""
    os.environ["KERAS_BACKEND"] = "tensorflow"


def keep_tensorflow_quiet() -> None:
    # TensorFlow reads these as it loads, and starts quietly only with both.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault(_ONEDNN, "0")
    logging.getLogger("tensorflow").addFilter(lambda record: record.levelno >= logging.ERROR)


@contextmanager
def file_errors_as_python_errors() -> Iterator[None]:
    """Raise TensorFlow's errors for a full disk, or for a folder that it may not write to, as Python's."""
    try:
        yield
    except Exception as error:
        # TensorFlow's error types do not tell these from a lack of memory or from other failures, so the text has to.
        cause = next((code for code in _DISK_ERRORS if os.strerror(code) in str(error)), None)
        if cause is None or isinstance(error, OSError | CaspError):
            raise
        raise OSError(cause, os.strerror(cause)) from error


def use_fast_convolutions() -> None:
    """Load TensorFlow with oneDNN, which halves the time to train on images, and without its banner."""
    if _USER_CHOSE_KERNELS or "tensorflow" in sys.modules:
        return
    del os.environ[_ONEDNN]
    standard_error = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), 2)
        import_module("tensorflow")
    finally:
        os.dup2(standard_error, 2)
        os.close(standard_error)


def start_strategy() -> tuple[Any, bool]:
    """Return a strategy for the workers in TF_CONFIG, or else for local devices; and whether this is the chief."""
    config = os.environ.get("TF_CONFIG")
    if config:
        _check_cluster(config)

    import tensorflow as tf

    from casp_keras.nn.training.cluster import Cluster

    strategy = tf.distribute.MultiWorkerMirroredStrategy() if config else tf.distribute.MirroredStrategy()
    return strategy, Cluster(strategy).worker == 0


def _check_cluster(config: str) -> None:
    try:
        cluster, task = (json.loads(config)[part] for part in ("cluster", "task"))
        # A role is a list of addresses, or a mapping from their numbers.
        roles = {role: list(one.values()) if isinstance(one, dict) else one for role, one in cluster.items() if one}
        is_sound = set(roles) <= {"chief", "worker"} and 0 <= int(task["index"]) < len(roles[task["type"]])
        is_sound = is_sound and all(":" in address for addresses in roles.values() for address in addresses)
    except (ValueError, KeyError, TypeError, AttributeError):
        is_sound = False
    if not is_sound:
        example = {"cluster": {"worker": ["first:2222", "second:2222"]}, "task": {"type": "worker", "index": 0}}
        raise CaspError(f"TF_CONFIG names the workers and this one, as in {json.dumps(example)}, but is {config}.")
