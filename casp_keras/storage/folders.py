"""Model folders: a JSON manifest and the files that it names: any network's, and any history's.

The manifest is replaced last and in one step, so a folder always holds one whole model.
"""

import hashlib
import json
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict, fields
from fnmatch import fnmatchcase
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

import casp_keras
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, warn
from casp_keras.core.rules import Rules
from casp_keras.files.cells.columns import in_words
from casp_keras.files.folders import is_litter
from casp_keras.files.replacing import PARTIAL_PREFIX, replacing_file
from casp_keras.files.rights import denied_by, denying
from casp_keras.files.sharing import lock_of, locked
from casp_keras.logs.selection import check_choice_of_rows
from casp_keras.policies.estimator import Estimator, StoredForecast
from casp_keras.policies.methods import METHODS
from casp_keras.storage import networks, records
from casp_keras.storage.networks import NETWORKS, NotDamage
from casp_keras.storage.older import upgraded
from casp_keras.storage.records import RECORDS

if TYPE_CHECKING:
    from casp_keras.policies.base import Policy

FORMAT_VERSION = 9
LOGS = "logs"
CHECKPOINTS = "checkpoints"
_FORMAT = "casp_keras model"
_LIBRARIES = ("casp_keras", "tensorflow", "keras", "numpy", "sklearn", "ortools")
_NOT_SAVED = ("log_dir", "checkpoint_dir", "verbose", "rota")
_CHOICES = ("keep", "drop")
_IN_NETWORK = ("image_encoder", "loss")
_MANIFEST = "manifest.json"
# The files that a manifest may name, and those that were being written.
_PARTS = (NETWORKS, RECORDS, f"{PARTIAL_PREFIX}*")


def check_destination(folder: Path) -> None:
    """Refuse a path that holds anything but a model, or what an interrupted run left of one."""
    if not folder.exists():
        return
    if folder.is_dir():
        others = [
            entry
            for entry in folder.iterdir()
            if not (any(map(entry.match, _PARTS)) or _is_from_training(entry))
            if not is_litter(entry) and entry.name != lock_of(folder / _MANIFEST).name
        ]
        if not others or (folder / _MANIFEST in others and _is_manifest(folder / _MANIFEST)):
            return
    raise CaspError(f"A model may replace only another model, but {folder} is something else. Choose a new folder.")


def save(policy: "Policy", folder: Path) -> None:
    check_destination(folder)
    settings: dict[str, Any] = policy.get_params(deep=False) | {"rules": asdict(policy.rules)}
    settings |= policy.choices_ or {}
    # As pairs, since JSON would turn a column's name into text.
    settings |= {name: [*check_choice_of_rows(name, settings[name]).items()] for name in _CHOICES}
    manifest: dict[str, Any] = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "versions": {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules},
        "policy": type(policy).__name__,
        "costs": asdict(settings.pop("costs")),
        "columns": {key: settings.pop(key) for key in ("session", "jobs_per_session", "order", "features")},
        "settings": {key: settings[key] for key in settings if key not in _NOT_SAVED},
        "network": None,
        "state": policy.to_state(),
    }
    parts = {}
    if isinstance(policy, casp_keras.Scheduler):
        # Keras objects of the user's are in the network, if they can be stored at all.
        manifest["settings"] |= {name: None for name in _IN_NETWORK if not isinstance(settings[name], str)}
        network = networks.pack(policy.model_, has_own_encoder=not isinstance(policy.image_encoder, str))
        manifest["network"] = networks.name_of(network)
        parts[manifest["network"]] = network
    if memory := _memory_in(manifest):
        parts |= _name_records(memory, policy)
        if columns := policy.memory().columns.history:
            warn(
                f"The model holds a record of each visit, under a digest of its {in_words([*map(repr, columns)])}. "
                "Keep it as private as the log. casp update --forget erases a person."
            )
    with locked(folder / _MANIFEST) if any(folder.glob(RECORDS)) else nullcontext():
        _write(folder, manifest, parts)


