"""The `.keras` file of a model folder, which is named by its checksum and may hold no code.

Keras's `safe_mode` is not enough: `enable_unsafe_deserialization()`, called anywhere before, overrides it.
"""

import hashlib
import json
import re
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from casp_keras.core.errors import CaspError

NETWORKS = "network-" + "[0-9a-f]" * 12 + ".keras"
_RUN_CODE = ("__lambda__", "TFSMLayer", "TorchModuleWrapper")
# Keras imports only its own modules and its siblings'. Any other class has to be registered already.
_IMPORTED = re.compile(r"keras(_hub|_cv|_nlp)?(\..*)?")
_MODELLING = re.compile(
    r"keras(_hub|_cv|_nlp)?((\.src)?\.(activations|applications|constraints|dtype_policies|initializers|layers"
    r"|losses|metrics|models|ops|optimizers|quantizers|regularizers)(\..*)?)?"
)


class NotDamage(CaspError):
    """The error for a model that is whole, but cannot be opened here."""


def name_of(network: bytes) -> str:
    return f"network-{hashlib.sha256(network).hexdigest()[:12]}.keras"


def pack(model: Any, *, has_own_encoder: bool) -> bytes:
    with tempfile.TemporaryDirectory() as scratch:
        model.save(path := Path(scratch, "network.keras"))
        try:
            if has_own_encoder:
                unpack(path.read_bytes())
        except (ValueError, TypeError) as error:
            raise CaspError(
                "A model folder holds no code, but the encoder has a Lambda layer or an unregistered class. "
                "Register its layers with keras.saving.register_keras_serializable, or use export."
            ) from error
        return path.read_bytes()


def unpack(network: bytes) -> Any:
    """Check a `.keras` file and return its `ScheduleModel`. Keras gets a copy, so it opens just what was checked."""
    import keras

    from casp_keras.nn.model import ScheduleModel

    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, "network.keras")).write_bytes(network)
        with zipfile.ZipFile(path) as archive:
            if archive.getinfo("config.json").file_size > 100 * len(network):
                raise ValueError("the network's description is too large")
            if unsafe := next(_unsafe_parts(json.loads(archive.read("config.json"))), None):
                raise ValueError(f"the network has {unsafe}, which could run code or open other files")
        try:
            model = keras.saving.load_model(path, safe_mode=True)
        except TypeError as error:
            if not (names := set(re.findall(r"Could not locate \w+ '(\w+)'", str(error)))):
                raise
            raise NotDamage(
                f"The model's encoder needs {', '.join(names)}. Import that code before loading."
            ) from error
    if not isinstance(model, ScheduleModel):
        raise TypeError(f"the network is a {type(model).__name__}, and no ScheduleModel")
    return model


def _unsafe_parts(config: Any) -> Iterator[str]:
    if isinstance(config, dict):
        module = str(config.get("module"))
        name = str(config.get("class_name"))
        if name in _RUN_CODE or (_IMPORTED.fullmatch(module) and not _MODELLING.fullmatch(module)):
            yield f"a {name} of {module}"
        if isinstance(config.get("vocabulary"), str):
            yield "the path of a vocabulary"
        config = list(config.values())
    if isinstance(config, list):
        for part in config:
            yield from _unsafe_parts(part)
