"""`casp export`."""

from pathlib import Path
from typing import Annotated

import typer

from casp_keras.cli import options
from casp_keras.cli.messages import say, show_table
from casp_keras.core.errors import CaspError


def export(
    model: options.ModelFolder,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write the SavedModel to.")],
    servers: options.Servers = None,
) -> None:
    """Write a SavedModel that takes raw columns and needs only TensorFlow."""
    from casp_keras.files.cells.columns import in_words
    from casp_keras.policies.learned.scheduler import Scheduler
    from casp_keras.storage.folders import load

    scheduler = load(model)
    if not isinstance(scheduler, Scheduler):
        raise CaspError(f"Only a network can be exported, but {model} holds {type(scheduler).__name__}. Fit ieo.")
    scheduler.export(out, servers=servers)

    from casp_keras.nn.serving.tables import COSTS, raw_inputs

    image = None if scheduler.image is None else str(scheduler.image)
    inputs = raw_inputs(scheduler.model_, scheduler.encoder_, image)
    rows = [(one.name, one.dtype, one.column) for one in inputs]
    say(f"Wrote {out}. Its inputs have shape (sessions, jobs):")
    show_table(["input", "type", "column"], rows or [("mask", "bool", "")], text_columns=3)
    if image is not None:
        say(
            f"{inputs[-1].name} holds pixels from 0 to 1, of shape (sessions, jobs, height, width, 1 or 3). "
            "The signature 'files' takes the bytes of PNG or JPEG files in their place."
        )
    say("Its outputs are allowances and start_times, in minutes.")
    if scheduler.takes_any_costs:
        others = raw_inputs(scheduler.model_, scheduler.encoder_, image, COSTS)[len(inputs) :]
        say(f"The signature 'with_costs' also takes {in_words(['mask', *(one.name for one in others)])}.")
    if scheduler.form != "paper" and scheduler.forecast_ is not None:
        say("The signature 'next_time' books one caller. It also takes the start_times of those before.")
