"""Cutting patches from the public LUNA16 files: CT volumes and a list of candidate nodules."""

from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from casp_keras.core.arrays import Floats
from casp_keras.core.errors import CaspError, check_count, check_seed
from casp_keras.datasets.patches import PATCH_SIZE, Patches
from casp_keras.files.cells.columns import get_column, refuse_cells
from casp_keras.files.cells.numbers import to_numbers
from casp_keras.files.images.windows import LUNG_WINDOW, apply_window
from casp_keras.files.reading import read_table


def cut_luna_patches(
    volumes: str | PathLike[str],
    candidates: str | PathLike[str],
    *,
    patients: str | PathLike[str] | None = None,
    others_per_nodule: int | None = 5,
    size: int = PATCH_SIZE,
    seed: int = 0,
) -> Patches:
    """Cut an axial patch around each candidate, in the lung window. Needs the package SimpleITK.

    Args:
        volumes: A folder with `<seriesuid>.mhd` files at any depth. Candidates of other scans are left out.
        candidates: A table with `seriesuid`, `coordX`, `coordY`, `coordZ` in millimetres, and `class`.
        patients: A table with `seriesuid` and `patient_id`. Without it, each scan counts as a patient.
        others_per_nodule: How many of the other candidates to draw for each nodule; None keeps all.
        size: A patch's side in pixels. Beyond a volume's edge is air.
        seed: Fixes that draw.
    """
    scans = _find_scans(Path(volumes))
    listed = _read_candidates(candidates)
    chosen = listed[listed["scan"].isin(list(scans))]
    if others_per_nodule is not None:
        nodules = chosen[chosen["class"] == 1]
        others = chosen[chosen["class"] == 0]
        wanted = min(check_count("others_per_nodule", others_per_nodule) * max(len(nodules), 1), len(others))
        chosen = pd.concat([nodules, others.sample(wanted, random_state=check_seed(seed))]).sort_index()
    if chosen.empty:
        raise CaspError(f"No candidate in {candidates} belongs to the {len(scans)} .mhd file(s) under {volumes}.")
    owners = chosen["scan"] if patients is None else _patients_of(chosen["scan"], patients)

    images = np.empty((len(chosen), check_count("size", size), size), np.uint8)
    for scan, rows in chosen.groupby("scan").indices.items():
        images[rows] = _cut(scans[scan], chosen[["coordX", "coordY", "coordZ"]].to_numpy()[rows], size)
    return Patches(images, chosen["class"].to_numpy(np.uint8), owners.to_numpy(str))


def _find_scans(folder: Path) -> dict[str, Path]:
    scans: dict[str, Path] = {}
    # LUNA16's lung masks have the names of their scans.
    for path in folder.rglob("*.mhd"):
        if not path.parent.name.startswith("seg-lungs") and scans.setdefault(path.stem, path) != path:
            raise CaspError(f"A scan must be there once, but is both {path} and {scans[path.stem]}. Move one away.")
    return scans


def _read_candidates(path: str | PathLike[str]) -> pd.DataFrame:
    table = read_table(path)
    listed = pd.DataFrame({"scan": get_column(table, "seriesuid").str.strip()})
    for name in ("coordX", "coordY", "coordZ", "class"):
        listed[name] = to_numbers(get_column(table, name)).values
        refuse_cells(get_column(table, name), listed[name].isna().to_numpy(), "a number in every row")
    refuse_cells(get_column(table, "class"), ~listed["class"].isin([0, 1]).to_numpy(), "0 or 1")
    return listed


def _patients_of(scans: pd.Series, path: str | PathLike[str]) -> pd.Series:
    table = read_table(path)
    owners = scans.map(dict(zip(get_column(table, "seriesuid"), get_column(table, "patient_id"), strict=True)))
    if owners.isna().any():
        raise CaspError(f"Each scan needs a patient, but {path} has none for {scans[owners.isna()].iloc[0]}.")
    return owners


def _cut(path: Path, points: Floats, size: int) -> NDArray[np.uint8]:
    try:
        import SimpleITK
    except ImportError as error:
        raise CaspError("Reading .mhd volumes needs SimpleITK. Run pip install SimpleITK.") from error
    try:
        scan = SimpleITK.ReadImage(str(path))
    except RuntimeError as error:
        raise CaspError(f"{path} cannot be read as a volume. Check that its .raw file is whole.") from error
    volume = SimpleITK.GetArrayViewFromImage(scan)
    patches = []
    for point in points.tolist():
        # This honours the origin, the spacing and the flipped axes that some scans have.
        column, row, level = voxel = scan.TransformPhysicalPointToIndex(point)
        if not all(0 <= index < extent for index, extent in zip(voxel, scan.GetSize(), strict=True)):
            raise CaspError(f"A candidate must lie in its scan, but {point} is outside {path}. Give millimetres.")
        with_air = np.pad(apply_window(volume[level], LUNG_WINDOW), (size // 2, size))
        patches.append(with_air[row : row + size, column : column + size])
    return (255 * np.array(patches)).round().astype(np.uint8)
