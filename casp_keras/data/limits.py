"""Limits on a table's size. They lie far above real use, and stop a mistake before it fills the memory."""

from pathlib import Path

from casp_keras.core.errors import CaspError

MAX_ROWS = 20_000_000
MAX_COLUMNS = 16_384
MAX_JOBS_PER_SESSION = 2000
# Sessions times the jobs of the longest.
MAX_PADDED_JOBS = 200_000_000
# Of one feature, counting the values that occur more than once.
MAX_CATEGORIES = 100_000
MAX_PIXELS = 64_000_000


def check_size(path: Path, *, rows: int = 0, columns: int = 0) -> None:
    for name, count, limit in (("rows", rows, MAX_ROWS), ("columns", columns, MAX_COLUMNS)):
        if count > limit:
            raise CaspError(f"A table can have at most {limit:,} {name}, but {path} has {count:,}. Use a part of it.")
