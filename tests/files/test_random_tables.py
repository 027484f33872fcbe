"""Random tables in random conventions: each gives back its values, or a `CaspError`."""

import csv
import datetime as dt
import io
import random
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import casp_keras as casp
from casp_keras.files.cells.numbers import to_numbers
from casp_keras.files.cells.times import Times, only_reading
from tests.fuzz import FUZZERS, fuzz

WORDS = [
    "new",
    "contrôle",
    "a, b",
    "a;b",
    'say "x"',
    "two\nlines",
    "Total knee",
    "007",
    "=1+1",
    "Größe",
    "a|b",
    "Room 1",
]
STAMPS = [
    "%Y-%m-%d %H:%M",
    "%d.%m.%Y %H:%M:%S",
    "%m/%d/%Y %I:%M %p",
    "%d/%m/%y %H:%M",
    "%d-%b-%Y %H.%M.%S",
    "%Y%m%dT%H%M%S",
]
SPANS = ["{0}", "{1}:{2:02d}:00", "{1}h {2}m", "PT{1}H{2}M", "{0} min"]
GAPS = ["", "NULL", "\\N", "-", "n/a", "NaN"]
EPOCH = dt.datetime(1970, 1, 1)


def random_jobs(rng):
    first = dt.datetime(2020, 1, 1) + dt.timedelta(days=rng.randrange(2000))
    return [
        {
            "kind": rng.choice(WORDS),
            "start": first + dt.timedelta(minutes=rng.randrange(60_000)),
            "took": rng.randrange(1, 240),
            "fee": None if rng.random() < 0.1 else rng.randrange(-1000, 500_000) / 100,
        }
        for _ in range(rng.randint(3, 60))
    ]


def as_typed(jobs, rng):
    stamp, span, gap = rng.choice(STAMPS), rng.choice(SPANS), rng.choice(GAPS)
    marks = str.maketrans(
        dict(zip(",.", rng.choice([(",", "."), (".", ","), (" ", ","), ("'", "."), ("", ",")]), strict=True))
    )
    return [
        job
        | {
            "start": job["start"].strftime(stamp),
            "took": span.format(job["took"], *divmod(job["took"], 60)),
            "fee": gap if job["fee"] is None else f"{job['fee']:,.2f}".translate(marks),
        }
        for job in jobs
    ]


def write(path, jobs, rng):
    form, names = rng.choice(["csv", "csv", "csv", "xlsx", "parquet", "json"]), rng.sample(list(jobs[0]), 4)
    cells = as_typed(jobs, rng) if form in ("csv", "json") or rng.random() < 0.5 else jobs
    if form == "parquet":
        return pd.DataFrame(cells)[names].to_parquet(path)
    if form == "json":
        return pd.DataFrame(cells)[names].to_json(path, orient="records", lines=rng.random() < 0.5)
    rows = [names, *([job[name] for name in names] for job in cells)]
    if rng.random() < 0.3:
        rows.insert(rng.randrange(2, len(rows)), rng.choice([[], names, ["-----"]]))
    rows = [*rng.choice([[], [["Clinic log"], []]]), *rows, *rng.choice([[], [[], ["End of report"]], [["(9 rows)"]]])]
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for row in book.active.iter_rows():
            for cell in row:
                cell.data_type = "s" if cell.data_type == "f" else cell.data_type
        return book.save(path)
    dialect = {"delimiter": rng.choice(",;\t|"), "lineterminator": rng.choice(["\n", "\r\n"])}
    csv.writer(text := io.StringIO(), quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), **dialect).writerows(rows)
    return path.write_bytes(text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))


def read(path, rng):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", casp.CaspWarning)  # Of titles, notes and code pages.
        table = casp.read_table(path, columns=rng.choice([[], ["kind", "took"]]))
    return {
        "kind": table["kind"].tolist(),
        "start": only_reading(list(Times.required(table["start"]).wall.values()), table["start"]),
        "took": casp.read_durations(table["took"]).to_numpy(),
        "fee": to_numbers(table["fee"])[0],
    }


@pytest.mark.parametrize("batch", range(5))
def test_a_random_table_gives_back_its_values_or_an_error(batch, tmp_path):
    refused = 0
    for seed in range(50 * batch, 50 * batch + 50):
        jobs = random_jobs(rng := random.Random(seed))
        write(tmp_path / "table", jobs, rng)
        expected = {name: [np.nan if job[name] is None else job[name] for job in jobs] for name in jobs[0]}
        expected["start"] = [(start - EPOCH) // dt.timedelta(minutes=1) for start in expected["start"]]
        try:
            np.testing.assert_equal(read(tmp_path / "table", rng), expected, f"seed {seed}")
        except casp.CaspError as error:
            assert "day and month" in str(error), seed  # noqa: PT017
            refused += 1
    assert refused <= 5


@pytest.mark.parametrize("parser", FUZZERS)
def test_a_little_fuzzing_finds_nothing(parser):
    assert list(fuzz(parser, range(40))) == []
