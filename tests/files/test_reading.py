import datetime as dt

import openpyxl
import pandas as pd
import pytest

from casp_keras import CaspError, CaspWarning, read_durations
from casp_keras.files.reading import read_table
from casp_keras.logs.sessions import group_by_columns
from tests.support.warned import allows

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
        (b"a,b\n1,2\n1,2,3\n", "row 3 has more"),
        (b'a,b\n1,"2\n3,4\n', "Row 2.*quotes"),
        (b"\x89PNG\0\0", "CSV, TSV"),
    ],
)
def test_what_is_no_table_is_refused(tmp_path, content, message):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(CaspError, match=message):
        read_table(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", ["Größe", "contrôle", "señal"]),
        ("cp1250", ["badanie położnicze", "źrenica i łokieć", "usunięcie szwów"]),
        ("cp1251", ["первичный приём", "повторный осмотр", "консультация хирурга"]),
        ("cp932", ["初診の患者です", "再診と検査", "内科の診察"]),
        ("cp932", ["鈴木", "検査", "高橋"]),
        ("cp1254", ["Ayşe Yılmaz", "kontrol muayenesi", "Gülşen Doğan"]),  # noqa: RUF001
        ("gbk", ["张敏", "检查", "刘洋"]),
    ],
)
def test_a_legacy_code_page_is_guessed_with_a_warning(tmp_path, encoding, words):
    (tmp_path / "t.csv").write_bytes(
        ("visit,minutes\n" + "".join(f"{word},5\n" for word in words * 9)).encode(encoding)
    )
    with pytest.warns(CaspWarning, match="--encoding"):
        assert read_table(tmp_path / "t.csv")["visit"][:3].tolist() == words


@pytest.mark.parametrize(
    "content",
    [
        "kind,side,minutes\nTotal,left,90\nPartial,left,60\nPartial,right,30\nTotal,,45\n",
        "kind,side,minutes\nKnee,left,20\nHip,left,30\nHip,right,10\nTotal knee,left,60\n",
        "name,age,visit\nAda,unknown,new\nBo,41,follow-up\nCy,52,test\nDi,,\n",
        "name,age,weight\nAda,n/a,?\nBo,41,70\nCy,52,80\nDi,60,75\n",
        "proc,asa,age\nhip,1,50\neye,2,60\near,0,70\nhip,3,\n",
        "proc,asa,age\nhip,1,50\neye,1,60\nFull blood count,2,\nTotal knee replacement,4,71\n",
        "code,urgent,age\n101,0,50\n102,1,60\n103,0,70\n104,1,\n",
        "proc,asa,age\nknee,pending,pending\nhip,2,60\neye,3,40\near,1,30\n",
        ",proc,age\nAnn,knee,adult\nBob,hip,40\nCy,hip,50\nDi,eye,60\n",
        "minutes\n10\n20\n30\n60\n",
        "minutes\n10,5\n20,5\n30,5\n60\n",
    ],
)
@allows("If it is a total", "if it is a heading")
def test_a_job_is_never_taken_for_a_total_or_a_header(tmp_path, content):
    (tmp_path / "t.csv").write_text(content)
    assert read_table(tmp_path / "t.csv").index.tolist() == [2, 3, 4, 5]


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("Visit,Wait,Consult\nType,Time,Time", ["Visit Type", "Wait Time", "Consult Time"]),
        ("Kind,Minutes,\n,Wait,Consult", ["Kind", "Wait", "Consult"]),
        ("Daily log,,\n,,\nKind,Wait,Consult\n,(min),(min)", ["Kind", "Wait", "Consult"]),
    ],
)
def test_a_header_of_two_rows_is_found_without_hints(tmp_path, header, names):
    (tmp_path / "t.csv").write_text(header + "\nnew,1,20\nnew,2,30\nold,4,10" * 7)
    with pytest.warns(CaspWarning, match="as the header"):
        table = read_table(tmp_path / "t.csv")
    assert (list(table), len(table)) == (names, 21)


