import struct
import zlib

import numpy as np
import pandas as pd
import pydicom
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from casp_keras import CaspError
from casp_keras.files.images.column import Images, decoding_once, read_labels
from casp_keras.files.images.pixels import read_pixels
from casp_keras.files.reading import read_table

GREY = np.linspace(0, 255, 256).astype(np.uint8).reshape(16, 16)
HOUNSFIELD = GREY / 255 * 1400 - 1000


def write_dicom(path, stored, *, bits=16, photometric="MONOCHROME2", preamble=True, **tags):
    scan = pydicom.Dataset()
    scan.SOPClassUID = pydicom.uid.CTImageStorage
    scan.set_pixel_data(stored, photometric, bits)
    scan.update(tags)
    scan.save_as(path, enforce_file_format=preamble)


def turned_jpeg(path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(GREY)).save(path, "JPEG", quality=100, exif=exif)


def palette(path):
    picture = Image.fromarray(255 - GREY).convert("P")
    picture.putpalette(np.repeat(np.arange(255, -1, -1), 3).tolist())
    picture.save(path, "PNG")


def rescale_group():
    group, rescale = pydicom.Dataset(), pydicom.Dataset()
    rescale.update({"RescaleSlope": 1, "RescaleIntercept": -1024})
    group.PixelValueTransformationSequence = [rescale]
    return group


def item(**tags):
    (data := pydicom.Dataset()).update(tags)
    return data


def table(entries, first, bits):
    lut = item()
    lut.add_new("LUTDescriptor", "SS" if first < 0 else "US", [len(entries), first, bits])
    lut.add_new("LUTData", "OW", np.asarray(entries).astype("<u2").tobytes())
    return [lut]


def write_palette(path, entries, bits):
    tags = item()
    for colour in ("Red", "Green", "Blue"):
        tags.add_new(f"{colour}PaletteColorLookupTableDescriptor", "US", [256, 0, bits])
        tags.add_new(f"{colour}PaletteColorLookupTableData", "OW", entries.tobytes())
    write_dicom(path, GREY, bits=8, photometric="PALETTE COLOR")
    (scan := pydicom.dcmread(path)).update(tags)
    scan.save_as(path)


