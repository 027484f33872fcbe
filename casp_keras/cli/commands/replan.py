"""`casp replan`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from casp_keras.cli import options
from casp_keras.cli.groups import with_flag_groups
from casp_keras.cli.lists import open_list, report_list
from casp_keras.cli.messages import count, say

# Not 0910 or 9.30, which are meant as clock times.
_MINUTES = re.compile(r"(?!0\d|(1?\d|2[0-3])\.[0-5]\d$)\d+(\.\d+)?")


@with_flag_groups
def replan(
    model: options.ModelFolder,
    schedule: Annotated[Path, typer.Argument(metavar="SCHEDULE", help="One session, as casp schedule wrote it.")],
    now: Annotated[str, typer.Option(metavar="HH:MM", help="The time, or the minutes since the opening.")],
    finished: Annotated[
        str, typer.Option(metavar="N|COL", help="How many rows from the top are over, or the column that marks them.")
    ],
    out: options.ListFile,
    running: Annotated[
        list[float] | None,
        typer.Option(metavar="MINUTES", help="How long the current job has run, if there is one. Repeat for more."),
    ] = None,
    notice: Annotated[float, typer.Option(metavar="MINUTES", help="Appointments due this soon stay.")] = 30.0,
    rota: options.Rota = None,
    slot: options.Slot = None,
    breaks: options.Break = None,
    servers: options.Servers = None,
    room: Annotated[int | None, typer.Option(metavar="N", help="Of a list with rooms, the one to replan.")] = None,
    show: options.Show = None,
    *,
    costs: options.ListCostFlags,
    file: options.FileFlags,
) -> None:
    """Bring a session's schedule up to date: expected starts, and times for add-ons and for those who can be moved."""
    policy, table, priced = open_list(model, schedule, out, file, costs, show, rota)
    replanned = policy.replan(
        table,
        now=float(now) if _MINUTES.fullmatch(now) else now,
        finished=int(finished) if re.fullmatch(r"-?\d+", finished) else finished,
        running=running,
        notice=notice,
        rota=rota,
        slot=slot,
        breaks=breaks,
        servers=servers,
        room=room,
        **priced,
    )
    report_list(replanned, replanned.columns, out, show, is_one_session=True)
    moved = (replanned["moved_by"].abs() >= 0.5).sum()
    added = (replanned["moved_by"].isna() & replanned["start_offset"].notna()).sum()
    placed = f", placed {count(added, 'add-on')}" if added else ""
    say(f"Moved {count(moved, 'appointment')}{placed}, and wrote {out}.")
