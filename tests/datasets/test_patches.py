import pickle

import keras
import numpy as np
import pandas as pd
import pytest
import SimpleITK
import tensorflow_datasets as tfds
from numpy.testing import assert_allclose, assert_array_equal

import casp_keras as casp


def test_the_builder_splits_by_patient_and_the_label_sets_the_intensity(tmp_path):
    phantoms = casp.generate_phantoms(600, size=12)
    phantoms.save(tmp_path)
    builder = casp.LidcAppointments(tmp_path, jobs=4, data_dir=tmp_path / "tfds")
    builder.download_and_prepare()
    builder = pickle.loads(pickle.dumps(builder))
    splits = tfds.as_numpy(builder.as_dataset(batch_size=-1))
    patients = [set(split["patient_id"].ravel()) for split in splits.values()]
    assert sum(map(len, patients)) == len(set.union(*patients)) == 150

    train = splits["train"]
    label_of = {image.tobytes(): label for image, label in zip(phantoms.images, phantoms.labels, strict=True)}
    assert [label_of[image.tobytes()] for image in train["image"].reshape(-1, 12, 12)] == list(train["label"].ravel())
    rest = train["duration"] - (1 + 0.1 * train["day"] + 0.4 * train["time_of_day"])
    assert [rest[train["label"] == label].mean() for label in (0, 1)] == pytest.approx([0, 4.5], abs=0.3)

    pairs = builder.as_dataset(split="train", as_supervised=True).batch(8)
    model = casp.ScheduleModel.cnn(encoder=keras.layers.Flatten())
    model.adapt(pairs)
    x, y = next(iter(pairs))
    assert_allclose(x["features"][..., 1], train["day"][:8])
    assert model(x).shape == y.shape == (8, 4)


def test_a_patient_stays_in_a_split_when_others_are_added():
    phantoms = casp.generate_phantoms(400, size=4)
    assert set() < set(phantoms[:100].split("test").patient_id) < set(phantoms.split("test").patient_id)


def test_a_file_that_holds_no_patches_is_refused(tmp_path):
    with pytest.raises(casp.CaspError, match="There is no patches"):
        casp.Patches.load(tmp_path)
    np.savez(tmp_path / "patches.npz", images=np.zeros((2, 5, 5)), labels=[0, 1], patient_id=["a", "b"])
    with pytest.raises(casp.CaspError, match="uint8"):
        casp.Patches.load(tmp_path)


@pytest.mark.parametrize("sign", [1, -1])
def test_patches_are_cut_around_world_coordinates_also_with_flipped_axes(tmp_path, sign):
    voxels = np.full((6, 20, 30), -300, np.int16)
    voxels[4, 12, 7], voxels[4, 12, 8], voxels[1, 0, 29] = 900, 50, 400
    volume = SimpleITK.GetImageFromArray(voxels)
    volume.SetOrigin((-100, 40, -300))
    volume.SetSpacing((0.5, 0.75, 2.5))
    volume.SetDirection((sign, 0, 0, 0, sign, 0, 0, 0, 1))
    for folder, image in {"subset0": volume, "seg-lungs-LUNA16": volume * 0}.items():
        (tmp_path / folder).mkdir()
        SimpleITK.WriteImage(image, tmp_path / folder / "1.3.6.mhd")
    rows = [
        ("1.3.6", -100 + sign * 3.6, 40 + sign * 9.0, -290.4, 1),
        ("not downloaded", 0, 0, 0, 1),
        ("1.3.6", -100 + sign * 14.5, 40, -297.5, 0),
    ]
    pd.DataFrame(rows, columns=["seriesuid", "coordX", "coordY", "coordZ", "class"]).to_csv(tmp_path / "c.csv")
    (tmp_path / "p.csv").write_text("seriesuid,patient_id\n1.3.6,P1\n")

    patches = casp.cut_luna_patches(tmp_path, tmp_path / "c.csv", patients=tmp_path / "p.csv", size=4)
    assert (patches.labels.tolist(), patches.patient_id.tolist()) == ([1, 0], ["P1", "P1"])
    assert_array_equal(patches.images[0, 1:3], [[128] * 4, [128, 128, 255, 191]])
    assert_array_equal(patches.images[1, 1:3], [[0] * 4, [128, 128, 255, 0]])
