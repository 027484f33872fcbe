"""One PNG, JPEG or DICOM file as a square of pixels from 0 (black) to 1 (white)."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, UnidentifiedImageError

from casp_keras.data.pictures import read_planes
from casp_keras.data.windows import Pixels, Window


def read_pixels(path: Path, size: int, window: Window | None = None) -> Pixels:
    """(size, size, channels), with one channel or three. `window` gives a DICOM's values for black and white."""
    planes = (Image.fromarray(plane.astype(np.float32, copy=False)) for plane in _planes(path, window))
    return np.stack([np.asarray(plane.resize((size, size), Image.Resampling.BILINEAR)) for plane in planes], axis=-1)


def _planes(path: Path, window: Window | None) -> Iterator[Pixels]:
    with path.open("rb") as file:
        is_dicom = file.read(132)[128:] == b"DICM"
    if not is_dicom:
        try:
            yield from read_planes(path)
            return
        except UnidentifiedImageError:
            if path.suffix.lower() not in (".dcm", ".dicom"):  # Old DICOM files have no preamble.
                raise ValueError("it is no PNG, JPEG or DICOM image") from None
    from casp_keras.data.dicom import read_dicom

    yield from np.moveaxis(np.atleast_3d(read_dicom(path, window)), -1, 0)