SIXTEEN = GREY.astype(np.uint16)
CT = {"Modality": "CT", "RescaleSlope": 0.5, "RescaleIntercept": -1024}
WRITERS = {
    "8-bit": lambda path: Image.fromarray(GREY).save(path, "PNG"),
    "16-bit": lambda path: Image.fromarray(SIXTEEN * 257).save(path, "PNG"),
    "rgba": lambda path: Image.fromarray(GREY).convert("RGBA").save(path, "PNG"),
    "palette": palette,
    "jpeg": lambda path: Image.fromarray(GREY).convert("RGB").save(path, "JPEG", quality=100),
    "turned jpeg": turned_jpeg,
    "rescaled ct": lambda path: write_dicom(path, ((HOUNSFIELD + 1024) * 2).astype(np.uint16), **CT),
    "signed ct, whose own window is not for lungs": lambda path: write_dicom(
        path, HOUNSFIELD.astype(np.int16), Modality="CT", WindowCenter=40, WindowWidth=400
    ),
    "8-bit ct": lambda path: write_dicom(path, GREY, bits=8, Modality="CT", RescaleSlope=None, RescaleIntercept=None),
    "enhanced ct": lambda path: write_dicom(
        path, (HOUNSFIELD + 1024).astype(np.uint16), Modality="CT", SharedFunctionalGroupsSequence=[rescale_group()]
    ),
    "drawn in alpha": lambda path: Image.fromarray(np.dstack([0 * GREY, 255 - GREY])).save(path, "PNG"),
    "monochrome1": lambda path: write_dicom(path, 4095 - SIXTEEN * 16, bits=12, photometric="MONOCHROME1"),
    "windowed": lambda path: write_dicom(path, SIXTEEN + 100, WindowCenter=[227.5, 9], WindowWidth=[255, 9]),
    "nested window": lambda path: write_dicom(
        path,
        SIXTEEN,
        SharedFunctionalGroupsSequence=[item(FrameVOILUTSequence=[item(WindowCenter=128, WindowWidth=256)])],
    ),
    "table of 8 bits": lambda path: write_dicom(
        path, 4 * SIXTEEN + 7, VOILUTSequence=table(np.arange(1024) // 4, 7, 8)
    ),
    "table from below 0": lambda path: write_dicom(
        path, GREY.astype(np.int16) - 99, VOILUTSequence=table(np.arange(256) * 16, -99, 12)
    ),
    "modality table": lambda path: write_dicom(
        path, 255 - SIXTEEN, ModalityLUTSequence=table(257 * SIXTEEN.ravel()[::-1], 0, 16)
    ),
    "inverse": lambda path: write_dicom(path, 255 - GREY, bits=8, PresentationLUTShape="INVERSE"),
    "radiograph": lambda path: write_dicom(
        path, 255 - GREY, bits=8, photometric="MONOCHROME1", PresentationLUTShape="INVERSE"
    ),
    "colour dicom": lambda path: write_dicom(path, np.dstack([GREY] * 3), bits=8, photometric="RGB"),
    "palette of 8 bits": lambda path: write_palette(path, np.arange(256, dtype=np.uint8), 8),
    "palette of 8 bits in words": lambda path: write_palette(path, np.arange(256, dtype="<u2"), 8),
    "palette of 16 bits": lambda path: write_palette(path, np.arange(256, dtype="<u2") * 257, 16),
    "no preamble": lambda path: write_dicom(path, GREY, bits=8, preamble=False),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_every_kind_of_file_gives_the_same_pixels(kind, tmp_path):
    WRITERS[kind](tmp_path / "scan.dcm")
    assert_allclose(read_pixels(tmp_path / "scan.dcm", 16).mean(axis=-1), GREY / 255, atol=0.01)


def test_a_window_of_ones_own_replaces_the_lung_window(tmp_path):
    write_dicom(tmp_path / "scan", HOUNSFIELD.astype(np.int16), Modality="CT")
    assert_allclose(read_pixels(tmp_path / "scan", 16, (0, 200))[..., 0], np.clip(HOUNSFIELD / 200, 0, 1), atol=0.01)


@pytest.fixture
def listed(tmp_path):
    """Writes a table of these paths beside a grey and a red image of different sizes."""
    (tmp_path / "scans").mkdir()
    Image.new("L", (90, 30), 51).save(tmp_path / "scans" / "grey.png")
    Image.new("RGB", (5, 5), (255, 0, 0)).save(tmp_path / "scans" / "red.png")

    def column(*paths):
        (tmp_path / "jobs.csv").write_text("job,scan\n" + "".join(f"1,{path}\n" for path in paths))
        return read_table(tmp_path / "jobs.csv")["scan"]

    return column


def test_paths_count_from_the_table_and_colour_is_kept_only_if_there_is_any(listed):
    grey = Images.read(listed("scans/grey.png", " scans\\grey.png"), 8)
    assert_allclose(grey[np.arange(2)], np.full((2, 8, 8, 1), 0.2), atol=1e-6)
    mixed = Images.read(listed("scans/red.png", "scans/grey.png", "scans/red.png"), 8)
    assert_allclose(mixed[np.arange(3)][:, 0, 0], [[1, 0, 0], [0.2] * 3, [1, 0, 0]], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("gone.png", "exist"),
        ("", "is empty"),
        ("scans", "exist"),
        ("jobs.csv", "no PNG, JPEG or DICOM"),
        ("cut.png", "truncated"),
        ("film.dcm", "3 frames"),
        ("huge.png", "limit"),
    ],
)
def test_an_unusable_image_is_reported_with_its_row(listed, tmp_path, name, cause):
    Image.fromarray(np.random.default_rng(0).integers(0, 255, (40, 40), np.uint8)).save(tmp_path / "cut.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "cut.png").read_bytes()[:500])
    write_dicom(tmp_path / "film.dcm", np.stack([GREY] * 3), bits=8)
    Image.new("1", (8100, 8100)).save(tmp_path / "huge.png")
    with pytest.raises(CaspError, match=cause) as error:
        Images.read(listed("scans/grey.png", name), 8)
    assert "row 3" in str(error.value)


def test_images_that_use_little_of_their_bits_are_marked_for_stretching(listed, tmp_path):
    Image.fromarray(SIXTEEN * 16).save(tmp_path / "twelve.png")
    assert_allclose(Images.read(listed("twelve.png"), 16).pixel_range, [0, 4080 / 65535])
    assert Images.read(listed("twelve.png", "scans/red.png"), 16).pixel_range == (0, 1)


def test_several_classes_get_an_output_each_and_one_class_is_refused():
    classes, indicators = read_labels(pd.Series(["Solid", "none seen", "solid ", "hazy", None]))
    assert classes == ["hazy", "none seen", "solid"]
    assert indicators.tolist() == [[0, 0, 1], [0, 1, 0], [0, 0, 1], [1, 0, 0], [-1, -1, -1]]
    with pytest.raises(CaspError, match="has 1"):
        read_labels(pd.Series(["a", "A"]))


@pytest.mark.parametrize("function", ["LINEAR", "LINEAR_EXACT", "SIGMOID"])
@pytest.mark.parametrize("width", [1, 4, 200])
def test_a_window_is_applied_as_pydicom_applies_it(function, width, tmp_path):
    write_dicom(tmp_path / "a.dcm", SIXTEEN, WindowCenter=100, WindowWidth=width, VOILUTFunction=function)
    expected = pydicom.pixels.apply_windowing(SIXTEEN, pydicom.dcmread(tmp_path / "a.dcm")) / 65535
    assert_allclose(read_pixels(tmp_path / "a.dcm", 16)[..., 0], expected, atol=1e-6)


@pytest.mark.parametrize(("colour_type", "channels"), [(0, 1), (4, 2), (2, 3), (6, 4)])
def test_a_png_of_16_bits_keeps_them_all_in_grey_and_8_otherwise(colour_type, channels, tmp_path):
    def chunk(kind, body):
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    samples = np.random.default_rng(0).integers(0, 65536, (4, 4, channels))
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in samples)
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", 4, 4, 16, colour_type, 0, 0, 0),
        b"IDAT": zlib.compress(rows),
        b"IEND": b"",
    }
    (tmp_path / "a").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, chunks, chunks.values())))
    shares = samples / 65535
    expected = shares if channels % 2 else shares[..., :-1] * shares[..., -1:] + 1 - shares[..., -1:]
    assert_allclose(
        read_pixels(tmp_path / "a", 4),
        np.broadcast_to(expected, (4, 4, 3 if colour_type else 1)),
        atol=2 / 255 if colour_type else 1e-6,
    )


