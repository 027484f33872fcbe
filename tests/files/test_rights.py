import os
import struct

import pandas as pd
import pytest

from casp_keras import CaspError
from casp_keras.files.replacing import replacing_file, replacing_folder
from casp_keras.files.rights import denied_by, denying
from casp_keras.files.writing import write_table

TABLE = pd.DataFrame({"name": ["Ann"]})
# Linux's form of a list that lets the owner write, and user 4242 read.
NOBODY = 2**32 - 1
ENTRIES = [(1, 7, NOBODY), (2, 4, 4242), (4, 4, NOBODY), (16, 4, NOBODY), (32, 0, NOBODY)]
ACL = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in ENTRIES)


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def mode(path):
    return path.stat().st_mode & 0o777


@pytest.mark.parametrize(("source", "made"), [(0o600, 0o600), (0o400, 0o600), (0o640, 0o640), (0o644, 0o644)])
@pytest.mark.parametrize("exists", [False, True])
def test_what_is_made_from_a_file_is_as_private(tmp_path, source, made, exists):
    (tmp_path / "log").touch(source)
    if exists:
        (tmp_path / "out.csv").touch(0o644)
    with denying(denied_by([tmp_path / "log"])):
        write_table(TABLE, tmp_path / "out.csv")
        with replacing_folder(tmp_path / "folder", marker="marker") as partial:
            partial.mkdir()
    assert (mode(tmp_path / "out.csv"), mode(tmp_path / "folder") & 0o666) == (made, made)


def test_a_private_input_does_not_lock_others_out_of_a_shared_file(tmp_path):
    (tmp_path / "diary").touch()
    (tmp_path / "diary").chmod(0o664)
    with denying(0o077), replacing_file(tmp_path / "diary", is_shared=True) as partial:
        partial.write_text("new")
    assert mode(tmp_path / "diary") == 0o664


def test_a_replaced_file_does_not_take_its_folders_access_list(tmp_path):
    (path := tmp_path / "t.csv").touch(0o640)
    try:
        os.setxattr(tmp_path, "system.posix_acl_default", ACL)
    except (AttributeError, OSError):
        pytest.skip("this disk has no access control lists")
    write_table(TABLE, path)
    assert (mode(path), os.listxattr(path)) == (0o640, [])


def test_a_read_only_file_is_not_replaced(tmp_path):
    (path := tmp_path / "t.csv").write_text("old")
    path.chmod(0o444)
    with pytest.raises(CaspError, match="read-only"):
        write_table(TABLE, path)
    assert path.read_text() == "old"


def test_the_file_and_then_its_folder_are_synced(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda opened: synced.append((os.fstat(opened).st_ino, len(os.listdir(tmp_path)))))  # noqa: PTH208
    write_table(TABLE, tmp_path / "t.csv")
    assert synced == [((tmp_path / "t.csv").stat().st_ino, 1), (tmp_path.stat().st_ino, 1)]


def test_the_copy_that_a_killed_write_leaves_goes_with_the_next_write_of_that_file(tmp_path):
    # Entered and never left, as in a process that is killed.
    killed = [replacing_file(tmp_path / name) for name in ("t.csv", "other.csv")]
    _, of_other = (write.__enter__() for write in killed)
    write_table(TABLE, tmp_path / "t.csv")
    assert set(tmp_path.iterdir()) == {tmp_path / "t.csv", of_other}
