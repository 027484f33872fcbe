"""Training progress on standard error."""

from collections.abc import Iterator
from contextlib import contextmanager

import keras
from rich.console import Console

from casp_keras.cli.messages import complain


@contextmanager
def training_progress() -> Iterator[keras.callbacks.Callback]:
    """Yield a callback that keeps one live line on a terminal, and writes a line per epoch elsewhere."""
    console = Console(stderr=True)
    with console.status("Preparing to train") as status:

        def report(epoch: int, logs: dict[str, float]) -> None:
            validation = f", validation cost {logs['val_cost']:,.1f}" if "val_cost" in logs else ""
            line = f"Epoch {epoch + 1}: training cost {logs['cost']:,.1f}{validation}"
            (status.update if console.is_terminal else complain)(line)

        yield keras.callbacks.LambdaCallback(on_epoch_end=report)
