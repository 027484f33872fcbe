import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from casp_keras import CaspError
from casp_keras.files.cells.columns import get_column, loose_label, to_labels
from casp_keras.files.cells.numbers import to_numbers


def test_a_column_is_found_whatever_its_case_and_a_near_miss_is_suggested():
    table = pd.DataFrame({" Visit Type": [1], "Age": [2]})
    assert get_column(table, "visit type").tolist() == [1]
    with pytest.raises(CaspError, match="Did you mean 'Age'"):
        get_column(table, "Agee")


def test_two_columns_of_one_name_are_refused():
    with pytest.raises(CaspError, match="2 are called 'a'"):
        get_column(pd.DataFrame([[1, 2]], columns=["a", "a"]), "a")


@pytest.mark.parametrize(
    "spellings",
    [[1, 1.0, "1", " 1.0"], [True, "TRUE", "true", "Yes"], [None, np.nan, "", "NA"], ["É b ", "é\u00a0b", "é \tb"]],
)
def test_spellings_of_one_value_are_one_label(spellings):
    assert to_labels(pd.Series(spellings, dtype=object)).nunique() == 1


@pytest.mark.parametrize(
    ("cells", "numbers", "is_text"),
    [
        (["1.5", " 2 ", "", "x", "yes", "inf"], [1.5, 2] + [np.nan] * 4, [0, 0, 0, 1, 1, 1]),
        (["1,5", "2,125"], [1.5, 2.125], [0, 0]),
        (["12.345", "45.678", "101"], [12.345, 45.678, 101], [0, 0, 0]),
        (["1.200", "950", "80", "70"], [1200, 950, 80, 70], [0, 0, 0, 0]),
        (["1,500", "2"], [np.nan, 2], [1, 0]),
    ],
)
def test_numbers_are_read_or_marked_and_never_guessed(cells, numbers, is_text):
    assert_array_equal(to_numbers(pd.Series(cells)), (numbers, is_text))


@pytest.mark.parametrize("dtype", [object, "category", pd.ArrowDtype(pa.binary())])
def test_bytes_are_the_labels_of_their_text(dtype):
    cells = pd.Series([b" Knee", "ÉCHO".encode(), b"", b"yes", b"a\xff", None], dtype=dtype)
    assert to_labels(cells).tolist() == ["knee", "écho", "", "1", "a\ufffd", ""]


@pytest.mark.parametrize("text", ["knee", "ÉCHO", "İlk", "Crohn's", " two\twords", "a\\b", "膝"])
def test_a_level_that_an_older_model_kept_as_printed_bytes_still_matches_its_cells(text):
    (level,), (label,) = to_labels(pd.Series([str(text.encode())])), to_labels(pd.Series([text.encode()]))
    assert loose_label(level) == loose_label(label)
