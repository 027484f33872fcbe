"""A log that lies in several files, read a block of whole sessions at a time."""

import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from pathlib import Path

import pandas as pd

from casp_keras.core.errors import CaspError
from casp_keras.files.cells.columns import find_column
from casp_keras.files.conventions import Conventions
from casp_keras.files.folders import find_files, partitions, with_partitions
from casp_keras.files.formats.detection import binary_format
from casp_keras.files.formats.parquet import parquet_blocks
from casp_keras.files.reading import with_conventions
from casp_keras.files.rights import denied_by
from casp_keras.logs.log import Log

_ROWS_PER_BLOCK = 50_000
# A session that begins this near to a block's end may go on in the next.
SESSION_REACH = 5000

Source = str | PathLike[str] | Sequence[str | PathLike[str]]
# A function that yields a file's blocks, given its path, the rows in a block and a function that picks columns.
ReadsBlocks = Callable[[Path, int, Callable[[list[str]], list[str]]], Iterator[pd.DataFrame]]


@dataclass(frozen=True, eq=False)
class Shards:
    """Parquet or TFRecord files. `columns` are those to read, or None for all, and `choose` picks the rows."""

    paths: list[Path]
    read_records: ReadsBlocks
    columns: Sequence[Hashable] | None = None
    conventions: Conventions = field(default_factory=Conventions)
    choose: Callable[[pd.DataFrame], pd.DataFrame] | None = None

    @classmethod
    def find(cls, source: Source, read_records: ReadsBlocks) -> "Shards":
        """Find the shards in files, folders and patterns. What Spark and TFDS write beside them is passed over."""
        if not isinstance(source, str | PathLike | list | tuple):
            raise CaspError(f"Shards are files, a folder or a pattern, but got a {type(source).__name__}. Use fit.")
        names = [source] if isinstance(source, str | PathLike) else source
        return cls(list(dict.fromkeys(path for name in names for path in find_files(os.fspath(name)))), read_records)

    def first_table(self) -> pd.DataFrame:
        for path in self.paths:
            if (table := next(self._tables(path), None)) is not None:
                return table
        raise CaspError(f"A log needs at least one row, but its {len(self.paths)} file(s) have none.")

    def logs(self, path: Path, read: Callable[[pd.DataFrame], Log]) -> Iterator[Log]:
        """Yield one file's sessions a block at a time, each as the log that `read` makes of its rows."""
        unfinished = None
        tables = self._tables(path)
        following = next(tables, None)
        while following is not None:
            table = following if unfinished is None else pd.concat([unfinished, following])
            following = next(tables, None)
            table = with_conventions(table, self._conventions)
            try:
                log = read(table)
            except CaspError as error:
                raise CaspError(f"In {path}: {error}") from error
            begins = log.sessions.pad(log.table.index.to_numpy(), table.index[-1]).min(axis=1)
            is_open = (begins > table.index[-1] - SESSION_REACH) & (following is not None)
            unfinished = log.table[log.sessions.per_row(is_open)] if is_open.any() else None
            if not is_open.all():
                yield log.part(~is_open)

    @cached_property
    def _conventions(self) -> Conventions:
        return replace(self.conventions, denied=denied_by(self.paths))

    def _tables(self, path: Path) -> Iterator[pd.DataFrame]:
        first_row = 2  # As in a spreadsheet, under its header.
        for block in self._reader_of(path)(path, _ROWS_PER_BLOCK, lambda names: self._wanted(names, path)):
            table = with_partitions(block, path)
            rows = first_row + pd.RangeIndex(len(table))
            first_row = first_row + len(table)
            if len(table):
                table = with_conventions(table.set_axis(rows), self._conventions)
                if len(chosen := table if self.choose is None else self.choose(table)):
                    yield chosen

    def _wanted(self, names: list[str], path: Path) -> list[str]:
        known = pd.DataFrame(columns=list(dict.fromkeys([*names, *partitions(path)])))
        found = [find_column(known, name) for name in self.columns or ()]
        # With all columns at hand, the error about a missing one can suggest its right name.
        return names if not found or None in found else [name for name in names if name in found]

    def _reader_of(self, path: Path) -> ReadsBlocks:
        if binary_format(path) == "parquet" or path.suffix == ".parquet":
            return parquet_blocks
        if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls", ".json", ".jsonl", ".ndjson"):
            raise CaspError(
                f"Only Parquet and TFRecord files are streamed, but {path} is neither. Fit it without streaming."
            )
        return self.read_records
