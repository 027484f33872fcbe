"""One log, saved in many ways. Each must give the clean file's schedule, or a message that names the cause."""

import datetime as dt
import io
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import casp_keras as casp
from tests.support.warned import allows

FEATURES = "visit,age,interpreter,fee,begin"
FLAGS = {"--duration": "minutes", "--session": "date", "--order": "begin", "--features": FEATURES}
SPAN = {"--duration": None, "--start": "begin", "--end": "finish"}


def make_log():
    log, rng = casp.generate_clinic_log(16, seed=2).drop(columns="patient"), np.random.default_rng(0)
    log = log.groupby("date").head(6).reset_index(drop=True)
    log["visit"] = log["visit"].replace({"follow-up": "contrôle", "minor procedure": "Total knee, left"})
    log["age"], log["fee"] = log["age"].clip(upper=75), rng.choice([650, 950, 1200, 2400], len(log))
    log["minutes"] = (2 * log["minutes"] * (1 + log["fee"] / 2000)).round() / 2
    finish = pd.to_timedelta(log.groupby("date")["minutes"].cumsum() + 480, "min")
    log["date"] = pd.to_datetime(log["date"])
    log["finish"] = log["date"] + finish
    log["begin"] = log["finish"] - pd.to_timedelta(log["minutes"], "min")
    return log.assign(date=log["date"].dt.date)


LOG = make_log()


def text(log=LOG, *, encoding="utf-8", above="", below="", edit=str, **options):
    return edit(above + log.to_csv(index=False, **options) + below).encode(encoding)


def workbook(log=LOG, *, above=(), header=None, below=(), cover=False, edit=lambda sheet: None):
    book = openpyxl.Workbook()
    if cover:
        for row in (["Report", "Clinic"], ["date", "2025-01-31"], ["by", "office"]):
            book.active.append(row)
    sheet = book.create_sheet("Data") if cover else book.active
    for row in (*above, *(header or [list(log)]), *log.astype(object).itertuples(index=False), *below):
        sheet.append(list(row))
    edit(sheet)
    book.save(file := io.BytesIO())
    return file.getvalue()


def dates(spelling):
    stamps = {name: LOG[name].dt.strftime(spelling) for name in ("begin", "finish")}
    return text(LOG.assign(date=stamps["begin"], **stamps))


def clock(minutes):
    return f"{minutes // 60:.0f}:{minutes % 60 // 1:02.0f}" + (":30" if minutes % 1 else "")


def merge_days(sheet):
    for rows in LOG.groupby("date").indices.values():
        sheet.merge_cells(f"A{rows[0] + 2}:A{rows[-1] + 2}")


def with_subtotals():
    days = [
        pd.concat([day, pd.DataFrame({"date": [f"{date} Total"], "minutes": day["minutes"].sum()})])
        for date, day in LOG.groupby("date")
    ]
    return text(pd.concat(days), below=f"Grand Total,,,,{LOG['minutes'].sum()}\n")


def second_row(row):
    return lambda content: content.replace("\n", f"\n{row}\n", 1)


