"""Writing files and folders whole or not at all, with users' text kept as text."""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from casp_keras.core.errors import CaspError

PARTIAL_PREFIX = ".partial-"

# What a spreadsheet would run: a leading =, @, + or -, other than in a plain number or a lone sign.
_FORMULA = re.compile(r"\s*(?:[=@]|[+-](?![\d.,]*(?:[eE][+-]?\d+)?\s*$))")


def check_table_destination(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".tsv", ".xlsx") or path.is_dir():
        raise CaspError(f"The output must be a file ending in .csv, .tsv or .xlsx, but is {path}.")


def check_not_input(out: Path, source: Path) -> None:
    if out.exists() and source.exists() and out.samefile(source):
        raise CaspError(f"An input file is never overwritten, but the output is {source}. Choose another name.")


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write CSV, TSV or xlsx, by the path's extension."""
    check_table_destination(path)
    with replacing_file(path) as partial:
        if path.suffix.lower() == ".xlsx":
            _write_workbook(table, partial)
        else:
            safe = table.map(_defuse).rename(columns=_defuse)
            text = safe.to_csv(index=False, sep="\t" if path.suffix.lower() == ".tsv" else ",")
            # Excel garbles accents unless the file starts with a byte-order mark.
            partial.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


@contextmanager
def replacing_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once it is written."""
    partial = _beside(path)
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def replacing_folder(path: Path, *, marker: str) -> Iterator[Path]:
    """As `replacing_file`. A folder that is not empty is replaced only if it holds the file `marker`."""
    if path.exists() and (path.is_file() or (any(path.iterdir()) and not (path / marker).exists())):
        raise CaspError(f"{path} exists and holds no {marker}, so it is not replaced. Choose a new folder.")
    partial = _beside(path)
    try:
        yield partial
        path.mkdir(exist_ok=True)
        # Entry by entry with the marker last, so that files which the user added stay.
        for entry in sorted(partial.iterdir(), key=lambda entry: entry.name == marker):
            (path / marker).unlink(missing_ok=True)
            if (path / entry.name).is_dir():
                shutil.rmtree(path / entry.name)
            entry.replace(path / entry.name)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _beside(path: Path) -> Path:
    path.absolute().parent.mkdir(parents=True, exist_ok=True)
    return path.absolute().with_name(f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:8]}{path.suffix.lower()}")


def _defuse(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _write_workbook(table: pd.DataFrame, path: Path) -> None:
    def legal(cell: object) -> object:
        # A workbook cannot hold control characters.
        return ILLEGAL_CHARACTERS_RE.sub("\ufffd", cell) if isinstance(cell, str) else cell

    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        table.map(legal).rename(columns=legal).to_excel(writer, index=False, sheet_name="Schedule")
        for row in writer.sheets["Schedule"].iter_rows():
            for cell in row:
                if cell.data_type in ("f", "e"):
                    cell.data_type = "s"
