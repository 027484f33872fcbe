"""The `.keras` file of a model folder, which is named by its checksum and may hold no code.

Keras's `safe_mode` is not enough: `enable_unsafe_deserialization()`, called anywhere before, overrides it.
"""

import hashlib
import json
import re
import tempfile
import warnings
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
    """Return a model's `.keras` file. If it was compiled with code of the user's, it is stored uncompiled."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "network.keras")
        (_uncompiled(model) if _is_compiled_with_own_code(model) else model).save(path)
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


def _is_compiled_with_own_code(model: Any) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):  # Keras warns of each lambda.
            return _names_own_code(model.get_compile_config())
    except (TypeError, NotImplementedError):  # Keras can describe all of its own objects.
        return True


def _uncompiled(model: Any) -> Any:
    bare = model.from_config(model.get_config())
    bare.build_from_config(model.get_build_config())
    bare.set_weights(model.get_weights())
    return bare


def _names_own_code(config: Any) -> bool:
    return any(not _is_known(part) for part in _dicts_in(config) if "class_name" in part)


def _is_known(part: dict[str, Any]) -> bool:
    """Return whether a serialised object is plain data, or one of Keras's or of this package's."""
    if "module" not in part:
        return part["class_name"] not in _RUN_CODE
    return str(part["module"]).partition(".")[0] in ("keras", "casp_keras")


def unpack(network: bytes) -> Any:
    """Check a `.keras` file and return its `ScheduleModel`. Keras gets a copy, so it opens just what was checked."""
    import keras

    from casp_keras.nn.model import ScheduleModel

    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, "network.keras")).write_bytes(network)
        with zipfile.ZipFile(path) as archive:
            if archive.getinfo("config.json").file_size > 100 * len(network):
                raise ValueError("the network's description is too large")
            config = json.loads(archive.read("config.json"))
        # Earlier releases stored a user's loss, which the times do not need.
        compiles = not _names_own_code(config.get("compile_config"))
        if unsafe := next(_unsafe_parts(config if compiles else config | {"compile_config": None}), None):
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


def _unsafe_parts(config: Any) -> Iterator[str]:
    for part in _dicts_in(config):
        module = str(part.get("module"))
        name = str(part.get("class_name"))
        if name in _RUN_CODE or (_IMPORTED.fullmatch(module) and not _MODELLING.fullmatch(module)):
            yield f"a {name} of {module}"
        if isinstance(part.get("vocabulary"), str):
            yield "the path of a vocabulary"


def _dicts_in(config: Any) -> Iterator[dict[str, Any]]:
    if isinstance(config, dict):
        yield config
        config = list(config.values())
    if isinstance(config, list | tuple):
        for part in config:
            yield from _dicts_in(part)