SERIAL = {name: (LOG[name] - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1) for name in ("begin", "finish")}
TOTAL = LOG["minutes"].sum()
SAME = {
    "tsv": (text(sep="\t"), {}),
    "semicolons and decimal commas": (text(sep=";", decimal=","), {}),
    "quoted decimal commas": (text(decimal=","), {}),
    "sep line": (text(sep=";", above="sep=;\n"), {}),
    "bom": (text(encoding="utf-8-sig"), {}),
    "utf-16": (text(encoding="utf-16", sep="\t"), {}),
    "utf-16 without a bom": (text(encoding="utf-16-le"), {}),
    "cp1252": (text(encoding="cp1252"), {}),
    "cp850, stated": (text(encoding="cp850"), {"--encoding": "cp850"}),
    "decomposed accents": (text(edit=lambda content: unicodedata.normalize("NFD", content)), {}),
    "crlf": (text(lineterminator="\r\n"), {}),
    "cr": (text(lineterminator="\r"), {}),
    "titles": (text(above="Clinic log, January; all rooms\nPrinted,2025-02-01\n\n"), {}),
    "groups over the header": (text(above="When,Patient,,,Result,,Clock,\n"), {}),
    "units under the header": (text(edit=second_row(",,years,,(min),[CHF],,")), {}),
    "symbols under the header": (text(edit=second_row(",,-,,-,$,,")), {}),
    "currency": (text(LOG.assign(fee=LOG["fee"].map("${:,.2f}".format))), {}),
    "empty rows": (text(edit=second_row("\n,,,,,,,"), below="\n\n"), {}),
    "repeated header": (text(LOG[:50], below=LOG[50:].to_csv(index=False)), {}),
    "totals": (text(below=f"Total,,,,{TOTAL},,,\n\nSource: booking system\n"), {}),
    "totals and means": (text(below=f"Sum:,,,,{TOTAL},,,\nAverage,,54,,25.1,,,\n"), {}),
    "totals with no label": (text(below=f",,,,{TOTAL},,,\n"), {}),
    "subtotals": (with_subtotals(), {}),
    "parquet": (LOG.to_parquet(), {}),
    "parquet with time spans": (LOG.assign(minutes=pd.to_timedelta(LOG["minutes"], "min")).to_parquet(), {}),
    "xlsx": (workbook(), {}),
    "second sheet, title, totals": (
        workbook(cover=True, above=[["Log"], []], below=[["TOTAL", *[None] * 3, TOTAL]]),
        {},
    ),
    "merged days": (workbook(edit=merge_days), {}),
    "names split over two rows": (
        workbook(header=[[*LOG.columns[:4], "Consult", *LOG.columns[5:]], [*[None] * 4, "Time"]], below=[[]]),
        {"--duration": "consult time"},
    ),
    "case and spaces": (text(LOG.assign(visit=" " + LOG["visit"].str.upper()).rename(columns=" {} ".format)), {}),
    "booleans": (text(LOG.assign(interpreter=LOG["interpreter"] == "yes", age=LOG["age"] + 0.0)), {}),
    "thousands commas": (text(LOG.assign(fee=LOG["fee"].map("{:,}".format))), {}),
    "thousands points": (
        text(LOG.assign(fee=LOG["fee"].map("{:_}".format).str.replace("_", ".")), sep=";", decimal=","),
        {},
    ),
    "thousands spaces": (text(LOG.assign(fee=LOG["fee"].map("{:_.2f}".format).str.replace("_", "\u202f"))), {}),
    "bounded ages": (text(LOG.assign(age=LOG["age"].astype(str).replace("75", ">75"))), {}),
    "seconds": (text(LOG.assign(minutes=(60 * LOG["minutes"]).map("{:,.0f}".format))), {"--unit": "seconds"}),
    "H:MM and H:MM:SS": (text(LOG.assign(minutes=LOG["minutes"].map(clock))), {}),
    "with units": (text(LOG.assign(minutes=LOG["minutes"].map("{} min".format))), {}),
    "time cells": (
        workbook(LOG.assign(minutes=[(dt.datetime.min + dt.timedelta(minutes=m)).time() for m in LOG["minutes"]])),
        {},
    ),
    "span cells": (workbook(LOG.assign(minutes=pd.to_timedelta(LOG["minutes"], "min"))), {}),
    "start and end": (text(), SPAN),
    "an end with no date": (text(LOG.assign(finish=LOG["finish"].dt.time)), SPAN),
    "serial numbers": (text(LOG.assign(a=SERIAL["begin"], b=SERIAL["finish"])), SPAN | {"--start": "a", "--end": "b"}),
    "day first": (dates("%d.%m.%Y %H:%M:%S"), SPAN),
    "month first": (dates("%m/%d/%y %I:%M:%S %p"), SPAN),
    "month names": (dates("%a %d %b %Y, %H:%M:%S"), SPAN),
    "offsets": (dates("%Y-%m-%dT%H:%M:%S+09:00"), SPAN),
    "rows out of order": (text(LOG.sort_values(["date", "minutes"])), {}),
    "skipped rows": (text(below="2025-01-07,x,1,no,,1,,\n2025-01-07,x,1,no,-4,1,,\n"), {"--skip-bad-rows": ""}),
}


def fit(run_casp, folder, content, flags):
    (folder / "log").write_bytes(content)
    words = [word for flag, value in (FLAGS | flags).items() if value is not None for word in (flag, value) if word]
    return run_casp("fit", folder / "log", *words, "--method", "ridge-saa", "--out", folder / "model")


@pytest.fixture(scope="module")
def clean():
    policy = casp.RegressionSAA(session="date", order="begin", features=FEATURES.split(","))
    return policy.fit(LOG, "minutes").predict(LOG)


@pytest.mark.parametrize("form", SAME)
@allows(
    "is not UTF-8", "as the header", "taken as that number", "empty row", "totals, notes", "rows that cannot be used"
)
def test_a_messy_file_gives_the_clean_schedule_as_a_log_and_as_a_list(form, clean, run_casp, tmp_path):
    code, printed, error = fit(run_casp, tmp_path, *SAME[form])
    assert code == 0, error
    assert f"16 sessions and {len(LOG)} jobs" in printed
    assert_allclose(casp.load(tmp_path / "model").predict(LOG), clean, rtol=5e-3)  # SAA stops within a tolerance.

    if form not in ("cp850, stated", "rows out of order", "skipped rows"):
        assert run_casp("schedule", tmp_path / "model", tmp_path / "log", "--out", tmp_path / "out.csv")[0] == 0
        assert_allclose(pd.read_csv(tmp_path / "out.csv")["allowance"], clean, rtol=1e-3)


