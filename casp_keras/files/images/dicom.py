"""A DICOM image as it is meant to be shown, by PS3.3 C.11 of the standard."""

import copy
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom.pixels import apply_color_lut, apply_modality_lut, apply_windowing

from casp_keras.files.images.windows import LUNG_WINDOW, Pixels, Window, apply_window
from casp_keras.files.limits import STRIP_ROWS, check_pixels, check_unpacked

_GROUPS = ("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence")
_MACROS = ("PixelValueTransformationSequence", "FrameVOILUTSequence")


def dicom_strips(path: Path, window: Window | None) -> Iterator[Pixels]:
    """Yield a DICOM image a few rows at a time, with pixels from 0 to 1."""
    _check_deflated_size(path)
    scan = pydicom.dcmread(path, force=True)  # Old files have no preamble.
    if "Rows" not in scan:
        raise ValueError("it is no PNG, JPEG or DICOM image")
    if (frames := int(scan.get("NumberOfFrames") or 1)) > 1:
        raise ValueError(f"it has {frames} frames, and a job takes one")
    check_pixels(scan.Columns, scan.Rows)
    if "TransferSyntaxUID" not in scan.file_meta:
        scan.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    stored = scan.pixel_array
    # An enhanced file nests its rescale and its window, and pydicom looks only at the top.
    for group in (group for name in _GROUPS for group in scan.get(name, [])):
        for nested in (part for macro in _MACROS for part in group.get(macro, [])):
            scan.update(nested)
    for empty in [name for name in ("RescaleSlope", "RescaleIntercept") if scan.get(name, 0) is None]:
        del scan[empty]
    for top in range(0, len(stored), STRIP_ROWS):
        yield _to_pixels(stored[top : top + STRIP_ROWS], scan, window)


def _check_deflated_size(path: Path) -> None:
    """Refuse a deflated file that is too large, since pydicom unpacks it whole before its pixels can be counted."""
    with path.open("rb") as file:
        head = file.read(2000)
        if head[128:132] != b"DICM" or pydicom.uid.DeflatedExplicitVRLittleEndian.encode() not in head:
            return
        # The preamble, and the header's length as its first element gives it.
        file.seek(144 + int.from_bytes(head[140:144], "little"))
        unpacker = zlib.decompressobj(-zlib.MAX_WBITS)
        size = 0
        while block := file.read(2**14):
            size += len(unpacker.decompress(block))
            check_unpacked(path, text=size)


def _to_pixels(stored: NDArray, scan: Any, window: Window | None) -> Pixels:
    if scan.PhotometricInterpretation == "PALETTE COLOR":
        # Entries of 8 bits may sit in words of 16.
        white = 255 if apply_color_lut(np.arange(2**scan.BitsStored), scan).max() <= 255 else 65535
        return apply_color_lut(stored, scan)[..., :3] / np.float32(white)
    if stored.ndim == 3:
        return stored / np.float32(2**scan.BitsStored - 1)
    values = apply_modality_lut(stored.astype(np.promote_types(stored.dtype, np.int32)), scan)
    pixels = _shown(values, scan) if window is None else apply_window(values, window)
    # A radiograph states both of these, and means a single inversion.
    is_inverse = scan.PhotometricInterpretation == "MONOCHROME1" or scan.get("PresentationLUTShape") == "INVERSE"
    return 1 - pixels if is_inverse else pixels


def _shown(values: NDArray, scan: Any) -> Pixels:
    """Show CT in the lung window, and other scans by their own window or table, or else over all their bits."""
    # Eight bits with no rescale are a picture of a scan, and no Hounsfield units.
    if scan.get("Modality") == "CT" and (scan.get("BitsStored", 32) > 8 or scan.get("RescaleIntercept")):
        return apply_window(values, LUNG_WINDOW)
    if scan.get("WindowCenter") is not None and scan.get("WindowWidth"):
        one_bit = scan[0x0028_1050:0x0028_1052]  # The window alone, so that pydicom's result runs from 0 to 1.
        one_bit.update({"PhotometricInterpretation": "MONOCHROME2", "BitsStored": 1, "PixelRepresentation": 0})
        one_bit.VOILUTFunction = scan.get("VOILUTFunction") or "LINEAR"
        return apply_windowing(values, one_bit)
    if tables := scan.get("VOILUTSequence"):
        # pydicom's apply_voi wraps around in a table of 8 bits.
        count, first, bits = tables[0].LUTDescriptor
        lookup = pydicom.Dataset()
        lookup.file_meta = scan.file_meta
        lookup.ModalityLUTSequence = [copy.deepcopy(tables[0])]
        lookup.ModalityLUTSequence[0].LUTDescriptor = [count, first, 16]
        return apply_window(apply_modality_lut(np.rint(values).astype(np.int32), lookup), (0, 2**bits - 1))
    if tables := scan.get("ModalityLUTSequence"):
        return apply_window(values, (0, 2 ** tables[0].LUTDescriptor[-1] - 1))
    if "BitsStored" not in scan:
        raise ValueError("its pixels are floats with no window, so give --image-window")
    lowest = -(2 ** (scan.BitsStored - 1)) if scan.PixelRepresentation else 0
    ends = apply_modality_lut(np.array([lowest, lowest + 2**scan.BitsStored - 1]), scan)
    return apply_window(values, (float(ends.min()), float(ends.max())))
