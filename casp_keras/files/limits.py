"""Limits on a table's size. They lie far above real use, and stop a mistake before it fills the memory."""

from pathlib import Path

from casp_keras.core.errors import CaspError

MAX_ROWS = 20_000_000
MAX_COLUMNS = 16_384
SHEET_ROWS = 2**20
MAX_JOBS_PER_SESSION = 2000
# Sessions times the jobs of the longest.
MAX_PADDED_JOBS = 200_000_000
# The categories of one feature, counting only the values that occur more than once.
MAX_CATEGORIES = 100_000
MAX_PIXELS = 64_000_000
MAX_SIDE = 65_535
# An image is converted to floats this many rows at a time.
STRIP_ROWS = 128
# A file may unpack to a fixed number of bytes plus a multiple of its size. A cell counts as 16 bytes plus its text.
_FREE_BYTES = 200_000_000
_BYTES_PER_BYTE = 100
_CELL_BYTES = 16


def check_size(path: Path, *, rows: int = 0, columns: int = 0) -> None:
    for name, count, limit in (("rows", rows, MAX_ROWS), ("columns", columns, MAX_COLUMNS)):
        if count > limit:
            raise CaspError(f"A table can have at most {limit:,} {name}, but {path} has {count:,}. Use a part of it.")


def check_unpacked(path: Path, *, cells: int = 0, text: int = 0) -> None:
    """Refuse a small file that would fill the memory."""
    size = path.stat().st_size
    needed = cells * _CELL_BYTES + text
    if needed > _FREE_BYTES + _BYTES_PER_BYTE * size:
        raise CaspError(
            f"{path} has {size:,} bytes, but would unpack to {needed // 10**6:,} MB or more, so it is not read. "
            "Save it again with only what is needed, such as a table without stray cells far from it."
        )


def most_padded_jobs(jobs: int) -> int:
    """Return the limit on jobs with padding. One long session among many short ones makes a small table large."""
    return min(max(50 * jobs, 10_000_000), MAX_PADDED_JOBS)


def check_pixels(width: int, height: int) -> None:
    if width * height > MAX_PIXELS or max(width, height) > MAX_SIDE:
        raise ValueError(
            f"it has {width:,} x {height:,} pixels, and the limit is {MAX_PIXELS:,}, or {MAX_SIDE:,} a side"
        )
