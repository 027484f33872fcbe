"""One PNG, JPEG or DICOM file as a square of pixels from 0 (black) to 1 (white)."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps, UnidentifiedImageError

from casp_keras.core.arrays import as_floats
from casp_keras.core.errors import CaspError
from casp_keras.data.limits import MAX_PIXELS

if TYPE_CHECKING:
    from pydicom import Dataset

# In Hounsfield units: from air to dense tissue, as is usual with LUNA16.
LUNG_WINDOW = (-1000.0, 400.0)

Pixels = NDArray[np.floating]
Window = tuple[float, float]


def read_pixels(path: Path, size: int, window: Window | None = None) -> Pixels:
    """(size, size, channels), with one channel or three. `window` gives a DICOM's values for black and white."""
    with path.open("rb") as file:
        is_dicom = file.read(132)[128:] == b"DICM"
    try:
        pixels = _read_dicom(path, window) if is_dicom else _read_picture(path)
    except UnidentifiedImageError:
        if path.suffix.lower() not in (".dcm", ".dicom"):
            raise ValueError("it is no PNG, JPEG or DICOM image") from None
        pixels = _read_dicom(path, window)  # Old DICOM files have no preamble.
    planes = np.moveaxis(np.atleast_3d(pixels).astype(np.float32), -1, 0)
    resized = [Image.fromarray(plane).resize((size, size), Image.Resampling.BILINEAR) for plane in planes]
    return np.stack([np.asarray(plane) for plane in resized], axis=-1)


def check_window(window: Sequence[float | str] | None) -> Window | None:
    if window is None:
        return None
    ends = as_floats("The window", window)
    if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
        raise CaspError(f"A window is two numbers, black and then white, such as -1000,400, but is {window!r}.")
    return float(ends[0]), float(ends[1])


def apply_window(values: NDArray, window: Window) -> Pixels:
    """0 at the window's lower end and below, 1 at its upper end and above."""
    return np.clip((values.astype(np.float32) - window[0]) / (window[1] - window[0]), 0, 1)


def _read_picture(path: Path) -> Pixels:
    with Image.open(path, formats=["PNG", "JPEG"]) as file:
        _check_size(*file.size)
        picture = ImageOps.exif_transpose(file)
    if picture.mode.startswith("I"):
        return np.asarray(picture, dtype=np.float32) / 65535
    if picture.has_transparency_data:
        picture = Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture.convert("RGBA"))
    return np.asarray(picture if picture.mode == "L" else picture.convert("RGB"), dtype=np.float32) / 255


def _read_dicom(path: Path, window: Window | None) -> Pixels:
    import pydicom
    from pydicom.pixels import apply_color_lut, apply_modality_lut

    scan = pydicom.dcmread(path, force=True)
    if "Rows" not in scan:
        raise ValueError("it holds no DICOM image")
    if (frames := int(scan.get("NumberOfFrames") or 1)) > 1:
        raise ValueError(f"it has {frames} frames, and a job takes one")
    _check_size(scan.Columns, scan.Rows)
    if "TransferSyntaxUID" not in scan.file_meta:
        scan.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    stored = scan.pixel_array
    _gather_rescale(scan)
    if scan.PhotometricInterpretation == "PALETTE COLOR":
        colours = apply_color_lut(stored, scan)[..., :3]
        return colours / np.iinfo(colours.dtype).max
    if stored.ndim == 3:
        return stored / (2**scan.BitsStored - 1)
    pixels = apply_window(apply_modality_lut(stored, scan), window or _default_window(scan))
    return 1 - pixels if scan.PhotometricInterpretation == "MONOCHROME1" else pixels


def _gather_rescale(scan: "Dataset") -> None:
    """Put the slope and intercept where pydicom looks. An enhanced file nests them, and others leave them empty."""
    groups = [*scan.get("SharedFunctionalGroupsSequence", []), *scan.get("PerFrameFunctionalGroupsSequence", [])]
    places = [*(part for group in groups for part in group.get("PixelValueTransformationSequence", [])), scan]
    for name, default in (("RescaleSlope", 1), ("RescaleIntercept", 0)):
        setattr(scan, name, next((place.get(name) for place in places if place.get(name) is not None), default))


def _default_window(scan: "Dataset") -> Window:
    """The lung window for CT; else the file's own; else all values that its bits can hold."""
    from pydicom.pixels import apply_modality_lut

    # Eight bits with no rescale are a picture of a scan, and no Hounsfield units.
    if scan.get("Modality") == "CT" and (scan.BitsStored > 8 or scan.RescaleIntercept != 0):
        return LUNG_WINDOW
    if scan.get("WindowCenter") is not None and scan.get("WindowWidth") is not None:
        centre, width = (float(np.ravel(scan[name].value)[0]) for name in ("WindowCenter", "WindowWidth"))
        if width > 0:
            return centre - width / 2, centre + width / 2
    lowest = -(2 ** (scan.BitsStored - 1)) if scan.PixelRepresentation else 0
    ends = apply_modality_lut(np.array([lowest, lowest + 2**scan.BitsStored - 1]), scan)
    return float(ends.min()), float(ends.max())


def _check_size(width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise ValueError(f"it has {width:,} x {height:,} pixels, and the limit is {MAX_PIXELS:,} in all")
