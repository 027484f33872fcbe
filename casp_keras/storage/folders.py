"""Model folders: a JSON manifest and, for a network, the `.keras` file that it names.

The manifest is replaced last and in one step, so a folder always holds one whole model.
"""

import hashlib
import json
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from fnmatch import fnmatchcase
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

import casp_keras
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError
from casp_keras.core.rules import Rules
from casp_keras.files.folders import is_litter
from casp_keras.files.replacing import PARTIAL_PREFIX, replacing_file
from casp_keras.files.rights import denied_by
from casp_keras.logs.selection import check_choice_of_rows
from casp_keras.policies.base import Policy
from casp_keras.policies.learned.scheduler import Scheduler
from casp_keras.policies.methods import METHODS
from casp_keras.storage import networks
from casp_keras.storage.networks import NETWORKS, NotDamage
from casp_keras.storage.older import upgraded

FORMAT_VERSION = 7
LOGS = "logs"
CHECKPOINTS = "checkpoints"
_FORMAT = "casp_keras model"
_LIBRARIES = ("casp_keras", "tensorflow", "keras", "numpy", "sklearn", "ortools")
_NOT_SAVED = ("log_dir", "checkpoint_dir", "verbose")
_CHOICES = ("keep", "drop")
_IN_NETWORK = ("image_encoder", "loss")
_MANIFEST = "manifest.json"


def check_destination(folder: Path) -> None:
    """Refuse a path that holds anything but a model, or what an interrupted run left of one."""
    if not folder.exists():
        return
    if folder.is_dir():
        others = [
            entry
            for entry in folder.iterdir()
            if not (entry.match(NETWORKS) or entry.name.startswith(PARTIAL_PREFIX) or _is_from_training(entry))
            if not is_litter(entry)
        ]
        if not others or (folder / _MANIFEST in others and _is_manifest(folder / _MANIFEST)):
            return
    raise CaspError(f"A model may replace only another model, but {folder} is something else. Choose a new folder.")


def save(policy: Policy, folder: Path) -> None:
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
    if isinstance(policy, Scheduler):
        # Keras objects of the user's are in the network, if they can be stored at all.
        manifest["settings"] |= {name: None for name in _IN_NETWORK if not isinstance(settings[name], str)}
        network = networks.pack(policy.model_, has_own_encoder=not isinstance(policy.image_encoder, str))
        manifest["network"] = networks.name_of(network)
        with replacing_file(folder / manifest["network"], like=folder / _MANIFEST) as file:
            file.write_bytes(network)
    if (folder / _MANIFEST).is_symlink():  # The folder has to hold all of its model.
        (folder / _MANIFEST).unlink()
    with replacing_file(folder / _MANIFEST) as file:
        file.write_text(_to_json(manifest | {"checksum": _checksum(manifest)}), encoding="utf-8")
    for old in [*folder.glob(NETWORKS), *folder.glob(f"{PARTIAL_PREFIX}*")]:
        if old.name != manifest["network"] and old.is_file():
            old.unlink()


def load(path: str | PathLike[str]) -> Policy:
    """Open a model folder written by a policy's `save` or `casp fit`. No code in it is run."""
    policy = load_lazily(Path(path))
    if isinstance(policy, Scheduler):
        policy.model_  # noqa: B018 (Opening the network now reports any damage.)
    return policy


def load_lazily(folder: Path) -> Policy:
    """Open a model folder. Its network, and so TensorFlow, is loaded only if it is used."""
    with _reporting_damage(folder):
        policy, network = _restore(folder)
    if isinstance(policy, Scheduler):
        policy.restore_network(partial(_open_network, folder, network))
        if policy.image_encoder is None:
            policy.image_encoder = policy.model_
        if policy.loss is None:
            policy.loss = getattr(policy.model_, "loss", None)
    return policy


def _open_network(folder: Path, network: bytes) -> Any:
    with _reporting_damage(folder):
        return networks.unpack(network)


def remove_checkpoints(folder: Path) -> None:
    for checkpoint in (folder / CHECKPOINTS).glob("*.npz"):
        checkpoint.unlink()
    with suppress(OSError):
        (folder / CHECKPOINTS).rmdir()


@contextmanager
def _reporting_damage(folder: Path) -> Iterator[None]:
    if not (folder / _MANIFEST).is_file():
        raise CaspError(f"A model is a folder with a {_MANIFEST}, but {folder} has none. Make one with casp fit.")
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


def _restore(folder: Path) -> tuple[Policy, bytes]:
    manifest = json.loads(_read_inside(folder, _MANIFEST))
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
    policy = getattr(casp_keras, manifest["policy"])(**settings)
    policy.restore(manifest["state"])
    policy.denied_ = denied_by([folder])
    if not isinstance(policy, Scheduler):
        return policy, b""
    if not fnmatchcase(name := manifest["network"], NETWORKS):
        raise ValueError(f"{name!r} is no name of a network")
    if networks.name_of(network := _read_inside(folder, name)) != name:
        raise ValueError(f"{name} does not match its checksum")
    return policy, network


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
