import datetime as dt
import zipfile

import openpyxl
import pytest
import xlwt
from openpyxl.styles import Font
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from casp_keras import CaspError, CaspWarning, durations_between, read_table
from casp_keras.files.cells.text import as_text
from casp_keras.files.cells.times import Times
from tests.support.workbooks import save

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


@pytest.mark.parametrize("number", [27, 31, 32, 36, 50, 55, 58])
def test_the_built_in_east_asian_formats_are_dates_and_times(tmp_path, number):
    book = openpyxl.Workbook()
    for row in (["day", "time"], [45719, 0.375]):
        book.active.append(row)
    book.active["A2"].number_format = book.active["B2"].number_format = "0.00"
    save(book, tmp_path / "t.xlsx", ("xl/styles.xml", b'numFmtId="2"', b'numFmtId="%d"' % number))
    assert read_table(tmp_path / "t.xlsx").loc[2].tolist() == [dt.date(2025, 3, 3), dt.time(9)]


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
@pytest.mark.parametrize("shown", ["h:mm", "[h]:mm"])
def test_a_clock_cell_past_midnight_is_on_the_next_day(tmp_path, epoch, shown):
    book = openpyxl.Workbook()
    book.epoch = epoch
    for row in (["start", "end"], [1410 / 1440, 1470 / 1440], [1470 / 1440, 1.0625]):
        book.active.append(row)
    for cell in (*book.active[2], *book.active[3]):
        cell.number_format = shown
    book.save(tmp_path / "t.xlsx")
    table = read_table(tmp_path / "t.xlsx")
    assert durations_between(table["start"], table["end"]).tolist() == [60, 60]
    assert Times.required(table["end"]).clock.tolist() == [1470, 1530]


def test_strict_open_xml_is_named(tmp_path):
    old, new = b"schemas.openxmlformats.org/officeDocument/2006", b"purl.oclc.org/ooxml/officeDocument"
    save(openpyxl.Workbook(), tmp_path / "t.xlsx", ("_rels/.rels", old, new))
    with pytest.raises(CaspError, match="Strict Open XML"):
        read_table(tmp_path / "t.xlsx")


@pytest.mark.parametrize("suffix", ["xlsx", "xls"])
def test_a_row_that_is_struck_through_is_no_job_but_one_with_a_corrected_cell_is(tmp_path, suffix):
    rows = [["name", "visit", "age"], ["Ann", "new", 40], ["Bob", "new", 50], ["Cy", "new", 60]]
    struck, path = {(2, 0), (2, 1), (2, 2), (3, 1)}, tmp_path / f"t.{suffix}"
    new, old = openpyxl.Workbook(), xlwt.Workbook()
    sheet = old.add_sheet("List")
    for number, row in enumerate(rows):
        for column, cell in enumerate(row):
            is_struck = (number, column) in struck
            new.active.cell(number + 1, column + 1, cell).font = Font(strike=is_struck)
            sheet.write(number, column, cell, xlwt.easyxf(f"font: struck_out {int(is_struck)}"))
    (new if suffix == "xlsx" else old).save(path)
    with pytest.warns(CaspWarning, match="are struck through: row 3"), pytest.warns(CaspWarning, match="partly.*row 4"):
        assert read_table(path)["name"].tolist() == ["Ann", "Cy"]


def test_cells_without_addresses_and_text_in_runs_are_read(tmp_path):
    old = b'<c r="A2" t="inlineStr"><is><t>a</t></is></c>'
    new = b'<c t="inlineStr"><is><r><t>An</t></r><r><t>n &amp; Bo</t></r><rPh><t>an</t></rPh></is></c>'
    edits = [(old, new), (b'<c r="B2"', b"<c"), (b'<row r="2"', b"<row")]
    save(sheet_of(ROWS).parent, tmp_path / "t.xlsx", *(("xl/worksheets/sheet1.xml", *edit) for edit in edits))
    assert read_table(tmp_path / "t.xlsx").loc[2].tolist() == ["Ann & Bo", "booked"]


def test_a_sheet_that_breaks_off_is_refused(tmp_path):
    save(sheet_of(ROWS).parent, tmp_path / "t.xlsx", ("xl/worksheets/sheet1.xml", b"</sheetData>", b""))
    with pytest.raises(CaspError, match="cannot be read as an xlsx"):
        read_table(tmp_path / "t.xlsx")


@pytest.mark.parametrize("microseconds", [0, 250_000])
def test_timestamps_give_the_times_that_their_text_does(read, microseconds):
    stamps = [dt.datetime(2025, 3, 1, 9, 5, 7, microseconds) + dt.timedelta(seconds=7919 * row) for row in range(300)]
    cells = read(sheet_of([("at", "room"), *((stamp, "a") for stamp in stamps)]))["at"]
    assert cells.tolist() == stamps
    assert as_text(cells).tolist() == list(map(str, stamps))
    typed, spelt = Times.required(cells), Times.required(cells.map(str))
    assert (typed.clock.tolist(), typed.first_days.tolist()) == (spelt.clock.tolist(), spelt.first_days.tolist())
