import pandas as pd
import pytest

from casp_keras import CaspError, CaspWarning
from casp_keras.data.reading import read_table

TABLE = pd.DataFrame({"id": ["007", "NA"], "name": ["Zoë, B.", "=1+1"]}, index=[2, 3])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_cells_are_kept_as_typed_under_their_row_numbers(tmp_path, encoding, delimiter):
    TABLE.to_csv(tmp_path / "t.csv", index=False, encoding=encoding, sep=delimiter)
    assert read_table(tmp_path / "t.csv").to_dict() == TABLE.to_dict()


def test_a_sheet_is_read_by_name(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"notes": [1]}).to_excel(book, sheet_name="Notes")
        TABLE[["id"]].to_excel(book, sheet_name="Log", index=False)
    assert read_table(tmp_path / "t.xlsx", sheet="Log").to_dict() == TABLE[["id"]].to_dict()
    with pytest.raises(CaspError, match=r"'Notes', 'Log'"):
        read_table(tmp_path / "t.xlsx", sheet="Data")


def test_empty_rows_are_counted_and_leave_row_numbers_true(tmp_path):
    (tmp_path / "t.csv").write_text("a,b\n1,2\n\n,\n3,4\n\n")
    with pytest.warns(CaspWarning, match="2 empty"):
        assert read_table(tmp_path / "t.csv").index.tolist() == [2, 5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\n\n", "is empty"),
        (b"a,b\n", "no rows"),
        (b"a,b\n1,2\n1,2,3\n", "row 3 has 3"),
        (b'a,b\n1,"2\n3,4\n', "Row 2.*quotes"),
        (b"\x89PNG\0\0", "CSV, TSV"),
    ],
)
def test_what_is_no_table_is_refused(tmp_path, content, message):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(CaspError, match=message):
        read_table(tmp_path / "t.csv")
