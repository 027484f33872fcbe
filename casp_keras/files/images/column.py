"""A column of image paths, and the optional column of their labels."""

import os
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from casp_keras.core.arrays import PADDING, Floats, Ints
from casp_keras.core.errors import CaspError
from casp_keras.files.cells.columns import refuse_cells
from casp_keras.files.cells.spellings import merged_labels
from casp_keras.files.cells.text import as_text
from casp_keras.files.conventions import Conventions
from casp_keras.files.images.pixels import WHITE, read_pixels
from casp_keras.files.images.windows import Pixels, Window

MAX_CLASSES = 50
# JPEG leaves a trace of colour in grey pictures.
_TINT = 0.03
_NARROW = 0.25
_FILES_AT_ONCE = 64
_PIXELS_PER_BATCH = 640_000


class _File(NamedTuple):
    place: int
    is_coloured: bool
    darkest: float
    lightest: float


class _Store:
    """Decoded files of one size, in a temporary file, so that the set need not fit in memory."""

    def __init__(self) -> None:
        self.scratch = tempfile.TemporaryFile()  # noqa: SIM115 (`decoding_once` closes it.)
        self.files: dict[Path, _File] = {}

    def add(self, path: Path, pixels: Pixels) -> None:
        is_coloured = bool(np.ptp(pixels, axis=-1).max() > _TINT)
        self.files[path] = _File(len(self.files), is_coloured, float(pixels.min()), float(pixels.max()))
        # Written rather than mapped, since a full disk then raises an error and not a signal.
        self.scratch.write(
            np.broadcast_to((pixels * WHITE).round(), (*pixels.shape[:2], 3)).astype(np.uint16).tobytes()
        )


_stores: ContextVar[dict[tuple[int, Window | None], _Store]] = ContextVar("stores")


@contextmanager
def decoding_once() -> Iterator[None]:
    """Within this context, decode a file only once for each size and window, however often it is read."""
    if _stores.get(None) is not None:
        yield
        return
    token = _stores.set(defaultdict(_Store))
    try:
        yield
    finally:
        stores = _stores.get()
        _stores.reset(token)
        for store in stores.values():
            store.scratch.close()


@dataclass(frozen=True, eq=False)
class Images:
    """The images of a table's rows.

    Attributes:
        stored: Decoded pixels, as (any, size, size, 3). `places` says where each of the column's files is in it.
        files: For each row, which of the column's files it names.
        channels: 1 for grey and 3 for colour.
        pixel_range: 0 to 1, or the narrow part of it that the images use, as 12-bit scans in 16-bit files do.
    """

    stored: NDArray[np.uint16]
    places: Ints
    files: Ints
    channels: int
    pixel_range: tuple[float, float]

    @classmethod
    @decoding_once()
    def read(cls, cells: pd.Series, size: int, channels: int | None = None, window: Window | None = None) -> "Images":
        """Read all images, or name the rows whose image fails. By default all are in colour if any one is."""
        files, paths = _find_files(cells)
        store = _stores.get()[size, window]
        faults = {}
        new = [path for path in dict.fromkeys(paths) if path not in store.files]
        for path, pixels in zip(new, _decode(new, size, window), strict=True):
            if isinstance(pixels, Exception):
                faults[path] = " ".join(str(pixels).split())
            else:
                store.add(path, pixels)
        if faults:
            is_bad = np.array([path in faults for path in paths])[files]
            refuse_cells(cells, is_bad, "images that can be read", f"Of the first: {next(iter(faults.values()))}.")
        store.scratch.flush()
        stored = np.memmap(store.scratch, np.uint16, "r", shape=(len(store.files), size, size, 3))
        places, coloured, darkest, lightest = map(np.array, zip(*(store.files[path] for path in paths), strict=True))
        low = float(darkest.min())
        high = float(lightest.max())
        pixel_range = (low, high) if 0 < high - low < _NARROW else (0.0, 1.0)
        return cls(stored, places, files, channels or (3 if coloured.any() else 1), pixel_range)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.stored.shape[1:3], self.channels)

    def __getitem__(self, rows: Ints) -> Pixels:
        """Return the images of these rows of the table. `rows` may have any shape."""
        return self._pixels(self.files[rows])

    def each_file(self) -> Iterator[Pixels]:
        """Yield batches of images that hold each file once, however many rows name it."""
        step = max(_PIXELS_PER_BATCH // self.shape[0] ** 2, 1)
        return (self._pixels(slice(first, first + step)) for first in range(0, len(self.places), step))

    def _pixels(self, files: Ints | slice) -> Pixels:
        pixels = np.asarray(self.stored[self.places[files]], dtype=np.float32) / WHITE
        return pixels if self.channels == 3 else pixels.mean(axis=-1, keepdims=True)


def read_labels(cells: pd.Series) -> tuple[list[str], Floats]:
    """Return the classes that get an output, and (rows, classes) indicators, with -1 where a row has no label.

    Two classes need one output, which is for the later in alphabetical order: "1" and not "0".

    >>> classes, indicators = read_labels(pd.Series(["yes", "", "no"]))
    >>> classes, indicators.ravel().tolist()
    (['1'], [1.0, -1.0, 0.0])
    """
    labels = merged_labels(cells).to_numpy()
    classes = sorted(set(labels) - {""})
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise CaspError(
            f"A label must have from 2 to {MAX_CLASSES} classes, but column {cells.name!r} has {len(classes):,}. "
            "Name another column, or fit without a label."
        )
    classes = classes[1:] if len(classes) == 2 else classes
    return classes, np.where(labels[:, None] == "", PADDING, labels[:, None] == np.array(classes))


def _find_files(cells: pd.Series) -> tuple[Ints, list[Path]]:
    folder = Path(Conventions.of(cells).folder)
    files, names = pd.factorize(as_text(cells).str.strip())
    paths = [_find_file(folder, name) for name in names]
    missing = np.array([path is None for path in paths])[files]
    refuse_cells(cells, missing, "paths of image files that exist", f"Paths count from {folder.absolute()}.")
    return files, [path for path in paths if path]


def _find_file(folder: Path, name: str) -> Path | None:
    # A table made on Windows has backslashes. `Path.is_file` would raise on a name that is too long.
    return next(filter(os.path.isfile, (folder / name, folder / name.replace("\\", "/"))), None)


def _decode(paths: list[Path], size: int, window: Window | None) -> Iterator[Pixels | Exception]:
    def attempt(path: Path) -> Pixels | Exception:
        try:
            return read_pixels(path, size, window)
        except Exception as error:  # Decoders fail on damaged files in every way there is.
            return error

    with ThreadPoolExecutor(2) as pool:
        for first in range(0, len(paths), _FILES_AT_ONCE):
            yield from pool.map(attempt, paths[first : first + _FILES_AT_ONCE])
