"""A DICOM image as it is meant to be shown, by PS3.3 C.11 of the standard."""

import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom.pixels import apply_color_lut
from scipy.special import expit

from casp_keras.files.images.windows import LUNG_WINDOW, Pixels, Window, apply_window
from casp_keras.files.limits import STRIP_ROWS, check_pixels, check_unpacked

# The three numbers of a LUTDescriptor.
_COUNT, _FIRST_VALUE, _BITS = range(3)


def dicom_strips(path: Path, window: Window | None) -> Iterator[Pixels]:
    """Some rows at a time, from 0 to 1."""
    _check_deflated_size(path)
    scan = pydicom.dcmread(path, force=True)
    if "Rows" not in scan:
        raise ValueError("it holds no DICOM image")
    if (frames := int(scan.get("NumberOfFrames") or 1)) > 1:
        raise ValueError(f"it has {frames} frames, and a job takes one")
    check_pixels(scan.Columns, scan.Rows)
    if "TransferSyntaxUID" not in scan.file_meta:
        scan.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    stored = scan.pixel_array
    for top in range(0, len(stored), STRIP_ROWS):
        yield _to_pixels(stored[top : top + STRIP_ROWS], scan, window)


def _check_deflated_size(path: Path) -> None:
    """pydicom unpacks such a file whole, before its number of pixels can be seen."""
    with path.open("rb") as file:
        head = file.read(2000)
        if head[128:132] != b"DICM" or pydicom.uid.DeflatedExplicitVRLittleEndian.encode() not in head:
            return
        # The preamble, and the header's length as its first element gives it.
        file.seek(144 + int.from_bytes(head[140:144], "little"))
        unpacker, size = zlib.decompressobj(-zlib.MAX_WBITS), 0
        while block := file.read(2**14):
            size += len(unpacker.decompress(block))
            check_unpacked(path, text=size)


def _to_pixels(stored: NDArray, scan: Any, window: Window | None) -> Pixels:
    if scan.PhotometricInterpretation == "PALETTE COLOR":
        colours = apply_color_lut(stored, scan)[..., :3]
        return colours / np.float32(np.iinfo(colours.dtype).max)
    if stored.ndim == 3:
        return stored / np.float32(2**scan.BitsStored - 1)
    values = _in_own_units(stored, scan)
    pixels = _shown(values, scan) if window is None else apply_window(values, window)
    # A radiograph says both, and means one inversion.
    is_inverse = scan.PhotometricInterpretation == "MONOCHROME1" or scan.get("PresentationLUTShape") == "INVERSE"
    return 1 - pixels if is_inverse else pixels


def _find(scan: Any, name: str, default: Any = None) -> Any:
    """An attribute's first value. An enhanced file nests it in a group of the frame, or one that frames share."""
    groups = [*scan.get("PerFrameFunctionalGroupsSequence", []), *scan.get("SharedFunctionalGroupsSequence", [])]
    macros = ("PixelValueTransformationSequence", "FrameVOILUTSequence")
    for place in [*(part for group in groups for macro in macros for part in group.get(macro, [])), scan]:
        value = place.get(name)
        if isinstance(value, pydicom.multival.ConstrainedList):
            value = value[0] if value else None
        if value not in (None, ""):
            return value
    return default


def _in_own_units(stored: NDArray, scan: Any) -> Pixels:
    if (table := _find(scan, "ModalityLUTSequence")) is not None:
        return _look_up(stored, table, scan)
    return stored * np.float32(_find(scan, "RescaleSlope", 1)) + np.float32(_find(scan, "RescaleIntercept", 0))


def _shown(values: Pixels, scan: Any) -> Pixels:
    """In the lung window for CT; else by the file's own window or table; else over all that its bits can hold."""
    # Eight bits with no rescale are a picture of a scan, and no Hounsfield units.
    if scan.get("Modality") == "CT" and (scan.get("BitsStored", 32) > 8 or _find(scan, "RescaleIntercept", 0) != 0):
        return apply_window(values, LUNG_WINDOW)
    centre, width = _find(scan, "WindowCenter"), float(_find(scan, "WindowWidth", 0))
    if centre is not None and width > 0:
        return _in_window(values, float(centre), width, _find(scan, "VOILUTFunction", "LINEAR"))
    if (table := _find(scan, "VOILUTSequence")) is not None:
        return np.minimum(_look_up(values, table, scan) / (2 ** table.LUTDescriptor[_BITS] - 1), 1)
    if (table := _find(scan, "ModalityLUTSequence")) is not None:
        return apply_window(values, (0, 2 ** table.LUTDescriptor[_BITS] - 1))
    if "BitsStored" not in scan:
        raise ValueError("its pixels are floats with no window, so give --image-window")
    lowest = -(2 ** (scan.BitsStored - 1)) if scan.PixelRepresentation else 0
    ends = _in_own_units(np.array([lowest, lowest + 2**scan.BitsStored - 1]), scan)
    return apply_window(values, (float(ends.min()), float(ends.max())))


def _in_window(values: Pixels, centre: float, width: float, function: str) -> Pixels:
    if function == "SIGMOID":
        return expit(4 * (values - centre) / width)
    if function == "LINEAR_EXACT" or width < 1:
        return apply_window(values, (centre - width / 2, centre + width / 2))
    if width == 1:
        return (values > centre - 0.5).astype(np.float32)
    return apply_window(values, (centre - width / 2, centre + width / 2 - 1))


def _look_up(values: NDArray, table: Any, scan: Any) -> Pixels:
    """pydicom's own wraps around in a table of 8 bits, and takes no nested one."""
    count = table.LUTDescriptor[_COUNT] % 2**16 or 2**16
    first, entries = table.LUTDescriptor[_FIRST_VALUE], table.LUTData
    if isinstance(entries, bytes):
        word = "<u2" if scan.file_meta.TransferSyntaxUID.is_little_endian else ">u2"
        entries = np.frombuffer(entries, word if len(entries) >= 2 * count else np.uint8)
    # Without its type in the file, a negative first value reads as a large one.
    if first >= 2**15 and (scan.PixelRepresentation or _find(scan, "RescaleIntercept", 0) < 0):
        first -= 2**16
    places = np.clip(np.rint(values.astype(np.float32)) - first, 0, count - 1)
    return np.atleast_1d(np.asarray(entries, np.float32))[places.astype(np.int32)]
