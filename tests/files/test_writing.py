import openpyxl
import pandas as pd
import pytest

from casp_keras import CaspError
from casp_keras.files.reading import read_table
from casp_keras.files.replacing import replacing_file, replacing_folder
from casp_keras.files.writing import write_table

CELLS = ["=1+1", "@x", "-2+3", "-2.5", "-", "007", "Zoë"]


def test_csv_defuses_formulas_and_changes_nothing_else(tmp_path):
    write_table(pd.DataFrame({"=a": CELLS}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text("utf-8-sig").split() == ["'=a", "'=1+1", "'@x", "'-2+3", *CELLS[3:]]


def test_a_workbook_holds_text_as_text(tmp_path):
    write_table(pd.DataFrame({"=a": CELLS}), tmp_path / "t.xlsx")
    column = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"]
    assert [(cell.value, cell.data_type) for cell in column] == [(text, "s") for text in ["=a", *CELLS]]


def test_a_workbook_prints_numbers_apart_from_the_times_beside_them(tmp_path):
    write_table(pd.DataFrame({"allowance": [30.0], "appointment": ["08:00"]}), tmp_path / "t.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert (sheet["A2"].value, sheet["A2"].alignment.horizontal) == (30, "left")
    assert (sheet["A1"].font.bold, sheet["A2"].font.bold, sheet.print_options.gridLines) == (True, False, True)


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


def test_a_folder_is_replaced_whole_and_keeps_what_the_user_added(tmp_path):
    def write(text, fail=False):
        with replacing_folder(tmp_path / "out", marker="marker") as partial:
            partial.mkdir()
            (partial / "marker").write_text(text)
            if fail:
                raise KeyboardInterrupt

    write("first")
    (tmp_path / "out" / "notes").write_text("mine")
    write("second")
    with pytest.raises(KeyboardInterrupt):
        write("third", fail=True)
    assert {path.name: path.read_text() for path in tmp_path.glob("*/*")} == {"marker": "second", "notes": "mine"}


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
def test_typed_cells_of_a_parquet_file_are_written_without_loss(tmp_path, name):
    at = pd.to_datetime(["2025-01-01 09:00+01:00"] * 2)
    pd.DataFrame({"id": pd.array([2**60 + 1, None]), "at": at, "kind": pd.Categorical(["=a", "b"])}).to_parquet(
        tmp_path / "t"
    )
    write_table(read_table(tmp_path / "t"), tmp_path / name)
    first = read_table(tmp_path / name).loc[2].tolist()
    assert first == [str(2**60 + 1), "2025-01-01 09:00:00+01:00", "=a"]


@pytest.mark.parametrize("name", ["t.csv", "t.tsv", "t.xlsx"])
def test_any_text_reads_back_as_it_was_written(tmp_path, name):
    texts = [*CELLS, "'=1", "'t Hooft", "+ve", "a\ufffeb", "a\x01\x1f", "a\rb", "a\r\nb", "_x0041_", " a ", '"', "#N/A"]
    write_table(table := pd.DataFrame({"@note": texts, "row": "a"}), tmp_path / name)
    assert read_table(tmp_path / name).to_dict("list") == table.to_dict("list")


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
def test_what_is_no_text_is_replaced_and_the_file_opens(tmp_path, name):
    write_table(pd.DataFrame({"note": ["a\0\udc80", float("inf")]}, dtype=object), tmp_path / name)
    assert read_table(tmp_path / name)["note"].tolist() == ["a\ufffd\ufffd", "inf"]


def test_a_cell_too_long_for_a_workbook_is_not_cut_short(tmp_path):
    with pytest.raises(CaspError, match="32,767 characters"):
        write_table(pd.DataFrame({"note": ["a" * 40_000]}), tmp_path / "t.xlsx")


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_permissions_and_its_link(tmp_path, mode):
    (target := tmp_path / "real.csv").touch()
    target.chmod(mode)
    (link := tmp_path / "link.csv").symlink_to(target)
    write_table(pd.DataFrame({"a": [1]}), link)
    assert (link.is_symlink(), target.stat().st_mode & 0o777, target.read_text()) == (True, mode, "a\n1\n")
