"""One PNG, JPEG or DICOM file as a square of pixels from 0 (black) to 1 (white)."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, UnidentifiedImageError

from casp_keras.files.images.pictures import picture_strips
from casp_keras.files.images.windows import Pixels, Window


def read_pixels(path: Path, size: int, window: Window | None = None) -> Pixels:
    """(size, size, channels), with one channel or three. `window` gives a DICOM's values for black and white."""
    # Across and then down, as Pillow does, so that a large image is never held whole as floats.
    narrow = np.concatenate([_resized(strip, size, len(strip)) for strip in _strips(path, window)])
    return _resized(narrow, size, size)


def _resized(pixels: Pixels, width: int, height: int) -> Pixels:
    planes = map(Image.fromarray, np.moveaxis(np.atleast_3d(pixels).astype(np.float32), -1, 0))
    return np.stack([np.asarray(plane.resize((width, height), Image.Resampling.BILINEAR)) for plane in planes], axis=-1)


def _strips(path: Path, window: Window | None) -> Iterator[Pixels]:
    with path.open("rb") as file:
        is_dicom = file.read(132)[128:] == b"DICM"
    if not is_dicom:
        try:
            yield from picture_strips(path)
            return
        except UnidentifiedImageError:
            if path.suffix.lower() not in (".dcm", ".dicom"):  # Old DICOM files have no preamble.
                raise ValueError("it is no PNG, JPEG or DICOM image") from None
    from casp_keras.files.images.dicom import dicom_strips  # pydicom is slow to load.

    yield from dicom_strips(path, window)
