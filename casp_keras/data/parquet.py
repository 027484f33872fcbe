"""Parquet files, whole or a block of rows at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pyarrow
from pyarrow import parquet

from casp_keras.core.errors import CaspError
from casp_keras.data.limits import check_size


def read_parquet(path: Path) -> pd.DataFrame:
    with _opened(path) as file:
        check_size(path, rows=file.metadata.num_rows, columns=file.metadata.num_columns)
        table = _to_table(file.read())
    # Row 1 is the header, as it would be in a spreadsheet.
    return table.set_axis(pd.RangeIndex(2, len(table) + 2))


def parquet_blocks(path: Path, rows: int, choose: Callable[[list[str]], list[str]]) -> Iterator[pd.DataFrame]:
    """So many rows at a time, of the columns that `choose` picks from the file's."""
    with _opened(path) as file:
        for batch in file.iter_batches(rows, columns=choose(file.schema_arrow.names), use_threads=False):
            yield _to_table(batch)


@contextmanager
def _opened(path: Path) -> Iterator[parquet.ParquetFile]:
    try:
        # Without a buffer's size, a column is read a whole row group at a time.
        with parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
            yield file
    except (pyarrow.ArrowException, OSError) as error:
        raise CaspError(f"{path} cannot be read as Parquet ({error}). Write it again.") from error


def _to_table(stored: pyarrow.Table | pyarrow.RecordBatch) -> pd.DataFrame:
    table = stored.to_pandas(integer_object_nulls=True)
    for field in stored.schema:
        if field.name in table and (pyarrow.types.is_nested(field.type) or "binary" in str(field.type)):
            table[field.name] = [cell if cell is None else str(cell) for cell in stored[field.name].to_pylist()]
    return table.reset_index(drop=not any(table.index.names) or bool(set(table.index.names) & set(table.columns)))
