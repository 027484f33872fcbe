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
