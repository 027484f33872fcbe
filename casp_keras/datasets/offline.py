"""What the TFDS builders share."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from numpy.typing import NDArray


class OfflineBuilder(tfds.core.GeneratorBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    """A builder whose examples are sessions, and which never asks the network."""

    def download_and_prepare(self, **options: Any) -> None:
        """Generate the data, without asking the network for a prepared copy."""
        options.setdefault("download_config", tfds.download.DownloadConfig(try_download_gcs=False))
        super().download_and_prepare(**options)

    def _describe(self, description: str, features: Mapping[str, Any], inputs: Any) -> tfds.core.DatasetInfo:
        """Describe the examples. `inputs` names the `x` that `as_supervised` pairs with the durations."""
        with_index = tfds.features.FeaturesDict({"index": np.int64, **features})
        return tfds.core.DatasetInfo(
            builder=self, description=description, features=with_index, supervised_keys=(inputs, "duration")
        )

    def _generate_examples(self, arrays: Mapping[str, NDArray[Any]]) -> Iterator[tuple[int, dict[str, Any]]]:
        """Yield an example for each row of the (sessions, jobs, ...) arrays, with its index, since TFDS shuffles."""
        for index, session in enumerate(zip(*arrays.values(), strict=True)):
            yield index, {"index": index, **dict(zip(arrays, session, strict=True))}
