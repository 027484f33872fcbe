"""Model folders: a JSON manifest and the `.keras` file that it names.

The manifest is replaced last and in one step, so a folder always holds one whole model.
"""

import hashlib
import json
import tempfile
from dataclasses import asdict
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from casp_keras import __version__
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError
from casp_keras.data.encoding import FeatureEncoder
from casp_keras.data.writing import PARTIAL_PREFIX, replacing_file
from casp_keras.policies.scheduler import Scheduler

FORMAT_VERSION = 1
LOGS = "logs"
_FORMAT = "casp_keras model"
_MANIFEST = "manifest.json"
_NETWORKS = "network-" + "[0-9a-f]" * 12 + ".keras"


def check_destination(folder: Path) -> None:
    """Refuse a path that holds anything but a model, or what an interrupted run left of one."""
    if not folder.exists():
        return
    if folder.is_dir():
        others = [
            entry
            for entry in folder.iterdir()
            if not (entry.name == LOGS or entry.match(_NETWORKS) or entry.name.startswith(PARTIAL_PREFIX))
        ]
        if not others or (folder / _MANIFEST in others and any(folder.glob(_NETWORKS))):
            return
    raise CaspError(
        f"A model may replace only another model, but {folder} is something else. Choose a new folder."
    )


def save(scheduler: Scheduler, folder: Path) -> None:
    import tensorflow as tf

    check_destination(folder)
    with tempfile.TemporaryDirectory() as scratch:
        scheduler.model_.save(Path(scratch, "network.keras"))
        network = Path(scratch, "network.keras").read_bytes()
    name = _network_name(network)
    settings = scheduler.get_params()
    manifest = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "versions": {
            "casp_keras": __version__,
            **{name: version(name) for name in ("keras", "numpy")},
            "tensorflow": tf.__version__,
        },
        "costs": asdict(settings.pop("costs")),
        "columns": {key: settings.pop(key) for key in ("session", "jobs_per_session", "order")}
        | {"features": scheduler.features_},
        "settings": {key: settings[key] for key in settings if key not in ("features", "log_dir", "verbose")},
        "longest_session": scheduler.longest_session_,
        "network": name,
        "encoder": scheduler.encoder_.to_config(),
    }
    text = json.dumps(manifest, indent=1, default=lambda value: np.asarray(value).tolist())
    with replacing_file(folder / name) as partial:
        partial.write_bytes(network)
    with replacing_file(folder / _MANIFEST) as partial:
        partial.write_text(text, encoding="utf-8")
    for old in set(folder.glob(_NETWORKS)) - {folder / name}:
        old.unlink()


def load(path: str | PathLike[str]) -> Scheduler:
    """Open a model folder written by `Scheduler.save` or `casp fit`. No code in it is run."""
    folder = Path(path)
    if not (folder / _MANIFEST).is_file():
        raise CaspError(
            f"A model is a folder with a {_MANIFEST}, but {folder} has none. Make one with casp fit."
        )
    try:
        manifest = json.loads((folder / _MANIFEST).read_text(encoding="utf-8"))
        if manifest["format_version"] > FORMAT_VERSION:
            raise CaspError(
                f"This release opens models up to format {FORMAT_VERSION}, but {folder} has format "
                f"{manifest['format_version']}. Upgrade casp_keras."
            )
        return _restore(folder, manifest)
    except CaspError:
        raise
    except (ValueError, KeyError, TypeError, FileNotFoundError) as error:
        raise CaspError(
            f"The model in {folder} is damaged ({error!r}). Restore a copy, or fit it again."
        ) from error


def _restore(folder: Path, manifest: dict[str, Any]) -> Scheduler:
    scheduler = Scheduler(costs=Costs(**manifest["costs"]), **manifest["columns"], **manifest["settings"])
    scheduler.features_ = manifest["columns"]["features"]
    scheduler.encoder_ = FeatureEncoder.from_config(manifest["encoder"])
    scheduler.longest_session_ = manifest["longest_session"]
    scheduler.history_, scheduler.validation_ = {}, None
    network = folder / manifest["network"]
    if _network_name(network.read_bytes()) != manifest["network"]:
        raise ValueError(f"{network.name} does not match its checksum")
    import keras

    scheduler.model_ = keras.saving.load_model(network, safe_mode=True)
    scheduler._fitted = True
    return scheduler


def _network_name(network: bytes) -> str:
    return f"network-{hashlib.sha256(network).hexdigest()[:12]}.keras"
