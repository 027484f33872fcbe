"""`casp schedule`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from casp_keras.cli import options
from casp_keras.cli.messages import count, say

if TYPE_CHECKING:
    import pandas as pd


def schedule(
    model: options.ModelFolder,
    jobs: Annotated[Path, typer.Argument(metavar="JOBS", help="The jobs to book, in order, with their features.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The .csv, .tsv or .xlsx file to write.")],
    opens: Annotated[str | None, typer.Option(metavar="HH:MM", help="When each session opens.")] = None,
    sheet: options.Sheet = None,
) -> None:
    """Give each job on a list its appointment time."""
    from casp_keras.data.reading import read_table
    from casp_keras.data.times import opening_minutes
    from casp_keras.data.writing import check_not_input, check_table_destination
    from casp_keras.policies.storage import load

    check_table_destination(out)
    if opens is not None:
        opening_minutes(opens)
    check_not_input(out, jobs)
    table = read_table(jobs, sheet=sheet)
    scheduler = load(model)
    write_schedule(scheduler.schedule(table, opens=opens), out)
    sessions = len(scheduler.sessions_to_schedule(table))
    say(f"Scheduled {count(len(table), 'job')} in {count(sessions, 'session')}, and wrote {out}.")


def write_schedule(booked: "pd.DataFrame", out: Path) -> None:
    from casp_keras.data.writing import write_table

    write_table(booked.assign(**{name: booked[name].round(3) for name in ("start_offset", "allowance")}), out)
