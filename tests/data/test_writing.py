import openpyxl
import pandas as pd
import pytest

from casp_keras import CaspError
from casp_keras.data.reading import read_table
from casp_keras.data.writing import replacing_file, replacing_folder, write_table

CELLS = ["=1+1", "@x", "-2+3", "-2.5", "-", "007", "Zoë"]


def test_csv_defuses_formulas_and_changes_nothing_else(tmp_path):
    write_table(pd.DataFrame({"=a": CELLS}), tmp_path / "t.csv")
    assert read_table(tmp_path / "t.csv")["'=a"].tolist() == ["'=1+1", "'@x", "'-2+3", *CELLS[3:]]


def test_a_workbook_holds_text_as_text(tmp_path):
    write_table(pd.DataFrame({"=a": CELLS}), tmp_path / "t.xlsx")
    column = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"]
    assert [(cell.value, cell.data_type) for cell in column] == [(text, "s") for text in ["=a", *CELLS]]


def test_an_interrupted_write_leaves_the_old_file_and_no_litter(tmp_path):
    def interrupted():
        with replacing_file(tmp_path / "t") as partial:
            partial.write_text("new")
            raise KeyboardInterrupt

    (tmp_path / "t").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_folder_of_something_else_is_not_replaced(tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(CaspError, match="not replaced"), replacing_folder(tmp_path, marker="saved_model.pb"):
        pass
