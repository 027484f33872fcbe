"""Lung CT patches, and the jobs of the paper's second experiment that are generated around them."""

import hashlib
import zipfile
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from PIL import Image

from casp_keras.core.arrays import Bools, Ints
from casp_keras.core.errors import CaspError, check_choice, check_count
from casp_keras.datasets.paper import draw_durations, generate_paper_log
from casp_keras.files.replacing import replacing_file

PATCH_SIZE = 50
NODULE_INTENSITY = 3
# A patient's id is hashed to a number from 0 to 99, and each split takes a range of those.
SPLITS = {"train": range(60), "validation": range(60, 80), "test": range(80, 100)}
_FILE = "patches.npz"


@dataclass(frozen=True, eq=False, repr=False)
class Patches:
    """CT patches: grey `images` (patches, height, width) from 0 to 255, `labels` (1 for a nodule) and `patient_id`."""

    images: NDArray[np.uint8]
    labels: NDArray[np.uint8]
    patient_id: NDArray[np.str_]

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> "Patches":
        """Read `patches.npz` from a folder, or from its subfolder `ct`."""
        path = next((path for path in (Path(folder, _FILE), Path(folder, "ct", _FILE)) if path.is_file()), None)
        if path is None:
            raise CaspError(f"There is no {_FILE} in {folder} or its subfolder ct. See docs/guides/images.md.")
        try:
            with np.load(path) as arrays:
                images, labels, patients = (arrays[name] for name in ("images", "labels", "patient_id"))
        except (KeyError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise CaspError(f"{path} must hold images, labels and patient_id, but cannot be read: {error}") from error
        if images.dtype != np.uint8 or images.ndim != 3 or not labels.shape == patients.shape == images.shape[:1]:
            raise CaspError(
                f"{path} must hold uint8 images of shape (patches, height, width) and a label and a patient for each, "
                f"but has {images.dtype} {images.shape}, {labels.shape} and {patients.shape}."
            )
        if not np.isin(labels, (0, 1)).all():
            raise CaspError(f"The labels in {path} must be 0 or 1, but are {np.unique(labels)[:5]}.")
        return cls(images, labels.astype(np.uint8), patients.astype(str))

    def save(self, folder: str | PathLike[str]) -> None:
        """Write `patches.npz` into a folder."""
        with replacing_file(Path(folder, _FILE)) as partial:
            np.savez_compressed(partial, **vars(self))

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, which: slice | Ints | Bools) -> "Patches":
        return Patches(self.images[which], self.labels[which], self.patient_id[which])

    def __repr__(self) -> str:
        return f"Patches({len(self):,} of {len(set(self.patient_id)):,} patients; {self.labels.sum():,} with a nodule)"

    def split(self, *names: str) -> "Patches":
        """Return the patches of the "train", "validation" or "test" patients, who are 60%, 20% and 20% of all.

        A patient's split follows from a hash of the id, so it stays the same when others are added.
        """
        for name in names:
            check_choice("The split", name, tuple(SPLITS))
        numbers = [int(hashlib.sha256(patient.encode()).hexdigest(), 16) % 100 for patient in self.patient_id]
        return self[np.isin(numbers, [number for name in names for number in SPLITS[name]])]

    def generate_log(
        self, jobs: int = 5, *, passes: int = 1, folder: str | PathLike[str] | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """Deal the patches into sessions, with the paper's generated covariates and normal durations.

        Args:
            jobs: Jobs per session. Patches that are left over do not appear.
            passes: How many jobs each patch appears in, each with covariates and a duration of its own.
            folder: Write the patches there as PNG files, and add a column `image` of their paths.
            seed: Fixes the sessions, the covariates and the durations.

        The column `patch` is a position in `images`, and `nodule` its label, which sets the intensity.
        """
        sessions = len(self) * check_count("passes", passes) // check_count("jobs", jobs)
        if sessions == 0:
            raise CaspError(f"A session needs {jobs} patches, but there are {len(self)}. Use more patients.")
        log = generate_paper_log(sessions, jobs, seed=seed)
        rng = np.random.default_rng([seed, 1])
        patch = np.concatenate([rng.permutation(len(self)) for _ in range(passes)])[: len(log)]
        log = log.drop(columns=["intensity", "duration"]).assign(patch=patch, nodule=self.labels[patch].astype(int))
        if folder is not None:
            log["image"] = np.take(self._write_images(Path(folder)), patch)
        return log.assign(duration=draw_durations(with_intensity(log), "normal", 1, rng)[:, 0])

    def _write_images(self, folder: Path) -> list[str]:
        folder.mkdir(parents=True, exist_ok=True)
        # Named by their content, so that several sets can share a folder.
        paths = [folder / f"{hashlib.sha256(image.tobytes()).hexdigest()[:16]}.png" for image in self.images]
        for image, path in zip(self.images, paths, strict=True):
            Image.fromarray(image).save(path)
        return [str(path) for path in paths]


def with_intensity(log: pd.DataFrame) -> pd.DataFrame:
    """Return the log with the column `intensity`, the feature that only the oracle sees."""
    return log.assign(intensity=NODULE_INTENSITY * log["nodule"])
