"""TFRecord files of `tf.train.Example`s as tables. An example is one job, or with lists, several."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.core.arrays import Ints
from casp_keras.core.errors import CaspError

_TYPES = {"bytes_list": "string", "float_list": "float32", "int64_list": "int64"}
_RECORDS_TO_INSPECT = 1000
_GZIP = b"\x1f\x8b\x08"


def record_blocks(path: Path, rows: int, choose: Callable[[list[str]], list[str]]) -> Iterator[pd.DataFrame]:
    """Yield tables of about `rows` rows, with the columns that `choose` picks from those of the first records."""
    import tensorflow as tf  # It takes seconds, which Parquet shards do not need.
    from google.protobuf.message import DecodeError

    with path.open("rb") as file:
        records = tf.data.TFRecordDataset(str(path), "GZIP" if file.read(len(_GZIP)) == _GZIP else "")
    try:
        first = [tf.train.Example.FromString(one) for one in records.take(_RECORDS_TO_INSPECT).as_numpy_iterator()]
        types = {}
        lengths = dict[str, int]()
        for example in first:
            for name, feature in example.features.feature.items():
                if kind := feature.WhichOneof("kind"):
                    types[name] = _TYPES[kind]
                    lengths[name] = max(lengths.get(name, 1), len(getattr(feature, kind).value))
        features = {name: tf.io.RaggedFeature(tf.as_dtype(types[name])) for name in choose(sorted(types))}
        if first and not features:
            raise DecodeError("no features")
        longest = max((lengths[name] for name in features), default=1)
        for batch in records.batch(max(rows // longest, 1)):
            yield _to_table(tf.io.parse_example(batch, features), path)
    except (tf.errors.DataLossError, tf.errors.InvalidArgumentError, DecodeError) as error:
        raise CaspError(
            f"A shard is Parquet, or a TFRecord of tf.train.Example with one type for each feature, but {path} is "
            "neither, or is damaged. Write it again."
        ) from error


def _to_table(parsed: dict[str, Any], path: Path) -> pd.DataFrame:
    lengths = {name: values.row_lengths().numpy() for name, values in parsed.items()}
    jobs = np.max(list(lengths.values()), axis=0)
    for name, own in lengths.items():
        if (wrong := (own > 1) & (own != jobs)).any():
            raise CaspError(
                f"A feature has one value, or one for each job of its example, but in {path}, {name!r} has "
                f"{own[wrong][0]} for {jobs[wrong][0]} jobs. Leave it out."
            )
    return pd.DataFrame({name: _to_cells(parsed[name].values.numpy(), own, jobs) for name, own in lengths.items()})


def _to_cells(values: Any, lengths: Ints, jobs: Ints) -> Any:
    """Return one cell per job. An example's single value stands for all its jobs, and no value gives gaps."""
    cells = pd.Series(values)
    cells = cells.str.decode("utf-8", errors="replace") if values.dtype == object else cells
    within = np.arange(jobs.sum()) - np.repeat(np.cumsum(jobs) - jobs, jobs)
    starts = np.repeat(np.cumsum(lengths) - lengths, jobs)
    counts = np.repeat(lengths, jobs)
    places = np.where(counts > 0, starts + within * (counts > 1), -1)
    return cells.reindex(places).reset_index(drop=True)
