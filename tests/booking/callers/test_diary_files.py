"""Seeded diaries, as workbooks and as text: a booking adds its rows, changes nothing else, and takes no taken time."""

import csv
import datetime as dt
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.chart import BarChart, Reference
from openpyxl.comments import Comment
from openpyxl.worksheet.table import Table

import casp_keras as casp
from tests.support.warned import allows
from tests.support.workbooks import DROP_DOWN, IGNORABLE, SHEET, cells_of, parts_of, save

HEADER = ["date", "opens", "appointment", "patient", "visit", "age", "interpreter", "status"]
VISITS = ["follow-up", "new patient", "test results"]
STANDING = ["", "confirmed", "on cancellation list", "rebooked from 2 March", "not yet cancelled"]
DAYS = [dt.date.today() + dt.timedelta(days) for days in (20, 21, 35)]


def random_rows(rng):
    rows = [[day, dt.time(8), "", "", "", "", "", ""] for day in DAYS]
    for number, place in enumerate(rng.choice(18, rng.integers(0, 12), replace=False)):
        time = dt.time(8 + place % 6 // 2, 30 * (place % 2))
        status = "cancelled" if rng.random() < 0.2 else str(rng.choice(STANDING))
        rows.append([DAYS[place // 6], "", time, f'Zoë "{number}", Jr', str(rng.choice(VISITS)), 50, "no", status])
    return [rows[place] for place in rng.permutation(len(rows))]


def book_in_rounds(scheduler, path, rng):
    """Returns what the callers were told. Each file of callers is given twice, as after a command that was killed."""
    told = []
    for batch in range(2):
        callers = pd.DataFrame({"patient": [f"Renée {batch}{one}" for one in "abcd"], "visit": rng.choice(VISITS, 4)})
        callers = callers.assign(age=54, interpreter="no", date=[str(rng.choice([*DAYS, ""])) for _ in range(4)])
        options = {"slot": 5, "costs": casp.Costs(session_length=400)}
        told.append(scheduler.book(callers, path, **options))
        once = path.read_bytes()
        with pytest.warns(casp.CaspWarning, match="already has the callers in rows 0, 1, 2 and 3"):
            assert scheduler.book(callers, path, **options)["appointment"].equals(told[-1]["appointment"])
        assert path.read_bytes() == once
    return pd.concat(told)


def check_times(rows, told):
    """The rows are dicts, as a library other than ours reads the file."""
    standing = [row for row in rows if row["appointment"] and row["status"] != "cancelled"]
    times = {row["patient"]: (str(row["date"])[:10], str(row["appointment"])[:5]) for row in standing}
    assert len(set(times.values())) == len(standing)
    assert all(times[one.patient] == (str(one.date)[:10], one.appointment) for one in told.itertuples())


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.filterwarnings("ignore:Data Validation extension")
def test_a_workbook_keeps_every_other_part_and_every_old_cell(plain, tmp_path, seed):
    rng, book = np.random.default_rng(seed), openpyxl.Workbook()
    sheet, top = book.active, int(rng.choice([1, 3]))
    rows = [
        [str(cell)[:5] if seed % 2 and isinstance(cell, dt.time) else cell for cell in row] for row in random_rows(rng)
    ]
    for row in [["Dr Müller"], [], HEADER, *rows][3 - top :]:
        sheet.append([cell or None for cell in row])
    area = f"A{top}:H{sheet.max_row}"
    has_table, has_print_area = rng.random(2) < 0.5
    if has_table:
        sheet.add_table(Table(displayName="Bookings", ref=area))
    if has_print_area:
        sheet.print_area = area
    sheet["A1"].comment = Comment("Ask first", "Desk")
    book.create_sheet("Lists").append(["=45*1.2", " "])
    (chart := BarChart()).add_data(Reference(sheet, 6, top, 6, top + 3))
    sheet.add_chart(chart)
    changes = [(SHEET, b"</worksheet>", DROP_DOWN + b"</worksheet>"), (SHEET, b"<worksheet ", IGNORABLE)]
    save(book, path := tmp_path / "diary.xlsx", *changes, added={"customXml/item1.xml": rng.bytes(99)})
    before = parts_of(path)

    told = book_in_rounds(plain, path, rng)

    after = parts_of(path)
    grown = {SHEET, *["xl/tables/table1.xml"] * int(has_table), *["xl/workbook.xml"] * int(has_print_area)}
    assert list(after) == list(before)
    assert {name for name in before if after[name] != before[name]} == grown
    assert cells_of(before[SHEET]).items() <= cells_of(after[SHEET]).items()
    assert DROP_DOWN[-170:] in after[SHEET]
    assert b"xmlns:x14ac=" in after[SHEET]
    sheet = openpyxl.load_workbook(path).active
    header, *body = sheet.iter_rows(min_row=top, values_only=True)
    assert len(body) == len(rows) + len(told)
    check_times([dict(zip(header, row, strict=True)) for row in body], told)
    area = f"A{top}:I{sheet.max_row}"
    assert not has_table or sheet.tables["Bookings"].ref == area
    assert not has_print_area or sheet.print_area.replace("$", "").endswith(area)


@pytest.mark.parametrize("seed", range(10))
@allows("not UTF-8")
def test_a_text_diary_keeps_every_old_byte(plain, tmp_path, seed):
    rng = np.random.default_rng(seed)
    delimiter, ending = str(rng.choice([",", ";", "\t"])), str(rng.choice(["\n", "\r\n"]))
    encoding = ["utf-8", "utf-8-sig", "utf-16", "cp1252"][seed % 4]
    rows = [[str(cell)[:5] if isinstance(cell, dt.time) else cell for cell in row] for row in random_rows(rng)]
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter, lineterminator=ending, quoting=seed % 2)
    writer.writerows([["Dr Müller"], [*HEADER, "start_offset"], *([*row, ""] for row in rows)])
    (path := tmp_path / "diary.csv").write_bytes(before := text.getvalue().encode(encoding))

    told = book_in_rounds(plain, path, rng)

    assert path.read_bytes().startswith(before)
    lines = path.read_bytes().decode(encoding).split(ending)[1:-1]
    assert len(lines) == 1 + len(rows) + len(told)
    check_times(list(csv.DictReader(lines, delimiter=delimiter)), told)
