"""Parquet files, whole or a block of rows at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute, parquet, types

from casp_keras.core.errors import CaspError
from casp_keras.files.cells.text import TEXT
from casp_keras.files.limits import check_size, check_unpacked

_STRINGS = (pyarrow.string(), pyarrow.large_string())
_BYTES = (pyarrow.binary(), pyarrow.large_binary())


def read_parquet(path: Path) -> pd.DataFrame:
    with _opened(path) as file:
        facts = file.metadata
        schema = file.schema_arrow
    check_size(path, rows=facts.num_rows, columns=facts.num_columns)
    groups = map(facts.row_group, range(facts.num_row_groups))
    chunks = [group.column(place) for group in groups for place in range(facts.num_columns)]
    cells = sum(chunk.num_values for chunk in chunks)
    check_unpacked(path, cells=cells, text=sum(chunk.total_uncompressed_size for chunk in chunks))
    # A long text is stored once for all its rows, so it is measured before it is repeated.
    texts = [field.name for field in schema if field.type in _STRINGS + _BYTES]
    with _opened(path, read_dictionary=texts) as file:
        stored = file.read()
        check_unpacked(path, cells=cells, text=sum(map(_text_bytes, stored.columns)))
        return _to_table(stored.cast(schema), file)


def parquet_blocks(path: Path, rows: int, choose: Callable[[list[str]], list[str]]) -> Iterator[pd.DataFrame]:
    """Yield a file in blocks of so many `rows`, with the columns that `choose` picks from the file's."""
    with _opened(path) as file:
        names = _flattened(file.schema_arrow.empty_table()).column_names
        for batch in file.iter_batches(rows, columns=choose(names), use_threads=False):
            yield _to_table(pyarrow.Table.from_batches([batch]), file)


@contextmanager
def _opened(path: Path, **options: Any) -> Iterator[parquet.ParquetFile]:
    try:
        # Without a buffer's size, a column is read a whole row group at a time. Spark's timestamps reach the year 9999.
        with parquet.ParquetFile(
            path, buffer_size=2**20, pre_buffer=False, coerce_int96_timestamp_unit="us", **options
        ) as file:
            yield file
    except CaspError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise CaspError(f"{path} cannot be read as Parquet ({error}). Write it again.") from error


def _to_table(stored: pyarrow.Table, file: parquet.ParquetFile) -> pd.DataFrame:
    stored = _flattened(stored)
    # Spark's timestamps are instants in UTC, but do not say so.
    instants = [column.path for column in file.schema if column.physical_type == "INT96"]
    for place, field in enumerate(stored.schema):
        if types.is_nested(field.type) or field.type in _BYTES:
            stored = stored.set_column(place, field.name, _as_text(stored.column(place)))
        elif types.is_timestamp(field.type) or types.is_date(field.type):
            kind = pyarrow.timestamp("us", "UTC") if field.name in instants else field.type
            stored = stored.set_column(place, field.name, _without_infinity(stored.column(place).cast(kind)))
    strings = pd.api.types.pandas_dtype(TEXT)
    table = stored.to_pandas(integer_object_nulls=True, types_mapper=lambda kind: strings if kind in _STRINGS else None)
    return table.reset_index(drop=not any(table.index.names) or bool(set(table.index.names) & set(table.columns)))


def _flattened(stored: pyarrow.Table) -> pyarrow.Table:
    """Turn nested fields into columns: the field start of a column period becomes the column period.start."""
    while any(types.is_struct(field.type) for field in stored.schema):
        stored = stored.flatten()
    return stored


def _as_text(column: pyarrow.ChunkedArray) -> Any:
    if column.type in _BYTES:
        with suppress(pyarrow.ArrowInvalid):
            return column.cast(pyarrow.string())
    return pyarrow.array([cell if cell is None else str(cell) for cell in column.to_pylist()], pyarrow.string())


def _without_infinity(column: pyarrow.ChunkedArray) -> Any:
    """Turn each time that Python cannot hold, in UTC or in its own zone, into a gap."""
    days = column.to_numpy().astype("datetime64[D]")
    margin = 0 if getattr(column.type, "tz", None) is None else 1
    beyond = (days < np.datetime64("0001-01-01") + margin) | (days > np.datetime64("9999-12-31") - margin)
    return compute.if_else(beyond, pyarrow.scalar(None, column.type), column) if beyond.any() else column


def _text_bytes(column: pyarrow.ChunkedArray) -> int:
    if not types.is_dictionary(column.type) or column.type.value_type not in _STRINGS + _BYTES:
        return 0
    lengths = (compute.binary_length(chunk.dictionary).take(chunk.indices) for chunk in column.chunks)
    return sum(compute.sum(part).as_py() or 0 for part in lengths)
