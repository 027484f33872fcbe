"""`casp schedule`."""

from pathlib import Path
from typing import Annotated

import typer

from casp_keras.cli import options
from casp_keras.cli.groups import with_flag_groups
from casp_keras.cli.lists import check_list_flags, open_list, promise_arguments, report_booked, report_promise
from casp_keras.cli.messages import count, say
from casp_keras.core.rules import Rules


@with_flag_groups
def schedule(
    model: options.ModelFolder,
    jobs: Annotated[Path, typer.Argument(metavar="JOBS", help="The jobs to book, in order, with their features.")],
    out: options.ListFile,
    opens: options.Opens = None,
    rota: options.Rota = None,
    slot: options.Slot = None,
    breaks: options.Break = None,
    servers: options.Servers = None,
    reorder: options.Reorder = False,
    pinned: options.Pinned = None,
    expect: options.Expect = False,
    show: options.Show = None,
    target_wait: options.TargetWait = None,
    target_share: options.TargetShare = None,
    *,
    rooms: options.RoomFlags,
    costs: options.ListCostFlags,
    file: options.FileFlags,
) -> None:
    """Give each job on a list its appointment time."""
    Rules(slot=slot, breaks=breaks or (), servers=1 if servers is None else servers)
    check_list_flags(opens, reorder, pinned, servers, rooms)
    promised = promise_arguments(target_wait, target_share)
    columns = [*filter(None, [pinned]), *rooms.columns]
    policy, table, priced = open_list(model, jobs, out, file, costs, show, rota, columns, rooms.filled_in)
    arranged = {"reorder": reorder, "pinned": pinned, "servers": servers, **rooms.arguments(table)}
    booked = policy.schedule(
        table, opens=opens, rota=rota, slot=slot, expect=expect, breaks=breaks, **arranged | priced | promised
    )
    sessions = policy.booker().reader.sessions(booked, but=rooms.filled_in)
    report_booked(booked, table, sessions, out, show, rooms, priced["costs"])
    report_promise(target_wait, target_share, booked.attrs.get("promise"))
    timed = booked["start_offset"].count()
    say(f"Scheduled {count(timed, 'job')} in {count(len(sessions), 'session')}, and wrote {out}.")