EARLY = LOG[LOG["date"] < dt.date(2025, 1, 13)]
EITHER_WAY = text(EARLY.assign(begin=EARLY["begin"].dt.strftime("%d/%m/%Y %H:%M")))
REFUSED = {
    "day or month": (EITHER_WAY, {}, "--date-order"),
    "decimals or thousands": (
        text(LOG.assign(minutes=LOG["minutes"].map("{:.3f}".format).str.replace(".", ","))),
        {},
        "--decimal",
    ),
    "bad rows": (text(LOG.assign(minutes=LOG["minutes"].mask(LOG.index % 20 == 1, -1))), {}, "rows 63 and 83"),
    "end before start": (text(LOG.assign(finish=LOG["finish"].mask(LOG.index == 5, LOG["begin"][0]))), SPAN, "row 7"),
    "near miss": (text(above="A title\n"), {"--duration": "minuts"}, "Did you mean 'minutes'"),
    "one huge session": (text(pd.concat([LOG] * 521).assign(date="all")), {}, "wrong --session"),
    "cut workbook": (workbook()[:3000], {}, "cannot be read as an xlsx"),
    "cut parquet": (LOG.to_parquet()[:3000], {}, "cannot be read as Parquet"),
    "damaged xls": (b"\xd0\xcf\x11\xe0" + bytes(100), {}, "cannot be read as an xls "),
    "wrong encoding": (text(encoding="cp1252"), {"--encoding": "utf-8"}, "is not utf-8"),
    "one stray byte": (text() + b"2025-01-07,\xe9", {}, f"Line {len(LOG) + 2} of"),
    "wrong zone": (text(), {"--timezone": "Mars"}, "Europe/Zurich"),
}


@pytest.mark.parametrize("form", REFUSED)
@allows("as the header")
def test_what_cannot_be_read_for_sure_is_refused_with_its_cause(form, run_casp, tmp_path):
    content, flags, cause = REFUSED[form]
    code, _, error = fit(run_casp, tmp_path, content, flags)
    assert code == 1
    assert cause in error
    assert not (tmp_path / "model").exists()


def test_a_stated_date_order_is_remembered_for_the_list(run_casp, tmp_path):
    assert fit(run_casp, tmp_path, EITHER_WAY, {"--date-order": "dmy"})[0] == 0
    model = casp.load(tmp_path / "model")
    assert_allclose(model.predict(tmp_path / "log"), model.predict(EARLY.assign(begin=EARLY["begin"].dt.floor("min"))))


PUBLIC = {
    "clinic/consultations.csv": (5241, 305, "--duration ServTime --unit seconds --session Session", "Visit.No,Address"),
    "charging/Session_data.xlsx": (
        1878,
        None,
        "--duration|Stay (min)|--session|CCS,Arrival|--order|Arrival",
        "Arrival",
    ),
    "outpatient/Statistics without outlier.xlsx": (
        1243,
        125,
        "--duration|Consult Time|--jobs-per-session|10|--sheet|Total",
        "Visit Type",
    ),
    "theatre/2022_Q1_OR_Utilization.csv": (
        2172,
        496,
        "--start|Wheels In|--end|Wheels Out|--session|Date,OR Suite",
        "CPT Code,Date",
    ),
}


@pytest.mark.release
@pytest.mark.parametrize("name", PUBLIC)
@allows("as the header", "empty row", "Give --turnover")
def test_the_public_tables_fit_and_schedule_as_they_are(name, public_data, run_casp, tmp_path):
    jobs, sessions, flags, features = PUBLIC[name]
    flags, model = flags.split("|" if "|" in flags else " "), tmp_path / "model"
    code, printed, error = run_casp(
        "fit", public_data / name, *flags, "--features", features, "--method", "linear", "--out", model
    )
    assert code == 0, error
    assert f"{sessions or ''} sessions and {jobs:,} jobs" in printed
    sheet = flags[-2:] if "--sheet" in flags else []
    code, _, error = run_casp("schedule", model, public_data / name, *sheet, "--out", tmp_path / "out.xlsx")
    assert code == 0, error
    assert len(pd.read_excel(tmp_path / "out.xlsx", engine="openpyxl")["allowance"].dropna()) == jobs
