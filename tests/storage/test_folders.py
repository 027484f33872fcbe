import io
import json
import shutil
import zipfile

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from casp_keras import CaspError, load
from casp_keras.storage import networks
from tests.support.reference import run_python


@pytest.fixture
def folder(fitted, tmp_path):
    fitted.save(tmp_path / "model")
    return tmp_path / "model"


def test_a_saved_model_gives_the_same_schedule_and_can_be_saved_over(fitted, folder, clinic):
    load(folder).save(folder)
    loaded = load(folder)
    assert_array_equal(loaded.predict(clinic[1]), fitted.predict(clinic[1]))
    assert (loaded.costs, loaded.session) == (fitted.costs, "date")
    assert sorted(path.suffix for path in folder.iterdir()) == [".json", ".keras"]


@pytest.mark.parametrize("name", ["notes.txt", "manifest.json"])
def test_a_folder_that_is_no_model_is_left_alone(fitted, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(CaspError, match="something else"):
        fitted.save(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("pattern", ["*.json", "*.keras"])
def test_a_truncated_file_is_called_damaged(folder, pattern):
    (path,) = folder.glob(pattern)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(CaspError, match="damaged"):
        load(folder)


def test_a_newer_format_asks_for_an_upgrade(folder):
    (folder / "manifest.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(CaspError, match="Upgrade"):
        load(folder)


def test_a_changed_digit_is_called_damaged_and_a_damaged_model_can_be_replaced(folder, fitted):
    manifest = json.loads((folder / "manifest.json").read_text())
    manifest["state"]["encoder_"]["intercept"][0] += 1
    for content in (json.dumps(manifest), "[]", ""):
        (folder / "manifest.json").write_text(content)
        with pytest.raises(CaspError, match="damaged"):
            load(folder)
    fitted.save(folder)
    assert load(folder).costs == fitted.costs


def test_a_folder_with_logs_of_something_else_is_left_alone(fitted, tmp_path):
    (tmp_path / "logs").mkdir()
    (tmp_path / "logs" / "january.csv").touch()
    with pytest.raises(CaspError, match="something else"):
        fitted.save(tmp_path)


@pytest.mark.parametrize("litter", [".DS_Store", "logs/.DS_Store", "checkpoints/Thumbs.db", "desktop.ini", "._logs"])
def test_what_a_file_manager_leaves_does_not_stop_a_save(fitted, tmp_path, litter):
    (tmp_path / litter).parent.mkdir(exist_ok=True)
    (tmp_path / litter).touch()
    fitted.save(tmp_path)
    assert load(tmp_path).costs == fitted.costs


def test_a_model_that_is_saved_over_stays_private(fitted, folder):
    (folder / "manifest.json").chmod(0o600)
    next(folder.glob("*.keras")).unlink()
    fitted.save(folder)
    assert {path.stat().st_mode & 0o777 for path in folder.iterdir()} == {0o600}


def edit(folder, **changes):
    manifest = json.loads((folder / "manifest.json").read_text()) | changes
    (folder / "manifest.json").write_text(json.dumps({key: one for key, one in manifest.items() if one is not None}))


def give_network(folder, network):
    """As format 1, which has no checksum to stand in the way."""
    (folder / networks.name_of(network)).write_bytes(network)
    edit(folder, network=networks.name_of(network), format_version=1, checksum=None)


def repacked(folder, member, change):
    with zipfile.ZipFile(next(folder.glob("*.keras"))) as old, zipfile.ZipFile(packed := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == member else old.read(name))
    return packed.getvalue()


@pytest.mark.parametrize("version", [1, 3, 4, 5])
def test_the_checksum_covers_the_network_and_the_format(folder, version):
    other = repacked(folder, "metadata.json", lambda text: text + b" ")
    (folder / networks.name_of(other)).write_bytes(other)
    edit(folder, network=networks.name_of(other), format_version=version)
    with pytest.raises(CaspError, match=r"damaged.*checksum"):
        load(folder)


def test_no_file_outside_the_folder_is_opened(folder):
    (network,) = folder.glob("*.keras")
    outside = shutil.move(network, folder.parent)
    network.symlink_to(outside)
    with pytest.raises(CaspError, match="is a link"):
        load(folder)
    for name in (outside, f"../{network.name}"):
        edit(folder, network=name, format_version=1, checksum=None)
        with pytest.raises(CaspError, match="no name of a model"):
            load(folder)


def test_weights_cannot_come_from_another_file(folder, tmp_path):
    np.zeros(100_000, np.float32).tofile(tmp_path / "outside")

    def pointing_outside(weights):
        with h5py.File(changed := io.BytesIO(weights), "r+") as file:
            name = file.visititems(lambda name, item: name if getattr(item, "ndim", 0) == 2 else None)
            shape = file.pop(name).shape
            file.create_dataset(name, shape, np.float32, external=[(str(tmp_path / "outside"), 0, h5py.h5f.UNLIMITED)])
        return changed.getvalue()

    give_network(folder, repacked(folder, "model.weights.h5", pointing_outside))
    with pytest.raises(CaspError, match="damaged"):
        load(folder)


@pytest.mark.parametrize(
    "part",
    [
        {"class_name": "__lambda__", "config": {}},
        {"module": "keras.layers", "class_name": "TFSMLayer", "config": {"filepath": "elsewhere"}},
        {"module": "keras.layers", "class_name": "StringLookup", "config": {"vocabulary": "elsewhere"}},
        {"module": "keras.utils", "class_name": "function", "config": "set_random_seed"},
    ],
)
def test_a_network_that_could_run_code_never_reaches_keras(folder, part):
    give_network(folder, repacked(folder, "config.json", lambda text: json.dumps(json.loads(text) | {"part": [part]})))
    with pytest.raises(CaspError, match="could run code"):
        load(folder)


@pytest.mark.slow
def test_no_code_runs_after_keras_was_told_to_allow_it(folder, tmp_path):
    import keras

    layer = keras.layers.Lambda(lambda x: (print("ran"), x)[1])
    keras.Sequential([keras.Input((1,)), layer]).save(tmp_path / "other.keras")
    give_network(folder, (tmp_path / "other.keras").read_bytes())
    program = """
import sys, keras, casp_keras as casp
keras.config.enable_unsafe_deserialization()
try:
    casp.load(sys.argv[1])
except casp.CaspError:
    print("refused")
"""
    assert run_python(program, folder).split() == ["refused"]
