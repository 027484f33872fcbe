"""Access rights: a new file is readable only by those who may read its sources, and the file that it replaces."""

import os
import shutil
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

_ACLS = ("system.posix_acl_access", "system.posix_acl_default")
_denied: ContextVar[int] = ContextVar("denied", default=0)


def denied_by(paths: Iterable[Path], folders: Iterable[Path] = ()) -> int:
    """Return the mode bits to withhold: those of users who may not read `paths`, anything in them, or `folders`."""
    denied = 0
    everything = [*folders, *(one for path in paths for one in (path, *path.rglob("[!.]*")))]
    for found in (one.stat() for one in everything if one.exists()):
        if not found.st_mode & stat.S_IROTH:
            # A new file has our group, which may be another.
            is_for_group = found.st_mode & stat.S_IRGRP and found.st_gid == os.getegid()
            denied |= stat.S_IRWXO if is_for_group else stat.S_IRWXO | stat.S_IRWXG
    return denied


@contextmanager
def denying(bits: int) -> Iterator[None]:
    """Withhold these mode bits from all that is written within this context."""
    token = _denied.set(_denied.get() | bits)
    try:
        yield
    finally:
        _denied.reset(token)


def permitted(mode: int) -> int:
    return mode & ~_denied.get()


def restrict(path: Path) -> None:
    if (mode := path.stat().st_mode) != permitted(mode):
        path.chmod(permitted(mode))


def copy_rights(old: Path, new: Path) -> None:
    """Copy the owner and the group as far as we may, the mode, and the access control list or the lack of one."""
    for owner in (old.stat().st_uid, -1):
        with suppress(OSError, AttributeError):  # Windows has no chown.
            os.chown(new, owner, old.stat().st_gid)
    for acl in _ACLS:
        with suppress(OSError, AttributeError):  # The new file may have inherited one from its folder.
            os.removexattr(new, acl)
    with suppress(OSError):  # Some network drives have no permissions.
        shutil.copystat(old, new)
        os.utime(new)
        if new.stat().st_gid != old.stat().st_gid:
            mode = old.stat().st_mode
            new.chmod(mode & ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3)
