"""New rows in a workbook, read back by openpyxl."""

import datetime as dt

import openpyxl
import pandas as pd
import pytest
from openpyxl.formatting.rule import CellIsRule
from openpyxl.styles import Font, PatternFill
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH
from openpyxl.worksheet.datavalidation import DataValidation
from openpyxl.worksheet.table import Table

from casp_keras import CaspError
from casp_keras.files.conventions import Conventions
from casp_keras.files.sharing import SharedTable
from tests.support.workbooks import SHEET, parts_of, save

DAY = dt.date(2031, 3, 10)
NEW = pd.DataFrame({"date": DAY, "appointment": ["08:45", "09:00"], "patient": ["Di", " =Ed_x0041_"], "age": "61"})


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    book.active.title = "Diary"
    book.active.append(["date", "appointment", "patient", "age"])
    for minute, name in ((0, "Ann"), (15, "Bob"), (30, "Cy")):
        book.active.append([DAY, dt.time(8, minute), name, 40])
    return book


@pytest.fixture
def add(tmp_path):
    def add(book, *changes, rows=NEW, added=()):
        save(book, path := tmp_path / "diary.xlsx", *changes, added=added)
        SharedTable.read(path, ["date", "appointment"], Conventions()).add(rows)
        return openpyxl.load_workbook(path)["Diary"]

    return add


def values(sheet, row):
    return [cell.value for cell in sheet[row]]


def as_table(book, ref, totals=False):
    book.active.add_table(table := Table(displayName="Bookings", ref=ref, totalsRowCount=int(totals) or None))
    return table


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
def test_new_cells_have_the_kind_and_the_usual_look_of_their_column(book, add, epoch):
    book.epoch = epoch
    for row in (2, 3, 4):
        book.active.cell(row, 3).font = Font(italic=True)
        book.active.row_dimensions[row].height = 24
    book.active["C4"].fill = PatternFill("solid", start_color="FF0000")
    sheet = add(book)
    assert values(sheet, 5) == [dt.datetime(2031, 3, 10), dt.time(8, 45), "Di", 61]
    assert (sheet["C5"].font.italic, sheet["C5"].fill.fill_type, sheet.row_dimensions[6].height) == (True, None, 24)


def test_text_stays_text_and_a_date_without_a_format_is_written_out(book, add, tmp_path):
    sheet = add(book, rows=NEW.assign(age=["007", "1e3"], born=dt.date(1970, 5, 4)))
    assert values(sheet, 5)[3:] == ["007", "1970-05-04"]
    again = SharedTable.read(tmp_path / "diary.xlsx", ["date"], Conventions()).table
    assert again.loc[6, ["patient", "age"]].tolist() == [NEW["patient"][1], "1e3"]


def test_the_ranges_that_held_the_diary_hold_the_new_rows(book, add):
    old = book.active
    old.print_area = old.auto_filter.ref = "A1:D4"
    old.conditional_formatting.add("D2:D4", CellIsRule("greaterThan", ["60"], font=Font(bold=True)))
    old.add_data_validation(DataValidation("whole", "0", "120", sqref="D2:D4 C1 B2:B3"))
    sheet = add(book, rows=NEW.assign(note="new"))
    assert (sheet.print_area, sheet.auto_filter.ref, sheet.dimensions) == ("'Diary'!$A$1:$E$6", "A1:E6", "A1:E6")
    assert [str(one.sqref) for one in sheet.conditional_formatting] == ["D2:D6"]
    assert str(sheet.data_validations.dataValidation[0].sqref) == "B2:B3 C1 D2:D6"


@pytest.mark.parametrize(
    ("ref", "grown"), [("A1:D4", "A1:E6"), ("A1:D5", "A1:E6"), ("A1:D9", "A1:E9"), ("A1:C3", "A1:E6")]
)
def test_a_table_takes_in_the_new_rows_and_columns_and_leaves_a_note_under_it(book, add, ref, grown):
    as_table(book, ref)
    book.active["A12"] = "Ring 4242 for help"
    sheet = add(book, rows=NEW.assign(note="new"))
    table = sheet.tables["Bookings"]
    assert (table.ref, table.autoFilter.ref, table.column_names) == (grown, grown, values(sheet, 1))
    assert (sheet["C5"].value, sheet["A12"].value) == ("Di", "Ring 4242 for help")


