"""A PNG or JPEG file, upright, on white, and with all of its bits."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from casp_keras.files.images.windows import Pixels
from casp_keras.files.limits import STRIP_ROWS, check_pixels

# Pillow keeps only the high byte of 16-bit colour. Told another byte order, it keeps the low one.
_LOW_BYTES = {"RGB;16B": "RGB;16L", "RGBA;16B": "RGBA;16L"}
WHITE = 65535


def picture_strips(path: Path) -> Iterator[Pixels]:
    """Some rows at a time, as (rows, columns, 1 or 3) from 0 to 1."""
    with Image.open(path, formats=["PNG", "JPEG"]) as file:
        check_pixels(*file.size)
        *_, decoder_arguments = file.tile[0]
        layout, clear = str(decoder_arguments), file.info.get("transparency")
    # Grey and alpha of 16 bits take the four bytes that RGBA does.
    picture = _decode(path, "RGBA" if layout == "LA;16B" else None)
    low_bytes = _decode(path, _LOW_BYTES[layout]) if layout in _LOW_BYTES else None
    for top in range(0, picture.height, STRIP_ROWS):
        box = (0, top, picture.width, min(top + STRIP_ROWS, picture.height))
        if ";16" not in layout:
            yield _of_8_bits(picture.crop(box))
        elif low_bytes is not None:
            yield _of_16_bits(256 * np.asarray(picture.crop(box), np.uint16) + np.asarray(low_bytes.crop(box)), clear)
        else:
            samples = np.atleast_3d(np.asarray(picture.crop(box)))
            yield _of_16_bits(samples.view(">u2") if layout == "LA;16B" else samples, clear)


def _of_8_bits(strip: Image.Image) -> Pixels:
    if strip.has_transparency_data:
        strip = Image.alpha_composite(Image.new("RGBA", strip.size, "white"), strip.convert("RGBA"))
    return np.atleast_3d(np.asarray(strip if strip.mode == "L" else strip.convert("RGB"), np.float32)) / 255


def _of_16_bits(samples: NDArray, clear: object) -> Pixels:
    """`clear` is a colour that stands for transparent."""
    shares = samples.astype(np.float32) / WHITE
    if samples.shape[-1] in (2, 4):
        return 1 + shares[..., -1:] * (shares[..., :-1] - 1)
    return shares if clear is None else np.where((samples == clear).all(axis=-1, keepdims=True), 1, shares)


def _decode(path: Path, layout: str | None = None) -> Image.Image:
    with Image.open(path, formats=["PNG", "JPEG"]) as file:
        if layout is not None:
            (tile,) = file.tile
            # A plain tuple before Pillow 11.
            file.tile = [tile._replace(args=layout) if hasattr(tile, "args") else (*tile[:3], layout)]  # type: ignore[list-item]
        file.load()
        ImageOps.exif_transpose(file, in_place=True)
        return file
