"""One PNG, JPEG or DICOM file as a square of pixels from 0 (black) to 1 (white)."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from casp_keras.files.images.windows import Pixels, Window
from casp_keras.files.limits import STRIP_ROWS, check_pixels

WHITE = 65535


def read_pixels(path: Path, size: int, window: Window | None = None) -> Pixels:
    """Read an image as (size, size, 1 or 3 channels). `window` gives a DICOM's values for black and white."""
    # Across and then down, as Pillow does, so that a large image is never held whole as floats.
    narrow = np.concatenate([_resized(strip, size, len(strip)) for strip in _strips(path, window)])
    return _resized(narrow, size, size)


def _resized(pixels: Pixels, width: int, height: int) -> Pixels:
    planes = map(Image.fromarray, np.moveaxis(np.atleast_3d(pixels).astype(np.float32), -1, 0))
    return np.stack([np.asarray(plane.resize((width, height), Image.Resampling.BILINEAR)) for plane in planes], axis=-1)


def _strips(path: Path, window: Window | None) -> Iterator[Pixels]:
    try:
        with Image.open(path, formats=["PNG", "JPEG"]) as picture:
            check_pixels(*picture.size)
            ImageOps.exif_transpose(picture, in_place=True)
            for top in range(0, picture.height, STRIP_ROWS):
                yield _on_white(picture.crop((0, top, picture.width, min(top + STRIP_ROWS, picture.height))))
    except UnidentifiedImageError:
        from casp_keras.files.images.dicom import dicom_strips  # pydicom is slow to load.

        yield from dicom_strips(path, window)


def _on_white(strip: Image.Image) -> Pixels:
    if strip.mode.startswith("I"):  # Pillow keeps all 16 bits of grey, and the upper 8 of colour.
        return np.asarray(strip, np.float32) / WHITE
    if strip.has_transparency_data:
        strip = Image.alpha_composite(Image.new("RGBA", strip.size, "white"), strip.convert("RGBA"))
    return np.asarray(strip if strip.mode == "L" else strip.convert("RGB"), np.float32) / 255
