"""Progress on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.text import Text

from casp_keras.cli.messages import complain


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """Yield a function that keeps one live line on a terminal, and writes a line each time elsewhere."""
    console = Console(stderr=True)
    with console.status("Preparing") as status:
        yield (lambda line: status.update(Text(line))) if console.is_terminal else complain


def epoch_reporter(show: Callable[[str], None]) -> Any:
    """Return a Keras callback that shows each epoch's costs."""
    import keras

    def report(epoch: int, logs: dict[str, float]) -> None:
        if "cost" not in logs:
            validation = f", validation loss {logs['val_loss']:.3f}" if "val_loss" in logs else ""
            show(f"Images, epoch {epoch + 1}: training loss {logs['loss']:.3f}{validation}")
            return
        validation = f", validation cost {logs['val_cost']:,.1f}" if "val_cost" in logs else ""
        show(f"Epoch {epoch + 1}: training cost {logs['cost']:,.1f}{validation}")

    return keras.callbacks.LambdaCallback(on_epoch_end=report)