@contextmanager
def updating(folder: Path) -> Iterator["Policy"]:
    """Yield a folder's policy, and then store its history. Other updates wait, and readers need not."""
    _check_is_model(folder)
    with locked(folder / _MANIFEST):
        policy = load_lazily(folder)
        before = policy.memory()
        yield policy
        manifest = json.loads(_read_inside(folder, _MANIFEST))
        if policy.memory() is before:
            _remove_unnamed(folder, manifest)
            return
        with denying(policy.denied_):
            _write(folder, manifest, _name_records(_memory_in(manifest), policy))


def _memory_in(manifest: dict[str, Any]) -> Any:
    return (manifest["state"]["forecast_"] or {}).get("memory")


def _name_records(memory: dict[str, Any], policy: "Policy") -> dict[str, bytes]:
    """Put the name of the policy's records into a manifest's `memory`, and return that file."""
    content = records.pack(vars(policy.memory().records))
    memory["records"] = records.name_of(content)
    return {memory["records"]: content}


def _write(folder: Path, manifest: dict[str, Any], parts: dict[str, bytes]) -> None:
    for name, content in parts.items():
        with replacing_file(folder / name, like=folder / _MANIFEST) as file:
            file.write_bytes(content)
    if (folder / _MANIFEST).is_symlink():  # The folder has to hold all of its model.
        (folder / _MANIFEST).unlink()
    with replacing_file(folder / _MANIFEST) as file:
        file.write_text(_to_json(manifest | {"checksum": _checksum(manifest)}), encoding="utf-8")
    _remove_unnamed(folder, manifest)


def _remove_unnamed(folder: Path, manifest: dict[str, Any]) -> None:
    named = manifest["network"], (_memory_in(manifest) or {}).get("records")
    for old in [path for pattern in _PARTS for path in folder.glob(pattern)]:
        if old.name not in named and old.is_file():
            old.unlink()


def load(path: str | PathLike[str]) -> "Policy":
    """Open a model folder written by a policy's `save` or `casp fit`. No code in it is run."""
    policy = load_lazily(Path(path))
    if isinstance(policy, casp_keras.Scheduler):
        policy.model_  # noqa: B018 (Opening the network now reports any damage.)
    return policy


def load_lazily(folder: Path) -> "Policy":
    """Open a model folder. Its network, and so TensorFlow, is loaded only if it is used."""
    with _reporting_damage(folder):
        policy, network = _restore(folder)
    if isinstance(policy, casp_keras.Scheduler):
        policy.restore_network(partial(_open_network, folder, network))
        if policy.image_encoder is None:
            policy.image_encoder = policy.model_
        if policy.loss is None:
            policy.loss = getattr(policy.model_, "loss", None)
    return policy


def load_forecast(folder: Path) -> Estimator:
    """Open what callers and templates need of a model folder: without images, neither its class nor its network."""
    with _reporting_damage(folder):
        return cast(Estimator, _restore(folder, is_whole=False)[0] or load_lazily(folder))


def _open_network(folder: Path, network: bytes) -> Any:
    with _reporting_damage(folder):
        return networks.unpack(network)


def remove_checkpoints(folder: Path) -> None:
    for checkpoint in (folder / CHECKPOINTS).glob("*.npz"):
        checkpoint.unlink()
    with suppress(OSError):
        (folder / CHECKPOINTS).rmdir()


def _check_is_model(folder: Path) -> None:
    if not (folder / _MANIFEST).is_file():
        raise CaspError(f"A model is a folder with a {_MANIFEST}, but {folder} has none. Make one with casp fit.")


@contextmanager
def _reporting_damage(folder: Path) -> Iterator[None]:
    _check_is_model(folder)
    try:
        yield
    except NotDamage:
        raise
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        FileNotFoundError,
        RecursionError,
        zipfile.BadZipFile,
    ) as error:
        raise CaspError(f"The model in {folder} is damaged ({error!r}). Restore a copy, or fit it again.") from error