def test_a_workbooks_cells_are_read_as_shown_and_a_second_likely_sheet_is_mentioned(tmp_path):
    book = openpyxl.Workbook()
    for row in (["id", "day"], [7, dt.date(2025, 3, 1)]):
        book.active.append(row)
    book.active["A2"].number_format = "00000"
    book.copy_worksheet(book.active)
    book.save(tmp_path / "t.xlsx")
    with pytest.warns(CaspWarning, match="Sheet Copy"):
        assert read_table(tmp_path / "t.xlsx", columns=["id"]).loc[2].tolist() == ["00007", dt.date(2025, 3, 1)]


def test_too_many_rows_are_refused_before_they_are_parsed(tmp_path):
    (tmp_path / "t.csv").write_bytes(b'"\n' * 20_000_001)
    with pytest.raises(CaspError, match="at most 20,000,000 rows"):
        read_table(tmp_path / "t.csv")


@allows("as the header", "1 empty row", "if it is a heading")
def test_a_job_after_an_empty_row_is_no_note_and_a_title_with_a_columns_name_is_no_header(tmp_path):
    (tmp_path / "t.csv").write_text("Room,3,\nproc,room,age\nhip,3,50\neye,3,60\n\nknee,,\n")
    assert read_table(tmp_path / "t.csv", columns=["room"])["proc"].tolist() == ["hip", "eye", "knee"]


@pytest.mark.parametrize("subtotal", ["{day},Total,{took}", "{day} Total,,{took}", "Total for {day},,{took}"])
@pytest.mark.parametrize("spelling", ["{}", "0:{:02d}"])
@allows("totals, notes")
def test_subtotals_are_skipped_also_for_a_day_of_one_job(tmp_path, subtotal, spelling):
    lines = ["day,proc,took"]
    for day, minutes in enumerate([[9], [5, 7, 11], [20, 3], [6, 6, 8], [14, 2]], 1):
        lines += [f"{day},Total hip,{spelling.format(took)}" for took in minutes]
        lines.append(subtotal.format(day=day, took=spelling.format(sum(minutes))))
    (tmp_path / "t.csv").write_text("\n".join(lines))
    assert read_table(tmp_path / "t.csv")["proc"].tolist() == ["Total hip"] * 11


@pytest.mark.parametrize("ending", ["Total,52\nAverage,17.3\nMax,25", "Total duration,52", "Total: 3 patients,"])
@allows("totals, notes")
def test_summaries_at_the_end_are_skipped(tmp_path, ending):
    (tmp_path / "t.csv").write_text("proc,took\n" + "hip,25\neye,12\near,15\n" + ending)
    assert len(read_table(tmp_path / "t.csv")) == 3


def test_lists_and_bytes_in_parquet_become_text(tmp_path):
    pd.DataFrame({"tags": [["a"], []], "raw": [b"\xff", None]}).to_parquet(tmp_path / "t")
    assert read_table(tmp_path / "t")["tags"].tolist() == ["['a']", "[]"]


def test_a_formula_with_no_saved_value_is_refused_where_it_is_needed(tmp_path):
    pd.DataFrame({"a": [1], "b": ["=1+1"]}).to_excel(tmp_path / "t.xlsx", index=False)
    with pytest.warns(CaspWarning, match="'b' .* no saved value"):
        read_table(tmp_path / "t.xlsx", columns=["a"])
    with pytest.raises(CaspError, match="no saved value"):
        read_table(tmp_path / "t.xlsx", columns=["b"])


@pytest.mark.parametrize("shifted", ["Cy, Jr,61,20,", "Cy,61,20,5,", "Cy,Smith,61,20,"])
@pytest.mark.parametrize("ending", ["", ","])
def test_a_stray_comma_is_refused_though_it_only_fills_an_empty_column(tmp_path, shifted, ending):
    lines = ["Ann,40,10,", "Bob,50,12,late", shifted, "Di,30,9,"]
    (tmp_path / "t.csv").write_text("name,age,minutes,note\n" + "".join(f"{line}{ending}\n" for line in lines))
    with pytest.raises(CaspError, match="row 4 has more"):
        read_table(tmp_path / "t.csv")


