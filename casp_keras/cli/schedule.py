"""`casp schedule`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from casp_keras.cli import options
from casp_keras.cli.messages import count, say

if TYPE_CHECKING:
    import pandas as pd


@options.with_flag_groups
def schedule(
    model: options.ModelFolder,
    jobs: Annotated[Path, typer.Argument(metavar="JOBS", help="The jobs to book, in order, with their features.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The .csv, .tsv or .xlsx file to write.")],
    opens: Annotated[str | None, typer.Option(metavar="HH:MM", help="When each session opens.")] = None,
    *,
    file: options.FileFlags,
) -> None:
    """Give each job on a list its appointment time."""
    from casp_keras.data.cells import get_column
    from casp_keras.data.times import opening_minutes
    from casp_keras.data.writing import check_not_input, check_table_destination
    from casp_keras.policies.storage import load, load_without_network

    check_table_destination(out)
    if opens is not None:
        opening_minutes(opens)
    check_not_input(out, jobs)
    # Missing columns are reported before the network, and so TensorFlow, is loaded.
    outline = load_without_network(model)
    table = file.read(jobs, outline.columns_to_schedule())
    for name in outline.features_ if hasattr(outline, "encoder_") else ():
        get_column(table, name)
    scheduler = load(model)
    write_schedule(scheduler.schedule(table, opens=opens), out)
    sessions = len(scheduler.sessions_to_schedule(table))
    say(f"Scheduled {count(len(table), 'job')} in {count(sessions, 'session')}, and wrote {out}.")


def write_schedule(booked: "pd.DataFrame", out: Path) -> None:
    from casp_keras.data.writing import write_table

    write_table(booked.assign(**{name: booked[name].round(3) for name in ("start_offset", "allowance")}), out)
