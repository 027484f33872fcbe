"""LIDC-IDRI patches as a TensorFlow Datasets builder. It reads a local folder and downloads nothing."""

import hashlib
from os import PathLike
from typing import Any

import numpy as np
import tensorflow_datasets as tfds

from casp_keras.core.errors import check_count, check_seed
from casp_keras.datasets.offline import OfflineBuilder
from casp_keras.datasets.patches import SPLITS, Patches

_COVARIATES = ("gender", "day", "time_of_day")
_VECTORS = dict.fromkeys([*_COVARIATES, "label"], np.int64) | {"duration": np.float32}


class LidcAppointments(OfflineBuilder):
    """Sessions of real CT patches, with generated covariates and durations: `LidcAppointments(folder, data_dir=...)`.

    `folder` holds `patches.npz`. An example is a session: its `index`, and for each job the `image`, its
    `label` and `patient_id`, `gender`, `day`, `time_of_day` and `duration`. The splits "train",
    "validation" and "test" share no patient. `features` has the three covariates side by side, and
    `as_supervised=True` gives the input of `ScheduleModel.cnn` and the durations.
    """

    VERSION = tfds.core.Version("1.1.0")

    def __init__(self, folder: str | PathLike[str], *, jobs: int = 5, seed: int = 0, **options: Any) -> None:
        self._patches = Patches.load(folder)
        self._jobs = check_count("jobs", jobs)
        self._seed = check_seed(seed)
        # TFDS caches by this name, so it has to change with the patches.
        digest = hashlib.sha256(b"".join(array.tobytes() for array in vars(self._patches).values())).hexdigest()
        super().__init__(config=tfds.core.BuilderConfig(name=f"{digest[:12]}_jobs{jobs}_seed{seed}"), **options)
        # TFDS pickles a builder as the arguments to call this with again.
        self._original_state = {"folder": folder, "jobs": jobs, "seed": seed, **options}

    def _info(self) -> tfds.core.DatasetInfo:
        shape = (self._jobs,)
        vectors = {name: tfds.features.Tensor(shape=shape, dtype=dtype) for name, dtype in _VECTORS.items()}
        vectors["patient_id"] = tfds.features.Tensor(shape=shape, dtype=np.str_)
        vectors["features"] = tfds.features.Tensor(shape=(*shape, len(_COVARIATES)), dtype=np.float32)
        _, height, width = self._patches.images.shape
        image = tfds.features.Tensor(shape=(self._jobs, height, width, 1), dtype=np.uint8, encoding="bytes")
        description = "Lung CT patches with generated covariates and durations. Not for diagnosis."
        return self._describe(description, {"image": image, **vectors}, {"images": "image", "features": "features"})

    def _split_generators(self, dl_manager: tfds.download.DownloadManager) -> dict[str, Any]:
        return {name: self._generate_examples(self._arrays(name)) for name in SPLITS}

    def _arrays(self, split: str) -> dict[str, Any]:
        patches = self._patches.split(split)
        seed = (len(SPLITS) * self._seed + list(SPLITS).index(split)) % 2**31
        log = patches.generate_log(self._jobs, seed=seed).rename(columns={"nodule": "label"})
        chosen = log["patch"].to_numpy().reshape(-1, self._jobs)
        vectors = {name: log[name].to_numpy(dtype).reshape(chosen.shape) for name, dtype in _VECTORS.items()}
        return {
            "image": patches.images[chosen, :, :, None],
            "patient_id": patches.patient_id[chosen].astype(object),
            "features": np.stack([vectors[name] for name in _COVARIATES], axis=-1, dtype=np.float32),
            **vectors,
        }
