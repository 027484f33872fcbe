import pytest

import casp_keras as casp
from casp_keras.experiments.table2 import table2


@pytest.mark.release
def test_on_phantoms_images_close_most_of_the_gap_to_the_oracle():
    costs, classifiers = table2(casp.generate_phantoms(1000), cost_pairs=[(5, 1)], passes={"default": 10})
    (row,), (classifier,) = costs.to_dict("records"), classifiers.to_dict("records")
    assert row["oracle"] < row["ieo"] < row["seo"] < row["blind oracle"] < 1.02 * row["ieo-no-images"]
    assert row["ieo closes %"] > 70
    assert row["printed ieo"] == 23.89
    assert classifier["accuracy %"] > 95 > classifier["majority class %"]


def test_without_patches_the_command_says_where_to_name_them(run_casp, tmp_path, monkeypatch):
    monkeypatch.delenv("CASP_DATA", raising=False)
    code, _, error = run_casp("reproduce", "table2", "--out", tmp_path)
    assert (code, "--data" in error) == (1, True)
