import codecs
import datetime as dt
import re

import openpyxl
import pandas as pd
import pytest
from openpyxl.styles import Font
from openpyxl.worksheet.table import Table

from casp_keras import CaspError
from casp_keras.files.conventions import Conventions
from casp_keras.files.sharing import SharedTable, locked
from tests.support.warned import allows

ROWS = pd.DataFrame({"Name": ['=Zoë, "Z"\nM'], "time": ["08:10"]})


def opened(path):
    return SharedTable.read(path, ["date", "name"], Conventions())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@allows("not UTF-8")
def test_a_text_file_keeps_its_lines_its_delimiter_and_its_encoding(tmp_path, encoding, ending):
    lines = ["sep=;", "Dr Müller", "", "date;name;note", "Monday", '3.3.2025;"A;B";"two', 'lines"', "Total;1"]
    (path := tmp_path / "diary.csv").write_bytes(ending.join(lines).encode(encoding))
    opened(path).add(ROWS)
    kept = [*lines[:3], "date;name;note;time", "Monday;;;", lines[5], 'lines";', "Total;1;;"]
    assert path.read_bytes() == ending.join([*kept, ';"\'=Zoë, ""Z""\nM";;08:10', ""]).encode(encoding)
    assert opened(path).table["name"].tolist() == ["", "A;B", "1", ROWS["Name"][0]]


@pytest.mark.parametrize("content", [None, b"", b"\n", b"name,time\n"])
def test_a_file_with_no_rows_is_an_empty_table_and_gets_a_mark_with_its_first_accent(tmp_path, content):
    path = tmp_path / "diary.csv"
    if content is not None:
        path.write_bytes(content)
    assert opened(path).table.empty
    opened(path).add(ROWS)
    assert opened(path).table.to_numpy().tolist() == ROWS.to_numpy().tolist()
    assert path.read_bytes().startswith(codecs.BOM_UTF8)


@allows("not UTF-8")
def test_a_letter_that_the_code_page_lacks_changes_nothing(tmp_path):
    (path := tmp_path / "diary.csv").write_bytes(before := "name,time\nZoë,8:00\n".encode("cp1252"))
    with pytest.raises(CaspError, match="has no 'Ł'"):
        opened(path).add(pd.DataFrame({"name": ["Łucja"]}))
    assert [one.read_bytes() for one in tmp_path.iterdir()] == [before]


def workbook():
    book = openpyxl.Workbook()
    book.active.append(["=1+1", "notes"])
    sheet = book.create_sheet("Diary")
    for row in ([None, "Week 10"], [], [None, "date", "name"], [None, dt.date(2025, 3, 3), "A"], [None, None, "B"]):
        sheet.append(row)
    sheet["B3"].font, sheet.row_dimensions[5].hidden, sheet.auto_filter.ref = Font(bold=True), True, "B3:C5"
    sheet.auto_filter.add_filter_column(1, ["A"])
    return book, sheet


def test_a_workbook_keeps_its_sheets_its_formats_and_the_rows_that_a_filter_hides(tmp_path):
    workbook()[0].save(path := tmp_path / "diary.xlsx")
    opened(path).add(ROWS)
    assert opened(path).table["name"].tolist() == ["A", "B", ROWS["Name"][0]]
    book = openpyxl.load_workbook(path)
    sheet = book["Diary"]
    assert (book.worksheets[0]["A1"].value, sheet["B3"].font.bold, sheet["B4"].is_date) == ("=1+1", True, True)
    assert (sheet["D3"].value, sheet["D6"].value, sheet["C6"].data_type) == ("time", "08:10", "s")


def test_an_edit_that_was_saved_meanwhile_is_not_overwritten(tmp_path):
    (path := tmp_path / "diary.csv").write_text("name,time\nA,8:00\n")
    shared = opened(path)
    path.write_text("name,time\nA,9:00\n")
    with pytest.raises(CaspError, match="has just changed"):
        shared.add(ROWS)
    assert path.read_text() == "name,time\nA,9:00\n"


@pytest.mark.parametrize("mark", ["~$diary.csv", ".~lock.diary.csv#"])
@pytest.mark.parametrize("name", ["share/diary.csv", "link.csv"])
def test_a_file_that_a_spreadsheet_has_open_is_refused_with_the_remedy_for_a_stale_mark(tmp_path, mark, name):
    (tmp_path / "share").mkdir()
    (path := tmp_path / "share" / "diary.csv").write_text("name,time\n")
    (tmp_path / "link.csv").symlink_to(path)
    shared = opened(tmp_path / name)
    path.with_name(mark).touch()
    with pytest.raises(CaspError, match=f"delete the stale mark .*{re.escape(mark)}"):
        shared.add(ROWS)
    with pytest.raises(CaspError, match="open in a spreadsheet"), locked(tmp_path / name):
        pass
    assert path.read_text() == "name,time\n"


@pytest.mark.parametrize("before", [None, b"name,time\n", "name,time\nŁucja,8:00\n".encode("cp1250")])
def test_a_stated_encoding_holds_for_reading_and_for_writing(tmp_path, before):
    path = tmp_path / "diary.csv"
    if before:
        path.write_bytes(before)
    SharedTable.read(path, ["name"], Conventions(encoding="cp1250")).add(pd.DataFrame({"name": ["Michał"], "time": 9}))
    assert path.read_bytes() == (before or b"name,time\n") + "Michał,9\n".encode("cp1250")


def test_a_sheet_for_each_month_is_refused(tmp_path):
    book, sheet = workbook()
    book.copy_worksheet(sheet).title = "April"
    book.save(path := tmp_path / "diary.xlsx")
    with pytest.raises(CaspError, match="has 'Diary' and 'April'"):
        opened(path)


def test_rows_go_under_merged_cells_and_into_an_excel_table(tmp_path):
    (merged, sheet), (tabled, other) = workbook(), workbook()
    sheet.merge_cells("B6:C6")
    other.add_table(Table(displayName="Bookings", ref="B3:C5"))
    for name, book in {"merged": merged, "tabled": tabled}.items():
        book.save(path := tmp_path / f"{name}.xlsx")
        opened(path).add(ROWS)
        assert len(opened(path).table) == 3
    assert openpyxl.load_workbook(path)["Diary"].tables["Bookings"].ref == "B3:D6"
