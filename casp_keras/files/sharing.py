"""A table in a file that several processes add rows to, and that people edit by hand in between."""

import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import filelock
import pandas as pd

from casp_keras.core.errors import CaspError, warn, withholding_warnings
from casp_keras.files.appending import append_to_text, append_to_workbook
from casp_keras.files.cells.columns import in_words
from casp_keras.files.conventions import Conventions
from casp_keras.files.formats.detection import format_of
from casp_keras.files.formats.text_files import read_text
from casp_keras.files.formats.workbooks import read_workbook
from casp_keras.files.formats.xlsx import xlsx_sheets
from casp_keras.files.grids import rows_under
from casp_keras.files.reading import with_conventions
from casp_keras.files.replacing import replacing_file
from casp_keras.files.writing import write_table

_SECONDS_TO_WAIT = 300


@dataclass(frozen=True, eq=False)
class SharedTable:
    """The `table` has every row under the header, also those that a filter hides. A missing file has none."""

    path: Path
    table: pd.DataFrame
    _as_read: bytes
    _append: Callable[[pd.DataFrame, Path], None]

    @classmethod
    def read(cls, path: Path, columns: Sequence[Hashable], conventions: Conventions) -> "SharedTable":
        """`columns` help to find the header, and `conventions` has what the user has stated."""
        if path.suffix.lower() not in (".csv", ".tsv", ".xlsx") or path.is_dir():
            raise CaspError(f"The diary must be a file ending in .csv, .tsv or .xlsx, but is {path}.")
        as_read, wanted = _bytes_of(path), [str(name) for name in columns]
        conventions = replace(conventions, folder=str(path.absolute().parent), delimiter=None)
        table, append, kind = pd.DataFrame(), write_table, format_of(path) if as_read else None
        if kind == "text":
            text = read_text(path, wanted, None)
            conventions = replace(conventions, delimiter=text.delimiter)
            if text.header.rows:
                table, append = rows_under(text.cells, text.header), partial(append_to_text, path, text)
        elif kind == "xlsx":
            with withholding_warnings(), xlsx_sheets(path) as sheets:
                sheet = read_workbook(sheets, path, wanted, None)
            if sheet.rivals:
                sheets_in_words = in_words([repr(title) for title in (sheet.title, *sheet.rivals)])
                raise CaspError(f"A diary is one sheet, but {path} has {sheets_in_words}. Put all bookings on one.")
            if sheet.header.rows:
                table, append = rows_under(sheet.cells, sheet.header), partial(append_to_workbook, path, sheet)
        elif kind is not None:
            raise CaspError(f"Rows are added to CSV, TSV and xlsx files, but {path} is {kind}. Save it as one.")
        return cls(path, with_conventions(table, conventions), as_read, append)

    def add(self, rows: pd.DataFrame) -> None:
        """All of them or none. Hold the file's lock from before `read` until this returns."""
        marks = (self.path.with_name(f"~${self.path.name}"), self.path.with_name(f".~lock.{self.path.name}#"))
        if any(mark.exists() for mark in marks):
            warn(f"{self.path} seems to be open in a spreadsheet. Close it without saving, or the new rows are lost.")
        with replacing_file(self.path) as partial_file:
            self._append(rows, partial_file)
            if _bytes_of(self.path) != self._as_read:
                raise CaspError(f"Another program has just changed {self.path}, so nothing was added. Try again.")


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait until no other process holds this file's lock. The system releases that of a process that is killed."""
    target = Path(os.path.realpath(path))
    try:
        # Whoever may change the file has to be able to lock it.
        with filelock.FileLock(target.with_name(f".{target.name}.lock"), _SECONDS_TO_WAIT, mode=0o666):
            yield
    except filelock.Timeout as error:
        minutes = _SECONDS_TO_WAIT // 60
        raise CaspError(f"Another command has been booking into {path} for {minutes} minutes. Try again.") from error


def _bytes_of(path: Path) -> bytes:
    return path.read_bytes() if path.exists() else b""
