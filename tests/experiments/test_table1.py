import pytest

from casp_keras.experiments.table1 import table1


@pytest.mark.release
def test_the_default_is_within_a_percent_of_the_oracle_and_seo_is_far_from_it():
    (row,) = table1(laws=["normal"], cost_pairs=[(1, 5)], methods=["seo", "ieo"], test_sessions=300).to_dict("records")
    assert 0 < row["ieo gap %"] < 1
    assert row["seo"] > 1.1 * row["oracle"]
    assert row["printed ieo"] == 19.93