def test_the_totals_of_a_table_are_no_booking_and_move_under_the_new_rows(book, add, tmp_path):
    book.active.append(["Total", 3, None, "=SUBTOTAL(101,Bookings[age])"])
    as_table(book, "A1:D5", totals=True)
    book.active.print_area = "A1:D5"
    link = b'<Relationship Id="c" Type="http://example.org/calcChain" Target="calcChain.xml"/></Relationships>'
    chain = b'<calcChain><c r="D5" i="1"/><c r="D5" i="2"/></calcChain>'
    sheet = add(book, ("xl/_rels/workbook.xml.rels", b"</Relationships>", link), added={"xl/calcChain.xml": chain})
    assert [sheet.cell(row, 3).value for row in (4, 5)] == ["Cy", "Di"]
    assert sheet.print_area.endswith("$D$7")
    assert (values(sheet, 7), sheet.tables["Bookings"].ref) == (
        ["Total", 3, None, "=SUBTOTAL(101,Bookings[age])"],
        "A1:D7",
    )
    assert b'<c r="D7" i="1"/><c r="D5" i="2"/>' in parts_of(tmp_path / "diary.xlsx")["xl/calcChain.xml"]
    assert len(SharedTable.read(tmp_path / "diary.xlsx", ["date"], Conventions()).table) == 5


@pytest.mark.parametrize("obstacle", ["note", "sum", "legend"])
def test_nothing_is_written_over_or_left_pointing_at_the_wrong_cell(book, add, obstacle):
    cell, value = {"note": ("A6", "Ring 4242"), "sum": ("D5", "=SUM(D2:D4)"), "legend": ("E3", "key")}[obstacle]
    book.active[cell] = value
    as_table(book, "A1:D5" if obstacle == "sum" else "A1:D4", totals=obstacle == "sum")
    with pytest.raises(CaspError, match=r"nobody was booked\. Insert empty"):
        add(book, rows=NEW.assign(note="new"))


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_column_of_formulas_goes_on_in_the_new_rows(book, add, is_shared):
    book.active["E1"] = "born"
    for row in (2, 3, 4):
        book.active.cell(row, 5, f"=YEAR(A{row})-D{row}")
    shared = [(SHEET, b"<f>YEAR(A2)", b'<f t="shared" ref="E2:E4" si="0">YEAR(A2)')]
    shared += [(SHEET, b"<f>YEAR(A%d)-D%d</f>" % (row, row), b'<f t="shared" si="0"/>') for row in (3, 4)]
    sheet = add(book, *shared * is_shared)
    assert [sheet["E5"].value, sheet["E6"].value] == ["=YEAR(A5)-D5", "=YEAR(A6)-D6"]


def test_rows_that_were_formatted_ahead_are_used_and_keep_their_look(book, add):
    for row in range(5, 20):
        book.active.cell(row, 3).font = Font(bold=True)
    sheet = add(book)
    assert (sheet["C5"].value, sheet["C5"].font.bold, sheet.max_row) == ("Di", True, 19)


@pytest.mark.parametrize("prepared", ["=B{row}+1", False, 7])
@pytest.mark.parametrize("has_table", [False, True])
def test_rows_that_were_prepared_with_formulas_checkboxes_or_numbers_are_used(book, add, prepared, has_table):
    book.active["E1"] = "spare"
    for row in range(2, 30):
        book.active.cell(row, 5, prepared.format(row=row) if isinstance(prepared, str) else prepared)
    if has_table:
        as_table(book, "A1:E29")
    sheet = add(book)
    assert (values(sheet, 5)[1:3], sheet["E5"].value) == ([dt.time(8, 45), "Di"], book.active["E5"].value)


def test_a_table_does_not_grow_over_merged_cells(book, add):
    as_table(book, "A1:D4")
    book.active.merge_cells("E1:G3")
    with pytest.raises(CaspError, match="column E is in use"):
        add(book, rows=NEW.assign(note="new"))


@pytest.mark.parametrize("header", [[], ["date", "appointment"]])
def test_an_empty_sheet_or_a_bare_header_is_filled_in_place(add, header):
    book = openpyxl.Workbook()
    book.active.title = "Diary"
    book.active.append(header)
    if header:
        book.create_sheet("Lists").append(["new", "review"])
        book["Lists"].append(["long", "short"])
    sheet = add(book)
    assert (values(sheet, 1), values(sheet, 2)) == (list(NEW), ["2031-03-10", "08:45", "Di", "61"])