def test_a_tall_image_is_scaled_as_pillow_scales_it_whole(tmp_path):
    grey = np.random.default_rng(0).integers(0, 256, (300, 200), np.uint8)
    expected = Image.fromarray(grey / np.float32(255)).resize((16, 16), Image.Resampling.BILINEAR)
    Image.fromarray(grey).save(tmp_path / "a.png")
    write_dicom(tmp_path / "a.dcm", grey, bits=8)
    for path in tmp_path.iterdir():
        assert_allclose(read_pixels(path, 16)[..., 0], expected, atol=1e-6)


def test_a_deflated_file_is_read_unless_it_would_fill_the_memory(tmp_path, monkeypatch):
    write_dicom(path := tmp_path / "a.dcm", np.zeros((1000, 1000), np.uint8), bits=8)
    (scan := pydicom.dcmread(path)).file_meta.TransferSyntaxUID = pydicom.uid.DeflatedExplicitVRLittleEndian
    scan.save_as(path)
    assert not read_pixels(path, 4).any()
    monkeypatch.setattr("casp_keras.files.limits._FREE_BYTES", 0)
    with pytest.raises(CaspError, match="would unpack"):
        read_pixels(path, 4)


def test_images_that_are_decoded_once_serve_any_rows_as_if_read_alone(listed, tmp_path):
    alone = Images.read(listed("scans/grey.png"), 8)
    with decoding_once():
        assert Images.read(listed("scans/red.png", "scans/grey.png"), 8).channels == 3
        (tmp_path / "scans" / "grey.png").write_bytes(b"spoilt")
        part = Images.read(listed("scans/grey.png"), 8)
    assert (part.channels, part.pixel_range) == (1, alone.pixel_range)
    assert_allclose(next(part.each_file()), next(alone.each_file()))
    with pytest.raises(CaspError, match="images that can be read"):
        Images.read(listed("scans/grey.png"), 8)
