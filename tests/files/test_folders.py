import pandas as pd
import pytest

from casp_keras import CaspError, CaspWarning, read_table
from casp_keras.datasets.records import record_blocks
from casp_keras.files.folders import find_files
from casp_keras.logs.shards import Shards


def found(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(b"x")
    return [path.relative_to(root).as_posix() for path in find_files(root)]


def test_hidden_files_and_those_of_file_managers_are_passed_over(tmp_path):
    others = ["_SUCCESS", ".a.crc", ".ipynb_checkpoints/a", "__MACOSX/a", "Thumbs.db", "desktop.ini", "README.md"]
    assert found(tmp_path / ".cache", "a", "_site=1/b", *others) == ["_site=1/b", "a"]


@pytest.mark.parametrize(
    "name",
    ["_temporary/0/part", "b.parquet.tmp", "b._COPYING_", ".b.inprogress.1f", "1.0.0.incompleteX1/b", "b.crdownload"],
)
def test_unfinished_files_are_left_out_with_a_warning(tmp_path, name):
    with pytest.warns(CaspWarning, match="1 unfinished"):
        assert found(tmp_path, "a", name) == ["a"]


@pytest.mark.parametrize(
    "names",
    [
        ("log-train.tfrecord-00000-of-00001", "log-test.tfrecord-00000-of-00001"),
        ("log-train.tfrecord-00000-of-00001", "log-later.tfrecord-00000-of-00001"),
        ("train/a.parquet", "validation/a.parquet"),
        ("split=train/a", "split=test/a"),
    ],
)
def test_only_the_training_split_of_a_folder_is_read(tmp_path, names):
    with pytest.warns(CaspWarning, match="only the training split"):
        assert found(tmp_path, *names) == [names[0]]


def test_a_partition_called_test_is_no_split(tmp_path):
    assert len(found(tmp_path, "came_by=train/visit=new/a", "came_by=bus/visit=test/a")) == 2


def test_missing_shards_old_rows_and_several_data_sets_are_refused(tmp_path):
    with pytest.raises(CaspError, match="Only 1 of the 2"):
        found(tmp_path / "a", "log-00001-of-00002")
    for kind, log in {"Delta": "_delta_log/0.json", "Hudi": ".hoodie/0", "Iceberg": "metadata/0.metadata.json"}.items():
        with pytest.raises(CaspError, match=kind):
            found(tmp_path / kind, "data/part", log)
        with pytest.raises(CaspError, match=kind):
            read_table(tmp_path / kind / "data")
    with pytest.raises(CaspError, match="holds 2"):
        found(tmp_path / "c", "1.0/a", "1.0/dataset_info.json", "2.0/a", "2.0/dataset_info.json")


def test_partitions_give_their_columns_whole_and_streamed(tmp_path):
    log = pd.DataFrame({"site": ["New York/1", "007", None], "room": [1, 2, 3], "minutes": [5, 6, 7]})
    log.to_parquet(tmp_path, partition_cols=["site", "room"], index=False)
    shards = Shards.find(tmp_path, record_blocks)
    streamed = pd.concat(
        Shards([path], record_blocks, ["minutes", "site", "room"]).first_table() for path in shards.paths
    )
    for table in (read_table(tmp_path), streamed):
        rows = table.sort_values("minutes")[["site", "room"]].fillna("").to_numpy().tolist()
        assert rows == [["New York/1", "1"], ["007", "2"], ["", "3"]]
