import json

import pytest
from numpy.testing import assert_array_equal

from casp_keras import CaspError, load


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
