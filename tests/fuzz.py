"""Feeds the parsers mangled input, and reports any exception but `CaspError`: `python -m tests.fuzz [CASES [FIRST]]`.

A case that hangs ends the run with its traceback.
"""

import faulthandler
import random
import sys
import tempfile
import traceback
import warnings
from contextlib import suppress
from pathlib import Path

import pandas as pd

import casp_keras as casp
from casp_keras.files.cells.numbers import to_numbers
from casp_keras.files.cells.times import clock_minutes
from casp_keras.files.conventions import Conventions
from casp_keras.forecast.features import Feature
from casp_keras.logs.sessions import group_by_columns

NUMBERS = ["12", "-0.5", "1,234.5", "1.234,5", "1 234", "1'000", "1e308", ">89", "$5", "yes", "NULL", "45747.375", ".5"]
TIMES = [
    "9:05",
    "11:59:59.5 PM",
    "2025-03-30T02:30:00+01:00",
    "31.12.99 9h05",
    "March 3, 2025",
    "09:00-09:30",
    "03:27 +1",
]
TIMES += [
    "9999-12-31 23:59Z",
    "0001-01-01 01:00+14:00",
    "1d 2h 3m",
    "PT1.5S",
    "20250613T210500",
    "2025年1月2日",
    "45747.375",
]
WORDS = [
    "kind",
    "minutes",
    "Total",
    "Room 1 (2)",
    "(min)",
    "---",
    "```",
    "",
    "",
    "sep=;",
    '"',
    "'=a",
    '{"a":[1]}',
    "Page 1",
]
PIECES = [
    *"0123456789.,:;-+/ \t\n\r\"'|()etzhdpm%",
    "\0",
    "\u0663",
    "\u00b2",
    "\uff11",
    "\u00a0",
    "\u0130",
    "\u2212",
    "jan",
    "inf",
]
_SECONDS = 20


def mangled(text, rng):
    for _ in range(rng.choice([0, 0, 1, 1, 2, 5])):
        first = rng.randint(0, len(text))
        last = min(first + rng.choice([0, 0, 1, 3]), len(text))
        piece = rng.choice([rng.choice(PIECES), "", text[first:last] * 2, rng.choice(TIMES)[:8]])
        text = text[:first] + piece * rng.choice([1] * 12 + [30, 3000]) + text[last:]
    return text


def column(samples, rng):
    samples = rng.sample(samples, rng.choice([1, 2, 5]))
    cells = pd.Series(
        [mangled(rng.choice(samples), rng) if rng.random() < 0.3 else rng.choice(samples) for _ in range(12)]
    )
    choices = {"decimal": [".", ","], "date_order": ["dmy", "ymd"], "timezone": ["Australia/Sydney", "UTC"]}
    return Conventions(**{name: rng.choice([None, None, *values]) for name, values in choices.items()}).attach(cells)


def as_feature(cells):
    return [feature.read(cells) for feature in Feature.of_column(cells)]


def numbers(rng):
    cells = column(NUMBERS, rng)
    yield lambda: to_numbers(cells, booleans=True, bounds=True)
    yield lambda: casp.read_durations(cells, errors="coerce")
    yield lambda: as_feature(cells)


def times(rng):
    start, end = column(TIMES, rng), column(TIMES, rng)
    yield lambda: casp.durations_between(start, end, errors="coerce")
    yield lambda: casp.read_durations(start, errors="coerce")
    yield lambda: group_by_columns(start.to_frame("at"), ["at"], "at")
    yield lambda: as_feature(end)
    yield lambda: clock_minutes(start[0])


def headers(rng):
    width, delimiter = rng.randint(1, 5), rng.choice(",;\t|")
    pools = [rng.choice([WORDS, WORDS, NUMBERS, TIMES]) for _ in range(width)]
    rows = [
        [rng.choice(pool if row else WORDS) for pool in pools][: rng.choice([1, 9, 9, 9])]
        for row in range(rng.randrange(12))
    ]
    text = "\n".join(delimiter.join(cell.replace(delimiter, " ").replace('"', "") for cell in row) for row in rows)
    with tempfile.TemporaryDirectory() as folder:
        encoding = rng.choice(["utf-8", "utf-8", "utf-16", "cp1252", "cp932"])
        (path := Path(folder, "table")).write_bytes(mangled(text, rng).encode(encoding, "replace"))
        yield lambda: casp.read_table(path, columns=rng.sample(WORDS, rng.randrange(3)))


FUZZERS = {"numbers": numbers, "times": times, "headers": headers}


def fuzz(parser, seeds):
    """A report of each case that fails."""
    for seed in seeds:
        for attempt in FUZZERS[parser](random.Random(seed)):
            try:
                with warnings.catch_warnings(), suppress(casp.CaspError):
                    warnings.simplefilter("ignore")
                    attempt()
            except Exception:
                yield f"{parser}, seed {seed}:\n{traceback.format_exc(-4)}"


def main(cases=10_000, first=0):
    failures = 0
    for seed in range(int(first), int(first) + int(cases)):
        faulthandler.dump_traceback_later(_SECONDS, exit=True)
        for report in (report for parser in FUZZERS for report in fuzz(parser, [seed])):
            failures += 1
            print(report, flush=True)
    faulthandler.cancel_dump_traceback_later()
    print(f"{failures} failures in {cases} cases for each of: {', '.join(FUZZERS)}.")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
