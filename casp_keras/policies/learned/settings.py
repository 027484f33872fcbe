"""The arguments of `Scheduler`, which documents them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

from casp_keras.core.errors import check_choice, check_count, check_number
from casp_keras.policies.tabular import TabularPolicy
from casp_keras.policies.validation import VALIDATION_FRACTION

_CHOICES = {
    "form": ("context", "paper"),
    "loss": ("pinball", "squared", "absolute"),
    "optimizer": ("adam", "sgd", "lbfgs"),
    "decay": ("constant", "inverse-time", "exponential"),
}


@dataclass(kw_only=True, repr=False, eq=False)
class NetworkSettings(TabularPolicy):
    """All that a fit needs to know of the scheduler that it is for."""

    form: str = "context"
    loss: str = "pinball"
    hidden_units: int = 64
    optimizer: str = "adam"
    learning_rate: float = 0.005
    decay: str = "constant"
    max_epochs: int = 100
    validation_fraction: float = VALIDATION_FRACTION
    log_dir: str | PathLike[str] | None = None
    checkpoint_dir: str | PathLike[str] | None = None
    verbose: int = 0
    image: Hashable | None = None
    label: Hashable | None = None
    image_encoder: Any = "default"
    image_size: int = 50
    image_window: Sequence[float] | None = None
    image_passes: int | None = None

    def _check_training(self) -> None:
        for name, choices in _CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        check_count("max_epochs", self.max_epochs)
        check_number("learning_rate", self.learning_rate, positive=True)
        if self.image_passes is not None:
            check_count("image_passes", self.image_passes)
