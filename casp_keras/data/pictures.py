"""A PNG or JPEG file, upright, on white, and with all of its bits."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from casp_keras.data.limits import check_pixels

# Pillow keeps only the high byte of 16-bit colour. Told another byte order, it keeps the low one.
_LOW_BYTES = {"RGB;16B": "RGB;16L", "RGBA;16B": "RGBA;16L"}
_WHITE = 65535


def read_planes(path: Path) -> Iterator[NDArray[np.float32]]:
    """One plane for grey or three for colour, from 0 to 1. They come one at a time, to spare the memory."""
    with Image.open(path, formats=["PNG", "JPEG"]) as file:
        check_pixels(*file.size)
        layout, clear = str(file.tile[0][3]), file.info.get("transparency")
    if ";16" not in layout:
        picture = _decode(path)
        if picture.has_transparency_data:
            picture = Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture.convert("RGBA"))
        for plane in (picture if picture.mode == "L" else picture.convert("RGB")).split():
            yield np.asarray(plane) / np.float32(255)
        return
    samples = _samples_of_16_bits(path, layout)
    colours, opacity = np.moveaxis(samples, -1, 0), np.float32(1)
    if len(colours) in (2, 4):
        colours, opacity = colours[:-1], colours[-1] / np.float32(_WHITE)
    elif clear is not None:
        opacity = (samples != np.array(clear, np.uint16)).any(axis=-1)
    for colour in colours:
        yield 1 + opacity * (colour / np.float32(_WHITE) - 1)


def _samples_of_16_bits(path: Path, layout: str) -> NDArray[np.uint16]:
    if layout == "LA;16B":  # Grey and alpha take the four bytes that RGBA does.
        return np.asarray(_decode(path, "RGBA")).view(">u2")
    samples = np.atleast_3d(np.array(_decode(path), np.uint16))
    if layout in _LOW_BYTES:
        samples <<= 8
        samples |= np.asarray(_decode(path, _LOW_BYTES[layout]))
    return samples


def _decode(path: Path, layout: str | None = None) -> Image.Image:
    with Image.open(path, formats=["PNG", "JPEG"]) as file:
        if layout is not None:
            (tile,) = file.tile
            # A plain tuple before Pillow 11.
            file.tile = [tile._replace(args=layout) if hasattr(tile, "args") else (*tile[:3], layout)]  # type: ignore[list-item]
        file.load()
        ImageOps.exif_transpose(file, in_place=True)
        return file