def test_spare_commas_at_the_end_of_a_row_are_harmless(tmp_path):
    (tmp_path / "t.csv").write_text("name,age,note\nAnn,40,\nBob,50,,,\nCy,60,\n")
    assert read_table(tmp_path / "t.csv")["age"].tolist() == ["40", "50", "60"]


@pytest.mark.parametrize("mark", ['"', "''", "\u201d", "\u3003", '-"-', "Ditto", "do.", "as above"])
def test_a_ditto_mark_repeats_the_cell_above_in_the_columns_that_are_used(tmp_path, mark):
    table = pd.DataFrame({"day": ["2031-03-10", mark, mark, "2031-03-11", mark], "note": ["a", *[mark] * 4]})
    table.to_csv(tmp_path / "t.csv", index=False)
    read = read_table(tmp_path / "t.csv", columns=["Day"])
    assert read.to_dict("list") == {"day": ["2031-03-10"] * 3 + ["2031-03-11"] * 2, "note": table["note"].tolist()}
    assert group_by_columns(table, ["day"], None).labels.tolist() == [0, 0, 0, 1, 1]


@pytest.mark.parametrize(
    ("text", "options", "minutes"),
    [
        ("job;took\na;1.250\nb;2.500\n", {"decimal": ","}, [1250, 2500]),
        ("job;took\na;1,250\nb;2,500\n", {}, [1.25, 2.5]),
        ("job;took\na;1,250\nb;2,500\n", {"decimal": "."}, [1250, 2500]),
        ("job;took;fee\na;1.250;3,5\nb;2.500;4,5\n", {}, [1250, 2500]),
    ],
)
def test_a_files_decimal_mark_outlasts_a_merge_and_its_cells_stay_as_typed(tmp_path, text, options, minutes):
    (tmp_path / "t.csv").write_text(text)
    table, other = read_table(tmp_path / "t.csv", **options), pd.DataFrame({"job": ["a", "b"], "kind": "new"})
    for joined in (table, table.merge(other), other.merge(table), pd.concat([table, other[:0]])):
        assert read_durations(joined["took"]).tolist() == minutes
        assert all(f";{cell}" in text for cell in joined["took"])


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_a_stated_encoding_overrules_the_guess_but_not_a_byte_order_mark(tmp_path, suffix):
    text = {"csv": "name,age\nMichał,5\n", "json": '[{"name": "Michał"}]'}[suffix]
    for encoding in ("iso8859-2", "utf-8-sig", "utf-16"):
        (path := tmp_path / f"t.{suffix}").write_bytes(text.encode(encoding))
        assert read_table(path, encoding="iso8859-2")["name"].tolist() == ["Michał"]


@pytest.mark.parametrize("name", ["Größe", "Søren Åberg", "Françoise", "Muñoz", "O\u2019Brien"])
@allows("not UTF-8")
def test_one_accent_in_a_long_file_is_read_right(tmp_path, name):
    rows = [f"2026-03-02,{name if row == 30_000 else 'Ann Lee'},{row}\r\n" for row in range(30_001)]
    (tmp_path / "t.csv").write_bytes(("date,patient,minutes\r\n" + "".join(rows)).encode("cp1252"))
    assert read_table(tmp_path / "t.csv")["patient"].iloc[-1] == name


def test_a_zone_whose_sign_is_reversed_says_its_offset(tmp_path):
    TABLE.to_csv(tmp_path / "t.csv", index=False)
    with pytest.warns(CaspWarning, match="means UTC-0200"):
        read_table(tmp_path / "t.csv", timezone="Etc/GMT+2")
