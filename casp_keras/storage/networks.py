"""The `.keras` file of a model folder, which is named by its checksum and may hold no code.

Keras's `safe_mode` is not enough: `enable_unsafe_deserialization()`, called anywhere before, overrides it.
"""

import hashlib
import json
import re
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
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
    """Return a model's `.keras` file. If it was compiled with code of the user's, it is stored uncompiled."""
    from casp_keras.nn.own_code import without_own_code

    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "network.keras")
        without_own_code(model).save(path)
        network = path.read_bytes()
    try:
        if has_own_encoder or not type(model).__module__.startswith("casp_keras."):
            unpack(network)
    except (ValueError, TypeError) as error:
        raise CaspError(
            "A model folder holds a ScheduleModel and no code, but this model is another, or its encoder has a Lambda "
            "layer or an unregistered class. Use keras.saving.register_keras_serializable, or export."
        ) from error
    return network


def unpack(network: bytes) -> Any:
    """Check a `.keras` file and return its `ScheduleModel`. Keras gets a copy, so it opens just what was checked."""
    import keras

    from casp_keras.nn.model import ScheduleModel
    from casp_keras.nn.own_code import dicts_in, names_own_code

    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, "network.keras")).write_bytes(network)
        with zipfile.ZipFile(path) as archive:
            if archive.getinfo("config.json").file_size > 100 * len(network):
                raise ValueError("the network's description is too large")
            config = json.loads(archive.read("config.json"))
        # Earlier releases stored a user's loss, which the times do not need.
        compiles = not names_own_code(config.get("compile_config"))
        if unsafe := next(_unsafe_parts(dicts_in(config if compiles else config | {"compile_config": None})), None):
            raise ValueError(f"the network has {unsafe}, which could run code or open other files")
        try:
            model = keras.saving.load_model(path, compile=compiles, safe_mode=True)
        except TypeError as error:
            if not (names := set(re.findall(r"Could not locate \w+ '(\w+)'", str(error)))):
                raise
            raise NotDamage(
                f"The model's encoder needs {', '.join(names)}. Import that code before loading."
            ) from error
    if not isinstance(model, ScheduleModel):
        raise TypeError(f"the network is a {type(model).__name__}, and no ScheduleModel")
    return model


def _unsafe_parts(parts: Iterable[dict[str, Any]]) -> Iterator[str]:
    for part in parts:
        module = str(part.get("module"))
        name = str(part.get("class_name"))
        if name in _RUN_CODE or (_IMPORTED.fullmatch(module) and not _MODELLING.fullmatch(module)):
            yield f"a {name} of {module}"
        if isinstance(part.get("vocabulary"), str):
            yield "the path of a vocabulary"
