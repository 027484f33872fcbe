"""A table in a file that several processes add rows to, and that people edit by hand in between."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import filelock
import pandas as pd

from casp_keras.core.errors import CaspError, withholding_warnings
from casp_keras.files.appending import with_more_lines
from casp_keras.files.cells.columns import in_words, without_dittos
from casp_keras.files.conventions import Conventions
from casp_keras.files.formats.detection import TextFile, binary_format
from casp_keras.files.formats.text_files import read_text
from casp_keras.files.formats.workbooks import holds, read_workbook
from casp_keras.files.grids import rows_under
from casp_keras.files.reading import with_conventions
from casp_keras.files.replacing import check_writable, replacing_file
from casp_keras.files.writing import as_bytes

DIARY_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm")
_SECONDS_TO_WAIT = 300


@dataclass(frozen=True, eq=False)
class SharedTable:
    """A shared file as it was read. `table` has every row, even those a filter hides; none if the file is missing."""

    path: Path
    table: pd.DataFrame
    _as_read: bytes
    _with_rows: Callable[[pd.DataFrame], bytes]

    @classmethod
    def read(
        cls, path: Path, columns: Sequence[Hashable], conventions: Conventions, key: Sequence[str] = ()
    ) -> "SharedTable":
        """Read the table that has the `columns`, by the user's `conventions`. No other sheet may have all of `key`."""
        as_read = _bytes_of(path)
        wanted = [str(name) for name in columns]
        kind = binary_format(path) if as_read else None
        if path.suffix.lower() not in DIARY_SUFFIXES[: None if as_read else -1] or kind not in (None, "xlsx"):
            raise CaspError(f"A diary is a .csv, .tsv or .xlsx file, but {path} is none. Save it as one.")
        conventions = replace(conventions, folder=str(path.absolute().parent), delimiter=None)
        table = pd.DataFrame()
        with_rows: Callable[[pd.DataFrame], bytes] = partial(as_bytes, path=path, encoding=conventions.encoding)
        if kind == "xlsx":
            # openpyxl is slow to load.
            from casp_keras.files.formats.xlsx import xlsx_sheets
            from casp_keras.files.workbook_writer.archive import Archive
            from casp_keras.files.workbook_writer.diary_sheet import DiarySheet

            with withholding_warnings(), xlsx_sheets(path) as sheets:
                found = read_workbook(sheets, path, wanted, None)
                others = [one.title for one in sheets if key and one is not found.sheet and holds(one, key)]
            if rivals := found.rivals or others:
                titles = in_words([repr(title) for title in (found.sheet.title, *rivals)])
                raise CaspError(
                    f"A diary is one sheet, but {path} has {titles}. Put all bookings on one, or hide the others."
                )
            sheet = DiarySheet(path, Archive(as_read), found)
            table = rows_under(sheet.grid, found.header)
            with_rows = sheet.with_rows
        elif as_read and (text := read_text(file := TextFile.read(path, conventions.encoding), wanted)).header.rows:
            conventions = replace(conventions, delimiter=text.delimiter)
            table = rows_under(text.cells, text.header)
            with_rows = partial(with_more_lines, file, text)
        return cls(path, with_conventions(without_dittos(table, wanted), conventions), as_read, with_rows)

    def add(self, rows: pd.DataFrame) -> None:
        """Add all of the rows or none. Hold the file's lock from before `read` until this returns."""
        with replacing_file(self.path, is_shared=True) as partial_file:
            partial_file.write_bytes(self._with_rows(rows))
            _refuse_if_open(self.path)
            if _bytes_of(self.path) != self._as_read:
                raise CaspError(f"Another program has just changed {self.path}, so nothing was added. Try again.")


def lock_of(path: Path) -> Path:
    return path.resolve().with_name(f".{path.resolve().name}.lock")


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait for this file's lock, and hold it. The system releases the lock of a process that is killed."""
    check_writable(path)
    _refuse_if_open(path)
    try:
        # Whoever may change the file has to be able to lock it.
        with filelock.FileLock(lock_of(path), _SECONDS_TO_WAIT, mode=0o666):
            yield
    except filelock.Timeout as error:
        minutes = _SECONDS_TO_WAIT // 60
        raise CaspError(f"Another command has been writing to {path} for {minutes} minutes. Try again.") from error


def _refuse_if_open(path: Path) -> None:
    """Look for the mark that Excel or LibreOffice leaves beside an open file, or beside a link to it."""
    marks = [one.with_name(form.format(one.name)) for one in (path, path.resolve()) for form in ("~${}", ".~lock.{}#")]
    if mark := next(filter(Path.exists, marks), None):
        raise CaspError(
            f"{path} is open in a spreadsheet, whose next save would undo new bookings, so nobody was booked. "
            f"Close it. If nobody has it open, delete the stale mark {mark}."
        )


def _bytes_of(path: Path) -> bytes:
    return path.read_bytes() if path.exists() else b""
