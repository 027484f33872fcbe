"""`casp schedule`."""

from pathlib import Path
from typing import Annotated

import typer

from casp_keras.cli import options
from casp_keras.cli.groups import with_flag_groups
from casp_keras.cli.lists import check_list_flags, open_list, promise_arguments, report_list, report_promise
from casp_keras.cli.messages import count, say
from casp_keras.core.rules import Rules


@with_flag_groups
def schedule(
    model: options.ModelFolder,
    jobs: Annotated[Path, typer.Argument(metavar="JOBS", help="The jobs to book, in order, with their features.")],
    out: options.ListFile,
    opens: options.Opens = None,
    slot: options.Slot = None,
    breaks: options.Break = None,
    reorder: options.Reorder = False,
    pinned: options.Pinned = None,
    expect: options.Expect = False,
    show: options.Show = None,
    target_wait: options.TargetWait = None,
    target_share: options.TargetShare = None,
    *,
    costs: options.ListCostFlags,
    file: options.FileFlags,
) -> None:
    """Give each job on a list its appointment time."""
    Rules(slot=slot, breaks=breaks or ())
    check_list_flags(opens, reorder, pinned)
    promised = promise_arguments(target_wait, target_share)
    policy, table, priced = open_list(model, jobs, out, file, costs, show, pinned)
    booked = policy.schedule(
        table, opens=opens, slot=slot, reorder=reorder, pinned=pinned, expect=expect, breaks=breaks, **priced | promised
    )
    sessions = len(policy.sessions_to_schedule(booked))
    report_list(booked, booked.columns[len(table.columns) :], out, show, is_one_session=sessions == 1)
    report_promise(target_wait, target_share, booked.attrs.get("promise"))
    say(f"Scheduled {count(len(table), 'job')} in {count(sessions, 'session')}, and wrote {out}.")
