"""Writing files and folders whole or not at all."""

import os
import shutil
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from casp_keras.core.errors import CaspError
from casp_keras.files.folders import is_litter
from casp_keras.files.rights import copy_rights, permitted, restrict

PARTIAL_PREFIX = ".partial-"


def check_writable(path: Path) -> None:
    """Refuse a path that the user may not write to. A rename alone would need only the folder's rights."""
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    as_run = {"effective_ids": os.access in os.supports_effective_ids}
    if not folder.is_dir() or not os.access(folder, os.W_OK, **as_run):
        raise CaspError(f"{path} cannot be written, since {folder} is no folder that you may write to. Choose another.")
    if path.exists() and not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK, **as_run)):
        raise CaspError(f"{path} is read-only for you, so it is left as it is. Change its rights, or choose another.")


@contextmanager
def replacing_file(path: Path, like: Path | None = None, *, is_shared: bool = False) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once it is written. A link's target is replaced.

    The new file gets the rights of the one that it replaces, or else of `like`. Unless it `is_shared`, it is also as
    private as the files that it is made from.
    """
    check_writable(path)
    target = path.resolve()
    old = target if like is None or target.exists() else like
    with _beside(target) as partial:
        try:
            partial.touch(0o600 if old.exists() else permitted(0o666))
            yield partial
            with partial.open("rb+") as written:
                os.fsync(written.fileno())
            if old.exists():
                copy_rights(old, partial)
            if not is_shared:
                restrict(partial)
            partial.replace(target)
        except OSError as error:
            raise OSError(error.errno, error.strerror or str(error), str(path)) from error


@contextmanager
def replacing_folder(path: Path, *, marker: str) -> Iterator[Path]:
    """Replace a folder as `replacing_file` does a file. One that is not empty must hold the file `marker`."""
    if path.exists() and (path.is_file() or (not all(map(is_litter, path.iterdir())) and not (path / marker).exists())):
        raise CaspError(f"{path} exists and holds no {marker}, so it is not replaced. Choose a new folder.")
    check_writable(path / marker)
    path = path.resolve()
    with _beside(path) as scratch:
        scratch.mkdir(0o700)
        partial = scratch / "new"
        previous = scratch / "old"
        yield partial
        if path.exists():
            copy_rights(path, partial)
        restrict(partial)
        if path == Path.cwd():  # A shell would be left in the old folder, so this one is filled in place.
            shutil.copytree(partial, path, dirs_exist_ok=True)
            return
        for entry in path.iterdir() if path.exists() else ():  # Files that the user added stay.
            if not (partial / entry.name).exists():
                (shutil.copytree if entry.is_dir() else shutil.copy2)(entry, partial / entry.name)
        try:
            if path.exists():
                path.rename(previous)
            partial.rename(path)
        finally:
            if previous.exists() and not path.exists():
                previous.rename(path)


@contextmanager
def _beside(path: Path) -> Iterator[Path]:
    """Yield a free name beside a path. Afterwards, remove it and any that a killed process left, and sync."""
    path.parent.mkdir(parents=True, exist_ok=True)
    prefix = f"{PARTIAL_PREFIX}{zlib.crc32(os.fsencode(path.name)):08x}-"
    leftovers = [*path.parent.glob(f"{prefix}*"), path.with_name(prefix + uuid.uuid4().hex[:8] + path.suffix.lower())]
    try:
        yield leftovers[-1]
    finally:
        for leftover in leftovers:
            with suppress(OSError):
                shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink()
    with suppress(OSError):  # Windows cannot sync a folder.
        os.fsync(folder := os.open(path.parent, os.O_RDONLY))
        os.close(folder)