def _restore(folder: Path, *, is_whole: bool = True) -> tuple[Any, bytes]:
    while True:
        written = _read_inside(folder, _MANIFEST)
        try:
            return _restore_from(json.loads(written), folder, is_whole)
        except FileNotFoundError:
            if _read_inside(folder, _MANIFEST) == written:  # Otherwise the model has just been replaced.
                raise


def _restore_from(manifest: dict[str, Any], folder: Path, is_whole: bool) -> tuple[Any, bytes]:
    if manifest["format_version"] > FORMAT_VERSION:
        raise NotDamage(
            f"This release opens models up to format {FORMAT_VERSION}, but {folder} has the newer format "
            f"{manifest['format_version']}. Upgrade casp_keras."
        )
    if (manifest["format_version"] > 1 or "checksum" in manifest) and manifest["checksum"] != _checksum(manifest):
        raise ValueError(f"{_MANIFEST} does not match its checksum")
    manifest = upgraded(manifest)
    if manifest["policy"] not in {method.policy for method in METHODS.values()}:
        raise KeyError(manifest["policy"])
    settings = {"costs": Costs(**manifest["costs"]), **manifest["columns"], **manifest["settings"]}
    settings["rules"] = Rules(**settings["rules"])
    settings |= {name: dict(settings[name]) or None for name in _CHOICES}
    if is_whole:
        policy = getattr(casp_keras, manifest["policy"])(**settings)
    elif settings.get("image") is None and manifest["policy"] != "BookedTimes":
        policy = StoredForecast(
            **{one.name: settings[one.name] for one in fields(StoredForecast) if one.name in settings}
        )
    else:
        return None, b""
    if memory := _memory_in(manifest):
        memory["records"] = records.unpack(_read_part(folder, memory["records"], RECORDS, records.name_of))
    policy.restore(manifest["state"])
    policy.denied_ = denied_by([folder])
    if manifest["policy"] != "Scheduler":
        return policy, b""
    return policy, _read_part(folder, manifest["network"], NETWORKS, networks.name_of)


def _read_part(folder: Path, name: str, pattern: str, name_of: Callable[[bytes], str]) -> bytes:
    if not fnmatchcase(name, pattern):
        raise ValueError(f"{name!r} is no name of a model's file")
    if name_of(content := _read_inside(folder, name)) != name:
        raise ValueError(f"{name} does not match its checksum")
    return content


def _read_inside(folder: Path, name: str) -> bytes:
    if not (folder / name).resolve().is_relative_to(folder.resolve()):
        raise NotDamage(f"Nothing outside a model folder is opened, but {folder / name} is a link. Copy the file in.")
    return (folder / name).read_bytes()


def _to_json(value: Any) -> str:
    return json.dumps(value, default=lambda part: np.asarray(part).tolist())


def _checksum(manifest: dict[str, Any]) -> str:
    parts: Any = {key: manifest[key] for key in sorted(manifest) if key not in ("checksum", "versions")}
    if manifest["format_version"] < 4:
        parts = [manifest[key] for key in ("policy", "costs", "columns", "settings", "state")]
    return hashlib.sha256(_to_json(parts).encode()).hexdigest()[:12]


def _is_from_training(entry: Path) -> bool:
    patterns = {LOGS: ["*tfevents*"], CHECKPOINTS: ["[0-9a-f]" * 16 + "-*.npz", f"{PARTIAL_PREFIX}*"]}.get(entry.name)
    files = (file for file in entry.rglob("*") if file.is_file() and not is_litter(file))
    return patterns is not None and entry.is_dir() and all(any(map(file.match, patterns)) for file in files)


def _is_manifest(path: Path) -> bool:
    """Recognise a manifest by its first bytes or the network beside it, so that a damaged model can be replaced."""
    with path.open("rb") as file:
        return _FORMAT.encode() in file.read(100) or any(path.parent.glob(NETWORKS))
