"""Writing files and folders whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from casp_keras.core.errors import CaspError
from casp_keras.files.folders import is_litter

PARTIAL_PREFIX = ".partial-"


@contextmanager
def replacing_file(path: Path, like: Path | None = None) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once it is written.

    It gets the permissions of the file that it replaces, or else of `like`. A link stays, and its target is replaced.
    """
    target = Path(os.path.realpath(path))
    partial = _beside(target)
    old = target if like is None or target.exists() else like
    try:
        partial.touch(0o600 if old.exists() else 0o666)
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        _copy_permissions(old, partial)
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def replacing_folder(path: Path, *, marker: str) -> Iterator[Path]:
    """As `replacing_file`. A folder that is not empty is replaced only if it holds the file `marker`."""
    if path.exists() and (path.is_file() or (not all(map(is_litter, path.iterdir())) and not (path / marker).exists())):
        raise CaspError(f"{path} exists and holds no {marker}, so it is not replaced. Choose a new folder.")
    path = path.resolve()
    partial, previous = _beside(path), _beside(path)
    try:
        yield partial
        if path == Path.cwd():  # A shell would be left in the old folder, so this one is filled in place.
            shutil.copytree(partial, path, dirs_exist_ok=True)
            return
        if path.exists():
            for entry in path.iterdir():  # Files that the user added stay.
                if not (partial / entry.name).exists():
                    copy = shutil.copytree if entry.is_dir() else shutil.copy2
                    copy(entry, partial / entry.name)
            _copy_permissions(path, partial)
            path.rename(previous)
        partial.rename(path)
    finally:
        if previous.exists() and not path.exists():
            previous.rename(path)
        for leftover in (partial, previous):
            shutil.rmtree(leftover, ignore_errors=True)


def _beside(path: Path) -> Path:
    path.absolute().parent.mkdir(parents=True, exist_ok=True)
    return path.absolute().with_name(f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:8]}{path.suffix.lower()}")


def _copy_permissions(old: Path, new: Path) -> None:
    """The owner and the group as far as we may set them, the mode, and any access control list."""
    if not old.exists():
        return
    for owner in (old.stat().st_uid, -1):
        with suppress(OSError, AttributeError):  # Windows has no chown.
            os.chown(new, owner, old.stat().st_gid)
    with suppress(OSError):  # Some network drives have no permissions.
        shutil.copystat(old, new)
        os.utime(new)
