"""The paper's generator as a TensorFlow Datasets builder. It downloads nothing."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import tensorflow_datasets as tfds

from casp_keras.datasets.offline import OfflineBuilder
from casp_keras.datasets.paper import LAWS, RANGES, generate_paper_log


@dataclass(kw_only=True)
class PaperConfig(tfds.core.BuilderConfig):
    """A configuration of `PaperAppointments`. Give each its own `name`, under which TFDS caches it."""

    law: str = "normal"
    jobs: int = 5
    train_sessions: int = 20_000
    test_sessions: int = 5_000
    seed: int = 0


class PaperAppointments(OfflineBuilder):
    """Sessions of the paper's generated jobs: `PaperAppointments(config="normal", data_dir=...)`.

    An example is a session: a vector for each feature and for `duration`, and its `index`, since
    TFDS shuffles examples. The splits are "train" and "test". `features` has the vectors side by side, and
    `as_supervised=True` gives that and the durations, for `model.fit`.
    """

    VERSION = tfds.core.Version("1.1.0")
    BUILDER_CONFIGS: ClassVar = [PaperConfig(name=law, law=law, description=f"The {law} law") for law in LAWS]

    def _info(self) -> tfds.core.DatasetInfo:
        shape = (self.builder_config.jobs,)
        vectors = {name: tfds.features.Tensor(shape=shape, dtype=np.int64) for name in RANGES}
        vectors["duration"] = tfds.features.Tensor(shape=shape, dtype=np.float32)
        vectors["features"] = tfds.features.Tensor(shape=(*shape, len(RANGES)), dtype=np.float32)
        description = 'Generated jobs after "The Contextual Appointment Scheduling Problem".'
        return self._describe(description, vectors, inputs="features")

    def _split_generators(self, dl_manager: tfds.download.DownloadManager) -> dict[str, Any]:
        config = self.builder_config
        return {
            "train": self._generate_examples(self._arrays(config.train_sessions, 2 * config.seed)),
            "test": self._generate_examples(self._arrays(config.test_sessions, 2 * config.seed + 1)),
        }

    def _arrays(self, sessions: int, seed: int) -> dict[str, Any]:
        config = self.builder_config
        log = generate_paper_log(sessions, config.jobs, law=config.law, seed=seed).astype({"duration": np.float32})
        vectors = {name: log[name].to_numpy().reshape(sessions, -1) for name in [*RANGES, "duration"]}
        return vectors | {"features": np.stack([vectors[name] for name in RANGES], axis=-1, dtype=np.float32)}
