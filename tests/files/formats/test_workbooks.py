import datetime as dt
import zipfile

import openpyxl
import pytest
import xlwt
from openpyxl.styles import Font

from casp_keras import CaspError, CaspWarning, read_table

ROWS = [("patient", "status"), ("a", "booked"), ("b", "cancelled"), ("c", "booked")]


def sheet_of(rows):
    sheet = openpyxl.Workbook().active
    for row in rows:
        sheet.append(row)
    return sheet


@pytest.fixture
def read(tmp_path):
    def saved_and_read(sheet):
        sheet.parent.save(tmp_path / "t.xlsx")
        return read_table(tmp_path / "t.xlsx")

    return saved_and_read


def test_rows_that_a_filter_hides_are_left_out(read):
    sheet = sheet_of(ROWS)
    sheet.auto_filter.ref = "A1:B4"
    sheet.auto_filter.add_filter_column(1, ["booked"])
    sheet.row_dimensions[3].hidden = True
    with pytest.warns(CaspWarning, match="a filter hides: row 3"):
        assert read(sheet)["patient"].to_dict() == {2: "a", 4: "c"}


def test_rows_that_were_hidden_by_hand_stay_with_a_warning(read):
    sheet = sheet_of(ROWS)
    sheet.auto_filter.ref = "A1:B4"
    sheet.row_dimensions[3].hidden = True
    with pytest.warns(CaspWarning, match="Kept 1 hidden row.*row 3"):
        assert len(read(sheet)) == 3


def test_a_merged_day_holds_for_its_jobs_but_a_tall_job_stays_one(read):
    sheet = sheet_of([("day", "patient"), ("Mon", "a"), (None, "b"), (), ("Tue", "c")])
    sheet.merge_cells("A2:A4")
    sheet.merge_cells("B3:B4")
    with pytest.warns(CaspWarning, match="1 empty"):
        assert read(sheet).to_numpy().tolist() == [["Mon", "a"], ["Mon", "b"], ["Tue", "c"]]


def test_cells_far_from_the_table_cost_nothing(read):
    sheet = sheet_of(ROWS)
    sheet["XFD1048576"].font = Font(bold=True)
    sheet["XFD2"] = "note"
    sheet.merged_cells.add("C5:Z1048576")
    assert read(sheet).shape == (3, 3)


def test_a_workbook_that_unpacks_to_a_thousand_times_its_size_is_refused(tmp_path):
    sheet_of(ROWS).parent.save(tmp_path / "t.xlsx")
    with zipfile.ZipFile(tmp_path / "t.xlsx", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", bytes(300_000_000))
    with pytest.raises(CaspError, match="would unpack"):
        read_table(tmp_path / "t.xlsx")


def test_escapes_are_read_as_their_characters(read):
    table = read(sheet_of([("Visit_x0020_type",), ("new_x000D_\npatient",), ("_xD83D__xDE00_",), ("a_x005F_x0041_",)]))
    assert table["Visit type"].tolist() == ["new\r\npatient", "\U0001f600", "a_x0041_"]


def test_an_xls_workbook_is_read_as_shown(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Log")
    formats = ["00000", "DD.MM.YYYY", "h:mm", "[h]:mm", "General"]
    rows = [
        ["id", "day", "at", "took", "kind"],
        [7, dt.date(2025, 3, 1), dt.time(9, 5), 26 / 24, "Zoë"],
        [8, "", "", "", "new"],
    ]
    for row, cells in enumerate(rows):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell, xlwt.easyxf(num_format_str=formats[column]))
    sheet.row(2).hidden = True
    book.save(tmp_path / "t.xls")
    with pytest.warns(CaspWarning, match="hidden row.*row 3"):
        table = read_table(tmp_path / "t.xls", sheet="log")
    assert table.loc[2].tolist() == ["00007", dt.date(2025, 3, 1), dt.time(9, 5), dt.timedelta(hours=26), "Zoë"]


def test_a_row_with_one_cell_that_is_not_merged_gets_a_warning(read):
    sheet = sheet_of([("patient", "kind", "note"), ("Ann", "new", "a"), (None, None, "b"), ("Bo", "new", "a")])
    sheet.merge_cells("A2:A3")
    sheet.merge_cells("B2:B3")
    with pytest.warns(CaspWarning, match="row 3 .* not merged"):
        read(sheet)
