import gzip
import io
import json
import zipfile

import pandas as pd
import pytest

import casp_keras as casp
from casp_keras import CaspError, CaspWarning, read_table

VISITS = [
    {
        "resourceType": "Encounter",
        "type": [{"text": kind}],
        "period": {"start": f"2025-05-05T{hour}:00:00Z", "end": f"2025-05-05T{hour}:{took}:00Z"},
    }
    for kind, hour, took in (("new", 10, 25), ("check", 11, 10))
]


def archive_of(member):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr(member, "")
    return packed.getvalue()


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b'\xef\xbb\xbf\r\n<html xmlns:x="urn"><table><tr><td>a,b', "HTML"),
        ("<TABLE><tr><td>1".encode("utf-16"), "HTML"),
        (b'<?xml version="1.0"?>\n<Workbook>', "XML"),
        (archive_of("content.xml"), "ods"),
        (archive_of("xl/workbook.bin"), "xlsb"),
        (archive_of("log.csv"), "unpack it if it is an archive"),
        (gzip.compress(b"a,b\n1,2", mtime=0), "packed"),
        (b"ARROW1\0\0", "another kind"),
        (b"%PDF-1.7\n", "PDF"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "xls workbook.*password"),
        (b'{"a": {"0": 1}, "b": {"0": 2}}', "JSON.*records"),
        (b'{"a": 1}\n{"a": ', "JSON.*line 2"),
        (b"[" * 100_000, "JSON"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_refused_whatever_the_extension(tmp_path, content, name):
    (tmp_path / "t.xls").write_bytes(content)
    with pytest.raises(CaspError, match=name):
        read_table(tmp_path / "t.xls")


@pytest.mark.parametrize("header", ["[id],[kind]", "<id>,<kind>", "{id},{kind}"])
def test_a_header_in_brackets_is_still_csv(tmp_path, header):
    (tmp_path / "t.csv").write_text(f"{header}\n1,new\n")
    assert list(read_table(tmp_path / "t.csv")) == header.split(",")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        json.dumps(VISITS, indent=2),
        "\r\n".join(map(json.dumps, VISITS)) + "\r\n",
        json.dumps({"total": 2, "data": VISITS}),
        json.dumps({"resourceType": "Bundle", "entry": [{"resource": visit} for visit in VISITS]}),
    ],
    ids=["list", "lines", "wrapped", "bundle"],
)
def test_json_records_are_read_with_dotted_names(tmp_path, text, encoding):
    (tmp_path / "t").write_bytes(text.encode(encoding))
    table = read_table(tmp_path / "t")
    assert table["type.text"].to_dict() == {1: "new", 2: "check"}
    assert casp.durations_between(table["period.start"], table["period.end"]).tolist() == [25, 10]


def test_the_patients_of_a_bundle_are_no_jobs(tmp_path):
    entries = [{"resource": one} for one in ({"resourceType": "Patient"}, *VISITS)]
    (tmp_path / "t").write_text(json.dumps({"resourceType": "Bundle", "entry": entries}))
    with pytest.warns(CaspWarning, match="left out: Patient"):
        assert read_table(tmp_path / "t").index.tolist() == [2, 3]


def test_small_files_that_would_fill_the_memory_are_refused(tmp_path):
    (tmp_path / "csv").write_text(",".join(f"c{column}" for column in range(5000)) + "\nx" * 100_000)
    (tmp_path / "json").write_text(json.dumps([{f"c{row}": 1} for row in range(16_000)]))
    pd.DataFrame({"note": pd.Categorical.from_codes([0] * 10_000, ["x" * 10**6])}).to_parquet(tmp_path / "parquet")
    for path in tmp_path.iterdir():
        with pytest.raises(CaspError, match="would unpack"):
            read_table(path)


def test_of_several_lists_the_one_with_the_wanted_columns_is_read(tmp_path):
    (tmp_path / "t").write_text(json.dumps({"meta": [{"name": "a"}] * 3, "result": {"visits": VISITS}}))
    with pytest.warns(CaspWarning, match=r"list 'result\.visits'"):
        assert len(read_table(tmp_path / "t", columns=["period.start"])) == 2
